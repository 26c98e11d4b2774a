"""What a one-product solution holds, and the look-up of the state that a user asks about."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError, InputError, suggestion, warn
from upsell_mdp.mdp.laws import discount_factor
from upsell_mdp.mdp.states import States, most_sold
from upsell_mdp.model.cautions import fit_warnings
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.decision import NO_OFFER, Decision
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.evaluation import occupancy, value_of_stock
from upsell_mdp.solvers.solver import SolverResult, Values

_AS_PRINTED = 5e-4  # a price may be given as it was printed


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The data of a `Solution`, and its look-ups. Tables, sheets and files are made from it."""

    problem: Problem
    formulation: Formulation
    solver: str
    ignore_purchase_info: bool
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    plan: SolverResult
    values: Values
    """In the true market. They differ from the plan's when purchase information is ignored."""

    def decide(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> Decision:
        """The price to announce and the discounts to offer in a state.

        Whatever is left out of the state is as at the start of the season, with a warning where
        that matters.

        Args:
            periods_left: The periods left, this one included. With `review_days`, the reviews.
            stock: The promotional units on hand.
            regular_stock: The units of limited regular products, by name.
            days_left: In place of `periods_left`, for a season in days. Today counts.
            memory: What the constraints remember, by name.
            price: The price that is announced now, for the constraints that remember it.
            forecast_so_far: With a `forecast_error`: the units that the forecast expected at the
                terms held so far. By default the likeliest with this stock.

        Returns:
            The decision. Without stock its price is NaN.

        Raises:
            InputError: If the solution has no such state.
            InfeasibleError: If the constraints cannot be kept from there.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far
        )
        period, state, notes = self._located(asked)
        if not self.feasible(period, state):
            where = self.plan.policy.states.describe(state, period)
            cause = "The constraints cannot be kept from" if self.solver else "No terms are set for"
            raise InfeasibleError(f"{cause} {where}. The policy never gets there.")
        decision = self._decision(period, state)
        warn(notes + fit_warnings(self.problem, decision.price, decision.net_prices))
        return decision

    def _located(self, asked: "Question") -> tuple[int, int, list[str]]:
        return asked.answer(self.problem, self.plan.policy.states, self._chances)

    def _decision(self, period: int, state: int) -> Decision:
        price, *discounts = self.decisions(period, np.array([state]))[0].tolist()
        pairs = zip(self.problem.regular, discounts, strict=True)
        return Decision(price, {r.name: None if math.isnan(d) else d for r, d in pairs})

    def value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> float:
        """The value function, the paper's V_t(y): the expected revenue from a state to the end.

        Args:
            periods_left: As in `decide`; 0 gives the salvage.
            stock: As in `decide`. A static price stays the one chosen for the full stock. So do
                a formulation's parameters and the weight of a constraint in expectation, with a
                warning at the start of the season.
            regular_stock: As in `decide`.
            days_left: As in `decide`.
            memory: As in `decide`. Where a plan is drawn, the value is that of one plan.
            price: As in `decide`.
            forecast_so_far: As in `decide`.

        Returns:
            The value in that period's money; -inf if the constraints cannot be kept from there.

        Raises:
            InputError: If the solution has no such state.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far, least=0
        )
        period, state, notes = self._located(asked)
        states = self.plan.policy.states
        warn(notes + self._opening_notes(period, state))
        return float(value_of_stock(self.values.at(period), states, state, stock)) + 0.0

    def _opening_notes(self, period: int, state: int) -> list[str]:
        """A warning if the season is to open with other stock than its terms were balanced for."""
        states = self.plan.policy.states
        chosen = self.details.get("target") or ", ".join(self.details.get("parameters", ()))
        if not chosen or period < self.values.periods or state % states.inventories == states.start:
            return []
        return [
            f"This is what the policy earns from there, and not the optimum for that opening "
            f"stock: it was fitted to {chosen} with {states.opening_stock:,} units. Solve again "
            "with that stock."
        ]

    def marginal_value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
        price: float | None = None,
        forecast_so_far: float | None = None,
    ) -> float:
        """The opportunity cost of a unit, V_{t-1}(y) - V_{t-1}(y-1), in this period's money.

        Args:
            periods_left: As in `decide`.
            stock: As in `decide`.
            regular_stock: As in `decide`.
            days_left: As in `decide`.
            memory: As in `decide`.
            price: As in `decide`.
            forecast_so_far: As in `decide`.

        Returns:
            What a sale gives up, apart from the unit cost; NaN without stock, or with a belief.

        Raises:
            InputError: If the solution has no such state.
        """
        asked = Question(
            periods_left, days_left, stock, regular_stock, memory, price, forecast_so_far
        )
        period, state, notes = self._located(asked)
        warn(notes)
        return float(self.marginal_values(period, np.array([state]))[0])

    def feasible(self, periods_left: int, state: Any) -> Bools:
        """Whether the policy is defined in each state, and can keep the constraints from there."""
        states = self.plan.policy.states
        feasible = np.isfinite(self.plan.values.at(periods_left)[state])
        if states.delivered:
            feasible &= states.stock_in(state) <= Market.of(self.problem).most_stock(periods_left)
        return feasible

    def decisions(self, periods_left: int, state: Ints) -> Floats:
        """(states, audiences): the price, then the discounts. A withheld offer's is NaN."""
        states = self.plan.policy.states
        offers = self.plan.policy.exact_offers(periods_left, state)
        decisions = np.where(offers == NO_OFFER, np.nan, offers[:, :1] - offers)
        for k, product in enumerate(self.problem.regular, 1):
            if product.name in states.regular_stock:
                decisions[~states.on_sale(state, product.name), k] = 0.0
        has_stock = states.stock_in(state) > 0
        decisions[~has_stock] = 0.0
        decisions[:, 0] = np.where(has_stock, offers[:, 0], np.nan)
        return decisions

    def marginal_values(self, periods_left: int, state: Ints) -> Floats:
        """The value of each state's last unit in the next period, in this one's money.

        It is NaN with a belief: there a sale also tells of the demand to come.
        """
        later, states = self.values.at(periods_left - 1), self.plan.policy.states
        if states.belief:
            return np.full(state.shape, np.nan)
        stock, below = states.stock_in(state), state - 1
        with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
            slope = (later[state] - later[below]) / np.maximum(stock - states.stock_in(below), 1)
        if self.problem.discount_factor < 1:
            slope *= discount_factor(Market.of(self.problem), periods_left)
        return np.where(stock, slope, np.nan)

    @cached_property
    def _occupancy(self) -> dict[int, Floats]:
        policy = self.plan.policy
        assert policy.states.belief
        return {t: mass for t, mass, _ in occupancy(policy, policy.states.belief.forecast)}

    def _chances(self, periods_left: int) -> Floats:
        """With a belief: the probability of (memory, knot, level), by the policy's own forecast."""
        states = self.plan.policy.states
        return self._occupancy.get(periods_left, np.zeros(states.size)).reshape(states.shape)


class Question(NamedTuple):
    """The arguments of `Solution.decide`. What is None is as at the start of the season."""

    periods_left: Any = None
    days_left: Any = None
    stock: Any = None
    regular_stock: Any = None
    memory: Any = None
    price: Any = None
    forecast_so_far: Any = None
    least: int = 1
    """The fewest periods left that make sense."""

    def answer(
        self, problem: Problem, states: States, chances: Callable[[int], Floats] | None = None
    ) -> tuple[int, int, list[str]]:
        """The periods left, the state's number, and warnings on what was assumed or not used.

        With `Record._chances`, a forecast so far that is not given is taken to be the likeliest.
        """
        period, notes = self.period(problem)
        regular = dict_of("regular_stock", self.regular_stock)
        units = _regular_stock(problem, states, period, regular)
        stock = states.opening_stock
        if self.stock is not None:
            most = Market.of(problem).most_stock(period) if states.delivered else states.stock
            stock = checks.whole(self.stock, 0, most, "stock")
        memories = _having(states, dict_of("memory", self.memory))
        if self.price is not None:
            price = checks.number(self.price, 0, name="price")
            memories = _at_price(problem, states, memories, price, notes)

        unsaid = [f"--regular-stock {name}" for name in units if name not in regular]
        for name in states.memories[0]:
            if len({str(states.memories[each][name]) for each in memories}) > 1:
                unsaid.append(f"--memory {name}")
        if unsaid and 0 < period < problem.periods:
            note = f"The answer takes {' and '.join(unsaid)} to be as at the season's start."
            if self.price is None and any(map(_prices, states.memories)):
                note = f"{note} --price gives the price now."
            notes.append(note)

        level, knot = int(states.level_of(stock)), []
        if states.belief:
            if period == problem.periods and stock != states.opening_stock:
                raise InputError(
                    f"With a forecast_error, the season opens with {states.stock:,} units: any "
                    "fewer would count as sold. Solve again with that stock."
                )
            knot = [self._knot(states, period, memories, level, chances, notes)]
        elif self.forecast_so_far is not None:
            notes.append("forecast_so_far is not used: the problem has no forecast_error.")
        cell = memories[0], *knot, *units.values(), level
        return period, int(np.ravel_multi_index(cell, states.shape)), notes

    def _knot(
        self,
        states: States,
        period: int,
        memories: list[int],
        level: int,
        chances: Callable[[int], Floats] | None,
        notes: list[str],
    ) -> int:
        """The knot that is nearest to what is given, or else the likeliest with this stock."""
        assert states.belief
        knots = states.belief.knots[period]
        low, high = knots.min(), knots.max()
        if high - low <= 1e-9 or period == 0:
            return 0
        if self.forecast_so_far is not None:
            given = checks.number(self.forecast_so_far, 0, name="forecast_so_far")
            if not 0.99 * low <= given <= 1.01 * high:
                notes.append(
                    f"The forecast so far is taken as the nearest from {low:.4g} to {high:.4g}, "
                    "which is what this solution's terms can add up to."
                )
            return int(states.belief.nearest(period, given))
        mass = chances(period) if chances else np.ones(states.shape)
        for guess in mass[memories, :, level], mass[:, :, level], mass.sum(axis=2):
            if guess.any():  # the state can be reached, or else one that is like it
                break
        knot = int(guess.sum(axis=0).argmax())
        notes.append(
            f"The answer takes the forecast so far to be {knots[knot]:,.4g} units, the likeliest "
            "with this stock. For your own season, add up the price sheet's Forecast units, and "
            "give --forecast-so-far."
        )
        return knot

    def period(self, problem: Problem) -> tuple[int, list[str]]:
        """The periods left, and any warning. A day's first period stands for the day."""
        season = problem.season
        if self.days_left is None:
            left = season.periods if self.periods_left is None else self.periods_left
            return checks.whole(left, self.least, season.periods, "periods_left"), []
        if not problem.days:
            raise InputError("This problem is stated in periods, not days. Give periods_left.")
        days = checks.number(self.days_left, 0, problem.days, "days_left")
        if self.least and not days:
            raise InputError("days_left must be above 0: today counts as a day left.")
        period = max(season.period_at(days), self.least)
        if self.periods_left not in (None, period):
            raise InputError("periods_left and days_left disagree. Give only one of them.")
        then = season.time_left(period)
        if days == then or not season.reviews:
            return period, []
        return period, [
            f"There is no review with {days:g} days left. The answer is for the last one, with "
            f"{then:g} days left: its terms still hold, and go by the stock on that morning."
        ]


def dict_of(name: str, given: Any) -> Mapping[str, Any]:
    """An argument that goes by name. A pandas Series will do, and None is empty."""
    if hasattr(given, "to_dict"):
        return given.to_dict()
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be a dict by name, not {checks.shown(given)}.")
    return given or {}


def _regular_stock(
    problem: Problem, states: States, periods_left: int, given: Mapping[str, Any]
) -> dict[str, int]:
    units, most = dict(states.regular_stock), most_sold(problem, periods_left) if given else {}
    for name, left in given.items():
        if name not in most:
            raise InputError(f'There is no regular product "{name}". {suggestion(name, most)}')
        if name in units:
            units[name] = checks.whole(left, 0, units[name], f'The stock of "{name}"')
        elif checks.whole(left, name=f'The stock of "{name}"') < most[name]:
            raise InputError(
                f'This solution was made for "{name}" never running out, and {left} units might. '
                "Solve again with that stock."
            )
    return units


def _having(states: States, given: Mapping[str, Hashable]) -> list[int]:
    """The memories with the `given` values, those most like the opening one first."""
    if not given:
        return list(range(len(states.memories)))
    opening = states.memories[0]
    for name in given:
        if name not in opening:
            raise InputError(
                f'No constraint with a memory is named "{name}". {suggestion(name, opening)}'
            )
    wanted = {name: checks.scalar(value) for name, value in given.items()}
    distances = [
        _distance(list(wanted.values()), tuple(map(x.get, wanted))) for x in states.memories
    ]
    nearest = min(distances)
    if nearest == math.inf:
        raise InputError(f"The memory {wanted} is not of the form {dict(states.memories[-1])}.")
    if nearest > _AS_PRINTED:
        raise InputError(
            f"The memory {wanted} cannot arise in this solution. The nearest that can is "
            f"{dict(states.memories[distances.index(nearest)])}."
        )
    found = [number for number, distance in enumerate(distances) if distance == nearest]
    return sorted(found, key=lambda n: len(states.memories[n].items() - opening.items()))


def parts_of(memory: Hashable) -> tuple[Any, ...]:
    """What one rule remembers, as a tuple."""
    return memory if isinstance(memory, tuple) else (memory,)


def _prices(memory: Mapping[str, Hashable]) -> list[float]:
    """The prices in a memory: its finite floats, alone or in a tuple."""
    parts = (part for value in memory.values() for part in parts_of(value))
    return [part for part in parts if isinstance(part, float) and math.isfinite(part)]


def _at_price(
    problem: Problem, states: States, candidates: list[int], price: float, notes: list[str]
) -> list[int]:
    """Those of the `candidates` that remember `price`, or the grid's next below it."""
    known = sorted({each for number in candidates for each in _prices(states.memories[number])})
    if not known:
        notes.append("The price now is not used: no constraint remembers it.")
        return candidates
    held = min(known, key=lambda each: abs(each - price))
    if _distance(price, held) > _AS_PRINTED:
        if combined_limits(problem.constraints).ladder or price < known[0]:
            raise InputError(
                f"The price cannot now be {price:g} in this solution. The nearest that it can "
                f"be is {held:g}."
            )
        held = max(each for each in known if each < price)
        notes.append(
            f"{price:g} is not on the solution's grid, so the price now is taken as {held:g}."
        )
    return [number for number in candidates if held in _prices(states.memories[number])]


def _distance(given: Any, known: Any) -> float:
    """How far a memory is from a known one: relatively for a float, and infinite if unlike."""
    if given == known or str(given) == str(known):
        return 0.0
    if isinstance(known, tuple) and checks.is_list(given) and len(given) == len(known):
        return max(map(_distance, given, known), default=0.0)
    if not (isinstance(given, int | float) and isinstance(known, int | float)):
        return math.inf
    gap = abs(given - known)
    if not math.isfinite(gap):
        return math.inf
    return gap / max(abs(given), abs(known)) if isinstance(known, float) else gap
