"""What a solver is asked (`Task`), what it answers (`SolverResult`), and its interface (`Solver`).

Solvers are found by name, and the package's own are entry points like anyone's. The warnings that
follow from a task alone, whatever its answer, are here too.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.checks import Cost
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.mdp.states import Policy, States
from upsell_mdp.mdp.traits import Trait, Traits, declared_traits, grouped, market_traits
from upsell_mdp.model.cautions import assumption_warnings
from upsell_mdp.model.constraint import (
    Constraint,
    Limits,
    combined_limits,
    has_rule,
    misspellings,
    unused,
)
from upsell_mdp.model.formulation import (
    Formulation,
    StaticDecision,
    has_parameters,
    installed,
    is_static,
)
from upsell_mdp.model.market import Market, arrivals
from upsell_mdp.model.parameters import Fixed
from upsell_mdp.model.problem import Problem, one_product


@dataclass(frozen=True)
class Task:
    """A problem, a formulation and the options of `solve`, all checked.

    Attributes:
        problem: The problem as its user states it.
        formulation: The class of policies to search.
        price_step: The step of the grid of dynamic prices, if the user gave one.
        static_price_step: The step of static prices and discounts, if the user gave one.
        ignore_purchase_info: Whether to optimise as if buyers were random shoppers.
        encoding: How to write the problem as arrays.
        commitment: A static price and discount that take the place of the search for them.
        stock_levels: With `review_days`, how many levels of stock are states, if the user said.

    Raises:
        InputError: If the problem is not a `Problem`, or a step is not a positive number.
    """

    problem: Problem
    formulation: Formulation
    price_step: float | None = None
    static_price_step: float | None = None
    ignore_purchase_info: bool = False
    encoding: str = "auto"
    commitment: StaticDecision | None = None
    stock_levels: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", one_product(self.problem))
        for name in ("price_step", "static_price_step"):
            if (step := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.positive(step, name))
        if self.stock_levels is not None:
            levels = checks.whole(self.stock_levels, 2, name="stock_levels")
            object.__setattr__(self, "stock_levels", levels)
        blind = checks.flag(self.ignore_purchase_info, "ignore_purchase_info")
        object.__setattr__(self, "ignore_purchase_info", blind)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The problem's constraints and the formulation's."""
        return *self.problem.constraints, *self.formulation.constraints

    @property
    def rules(self) -> list[Constraint]:
        """Those of the constraints that say more than their `limits`."""
        return list(filter(has_rule, self.constraints))

    @cached_property
    def limits(self) -> Limits:
        """The ladder, bounds and caps of all the constraints together."""
        return combined_limits(self.constraints)

    @cached_property
    def true_market(self) -> Market:
        """The market in which the policy is valued."""
        return Market.of(self.problem)

    @cached_property
    def market(self) -> Market:
        """The market to optimise for: without purchase information, if that is to be ignored."""
        true = self.true_market
        return true.without_purchase_info() if self.ignore_purchase_info else true

    @cached_property
    def states(self) -> States:
        """The states, before any constraint's memory or any belief."""
        return States.to_solve(self.problem, self.stock_levels)

    @cached_property
    def traits(self) -> Traits:
        """What it has beyond the paper's model. A fast path declines what it does not list."""
        declared = declared_traits(self.constraints, self.formulation)
        return grouped([*market_traits(self.market, self.states), *declared])

    @cached_property
    def _worked_out(self) -> dict[object, Any]:
        # Where a solver keeps what it needs both to judge the task's size and to solve it.
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


Step: TypeAlias = Callable[[int, Floats], Floats]
"""From the periods left, and the values with one period fewer, to the values now."""

_KEPT_VALUES = 4_000_000  # 32 MB; the values between those kept are worked out again


class Values:
    """The value of every state with any number of periods left.

    A long season keeps only every `stride`-th period, and replays `step` for those between.
    """

    def __init__(
        self, kept: Floats, periods: int, stride: int = 1, step: Step | None = None
    ) -> None:
        self.kept, self.periods, self.stride = kept, periods, stride
        self._step = step
        self._replayed: tuple[int, list[Floats]] = (-1, [])

    @staticmethod
    def stride_for(periods: int, states: int) -> int:
        """The stride at which values of this size are kept."""
        return min(math.ceil(periods * states / _KEPT_VALUES), math.isqrt(periods))

    @classmethod
    def keep(
        cls, run: Iterator[Floats], terminal: Floats, periods: int, description: str
    ) -> tuple[Floats, int]:
        """The rows to keep, and the stride. `run` has the values with 1, 2, ... periods left."""
        stride = cls.stride_for(periods, len(terminal))
        kept = np.empty((periods // stride + 1, len(terminal)))
        kept[0] = terminal
        with progress(description, len(kept) - 1) as advance:
            for row, values in enumerate(islice(run, stride - 1, None, stride), 1):
                kept[row] = values
                advance(1)
        return kept, stride

    @classmethod
    def by_induction(cls, step: Step, terminal: Floats, periods: int, description: str) -> "Values":
        """Run `step` back from the end of the season."""
        run = accumulate(range(1, periods + 1), lambda later, t: step(t, later), initial=terminal)
        kept, stride = cls.keep(islice(run, 1, None), terminal, periods, description)
        return cls(kept, periods, stride, step)

    def at(self, periods_left: int) -> Floats:
        """The values at the start of the period; with 0 left, the salvage values."""
        row, offset = divmod(periods_left, self.stride)
        if offset == 0:
            return self.kept[row]
        assert self._step is not None
        replayed_row, block = self._replayed
        block = list(block) if replayed_row == row else [self.kept[row]]
        while len(block) <= offset:
            block.append(self._step(row * self.stride + len(block), block[-1]))
        self._replayed = row, block
        return block[offset]

    def table(self) -> Floats:
        """(periods + 1, states): the values with every number of periods left."""
        return np.array([self.at(periods_left) for periods_left in range(self.periods + 1)])


@dataclass(frozen=True)
class SolverResult:
    """A solver's answer."""

    policy: Policy
    values: Values
    """In the market that was optimised for; -inf where the constraints cannot be kept."""
    commitment: StaticDecision
    details: dict[str, Any] = field(default_factory=dict)
    loss: Any = 0.0
    """By periods left: the most that the values lose by actions that were pruned."""
    true_values: Values | None = None
    """In the true market, if that differs and the solver has a quick way to them."""
    task: Task | None = None
    """What it answers, where a formulation's parameters were fixed to make that."""

    @property
    def revenue(self) -> float:
        """The value at the start of the season."""
        return self.policy.states.opening_value(self.values.at(self.values.periods))

    @property
    def objective(self) -> float:
        """What an outer search maximises: the certainty equivalent, or else the revenue."""
        return float(self.details.get("certainty_equivalent", self.revenue))


class Openings(NamedTuple):
    """The start of the season for several problems under one variant of a task."""

    problems: list[int]
    variant: int
    revenue: Floats
    offers: Floats
    """(problems, audiences), as a `Policy` gives them."""
    static_discount: list[float | None]


class Solver(ABC):
    """A method that finds a policy. For one that works on the arrays, see `ArraySolver`.

    Subclass it and write `solve`. Say in `refusal` what it cannot take, and in `accuracy` how close
    it comes; `cross_check` holds it to that. Install it under the entry point group
    `upsell_mdp.solvers`, or pass it wherever a `solver` is taken.

    Attributes:
        accuracy: The largest error in any state's value, as a share of the largest value.
        search_accuracy: The share of the revenue by which its static prices may miss the best.
        options: The fields of `Task` that it heeds, among "price_step", "static_price_step",
            "encoding" and "commitment". A user who gives another is told that it is unused.
    """

    accuracy: float = 1e-8
    search_accuracy: float = 1e-6
    options: Collection[str] = ()

    @property
    def name(self) -> str:
        """The name in messages and tables: by default the class's, in lower case with hyphens."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", type(self).__name__).lower()

    def __repr__(self) -> str:
        return f"<solver {self.name}>"

    @abstractmethod
    def solve(self, task: Task) -> Callable[..., Any] | SolverResult:
        """The best policy for `task.market`.

        Args:
            task: The problem, the formulation and the options.

        Returns:
            A function from the state to the terms, as `Solution.from_policy` takes it. The package
            tabulates it, values it exactly and audits it. The built-in solvers return their tables.
        """

    def refusal(self, task: Task) -> str | None:
        """Why it cannot take a task, as a sentence, or None if it can.

        Args:
            task: The task that it would be given.
        """
        return None

    def cost(self, task: Task) -> Cost:
        """The rough `memory` in bytes and time in `seconds`, from the task's size alone.

        Args:
            task: A task that it accepts.

        Raises:
            TooLargeError: If it would refuse the task for its size.
        """
        return Cost()

    def price_grid(self, task: Task) -> Floats | None:
        """The prices that it chooses among; None if it takes any that the task allows.

        Args:
            task: A task that it accepts.
        """
        return None

    def grid_loss(self, task: Task) -> Floats:
        """For each period, the first one first: the most that `price_grid` loses in it.

        Args:
            task: A task that it accepts.
        """
        return np.zeros(task.problem.periods)

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        """How many problems `solve_many` does well to be given at once.

        Args:
            problem: One like the others.
            variants: The ways in which each is to be solved.
        """
        return 1

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        """A sweep's short cut. Whatever it does not yield is solved one by one.

        Args:
            problems: Each takes the place of a variant's own problem.
            variants: The ways in which each is to be solved.
        """
        return iter(())


AnySolver: TypeAlias = str | Solver | type[Solver]

SOLVERS = "upsell_mdp.solvers"
DEFAULT, CONTINUOUS = "toolbox", "first-order"
"""What is used when no solver is named, and the one that stands in for it and checks it."""
SECOND_OPINIONS = CONTINUOUS, "lp", DEFAULT, "quantecon"
"""What joins a lone solver in a cross-check, the most independent first."""


def find_solver(solver: AnySolver) -> Solver:
    """A solver from its installed name, its class or itself."""
    found: Any = solver
    if isinstance(solver, str):
        known = installed(SOLVERS)
        if solver.lower() not in known:
            raise InputError(f'There is no solver "{solver}". {suggestion(solver, known)}')
        found = known[solver.lower()].load()
    if isinstance(found, type) and issubclass(found, Solver):
        if missing := sorted(found.__abstractmethods__):
            raise InputError(f"The solver {found.__name__} must define `{missing[0]}`.")
        found = found()
    if not isinstance(found, Solver):
        raise InputError(f"{checks.shown(found)} is not a Solver.")
    for name in ("accuracy", "search_accuracy"):
        checks.number(getattr(found, name), 0, 1, f"{found.name}: {name}")
    return found


APPROXIMATE_BELIEF = (
    "The expected revenue is approximate: with demand_noise, sales only roughly tell the level of "
    "traffic. `simulate` shows what the policy earns."
)
NOBODY = (
    "At some times nobody can arrive. Every price ties then, and the lowest allowed one is shown: "
    "it is not advice."
)


def cautions(task: Task, solver: Solver) -> list[str]:
    """Those on its assumptions, its rules, the solver's options, and times without shoppers."""
    # A fit's segments are not meant to meet the paper's assumptions.
    notes = [] if task.problem.fitted else assumption_warnings(task.problem)
    notes += [*misspelt(task), *unused_options(task, solver)]
    if not task.formulation.static_price:
        shoppers = arrivals(task.problem).sum(axis=1)
        if len(shoppers) > 1:
            shoppers = np.add.reduceat(shoppers, task.market.season.start_times)
        if not shoppers.all():
            notes.append(NOBODY)
    return notes


def needless_options(task: Task) -> list[str]:
    """A warning for each option that this very task leaves nothing to do."""
    formulation, notes = task.formulation, []
    if task.price_step and task.limits.ladder:
        notes.append("price_step is not used: the prices come from the ladder.")
    elif task.price_step and formulation.static_price and formulation.discount_multiples:
        notes.append("price_step is not used: static prices are kept to static_price_step.")
    if task.stock_levels and Trait.REVIEWS not in task.traits:
        notes.append("stock_levels is not used: only a season with review_days has a stock grid.")
    if task.static_price_step and not is_static(formulation):
        notes.append(f"static_price_step is not used: {formulation.name} has no static price.")
    return notes


def misspelt(task: Task) -> list[str]:
    """A warning for each method or setting of the task's rules that nothing will read."""
    own = task.formulation.source if isinstance(task.formulation, Fixed) else task.formulation
    rules = [*((each, Constraint) for each in task.constraints), (own, Formulation)]
    notes = [text for rule in rules for text in (*misspellings(*rule), *unused(*rule))]
    if type(own).fix is not Formulation.fix and not has_parameters(own):
        notes.append(
            f"{own.name}: `fix` is not used: it needs a method `parameters(self, problem)`."
        )
    return notes


def unused_options(task: Task, solver: Solver) -> list[str]:
    """A warning for each option that was given, and that the solver does not heed."""
    given = {
        "price_step": task.price_step,
        "static_price_step": task.static_price_step,
        "encoding": task.encoding != "auto",
    }
    return [
        f"{name} is not used: the {solver.name} solver has no such option."
        for name, value in given.items()
        if value and name not in solver.options
    ]
