"""A history's effects as a user sees them: factors with intervals, the course, and notes."""

import calendar
import datetime as dt
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.shop.demand import Demand
from upsell_mdp.estimation.shop.design import Design
from upsell_mdp.estimation.shop.draws import store_errors
from upsell_mdp.estimation.shop.outlook import Outlook
from upsell_mdp.tables.dates import day_text

Effect = tuple[str, str, float, float, float]


def effects(outlook: Outlook, level: float) -> list[Effect]:
    """The rows of `Fit.effects`. An effect on counted visits adds to that on the share who buy."""
    history, z = outlook.history, special.ndtri((1 + level) / 2)
    parts = [(outlook.sales, 1.0)]
    parts += [(outlook.visits, outlook.counted_share)] if outlook.visits else []
    rows: list[Effect] = []

    def add(kind: str, name: str, log: float, error: float) -> None:
        factor, low, high = np.exp(
            np.clip(log + z * error * np.array([0, -1, 1]), -50, 50)
        ).tolist()
        rows.append((kind, name, factor, low, high))

    def contrast(change: Callable[[Design], Floats]) -> tuple[float, float]:
        """The change in log sales for a (classes, columns) change in x, and its standard error."""
        log, variance = 0.0, 0.0
        for part, share in parts:
            x = share * part.shares @ change(part.effects.design)
            log += float(x @ part.effects.fit.coefficients)
            variance += np.mean((part.effects.errors.coefficients @ x) ** 2)
        return log, variance**0.5

    def trend(design: Design) -> Floats:
        return np.diff(design.day_columns(np.zeros(2, dtype=int), np.arange(2.0)), axis=1)[:, 0]

    if (found := contrast(trend))[0]:
        add("trend", "end over start", *found)
    for number, name in enumerate(history.controls):
        add("control", name, *contrast(partial(Design.control_step, number=number)))
    weekdays = np.flatnonzero(outlook.sales.effects.design.is_open)
    for day in sorted(weekdays.tolist(), key=lambda day: (day - 1) % 7):

        def weekday(design: Design, day: int = day) -> Floats:
            columns = design.day_columns(np.append(day, weekdays), np.zeros(len(weekdays) + 1))
            return columns[:, 0] - columns[:, 1:].mean(axis=1)

        if abs((found := contrast(weekday))[0]) > 1e-9:
            name = calendar.day_name[(day - 1) % 7] if history.is_dated else f"day {day or 7}"
            add("weekday", name, *found)
    if len(history.stores) > 1:
        logs = np.log(np.maximum(outlook.store_shares, 1e-300))
        for name, log, error in zip(history.stores, logs, store_errors(outlook), strict=True):
            add("store", name, log, error)
    return rows


def course(demand: Demand) -> dict[str, np.ndarray] | None:
    """The columns of `Fit.course`."""
    outlook, history = demand.outlook, demand.history
    if not history.span:
        return None
    fitted, ahead = outlook.course(history.days), outlook.course()
    means = history.by_period(
        demand.predicted(outlook.expected(history)) if outlook.visits else demand.means
    )
    ratios = history.by_period(demand.units) / np.where(means > 0, means, np.nan)
    after = history.days[-1] + history.span
    days = np.append(history.days, max(outlook.sales.season.first, after) + np.arange(len(ahead)))
    return {
        "day": history.labels(days),
        "fitted": np.append(fitted, ahead),
        "observed": np.append(fitted * ratios, np.nan * ahead),
    }


def season_notes(outlook: Outlook) -> Iterator[str]:
    """What the fitted file takes the season to be."""
    history, season = outlook.history, outlook.sales.season
    if np.ptp(ahead := outlook.course()) > 1e-9:
        change = f"ends at {ahead[-1] / ahead[0]:.0%} of its start"
        yield (
            f"The season repeats the course of the data, and its traffic {change}."
            if season.repeats
            else f"The season starts at the level where the data end, and its traffic {change}. If "
            "the data are an earlier season whose course will repeat, give --season repeats."
        )
    parts = [part.effects for part in (outlook.sales, outlook.visits) if part]
    if any(
        e.fit.coefficients[e.design.weekdays].any() or not e.design.is_open.all() for e in parts
    ):
        start = day_text(season.first)
        if not start.startswith("day"):
            start = f"{dt.date.fromordinal(season.first):%A} {start}"
        yield (
            f"Traffic follows the week, in a season that starts on {start}. For another weekday, "
            "give --start."
        )
    if history.chosen_store is not None:
        yield f'Demand is for the store "{history.stores[history.chosen_store]}" alone.'
    elif len(history.stores) > 1:
        stores = count(int(outlook.priced.sum()), "store")
        yield f"Demand is for {stores} together, at one price. For one of them, give --store."
    if history.controls:
        names = " and ".join(f'"{name}"' for name in history.controls)
        yield f"Demand is for a day with {names} at 0."
