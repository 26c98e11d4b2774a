"""A solution as DataFrames."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from upsell_mdp.model import checks
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.problem import day_length
from upsell_mdp.progress import progress
from upsell_mdp.solution.solution import Solution

_SHEET_COLUMNS, _SHEET_ROWS = 50, 366


def policy_table(
    solution: Solution, periods_left: Iterable[int] | None, stock: Iterable[int] | None
) -> pd.DataFrame:
    """The decisions and values in the given periods and stock levels; by default in all."""
    problem, plan = solution.problem, solution.plan
    states, horizon = plan.policy.states, plan.values.periods
    periods = (
        range(horizon, 0, -1)
        if periods_left is None
        else [checks.whole(t, 1, horizon, "periods_left") for t in periods_left]
    )
    levels = (
        range(1, states.stock + 1)
        if stock is None
        else [checks.whole(y, 0, states.stock, "stock") for y in stock]
    )
    state = (
        np.arange(0, states.size, states.stock + 1)[:, None] + np.array(levels, dtype=int)
    ).ravel()
    names = ["price", *(f"discount_{r.name}" for r in problem.regular), "value", "marginal_value"]
    rows = len(periods) * len(state)
    require_memory(
        24.0 * rows * (len(names) + len(states.shape) + 2),
        f"A policy table of {rows:,} rows",
        "Use the price sheet (--price-sheet), or save the solution as .npz and use `decide`.",
    )
    numbers = np.empty((len(periods), len(state), len(names)))
    feasible = np.empty(numbers.shape[:2], dtype=bool)
    with progress("Tabulating", len(periods)) as advance:
        for row, period in enumerate(periods if len(state) else []):
            numbers[row, :, -2], feasible[row] = (
                solution.values.at(period)[state],
                plan.values.at(period)[state] > -np.inf,
            )
            numbers[row, :, :-2] = solution._decisions(period, state)
            numbers[row, :, -1] = solution._marginal_values(period, state)
            advance(1)
    left = np.repeat(np.array(periods, dtype=int), len(state))
    days = {"days_left": left / per_day} if (per_day := day_length(problem)) else {}
    labels = pd.DataFrame(
        {"periods_left": left, **days, **states.columns(np.tile(state, len(periods)))}
    )
    table = pd.concat(
        [labels, pd.DataFrame(numbers.reshape(rows, len(names)), columns=names)], axis=1
    )
    return table if feasible.all() else table[feasible.ravel()].reset_index(drop=True)


def price_sheet(solution: Solution) -> pd.DataFrame:
    """The price at the start of each day, then each discount that is ever offered, by stock."""
    problem = solution.problem
    stock, periods = problem.promotional.stock, problem.periods
    stride = day_length(problem) or -(-periods // _SHEET_ROWS)
    step = -(-stock // _SHEET_COLUMNS) or 1
    levels = sorted({*range(1, min(stock, 10) + 1), *range(step, stock, step), stock} - {0})
    table = policy_table(solution, range(periods, 0, -stride), levels)

    time = "days_left" if problem.days else "periods_left"
    table[time] = table[time].astype(int)
    keys = [time, *(name for name in table if name.startswith(("stock_", "memory_")))]
    items = [
        "price",
        *(name for name in table if name.startswith("discount_") and table[name].any()),
    ]
    wide = table.pivot(index=keys, columns="stock", values=items).sort_index(
        level=0, ascending=False, sort_remaining=False
    )
    blocks = {item: wide[item].add_prefix("at_stock_") for item in items if len(wide)}
    if not blocks:
        return pd.DataFrame(columns=["item", *keys])
    decimals = max(2, 3 - int(np.floor(np.log10(table["price"].max() or 1))))
    return pd.concat(blocks, names=["item"]).round(decimals).reset_index().rename_axis(columns=None)
