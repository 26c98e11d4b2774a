"""A solution by time and promotional stock, with the rest of the state held fixed."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from upsell_mdp.errors import InputError
from upsell_mdp.model import checks
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.report.canvas import quoted, require
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.solution import Solution

FINE = 61
"""The stock levels in a map."""
_TIMES = 121
_NEGLIGIBLE = 1e-6  # a discount below this share of the price is the solver's rounding


@dataclass(frozen=True, eq=False)
class Slice:
    """Arrays are (stock levels, times). They hold NaN where the constraints cannot be kept."""

    periods_left: Ints
    stock: Ints
    price: Floats
    discounts: Floats
    """With the regular products as a first axis."""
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
        problem, plan = require(solution, Solution).problem, solution.plan
        levels, times = _levels(stock, plan.policy.states.stock, most_levels), _times(solution)
        asked = Question(0, stock=0, least=0, regular_stock=regular_stock, memory=memory)
        empty = asked.answer(problem, plan.policy.states)[1]
        state = empty + plan.policy.states.level_of(levels)
        table = np.full((len(problem.regular) + 2, len(levels), len(times)), np.nan)
        for column, period in enumerate(times.tolist() if len(levels) else []):
            feasible = solution.feasible(period, state)
            numbers = (
                solution.marginal_values(period, state),
                *solution.decisions(period, state).T,
            )
            table[..., column] = np.where(feasible & np.isfinite(numbers), numbers, np.nan)
        held_fixed = _held_fixed(solution, empty, memory or {})
        return cls(times, levels, table[1], table[2:], table[0], held_fixed)

    @property
    def note(self) -> str:
        """A plot's note on which slice it shows."""
        return self.held_fixed and f"Only with {self.held_fixed}"

    @property
    def discounted(self) -> Bools:
        """(regular products, stock levels, times): whether the offer carries a discount."""
        return self.discounts > _NEGLIGIBLE * self.price

    @property
    def share_discounted(self) -> float:
        """The share of the upsell offers that carry a discount; 0 if there are none."""
        return self.discounted.sum() / max(np.isfinite(self.discounts).sum(), 1)

    @property
    def most_discounted(self) -> int:
        """The place of the regular product whose buyers get the most off, on average."""
        return int(np.nansum(self.discounts, axis=(1, 2)).argmax())


def _times(solution: Solution) -> Ints:
    periods = solution.problem.periods
    return np.linspace(1, periods, min(periods, _TIMES)).round().astype(int)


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
    return ", ".join(parts)
