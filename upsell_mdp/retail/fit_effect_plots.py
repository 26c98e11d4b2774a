"""Pictures of a fit to a history: the course of demand, the other effects, and its own test."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from upsell_mdp.retail import canvas as cv

if TYPE_CHECKING:
    from upsell_mdp.estimation.result import Fit

_MOST_ROWS = 12  # more labels would overlap
_MOST_POINTS = 400  # more would hide one another


def course(fit: "Fit", ax: Axes) -> Axes:
    """The level of demand in the data and in the season ahead."""
    table = fit.course()
    past, ahead = table[: -fit.problem.season.length], table[-fit.problem.season.length :]
    note = "Net of other effects. The season's mean is 100."
    ax = cv.canvas(ax, "The course of demand", note)
    means = past.groupby(np.arange(len(past)) // -(-len(past) // _MOST_POINTS)).mean()
    lines = ax.plot(means["day"], 100 * means["observed"], ".", color=cv.GREY, alpha=0.5, mew=0)
    lines += ax.plot(past["day"], 100 * past["fitted"], color=cv.BLUE)
    lines += ax.plot(ahead["day"], 100 * ahead["fitted"], color=cv.ORANGE)
    top = max(means["observed"].quantile(0.98), table["fitted"].max())
    ax.set_ylim(0, 115 * top)
    cv.legend(ax, lines, ["Sales", "Fitted", "Season ahead"], ncols=3)
    day_axis(ax, table["day"])
    cv.label(ax.yaxis, "Level of demand")
    cv.rules(ax)
    return ax


def effects(fit: "Fit", ax: Axes) -> Axes:
    """The factors of the trend, the controls and the weekdays."""
    from upsell_mdp.estimation.result import summary  # other plots do without the estimators

    table = summary(fit).effects.query("kind != 'store'")
    labels = [
        cv.quoted(name) if kind == "control" else name.capitalize()
        for kind, name in table[["kind", "name"]].to_numpy()
    ]
    ax = cv.canvas(ax, "What else moves sales", f"With {fit.level * 100:g}% intervals")
    ax.axvline(1, color=cv.GREY, linewidth=0.7)
    return _dots(ax, table, labels, 1, "Sales are multiplied by")


def stores(fit: "Fit", ax: Axes) -> Axes:
    """The largest stores' sales at one price."""
    table = fit.effects().query("kind == 'store'")
    shown = table.nlargest(_MOST_ROWS, "factor")
    some = f"The largest {len(shown)} of {len(table):,}" if len(shown) < len(table) else ""
    ax = cv.canvas(ax, "Stores, at the same price", some)
    return _dots(ax, shown, [*map(cv.quoted, shown["name"])], 100, "Share of the demand (%)")


def backtest(fit: "Fit", ax: Axes) -> Axes:
    """The held-out weeks against their forecast."""
    assert fit.backtest is not None
    weeks = fit.backtest.weeks
    note = "Forecast by a fit to the data before them"
    ax = cv.canvas(ax, f"The last {fit.backtest.days:,} days, held out", note)
    band = ax.vlines(weeks["day"], weeks["low"], weeks["high"], color=cv.PALE_BLUE, linewidth=7)
    lines = ax.plot(weeks["day"], weeks["forecast"], "_", color=cv.BLUE, ms=11, mew=2)
    lines += ax.plot(weeks["day"], weeks["sold"], "o", color=cv.ORANGE, ms=5)
    labels = ["Forecast", "Sold", f"{fit.level * 100:g}% interval"]
    cv.legend(ax, [*lines, band], labels, ncols=3)
    day_axis(ax, weeks["day"])
    if len(weeks) <= 5:
        days = weeks["day"]
        ax.set_xticks(days, days.dt.strftime("%d %b") if days.dtype.kind == "M" else days)
    ax.set_ylim(bottom=0)
    cv.label(ax.yaxis, "Units a week")
    cv.rules(ax)
    return ax


def day_axis(ax: Axes, days: pd.Series) -> None:
    """Tick the horizontal axis with dates, or with the table's own numbers of days."""
    if days.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        cv.label(ax.xaxis, "Day", whole=True)


def _dots(ax: Axes, table: pd.DataFrame, labels: list[str], unit: float, axis: str) -> Axes:
    rows = np.arange(len(table))
    ax.hlines(rows, unit * table["low"], unit * table["high"], color=cv.PALE_BLUE, linewidth=5)
    ax.plot(unit * table["factor"], rows, "o", color=cv.BLUE, ms=5)
    ax.set_yticks(rows, labels, parse_math=False, fontsize=9)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlim(0, 1.1 * unit * min(max(table["high"].max(), 1 / unit), 5 * table["factor"].max()))
    cv.label(ax.xaxis, axis)
    cv.rules(ax, "x")
    return ax
