"""`sweep`: solve a grid of variations on one problem."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.analysis.sweeps.grid import Changes, Grid, Vary, changed, changes_for
from upsell_mdp.analysis.sweeps.workers import Journal, fingerprint, require_workers, solved
from upsell_mdp.checks import require_memory
from upsell_mdp.display import count, progress
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, UpsellError, suggestion, warn
from upsell_mdp.files import PathLike, require_writable
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.model.problem_file import to_table
from upsell_mdp.model.schema import Part
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.cautions import misspelt, unused_options
from upsell_mdp.solvers.registry import AnySolver, find_solver, require_accepted
from upsell_mdp.solvers.solver import Solver, Task
from upsell_mdp.solving import AnyFormulation, optimise
from upsell_mdp.tables.writing import require_table_format, write_table

# The work of a sweep: solving a chunk of instances, in batches where the solver allows.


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


# A checked sweep, and how it is cut into chunks.
#
# The chunks depend on the definition alone. That is why results are the same to the last digit for
# any number of workers, and after an interruption.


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


# The result of a sweep as one tidy table.


class Table:
    """Takes the answers of chunks in any order, and puts each row in its place."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        chosen = definition.chosen
        self._instances = np.arange(definition.size) if chosen is None else chosen
        self._shape = definition.size, len(definition.variants)
        self._answers: dict[str, Any] = {}

    def _column(self, name: str) -> Any:
        if name not in self._answers:
            is_any = name == "error" or name.startswith("parameter_")
            self._answers[name] = np.full(self._shape, None if is_any else np.nan)
        return self._answers[name]

    def add(self, chunk: int, answers: Answers) -> int:
        """Enter one chunk's answers, and return its number of instances."""
        at = np.searchsorted(self._instances, self._definition.instances_in(chunk))
        for name, cells in answers.items():
            column = self._column(name)
            column[at] = np.array(cells, dtype=column.dtype).reshape(len(at), -1)
        return len(at)

    def frame(self) -> pd.DataFrame:
        """A row for each variant of each instance."""
        grid, variants = self._definition.grid, self._definition.variants
        instance = np.repeat(self._instances, len(variants))
        variant = np.tile(np.arange(len(variants)), len(self._instances))
        columns: dict[str, Any] = {"instance": instance}
        for axis, rows in zip(grid.axes, grid.rows_of(instance), strict=True):
            for key, values in zip(axis.keys, zip(*axis.rows, strict=True), strict=True):
                columns[key] = _labels(values).take(rows)
        columns["formulation"] = _labels([task.formulation.name for task in variants]).take(variant)
        columns["purchase_info"] = np.array([not t.ignore_purchase_info for t in variants])[variant]
        for name in ("expected_revenue", "price", *self._discounts(), "static_discount"):
            columns[name] = self._column(name).ravel()
        if (name := "certainty_equivalent") in self._answers:  # without aversion, it is the mean
            sure = self._answers[name].ravel()
            columns[name] = np.where(np.isnan(sure), columns["expected_revenue"], sure)
        for name in sorted(each for each in self._answers if each.startswith("parameter_")):
            columns[name] = _labels(self._answers[name].ravel().tolist())
        columns["error"] = pd.array(self._column("error").ravel(), dtype="string")
        return pd.DataFrame(columns, copy=False)

    def _discounts(self) -> list[str]:
        """The base problem's products in their order, then any that only instances have."""
        base = [f"discount_{each.name}" for each in self._definition.variants[0].problem.regular]
        others = {name for name in self._answers if name.startswith("discount_")} - set(base)
        return base + sorted(others)


def _labels(values: Any) -> Any:
    """A key's values as cells of one type: numbers if they can be, and otherwise text.

    Among numbers, None and False are a missing number.
    """
    kinds = {type(each) for each in values}
    if kinds == {bool} or (kinds == {int} and max(map(abs, values)) < 2**63):
        return np.array(values)
    numbers = [np.nan if each is None or each is False else each for each in values]
    if all(type(each) is float or (type(each) is int and abs(each) < 2**63) for each in numbers):
        return np.array(numbers, dtype=float)
    return pd.array([_text(each) for each in values], dtype="string")


def _text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | dict | Part | int | float):
        return json.dumps(value, default=_described, ensure_ascii=False, skipkeys=True)
    return _described(value)


def _described(value: Any) -> Any:
    """An object without its address in memory, which would differ from run to run."""
    if isinstance(value, Part):
        return to_table(value)
    if isinstance(value, Constraint) and not is_dataclass(value):
        return value.name
    if hasattr(value, "dist"):  # a frozen SciPy distribution
        arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)


def sweep(
    problem: Problem,
    vary: Vary,
    formulations: AnyFormulation | Iterable[AnyFormulation] = "dpdd",
    *,
    purchase_info: str = "with",
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
    instances: Iterable[int] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Solve every combination of some values, under each formulation, on all cores.

    Args:
        problem: The problem that the values change.
        vary: Lists of values by key of the problem file, such as "regular.shirt.price". A tuple of
            keys moves together, and takes a list of rows.
        formulations: One or several, each as in `solve`.
        purchase_info: "with", "without" or "both".
        solver: As in `solve`. By default the first-order solver, which takes instances in batches,
            or the toolbox if that one cannot take the problem.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        instances: The combinations to solve, by their number in the table. By default all.
        out: A `.csv`, `.tsv`, `.parquet` or `.xlsx` file for the table. With it, an interrupted
            sweep resumes when it is run again.
        workers: The number of processes. By default one a core.
        scheduler: The address of a Dask scheduler, to work there instead.

    Returns:
        A DataFrame with a row for each instance, formulation and use of purchase information: the
        values, `expected_revenue` and the opening decision. A row that could not be solved has the
        reason under `error`, and a warning counts such rows.

    Raises:
        InputError: If a key or an option is wrong, or `out` has the journal of another sweep.
        UnsupportedError: If the solver would refuse every instance.
        TooLargeError: If the table would not fit in memory.
        SolverError: If a worker is lost, or does not receive what was sent.

    Example:
        >>> from upsell_mdp import load_example
        >>> problem = load_example("dissimilar")
        >>> table = sweep(problem, {"promotional.stock": [0, 5]}, ["dpdd", "fs"])
        >>> table[["promotional.stock", "formulation", "expected_revenue"]].round(1)
           promotional.stock formulation  expected_revenue
        0                  0        dpdd               0.0
        1                  0          fs               0.0
        2                  5        dpdd             197.4
        3                  5          fs             194.6
    """
    options = {"price_step": price_step, "static_price_step": static_price_step}
    definition = Definition.of(
        problem, vary, formulations, purchase_info, instances, solver, **options
    )
    notes = dict.fromkeys(note for each in definition.variants for note in misspelt(each))
    warn([*notes, *unused_options(definition.variants[0], definition.solver)])
    require_workers(workers, scheduler)
    if out is None:
        table, resumed = _run(definition, None, workers, scheduler)
    else:
        with _journal(out, definition) as journal:
            table, resumed = _run(definition, journal, workers, scheduler)
            write_table(table, out)
    table.attrs["resumed"] = resumed
    if len(errors := table["error"].dropna()):
        failed = f"{len(errors):,} of {count(len(table), 'row')} could not be solved"
        warn(f"{failed}; see the error column. The first: {errors.iloc[0]}")
    return table


def _journal(out: PathLike, definition: Definition) -> Journal:
    require_table_format(out)
    require_writable(out)
    chunks = definition.chosen, definition.chunk_size
    return Journal(
        out, fingerprint(definition.solver, definition.variants, definition.grid.axes, chunks)
    )


def _run(
    definition: Definition, journal: Journal | None, workers: int | None, scheduler: str | None
) -> tuple[pd.DataFrame, int]:
    """The table, and how many of its instances came from the journal."""
    table = Table(definition)
    done = {chunk: table.add(chunk, found) for chunk, found in journal.entries()} if journal else {}
    waiting = [chunk for chunk in range(definition.chunks) if chunk not in done]
    with (
        progress(f"Solving {count(definition.size, 'instance')}", definition.size) as advance,
        closing(solved(definition.chunk, waiting, workers, scheduler)) as results,
    ):
        advance(resumed := sum(done.values()))
        for chunk, answers in results:
            if journal:
                journal.record(chunk, answers)
            advance(table.add(chunk, answers))
    return table.frame(), resumed
