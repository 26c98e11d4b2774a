"""A solution as a DataFrame."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from upsell_mdp import checks
from upsell_mdp.checks import require_memory
from upsell_mdp.display import progress
from upsell_mdp.solution.record import Record


def policy_table(
    solution: Record, periods_left: Iterable[int] | None, stock: Iterable[int] | None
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
        range(1, states.shape[-1])
        if stock is None
        else [int(states.level_of(checks.whole(y, 0, states.stock, "stock"))) for y in stock]
    )
    state = (
        np.arange(0, states.size, states.shape[-1])[:, None] + np.array(levels, dtype=int)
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
                solution.feasible(period, state),
            )
            numbers[row, :, :-2] = solution.decisions(period, state)
            numbers[row, :, -1] = solution.marginal_values(period, state)
            advance(1)
    left = np.repeat(np.array(periods, dtype=int), len(state))
    days = {"days_left": problem.season.time_left(left)} if problem.days else {}
    labels = pd.DataFrame(
        {"periods_left": left, **days, **states.columns(np.tile(state, len(periods)))}
    )
    if states.belief:
        exposure = states.exposure_in(np.tile(state, len(periods)), left)
        labels = labels.assign(forecast_knot=exposure).rename(
            columns={"forecast_knot": "forecast_so_far"}
        )
    table = pd.concat(
        [labels, pd.DataFrame(numbers.reshape(rows, len(names)), columns=names)], axis=1
    )
    return table if feasible.all() else table[feasible.ravel()].reset_index(drop=True)
