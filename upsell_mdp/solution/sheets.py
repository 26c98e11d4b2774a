"""One product's policy as a table: of every state, or as a price sheet that a shop can follow."""

import math
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.checks import require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.belief import expected_units
from upsell_mdp.mdp.states import MEMORY, Policy, branches
from upsell_mdp.model.market import Market
from upsell_mdp.solution.functions import InOtherMarket
from upsell_mdp.solution.lookup import Record, parts_of
from upsell_mdp.solution.summary import price_decimals
from upsell_mdp.solution.tabulation import rules_to_follow, tabulated
from upsell_mdp.solvers.evaluation import money_in, season_totals

_COLUMNS, _ROWS = 50, 366  # stock levels that can be read across, and the days of a year
_CURRENT, _FORECAST = "Current price", "Forecast units"


def policy_table(
    solution: Record, periods_left: Iterable[int] | None, stock: Iterable[int] | None
) -> pd.DataFrame:
    """The decisions and values in the given periods and stock levels; by default in all."""
    problem, states = solution.problem, solution.plan.policy.states
    periods: Any = range(problem.periods, 0, -1)
    if periods_left is not None:
        periods = [checks.whole(t, 1, problem.periods, "periods_left") for t in periods_left]
    levels: Any = slice(1, None)
    if stock is not None:
        levels = [states.level_of(checks.whole(y, 0, states.stock, "stock")) for y in stock]
    state = np.arange(states.size).reshape(-1, len(states.stock_levels))[:, levels].ravel()
    names = ["price", *(f"discount_{r.name}" for r in problem.regular), "value", "marginal_value"]
    shape = len(periods), len(state)
    rows = math.prod(shape)
    require_memory(
        24.0 * rows * (len(names) + len(states.shape) + 2),
        f"A policy table of {rows:,} rows",
        "Use the price sheet (--price-sheet), or save the solution as .npz and use `decide`.",
    )
    numbers, feasible = np.empty((*shape, len(names))), np.empty(shape, dtype=bool)
    with progress("Tabulating", len(periods)) as advance:
        for row, period in enumerate(periods if rows else []):
            values = solution.values.at(period)[state], solution.marginal_values(period, state)
            numbers[row] = np.column_stack([solution.decisions(period, state), *values])
            feasible[row] = solution.feasible(period, state)
            advance(1)
    when, place = np.nonzero(feasible)
    left, state = np.array(periods, dtype=int)[when], state[place]
    table = {"periods_left": left}
    if problem.days:
        table["days_left"] = problem.season.time_left(left)
    table |= states.columns(state)
    if states.belief:
        table["forecast_knot"] = states.exposure_in(state, left)
    table.update(zip(names, numbers[feasible].T, strict=True))
    return pd.DataFrame(table).rename(columns={"forecast_knot": "forecast_so_far"})


def price_sheet(solution: Record) -> pd.DataFrame:
    """The sheet for terms held between reviews, or that for a policy for every shopper."""
    return _by_review(solution) if solution.problem.season.reviews else _by_day(solution)


def _levels(stock: int) -> list[int]:
    """The stocks that have a column: the first ten, and then evenly spaced ones."""
    step = math.ceil(stock / _COLUMNS) or 1
    return sorted({*range(1, min(stock, 10) + 1), *range(step, stock, step), stock} - {0})


def _by_day(solution: Record) -> pd.DataFrame:
    """The price at the start of each day, then each discount that is ever offered, by stock."""
    problem = solution.problem
    stride = problem.season.periods_per_day or math.ceil(problem.periods / _ROWS)
    times = range(problem.periods, 0, -stride)
    table = policy_table(solution, times, _levels(solution.plan.policy.states.stock))

    time = "days_left" if problem.days else "periods_left"
    table[time] = table[time].astype(int)
    keys = [time, *(name for name in table if name.startswith(("stock_", "memory_")))]
    discounts = (name for name in table if name.startswith("discount_"))
    items = ["price", *(name for name in discounts if (table[name] != 0).any())]
    wide = table.pivot(index=keys, columns="stock", values=items).sort_index(
        level=0, ascending=False, sort_remaining=False
    )
    blocks = {item: wide[item].add_prefix("at_stock_") for item in items if len(wide)}
    if not blocks:
        return pd.DataFrame(columns=["item", *keys])
    sheet = pd.concat(blocks, names=["item"]).round(price_decimals(solution))
    return sheet.reset_index().rename_axis(columns=None)


class _EachMorning(InOtherMarket):
    """The terms in the sheet's nearest column, held for the day."""

    def at_home(self, periods_left: int, state: Ints) -> tuple[int, Ints]:
        levels, stock = np.array(_levels(self.states.stock)), self.states.stock_in(state)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, stock)]
        level = self.states.level_of
        return super().at_home(periods_left, state - level(stock) + level(nearest))


def followed_daily(solution: Record) -> float | None:
    """What the sheet of a policy for every shopper earns; None where that cannot be valued."""
    daily = solution.problem.replace(review_days=1, periods_per_day=None)
    market, constraints = Market.of(daily), (*daily.constraints, *solution.formulation.constraints)
    try:
        policy: Policy = _EachMorning(solution.plan.policy, solution.problem, daily)
        if rules := rules_to_follow(policy, constraints):
            policy = tabulated(policy, market, rules)[0]
        return money_in(season_totals(policy, market))
    except UnsupportedError:
        return None


def _by_review(solution: Record) -> pd.DataFrame:
    """A row for each review, case and range of stock over which the terms are the same."""
    problem = solution.problem
    terms = ["Price", *(f"Discount after {each.name}" for each in problem.regular)]
    cases, blocks, cells, decimals = list(_cases(solution)), [], 0, price_decimals(solution)
    for (periods_left, memory, _), labels in zip(cases, case_labels(solution, cases), strict=True):
        passed = int(problem.season.elapsed(periods_left))
        when = {"Day": passed + 1, "Days left": problem.season.length - passed}
        for empty, exposures in _beliefs(solution, periods_left, memory):
            ranges, state = _ranges(solution, periods_left, empty)
            decisions = solution.decisions(periods_left, state).round(decimals)
            cells += decisions.size
            require_memory(40.0 * cells, "The price sheet", "Use a price ladder, or `decide`.")
            block = {**when, **labels, **exposures, **ranges}
            block.update(zip(terms, decisions.T, strict=True))
            if exposures:
                block[_FORECAST] = _forecast_units(solution, periods_left, state).round(2)
            blocks.append(pd.DataFrame(block))
    if not blocks:
        return pd.DataFrame(columns=["Day", "Days left", "Stock from", "Stock to", *terms])
    sheet = pd.concat(blocks, ignore_index=True)
    for name in terms:
        if sheet[name].hasnans:
            sheet[name] = sheet[name].astype(object).fillna("no offer")
    return sheet


def _ranges(solution: Record, periods_left: int, empty: int) -> tuple[dict[str, Ints], Ints]:
    """The ranges of stock with the same terms, and a state of each, from the one without stock."""
    states = solution.plan.policy.states
    state, levels = empty + np.arange(1, states.shape[-1]), states.stock_levels
    same = np.nan_to_num(solution.decisions(periods_left, state).round(10), nan=-1.0)
    same[~(feasible := solution.feasible(periods_left, state))] = -2.0
    first = np.flatnonzero(np.diff(same, axis=0, prepend=-3.0).any(axis=1))
    low = np.append(1, (levels[1:-1] + levels[2:]) // 2 + 1)[first]
    high, shown = np.append(low[1:] - 1, states.stock), feasible[first]
    if periods_left == solution.problem.periods:
        shown &= (low <= states.opening_stock) & (states.opening_stock <= high)
    return {"Stock from": low[shown], "Stock to": high[shown]}, state[first[shown]]


def _beliefs(
    solution: Record, periods_left: int, memory: int
) -> Iterator[tuple[int, dict[str, Any]]]:
    """For each knot that can be reached: the state without stock, and the range of exposure."""
    states = solution.plan.policy.states
    if not states.belief:
        yield memory * states.inventories, {}
        return
    knots = np.flatnonzero(solution._chances(periods_left)[memory, :, 1:].any(axis=1))
    inverse = states.belief.posterior(0, exposures := states.belief.knots[periods_left, knots])[0]
    # `Belief.nearest` changes knots half way in 1 / (k + w E).
    cuts = exposures[:-1] + np.diff(exposures) / (1 + inverse[:-1] / inverse[1:])
    ends = np.round([0, *cuts, states.belief.knots[periods_left, -1]], 2)
    for knot, low, high in zip(knots, ends, ends[1:], strict=False):
        empty = memory * states.inventories + int(knot) * states.shape[-1]
        yield empty, {"Forecast so far from": low, "Forecast so far to": high}


def _forecast_units(solution: Record, periods_left: int, state: Ints) -> Floats:
    """What the forecast expects these states' terms to sell until the next review."""
    policy = solution.plan.policy
    assert policy.states.belief is not None
    if not state.size:
        return np.zeros(0)
    offers, row, demand = policy.actions(periods_left, state).with_demand()
    units = expected_units(policy.states.belief.forecast, periods_left, offers / demand[:, 1:2])
    return (demand[:, 0] * units)[row]


def _cases(solution: Record) -> Iterator[tuple[int, int, set[float]]]:
    """Each review with each memory that it can have, and the prices that may then be in force."""
    policy, states = solution.plan.policy, solution.plan.policy.states
    live: dict[int, set[float]] = {memory: set() for memory, _ in states.draw}
    inventory = np.array([states.start])
    for periods_left in range(solution.problem.periods if states.stock else 0, 0, -1):
        yield from ((periods_left, memory, prices) for memory, prices in live.items())
        state = (np.array(list(live))[:, None] * states.inventories + inventory).ravel()
        state = state[solution.feasible(periods_left, state)]
        offers, row, effects = policy.actions(periods_left, state)
        after = effects[MEMORY][:, 0] if MEMORY in effects else np.zeros((len(state), 1), dtype=int)
        # A stock-out announces no price, so those before it stay in force.
        price = np.where(states.stock_in(state) > 0, offers[row, 0], -1.0)[:, None]
        cells = np.broadcast_arrays(-price, after, state[:, None] // states.inventories)
        before, live = live, {}
        for negated, number, memory in np.unique(np.reshape(cells, (3, -1)).T, axis=0).tolist():
            for each, _ in branches(int(number), states.lotteries):
                live.setdefault(each, set()).update(
                    before[int(memory)] if negated > 0 else [-negated]
                )
        inventory = np.flatnonzero(states.live[: states.inventories])


def case_labels(solution: Record, cases: list[tuple[int, int, set[float]]]) -> list[dict[str, Any]]:
    """What a manager must know to tell each case from the others at its review."""
    memories = [solution.plan.policy.states.memories[memory] for _, memory, _ in cases]
    current = [min(prices) if len(prices) == 1 else np.nan for _, _, prices in cases]
    pairs, columns = list(zip(memories, current, strict=True)), {}
    if any(price in parts_of(value) for each, price in pairs for value in each.values()):
        decimals = price_decimals(solution)
        columns[_CURRENT] = [round(price, decimals) for price in current]
    for name in solution.plan.policy.states.memories[0]:
        rest = [_besides(each[name], price) for each, price in pairs]
        after_opening = {each for each, (*_, prices) in zip(rest, cases, strict=True) if prices}
        if len(after_opening) > 1:
            is_draw = name == solution.details.get("target")
            columns["Plan" if is_draw else f"So far: {name.replace('_', ' ')}"] = rest
    return [{heading: each[row] for heading, each in columns.items()} for row in range(len(cases))]


def _besides(memory: Hashable, price: float) -> Any:
    """What a rule remembers besides the current price; NaN for nothing."""
    rest = [
        each
        for each in parts_of(memory)
        if each is not None and not (isinstance(each, float) and each in (price, np.inf))
    ]
    if len(rest) == 1 and isinstance(rest[0], int | float):
        return rest[0]
    return ", ".join(map(str, rest)) or np.nan
