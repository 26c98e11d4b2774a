"""A solution by time and promotional stock, with the rest of the state held fixed."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.retail.canvas import quoted, require
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.evaluation import occupancy

_MOST_TIMES = 121  # a picture shows no more
_NEGLIGIBLE = 1e-6  # a discount below this share of the price is the solver's rounding


@dataclass(frozen=True, eq=False)
class Slice:
    """Arrays are (stock levels, times). They hold NaN in a state that is ruled out."""

    periods_left: Ints
    stock: Ints
    price: Floats
    discounts: Floats
    """(regular products, stock levels, times)."""
    marginal_value: Floats
    held_fixed: str
    """The rest of the state, in words. Empty if time and stock are the whole state."""

    @classmethod
    def of(
        cls,
        solution: Solution,
        stock: Iterable[int] | int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        memory: Mapping[str, Hashable] | None = None,
        *,
        most_levels: int = 6,
    ) -> "Slice":
        """The given stock levels, or an even spread. A long season is sampled."""
        problem, states = require(solution, Solution).problem, solution.plan.policy.states
        levels, times = _levels(stock, states.stock, most_levels), _times(solution)
        asked = Question(0, stock=0, least=0, regular_stock=regular_stock, memory=memory)
        _, sold_out, _ = asked.answer(problem, states)
        state = sold_out + states.level_of(levels)
        knots = _likeliest_knots(solution, states.level_of(levels))
        table = np.full((len(problem.regular) + 2, len(levels), len(times)), np.nan)
        for column, period in enumerate(times.tolist() if len(levels) else []):
            knot = knots.get(period, -1 if states.belief else 0)
            here = state + np.maximum(knot, 0) * states.shape[-1]
            numbers = solution.marginal_values(period, here), *solution.decisions(period, here).T
            shown = solution.feasible(period, here) & (knot >= 0) & np.isfinite(numbers)
            table[..., column] = np.where(shown, numbers, np.nan)
        held_fixed = _held_fixed(solution, sold_out, memory or {})
        marginal_value, price, discounts = table[0], table[1], table[2:]
        return cls(times, levels, price, discounts, marginal_value, held_fixed)

    @property
    def note(self) -> str:
        """A plot's note on which slice it shows."""
        return self.held_fixed and f"Only with {self.held_fixed}"

    @property
    def discounted(self) -> Bools:
        """(regular products, stock levels, times): whether the offer carries a discount."""
        return self.discounts > _NEGLIGIBLE * self.price

    @property
    def most_discounted(self) -> int:
        """The index of the regular product whose buyers get the most off, on average."""
        return int(np.nansum(self.discounts, axis=(1, 2)).argmax())


def _likeliest_knots(solution: Solution, level: Ints) -> dict[int, Ints]:
    """By the periods left: the belief's likeliest knot at each level, or -1 if none is reached."""
    policy, states = solution.plan.policy, solution.plan.policy.states
    if not states.belief:
        return {}
    knots = {}
    for periods_left, mass, _ in occupancy(policy, states.belief.forecast):
        by_knot = mass.reshape(states.shape).sum(axis=0)[:, level]
        knots[periods_left] = np.where(by_knot.any(axis=0), by_knot.argmax(axis=0), -1)
    return knots


def _times(solution: Solution) -> Ints:
    periods = solution.problem.periods
    return np.linspace(1, periods, min(periods, _MOST_TIMES)).round().astype(int)


def _levels(given: Iterable[int] | int | None, stock: int, most: int) -> Ints:
    if given is None:
        if stock <= most:
            return np.arange(1, stock + 1)
        spread = np.arange(1, most) * stock // (most - 1)
        return np.union1d(spread, [max(spread[0] // 4, 1)])  # a season ends with little stock
    listed = given if isinstance(given, Iterable) else [given]
    if not (levels := sorted({checks.whole(each, 1, stock, "stock") for each in listed})):
        raise InputError("stock is empty. Give at least one level, or leave it out.")
    return np.array(levels)


def _held_fixed(solution: Solution, state: int, memory: Mapping[str, Hashable]) -> str:
    states = solution.plan.policy.states
    parts = [
        f"{quoted(name)} stock at {states.regular_stock_in(state, name):,}"
        for name in states.regular_stock
    ]
    parts += [f"{name} memory at {value}" for name, value in memory.items()]
    if opening := [name for name in states.memories[0] if name not in memory]:
        parts.append(f"{' and '.join(opening)} as at the start of the season")
    if states.belief:
        parts.append("the likeliest earlier prices for each stock")
    return ", ".join(parts)
