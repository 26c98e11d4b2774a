"""From a state as users give it to a period and a state number."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp import checks
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.mdp.states import States, most_sold
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem

_AS_PRINTED = 5e-4  # a price may be given as it was printed
Occupancy = Callable[[], Mapping[int, Any]]
"""Works out the probability of each state, by the periods left."""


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
        self, problem: Problem, states: States, occupancy: Occupancy = dict
    ) -> tuple[int, int, list[str]]:
        """The periods left, the state's number, and warnings on what was assumed or not used."""
        season, (period, notes) = problem.season, self._period(problem)
        regular, given = (
            _by_name(name, getattr(self, name)) for name in ("regular_stock", "memory")
        )
        units = _regular_stock(problem, states, period, regular)
        most = Market.of(problem).most_stock(period) if states.delivered else states.stock
        stock = (
            states.opening_stock
            if self.stock is None
            else checks.whole(self.stock, 0, most, "stock")
        )
        candidates = _having(states, given)
        if self.price is not None:
            candidates = _at_price(
                problem, states, candidates, checks.number(self.price, 0, name="price"), notes
            )
        unsaid = [f"--regular-stock {name}" for name in units if name not in regular]
        unsaid += [
            f"--memory {name}"
            for name in states.memories[0]
            if len({str(states.memories[each][name]) for each in candidates}) > 1
        ]
        if unsaid and 0 < period < season.periods:
            hint = " --price gives the price now." * (
                self.price is None and any(map(_prices, states.memories))
            )
            notes.append(
                f"The answer takes {' and '.join(unsaid)} to be as at the season's start.{hint}"
            )
        level, knot = int(states.level_of(stock)), []
        if states.belief and period == season.periods and stock != states.opening_stock:
            raise InputError(
                f"With a forecast_error, the season opens with {states.stock:,} units: any fewer "
                "would count as sold. Solve again with that stock."
            )
        if states.belief:
            knot = [self._knot(states, period, candidates, level, occupancy, notes)]
        elif self.forecast_so_far is not None:
            notes.append("forecast_so_far is not used: the problem has no forecast_error.")
        cell = candidates[0], *knot, *units.values(), level
        return period, int(np.ravel_multi_index(cell, states.shape)), notes

    def _knot(
        self,
        states: States,
        period: int,
        memories: list[int],
        level: int,
        occupancy: Occupancy,
        notes: list[str],
    ) -> int:
        """The knot that is nearest to what is given, or else the likeliest with this stock."""
        belief = states.belief
        assert belief is not None
        if not (np.ptp(knots := belief.knots[period]) > 1e-9 and period):
            return 0
        if self.forecast_so_far is not None:
            given = checks.number(self.forecast_so_far, 0, name="forecast_so_far")
            if not 0.99 * knots[0] <= given <= 1.01 * knots[-1]:
                notes.append(
                    f"The forecast so far is taken as the nearest from {knots[0]:.4g} to "
                    f"{knots[-1]:.4g}, which is what this solution's terms can add up to."
                )
            return int(belief.nearest(period, given))
        mass = occupancy().get(period, np.ones(states.size)).reshape(states.shape)
        guesses = mass[memories, :, level], mass[:, :, level], mass.sum(axis=2)
        knot = int(next((x for x in guesses if x.any()), guesses[0]).sum(axis=0).argmax())
        notes.append(
            f"The answer takes the forecast so far to be {knots[knot]:,.4g} units, the likeliest "
            "with this stock. For your own season, add up the price sheet's Forecast units, and "
            "give --forecast-so-far."
        )
        return knot

    def _period(self, problem: Problem) -> tuple[int, list[str]]:
        """A day's first period stands for it."""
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
        if not season.reviews or days == (then := season.time_left(period)):
            return period, []
        return period, [
            f"There is no review with {days:g} days left. The answer is for the last one, with "
            f"{then:g} days left: its terms still hold, and go by the stock on that morning."
        ]


def _by_name(name: str, given: Any) -> Mapping[str, Any]:
    given = given.to_dict() if hasattr(given, "to_dict") else given
    if given is not None and not isinstance(given, Mapping):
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
    opening = states.memories[0]
    for name in given:
        if name not in opening:
            raise InputError(
                f'No constraint with a memory is named "{name}". {suggestion(name, opening)}'
            )
    if not given:
        return list(range(len(states.memories)))
    wanted = {name: checks.scalar(value) for name, value in given.items()}
    distances = [max(_distance(wanted[k], each[k]) for k in wanted) for each in states.memories]
    if (nearest := min(distances)) == math.inf:
        raise InputError(f"The memory {wanted} is not of the form {dict(states.memories[-1])}.")
    if nearest > _AS_PRINTED:
        raise InputError(
            f"The memory {wanted} cannot arise in this solution. The nearest that can is "
            f"{dict(states.memories[distances.index(nearest)])}."
        )
    found = [number for number, distance in enumerate(distances) if distance == nearest]
    return sorted(found, key=lambda n: sum(states.memories[n][k] != opening[k] for k in opening))


def _prices(memory: Mapping[str, Hashable]) -> list[float]:
    """The prices in a memory: its finite floats, alone or in a tuple."""
    parts = (part for v in memory.values() for part in (v if isinstance(v, tuple) else [v]))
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
    if given == known or str(given) == str(known):
        return 0.0
    if isinstance(known, tuple) and checks.is_list(given) and len(given) == len(known):
        return max(map(_distance, given, known), default=0.0)
    if (
        isinstance(given, int | float)
        and isinstance(known, int | float)
        and math.isfinite(given - known)
    ):
        return (
            abs(given - known) / max(abs(given), abs(known))
            if isinstance(known, float)
            else abs(given - known)
        )
    return math.inf
