"""A checked sweep, and how it is cut into chunks.

The chunks depend on the definition alone. That is why results are the same to the last digit for
any number of workers, and after an interruption.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.experiments.sweeps.chunk import Chunk
from upsell_mdp.experiments.sweeps.grid import Grid, Vary
from upsell_mdp.experiments.sweeps.keys import Changes, changed, changes_for
from upsell_mdp.model import checks
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.distributions import Ints
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.model.registry import find_formulation
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.registry import AnySolver, find_solver, require_accepted
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import AnyFormulation

_IGNORES_INFO = {"with": (False,), "without": (True,), "both": (False, True)}
_MOST_BATCHES = 16  # in a chunk, so that an interruption loses little where batches are small
_PROBES = 16  # instances whose size is looked at, to choose the size of a chunk


@dataclass(frozen=True, eq=False)
class Definition:
    """What a sweep solves."""

    solver: Solver
    variants: tuple[Task, ...]
    """The base problem under each formulation, with or without purchase information."""
    grid: Grid
    changes: Changes
    chosen: Ints | None
    """The instances to solve, in rising order. None stands for all."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        vary: Vary,
        formulations: AnyFormulation | Iterable[AnyFormulation],
        purchase_info: str,
        instances: Iterable[int] | None,
        solver: AnySolver | None,
        **options: Any,
    ) -> "Definition":
        """Check the arguments of `sweep`. What would fail for every instance is refused now."""
        grid = Grid.of(require_problem(problem), vary)
        variants = _variants(problem, formulations, purchase_info, options)
        changes = changes_for(grid.keys, grid.paths)
        found = _solver(solver, variants, changes)
        definition = cls(found, variants, grid, changes, _chosen(instances, grid.size))
        rows, columns = definition.size * len(variants), len(grid.keys) + len(problem.regular) + 7
        advice = "Split the sweep into several."
        require_memory(8.0 * rows * columns, f"A table of {rows:,} rows", advice)
        return definition

    @property
    def size(self) -> int:
        """The number of instances to solve."""
        return self.grid.size if self.chosen is None else len(self.chosen)

    @property
    def chunks(self) -> int:
        """The number of chunks."""
        return math.ceil(self.size / self.chunk_size)

    @cached_property
    def chunk_size(self) -> int:
        """Enough instances to fill batches, yet few enough that an interruption loses little."""
        size, sizes = self.grid.size, [_MOST_BATCHES * self.grid.batch_length]
        probes = (size - 1 + np.arange(_PROBES) * int(0.618 * size + 1)) % size
        for values in self.grid.values_of(np.unique(probes)):  # the last, and a few scattered
            with suppress(Exception):  # it is reported when the instance's turn comes
                problem = changed(self.variants[0].problem, self.changes, values)
                sizes.append(self.solver.batch_size(problem, self.variants))
        return max(min(sizes), 1)

    @cached_property
    def _chosen_ranks(self) -> Ints | None:
        return None if self.chosen is None else np.sort(self.grid.ranks_of(self.chosen))

    def instances_in(self, chunk: int) -> Ints:
        """The instances of one chunk."""
        at = np.arange(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, self.size))
        return self.grid.instances_at(at if self._chosen_ranks is None else self._chosen_ranks[at])

    def chunk(self, number: int) -> Chunk:
        """One chunk, ready to be sent to a worker."""
        return Chunk(
            self.solver, self.variants, self.changes, self.grid.values_of(self.instances_in(number))
        )


def _solver(named: AnySolver | None, variants: Sequence[Task], changes: Changes) -> Solver:
    """The named solver, unless it would refuse every instance; by default the quickest that can."""
    if named is None:
        quick = find_solver(registry.CONTINUOUS)
        varies = "review_days" in changes or "risk_aversion" in changes
        refused = varies or any(map(quick.refusal, variants))
        named = registry.DEFAULT if refused else quick
    solver, varied = find_solver(named), {"constraints": (), "review_days": None}
    for task in variants:
        shared = task.problem.replace(**{key: varied[key] for key in varied if key in changes})
        require_accepted(solver, replace(task, problem=shared))
    return solver


def _variants(
    problem: Problem, formulations: Any, purchase_info: str, options: dict[str, Any]
) -> tuple[Task, ...]:
    if not isinstance(purchase_info, str) or purchase_info not in _IGNORES_INFO:
        hint = suggestion(purchase_info, _IGNORES_INFO)
        raise InputError(f"purchase_info cannot be {checks.shown(purchase_info)}. {hint}")
    listed = formulations if checks.is_list(formulations) else [formulations]
    found = [find_formulation(each) for each in listed]
    if not found:
        raise InputError("There is no formulation to sweep.")
    name, uses = Counter(each.name for each in found).most_common(1)[0]
    if uses > 1:
        raise InputError(f'{uses} formulations are named "{name}", so their rows would look alike.')
    return tuple(
        Task(problem, each, ignore_purchase_info=ignores, **options)
        for each in found
        for ignores in _IGNORES_INFO[purchase_info]
    )


def _chosen(instances: Any, size: int) -> Ints | None:
    if instances is None:
        return None
    numbers: Sequence[float] = checks.numbers(instances, 0, size - 1, "instances")
    return np.unique([checks.whole(each, name="instances") for each in numbers])
