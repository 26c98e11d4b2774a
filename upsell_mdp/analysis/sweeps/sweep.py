"""`sweep`: solve a grid of variations on one problem, and give one table.

A *variant* is a way to solve each instance: a formulation, with or without purchase information.
The instances are cut into *chunks*, each of which one worker solves in all variants. The chunks
depend on the sweep's definition alone. That is why the results are the same to the last digit for
any number of workers, and after an interruption.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.analysis.sweeps.grid import Grid, KeyPath, Vary, changed
from upsell_mdp.analysis.sweeps.workers import Journal, completed, fingerprint, require_workers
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
from upsell_mdp.solvers.solver import (
    CONTINUOUS,
    DEFAULT,
    AnySolver,
    Solver,
    Task,
    find_solver,
    misspelt,
    unused_options,
)
from upsell_mdp.solving import AnyFormulation, optimise, require_accepted, solution_of
from upsell_mdp.tables.writing import require_table_format, write_table

Row: TypeAlias = dict[str, Any]
"""The answer for one variant of one instance, by column. None is an empty cell."""

_IGNORES_INFO = {"with": (False,), "without": (True,), "both": (False, True)}
_MOST_BATCHES = 16  # in a chunk, so that an interruption loses little where batches are small
_SAMPLE = 32  # instances that are looked at beforehand, to choose the solver and a chunk's size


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
        problem: The problem that the values change: one promotional product, or a range.
        vary: Lists of values by key of the problem file, such as "regular.shirt.price" or
            "promotional.hat.stock". A tuple of keys moves together, and takes a list of rows.
        formulations: One or several, each as in `solve`.
        purchase_info: "with", "without" or "both".
        solver: As in `solve`. By default the first-order solver, which takes instances in batches,
            or the toolbox if that one cannot take some of them. A range is solved as by `solve`.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        instances: The combinations to solve, by their number in the table. By default all.
        out: A `.csv`, `.tsv`, `.parquet` or `.xlsx` file for the table. With it, an interrupted
            sweep resumes when it is run again.
        workers: The number of processes. By default one a core.
        scheduler: The address of a Dask scheduler, to work there instead.

    Returns:
        A DataFrame with a row for each instance, formulation and use of purchase information: the
        values, `expected_revenue` and the opening decision. For a range, that is each product's
        price, beside the revenue's `standard_error`. A row that could not be solved has the reason
        under `error`, and a warning counts such rows.

    Raises:
        InputError: If a key or an option is wrong, or `out` has the journal of another sweep.
        UnsupportedError: If the solver would refuse every instance.
        TooLargeError: If the table would not fit in memory.
        SolverError: If a worker is lost, or has another release of the package.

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
    grid = Grid(require_problem(problem), vary)
    variants = _variants(problem.alone(0), formulations, purchase_info, options)
    chosen = _chosen(instances, grid, len(variants), len(problem.products))
    sample = _sample(problem, grid)
    work = Work(problem, grid.paths, variants, _solver(solver, sample, variants), solver is None)
    notes = dict.fromkeys(note for each in variants for note in misspelt(each))
    warn([*notes, *unused_options(variants[0], work.solver)])
    require_workers(workers, scheduler)

    order, alike = grid.by_shape(chosen)
    size = min(_MOST_BATCHES * alike, *(work.batch_size(each) for each in sample))
    chunks = np.split(order, range(size, order.size, size))
    answers = _Answers(work, grid, chosen)

    def run(journal: Journal | None) -> pd.DataFrame:
        """Solve the chunks that are not in the journal. Each is the places of its instances."""
        waiting = dict(enumerate(chunks))
        for number, rows in journal.entries() if journal else ():
            answers.add(chunks[number], rows)
            waiting.pop(number, None)
        resumed = chosen.size - sum(map(len, waiting.values()))
        jobs = ((number, work.solve, grid.values_of(chosen[at])) for number, at in waiting.items())
        with (
            progress(f"Solving {count(chosen.size, 'instance')}", chosen.size) as advance,
            closing(completed(jobs, len(waiting), workers, scheduler)) as results,
        ):
            advance(resumed)
            for number, rows in results:
                if journal:
                    journal.record(number, rows)
                answers.add(chunks[number], rows)
                advance(chunks[number].size)
        table = answers.frame()
        table.attrs["resumed"] = resumed
        return table

    if out is None:
        table = run(None)
    else:
        require_table_format(out)
        require_writable(out)
        with Journal(out, fingerprint(work, grid.axes, chosen.tobytes(), size)) as journal:
            table = run(journal)
            write_table(table, out)
    errors = table["error"].dropna()
    if errors.size:
        failed = f"{errors.size:,} of {count(len(table), 'row')} could not be solved"
        warn(f"{failed}; see the error column. The first: {errors.iloc[0]}")
    return table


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


def _chosen(instances: Any, grid: Grid, variants: int, products: int) -> Ints:
    """The instances to solve, in rising order, if their table fits in memory."""
    if instances is not None:
        numbers = checks.numbers(instances, 0, grid.size - 1, "instances")
        instances = np.unique([checks.whole(each, name="instances") for each in numbers])
    rows = variants * (grid.size if instances is None else instances.size)
    cells = rows * (len(grid.keys) + products + 6)
    checks.require_memory(8.0 * cells, f"A table of {rows:,} rows", "Split the sweep into several.")
    return np.arange(grid.size) if instances is None else instances


def _sample(problem: Problem, grid: Grid) -> list[Problem]:
    """`problem`, and its instances: all of a small grid, and otherwise always the same few."""
    numbers = np.random.default_rng(0).choice(grid.size, min(grid.size, _SAMPLE), replace=False)
    sample = [problem]
    for values in grid.values_of(numbers):
        with suppress(Exception):  # it is reported when the instance's turn comes
            sample.append(changed(problem, grid.paths, values))
    return sample


def _solver(named: AnySolver | None, sample: list[Problem], variants: Sequence[Task]) -> Solver:
    """The named solver, or else the quickest that takes the whole sample.

    A solver that refuses the whole sample in some variant is refused now, and not in every row.
    """

    def refusals(solver: Solver, variant: Task) -> Iterator[bool]:
        for problem in sample:
            with suppress(Exception):
                yield bool(solver.refusal(replace(variant, problem=problem.alone(0))))

    solver = find_solver(CONTINUOUS if named is None else named)
    if named is None:
        refused = any(each for variant in variants for each in refusals(solver, variant))
        if refused or any(map(_is_assortment, sample)):
            solver = find_solver(DEFAULT)
    for variant in variants:
        if all(refusals(solver, variant)):
            require_accepted(solver, variant)
    return solver


def _is_assortment(problem: Problem) -> bool:
    """Whether its row goes by product. A list of one product is swept as that product."""
    return len(problem.items) > 1 or problem.is_coupled


@dataclass(frozen=True)
class Work:
    """All that a worker needs to solve any chunk."""

    problem: Problem
    paths: list[KeyPath]
    variants: tuple[Task, ...]
    """Each instance takes the place of their problem."""
    solver: Solver
    may_switch: bool
    """Whether the user named no solver, so that the default may take what `solver` refuses."""

    def batch_size(self, problem: Problem) -> int:
        """How many instances like `problem` to solve at once."""
        with suppress(Exception):  # it is reported when the instance's turn comes
            if not _is_assortment(problem):
                return max(self.solver.batch_size(problem.alone(0), self.variants), 1)
        return 1

    def solve(self, instances: list[list[Any]]) -> list[Row]:
        """A row for each variant of each instance, which is given by its values.

        Whatever goes wrong for an instance is recorded in its rows.
        """
        problems: dict[int, Problem] = {}
        faults: dict[int, Row] = {}
        for instance, values in enumerate(instances):
            try:
                problems[instance] = changed(self.problem, self.paths, values)
            except Exception as error:
                faults[instance] = _failure(error)
        with progress("", None):  # a bar that never appears keeps the solvers' own off the screen
            batched = dict(self._in_batches(problems))
            return [
                faults.get(instance)
                or batched.get((instance, number))
                or self._singly(problems[instance], variant)
                for instance in range(len(instances))
                for number, variant in enumerate(self.variants)
            ]

    def _in_batches(self, problems: dict[int, Problem]) -> Iterator[tuple[tuple[int, int], Row]]:
        """The rows that the solver's `solve_many` gives, by instance and variant."""
        if any(Trait.PARAMETERS in each.traits for each in self.variants):
            return
        instances = [at for at, each in problems.items() if not _is_assortment(each)]
        singles = [problems[at].alone(0) for at in instances]
        for found in self.solver.solve_many(singles, self.variants):
            price, nets = found.offers[:, 0], found.offers[:, 1:]
            off = np.where(nets == NO_OFFER, np.nan, np.nan_to_num(price[:, None] - nets))
            names = _own_columns(singles[found.problems[0]])
            columns = found.revenue.tolist(), price.tolist(), *off.T.tolist(), found.static_discount
            for at, *cells in zip(found.problems, *columns, strict=True):
                yield (instances[at], found.variant), dict(zip(names, cells, strict=True))

    def _singly(self, problem: Problem, variant: Task) -> Row:
        try:
            if _is_assortment(problem):
                found = solution_of(
                    problem,
                    variant.formulation,
                    solver=None if self.may_switch else self.solver,
                    price_step=variant.price_step,
                    static_price_step=variant.static_price_step,
                    ignore_purchase_info=variant.ignore_purchase_info,
                )
                prices = [found.opening.prices[each.name] for each in problem.items]
                cells = found.expected_revenue, found.standard_error, *prices
            else:
                task, solver = replace(variant, problem=problem), self.solver
                if self.may_switch and solver.refusal(task):
                    solver = find_solver(DEFAULT)
                found = optimise(task, solver)
                problem, discounts = task.problem, found.discounts.values()
                cells = found.expected_revenue, found.price, *discounts, found.static_discount
            row = dict(zip(_own_columns(problem), cells, strict=True))
            if problem.risk_aversion:
                row["certainty_equivalent"] = found.details["certainty_equivalent"]
            for name, value in found.details.get("parameters", {}).items():
                is_plain = isinstance(value, (int, float, str))
                row[f"parameter_{name}"] = value if is_plain else repr(value)
        except Exception as error:
            return _failure(error)
        return row


def _own_columns(problem: Problem) -> list[str]:
    """The columns of a problem's revenue and opening decision."""
    if _is_assortment(problem):
        prices = [f"price_{each.name}" for each in problem.items]
        return ["expected_revenue", "standard_error", *prices]
    discounts = [f"discount_{each.name}" for each in problem.regular]
    return ["expected_revenue", "price", *discounts, "static_discount"]


def _failure(error: Exception) -> Row:
    kind = "" if isinstance(error, UpsellError) else f"{type(error).__name__}: "
    return {"error": " ".join(f"{kind}{error}".split())}


class _Answers:
    """Takes the rows of chunks in any order, and puts each in its place in the table."""

    def __init__(self, work: Work, grid: Grid, instances: Ints) -> None:
        self._work, self._grid, self._instances = work, grid, instances
        self._variants = len(work.variants)
        rows = instances.size * self._variants
        self._numbers: dict[str, Any] = defaultdict(lambda: np.full(rows, np.nan))
        self._others: dict[str, Any] = defaultdict(lambda: np.full(rows, None))

    def add(self, places: Ints, rows: list[Row]) -> None:
        """Enter the rows of the instances at these places."""
        lines = np.add.outer(places * self._variants, range(self._variants))
        for line, row in zip(lines.flat, rows, strict=True):
            for name, cell in row.items():
                columns = (
                    self._others if name.startswith(("error", "parameter_")) else self._numbers
                )
                columns[name][line] = cell

    def frame(self) -> pd.DataFrame:
        """A row for each variant of each instance."""
        grid, problem, variants = self._grid, self._work.problem, self._work.variants
        instance = np.repeat(self._instances, self._variants)
        variant = np.arange(instance.size) % self._variants
        columns: dict[str, Any] = {"instance": instance}
        for axis, rows in zip(grid.axes, grid.rows_of(instance), strict=True):
            for key, *values in zip(axis.keys, *axis.rows, strict=True):
                columns[key] = _labels(values).take(rows)
        columns["formulation"] = _labels([task.formulation.name for task in variants]).take(variant)
        columns["purchase_info"] = np.take([not t.ignore_purchase_info for t in variants], variant)

        # The problem's own columns are always there. Those that only instances have come after.
        for name in (*_own_columns(problem), *sorted(self._numbers)):
            columns[name] = self._numbers[name]
        sure = columns.get("certainty_equivalent")
        if sure is not None:  # without aversion, it is the mean
            np.copyto(sure, columns["expected_revenue"], where=np.isnan(sure))
        for name in sorted(self._others.keys() - {"error"}):
            columns[name] = _labels(self._others[name])
        columns["error"] = pd.array(self._others["error"], dtype="string")
        return pd.DataFrame(columns, copy=False)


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
