"""The work of a sweep: solving a chunk of instances, in batches where the solver allows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp.errors import UpsellError
from upsell_mdp.experiments.sweeps.keys import Changes, changed
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.traits import Trait
from upsell_mdp.progress import progress
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import optimise

Answers: TypeAlias = dict[str, list[Any]]
"""Columns, with a row for each variant of each instance. None is an empty cell."""


@dataclass(frozen=True)
class Chunk:
    """Instances to solve, with all that a worker needs."""

    solver: Solver
    variants: tuple[Task, ...]
    """The ways to solve each instance. They share the base problem."""
    changes: Changes
    values: list[list[Any]]
    """For each instance, a value for each key."""

    def solve(self) -> Answers:
        """The answers. Whatever goes wrong for an instance is recorded in its rows."""
        columns = _Columns(len(self.values), len(self.variants))
        with progress("", None):  # a bar that never appears keeps the solvers' own off the screen
            problems = dict(self._problems(columns))
            waiting = self._solve_batches(problems, columns)
            for instance, variant in np.argwhere(waiting).tolist():
                self._solve_one(problems[instance], instance, variant, columns)
        return columns.answers()

    def _solve_batches(self, problems: dict[int, Problem], columns: "_Columns") -> Any:
        """Enter what `solve_many` gives. Returns a mask (instances, variants) of what is left."""
        numbers = np.array(list(problems), dtype=int)
        waiting = np.zeros((len(self.values), len(self.variants)), dtype=bool)
        waiting[numbers] = True
        if any(Trait.PARAMETERS in each.traits for each in self.variants):
            return waiting
        for found in self.solver.solve_many(list(problems.values()), self.variants):
            instances, (price, *nets) = numbers[found.problems], found.offers.T
            discounts = {
                product.name: np.where(net == NO_OFFER, np.nan, np.nan_to_num(price - net))
                for product, net in zip(problems[instances[0]].regular, nets, strict=True)
            }
            cells = _cells(found.revenue, price, discounts, found.static_discount)
            columns.enter(instances, found.variant, cells)
            waiting[instances, found.variant] = False
        return waiting

    def _solve_one(
        self, problem: Problem, instance: int, variant: int, columns: "_Columns"
    ) -> None:
        try:
            found = optimise(replace(self.variants[variant], problem=problem), self.solver)
            cells = _cells(
                found.expected_revenue, found.price, found.discounts, found.static_discount
            )
            if problem.risk_aversion:
                cells["certainty_equivalent"] = found.details["certainty_equivalent"]
            for name, x in found.details.get("parameters", {}).items():
                cells[f"parameter_{name}"] = x if isinstance(x, int | float | str) else repr(x)
        except Exception as error:
            columns.fail(instance, variant, error)
        else:
            columns.enter(instance, variant, cells)

    def _problems(self, columns: "_Columns") -> Iterator[tuple[int, Problem]]:
        for instance, values in enumerate(self.values):
            try:
                problem = changed(self.variants[0].problem, self.changes, values)
            except Exception as error:
                columns.fail(instance, slice(None), error)
            else:
                yield instance, problem


class _Columns:
    """Answers as they are found. Each column is (instances, variants)."""

    def __init__(self, *shape: int) -> None:
        self._columns: dict[str, Any] = defaultdict(lambda: np.full(shape, None))

    def enter(self, instance: Any, variant: Any, cells: dict[str, Any]) -> None:
        for name, value in cells.items():
            self._columns[name][instance, variant] = value

    def fail(self, instance: int, variant: Any, error: Exception) -> None:
        kind = "" if isinstance(error, UpsellError) else f"{type(error).__name__}: "
        self.enter(instance, variant, {"error": " ".join(f"{kind}{error}".split())})

    def answers(self) -> Answers:
        return {name: column.ravel().tolist() for name, column in self._columns.items()}


def _cells(revenue: Any, price: Any, discounts: Any, static_discount: Any) -> dict[str, Any]:
    return {
        "expected_revenue": revenue,
        "price": price,
        **{f"discount_{product}": discount for product, discount in discounts.items()},
        "static_discount": static_discount,
    }
