"""What each row of a comparison solves, and which rows the budget pays for.

All of it is decided from `Solver.cost`, before any work starts.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upsell_mdp.checks import QUICK, SHARE
from upsell_mdp.errors import InputError, UpsellError
from upsell_mdp.mdp.grid import price_grid
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import NO_LIMITS, Constraint, FixedLimits, Limits, by_name
from upsell_mdp.model.formulation import Formulation, StaticDecision, Structure
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.registry import choose_solver, seconds
from upsell_mdp.solvers.solver import Solver, Task
from upsell_mdp.solvers.static.fluid import may_be_paid

# Cheaper problems that can stand for a row of a comparison. Each list has the closest first.


_PRICE_STEPS = (0.005, 0.01, 0.02)  # of a typical price; the loss goes with their square


def coarser_grids(task: Task) -> Iterator[tuple[Task, str]]:
    """The task on round price steps, each with its note. None if the user chose the prices."""
    if task.price_step or task.limits.ladder is not None or not task.market.stock:
        return
    try:
        grid = price_grid(task.market, task.limits)
    except UpsellError:
        return
    typical = grid.revenue and np.clip(grid.revenue / task.market.stock, *grid.useful)
    for step in sorted({float(f"{share * typical:.1g}") for share in _PRICE_STEPS} - {0.0}):
        yield replace(task, price_step=step), f"To save time, prices are in steps of {step:g}."


def finer_ladders(task: Task, ladder: Sequence[float]) -> Iterator[tuple[Task, str]]:
    """The task on `ladder`, with a rung more at either end and each gap cut into equal parts."""
    gaps = np.diff(ladder) if len(ladder) > 1 else [ladder[0] / 4]
    rungs = [max(ladder[0] - gaps[0], 0), *ladder, ladder[-1] + gaps[-1]]
    for parts in (8, 4, 2):
        places = np.arange((len(rungs) - 1) * parts + 1) / parts
        finer = FixedLimits("limits", Limits(np.interp(places, range(len(rungs)), rungs).tolist()))
        yield (
            replace(task, problem=task.problem.constrained(finer)),
            f"To save time, a ladder {parts} times as fine stands in for continuous prices.",
        )


def relaxations(task: Task) -> Iterator[tuple[Task, str]]:
    """The task without its rules, and without any constraint, each with what it leaves out.

    Their optima bound the task's from above. There are none if a rule may pay a reward.
    """
    if may_be_paid(task):
        return
    rules = [name for name, each in by_name(task.constraints).items() if each in task.rules]
    for limits, dropped in (task.limits, " and ".join(rules)), (NO_LIMITS, "the constraints"):
        problem = task.problem.replace(constraints=[FixedLimits("limits", limits)])
        yield replace(task, problem=problem, formulation=Structure.of(task.formulation)), dropped


PER_SHOPPER = "for every shopper"
_CALENDARS: dict[str, int | tuple[int]] = {"never": (1,), "weekly": 7, "daily": 1}
_QUICK_ON_A_GRID = 2 / 3 * QUICK  # a coarser grid loses so little that it stands in sooner


@dataclass(frozen=True, eq=False)
class Row:
    """The solve behind one row.

    Attributes:
        task: What to solve.
        solver: What to solve it with.
        note: How that differs from what the row stands for.
        upper_bound: Whether rules were left out, so that it may earn more than the row can.
    """

    task: Task
    solver: Solver
    note: str = ""
    upper_bound: bool = False

    @cached_property
    def seconds(self) -> float:
        """The rough time; infinite if the solver refuses."""
        return seconds(self.task, self.solver)

    @cached_property
    def key(self) -> Hashable:
        """That of its task."""
        return key_of(self.task)

    @property
    def refusal(self) -> str | None:
        """Why the solver declines the task, whatever its size."""
        return self.solver.refusal(self.task)


def key_of(task: Task) -> Hashable:
    """The same for those tasks of one comparison that must have the same answer."""
    mix, formulation = task.true_market.segment_probabilities, task.formulation
    blind = task.ignore_purchase_info and bool((mix != mix[0]).any())
    multiples = formulation.discount_multiples if task.problem.regular else None
    own = Trait.PARAMETERS in task.traits and id(formulation)
    structure = formulation.static_price, multiples and tuple(multiples), own
    rules = tuple(map(id, task.rules))
    return structure, task.limits, rules, task.problem.season, blind, task.price_step


def formulation_tasks(task: Task, formulations: Sequence[Formulation]) -> list[Task]:
    """For each formulation, the task with purchase information and then without."""
    return [
        replace(task, formulation=each, ignore_purchase_info=blind)
        for each in formulations
        for blind in (False, True)
    ]


def within_budget(rows: Sequence[Row], budget: float, free: Iterable[Hashable]) -> list[Row]:
    """The rows that `budget` seconds pay for, the cheapest first. Equal tasks are paid for once.

    Args:
        rows: The candidates.
        budget: May be infinite.
        free: The keys of tasks that are solved already, or will be whatever they cost.
    """
    paid = set(free)
    for row in sorted(rows, key=lambda row: row.seconds):
        if row.key not in paid and math.isfinite(row.seconds) and row.seconds <= budget:
            budget -= row.seconds
            paid.add(row.key)
    return [row for row in rows if row.key in paid]


class Rows:
    """The rows of the three tables that need solves.

    Args:
        tasks: Those of the table of formulations. The other tables vary the first.
        solver: For every row that it takes. If None, each row has the choice that `solve` makes.

    Attributes:
        formulations: One for each of `tasks`.
        constraints: By the name of what is left out.
        reviews: By how often prices may change, from least to most.
    """

    def __init__(self, tasks: Sequence[Task], solver: Solver | None) -> None:
        self._task, self._solver = tasks[0], solver
        self.formulations = [Row(each, solver) if solver else self._row(each) for each in tasks]
        self.constraints = self._constraint_rows()
        self.reviews = self._review_rows() if self._task.problem.days else {}
        self.all = [*self.formulations, *self.constraints.values(), *self.reviews.values()]

    def _changed(self, **keys: object) -> Task:
        return replace(self._task, problem=self._task.problem.replace(**keys))

    def _row(self, task: Task, note: str = "") -> Row:
        if self._solver and not self._solver.refusal(task):
            return Row(task, self._solver, note)
        solver, notes = choose_solver(task, None)
        notes = [f"By the {solver.name} solver."] if self._solver else notes
        return Row(task, solver, " ".join([*notes, note]).strip())

    def _on_a_quick_grid(self, task: Task) -> Row:
        """The task on the finest grid that is quick."""
        rows = [self._row(task)]
        if "price_step" in rows[0].solver.options and rows[0].seconds > _QUICK_ON_A_GRID:
            rows += [self._row(*each) for each in coarser_grids(task)]
        return _closest_quick(rows, _QUICK_ON_A_GRID)

    def _constraint_rows(self) -> dict[str, Row]:
        named = by_name(self._task.problem.constraints)
        kept = {name: [c for other, c in named.items() if other != name] for name in named}
        if len(named) > 1:
            kept["any constraint"] = []
        return {name: self._keeping(constraints) for name, constraints in kept.items()}

    @cached_property
    def _rules_read_discounts(self) -> bool:
        try:
            return Encoder(self._task).problem(StaticDecision()).rules.tell_upsells_apart
        except UpsellError:
            return False  # solving it will report the same fault

    def _keeping(self, constraints: list[Constraint]) -> Row:
        """Only dropping the ladder adds actions.

        A rule that remembers the price, or reads discounts, is then asked about all pairs of them.
        """
        task, ladder = self._changed(constraints=constraints), self._task.limits.ladder
        exact, held = self._row(task), Trait.REVIEWS in task.traits
        if not ladder or task.limits.ladder is not None or task.price_step:
            return exact
        if Trait.MEMORY not in task.traits and not (held and self._rules_read_discounts):
            return self._on_a_quick_grid(task) if held else exact
        if not held and exact.seconds <= SHARE:
            return exact
        return _closest_quick([self._row(*each) for each in finer_ladders(task, ladder)])

    def _review_rows(self) -> dict[str, Row]:
        first, own = self.formulations[0], self._task.problem.season.reviews
        problem, tasks = self._task.problem, {}
        if problem.demand_noise:  # it is drawn for each review period, so it would change with them
            return {}
        for name, calendar in _CALENDARS.items():
            with suppress(InputError):  # a delivery may fall between its reviews
                tasks[name] = self._changed(review_days=calendar, periods_per_day=None)
        if own and own not in [each.problem.season.reviews for each in tasks.values()]:
            tasks["on the review days"] = self._task
        rows = {
            name: first if task.problem.season.reviews == own else self._on_a_quick_grid(task)
            for name, task in sorted(tasks.items(), key=lambda item: item[1].problem.periods)
        }
        if problem.forecast_error:
            return rows
        return rows | {PER_SHOPPER: self._per_shopper() if own else first}

    def _per_shopper(self) -> Row:
        """The optimum by either solver if one is affordable, and otherwise a bound on it."""
        task, other = self._changed(review_days=None), registry.find_solver(registry.CONTINUOUS)
        own = Row(task, self._solver or registry.find_solver(registry.DEFAULT))
        exact = _closest_quick([own, Row(task, other, f"By the {other.name} solver.")])
        if exact.seconds <= SHARE:
            return exact
        bounds = (
            Row(each, other, f"An upper bound: by the {other.name} solver, without {what}.", True)
            for each, what in relaxations(task)
        )
        return next((each for each in bounds if each.seconds <= SHARE), exact)


def _closest_quick(rows: Sequence[Row], quick: float = QUICK) -> Row:
    """The first row that is quick, or else the first that is within a tenth of the quickest."""
    enough = max(quick, 1.1 * min(row.seconds for row in rows))
    return next(row for row in rows if row.seconds <= enough)
