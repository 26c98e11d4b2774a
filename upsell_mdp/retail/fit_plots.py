"""Pictures of a fit: its curves over the data and, for a history, what else moves the sales."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D

from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.retail import canvas as cv

if TYPE_CHECKING:
    from upsell_mdp.estimation.history_fit import RangeFit
    from upsell_mdp.estimation.result import Fit

_ACCEPTANCE_KEY = "Fitted lines; observed dots ± 2 standard errors"
_AUDIENCE_COLOURS = (cv.BLUE, cv.ORANGE, "#2a8a57", "#8a4fa8")
_POINTS, _GROUPS = 80, 16  # for a smooth curve; and for means that stand apart
_MOST_ROWS = 12  # more labels would overlap
_MOST_POINTS = 400  # more would hide one another


def demand(fit: "Fit | RangeFit", ax: Axes | None = None, *, product: str | None = None) -> Axes:
    """The fitted units a day by price and their interval, over the sales if the fit has any.

    Args:
        fit: The result of `fit`.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no such product.
    """
    fit = _own(fit, product)
    problem, sales = fit.problem, fit.sales()
    title = f"Demand for {cv.quoted(problem.promotional.name)}"
    if not (problem.fitted and problem.fitted.prices):
        return cv.blank(cv.canvas(ax, title), "The data have no price for it.")
    ax = cv.canvas(ax, title, "With ample stock and no upsell discount")
    curve = fit.demand(np.unique(np.linspace(*problem.fitted.prices, _POINTS)))
    price, units, low, high = curve.to_numpy().T
    band = ax.fill_between(price, low, high, color=cv.PALE_BLUE, linewidth=12 * (len(price) == 1))
    (line,) = ax.plot(price, units, color=cv.BLUE, marker="_" * (len(price) == 1), ms=14, zorder=3)
    key = {"Fitted": line, f"{fit.level * 100:g}% interval of the mean": band}
    if len(sales):
        for label, rows, marker in (
            ("Sales", ~sales["sold_out"], "."),
            ("Sold out", sales["sold_out"], "^"),
        ):
            if rows.any():
                points = sales["price"][rows], sales["units_per_day"][rows]
                (key[label],) = ax.plot(*points, marker, color=cv.GREY, ms=4, alpha=0.4, mew=0)
        many = sales["price"].nunique() > _GROUPS
        groups = pd.cut(sales["price"], _GROUPS, labels=False) if many else sales["price"]
        means = sales.groupby(groups)[["price", "units_per_day"]].mean().to_numpy().T
        (key["Mean sales"],) = ax.plot(*means, "o", color=cv.ORANGE, ms=5, zorder=4)
        ax.set_ylim(top=1.1 * max(sales["units_per_day"].max(), min(high.max(), 1.5 * units.max())))
    ax.set_ylim(bottom=0)
    cv.legend(ax, list(key.values()), list(key), ncols=2)
    cv.label(ax.xaxis, "Price")
    return cv.scale(ax.yaxis, "Units a day" if problem.days else "Units a period")


def history(fit: "Fit | RangeFit", ax: Axes | None = None, *, product: str | None = None) -> Axes:
    """The price over time, and sales against the fit. Drift in those is what the fit misses.

    Args:
        fit: The result of `fit`.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no such product.
    """
    sales, title = _own(fit, product).sales(), "Price and sales over time"
    if sales.empty:
        return cv.blank(cv.canvas(ax, title), "The data have no dates.")
    whose = cv.whose(fit.problem, cv.item_of(fit.problem, product))
    ax = cv.canvas(ax, title, f"{whose}Price against its mean; sales against the fit")
    window = max(len(sales) // 12, 1)
    sums = sales[["units_per_day", "fitted"]].rolling(window, center=True, min_periods=1).sum()
    price, gap = sales["price"] / sales["price"].mean(), sums["units_per_day"] / sums["fitted"]
    lines = ax.step(sales["day"], 100 * price - 100, where="mid", color=cv.PALE_BLUE, linewidth=1)
    lines += ax.plot(sales["day"], 100 * gap - 100, color=cv.ORANGE)
    ax.axhline(0, color=cv.GREY, linewidth=0.7)
    cv.legend(ax, lines, ["Price", "Sales, smoothed" if window > 1 else "Sales"], ncols=2)
    _day_axis(ax, sales["day"])
    return cv.scale(ax.yaxis, "Above or below (%)")


def _own(fit: Any, product: str | None) -> "Fit":
    """The fit of one promotional product."""
    from upsell_mdp.estimation.history_fit import RangeFit  # other plots do without the estimators
    from upsell_mdp.estimation.result import Fit

    problem = cv.require(fit, Fit | RangeFit, "Fit").problem
    name = problem.items[cv.item_of(problem, product)].name
    return fit.fits[name] if isinstance(fit, RangeFit) else fit


def acceptance(
    fit: "Fit | RangeFit",
    ax: Axes | None = None,
    *,
    product: str | None = None,
    after: Iterable[str] | None = None,
) -> Axes:
    """The fitted and the observed share of offers that are accepted, by price.

    Args:
        fit: The result of `fit`.
        ax: Where to draw. By default on a new figure.
        product: What was offered. By default the promotional product with the most stock.
        after: The audiences, by the product that they had bought, with "" for direct shoppers. By
            default the four with the most offers.

    Returns:
        The axes.

    Raises:
        InputError: If the data have no such product or audience.
    """
    is_range = hasattr(fit, "fits")  # the fit of one product may have offers of regular ones too
    table = _own(fit, product if is_range else None).acceptance()
    if table.empty:
        return cv.blank(cv.canvas(ax, "Who buys"), "The data have no offer of it.")
    product = table["product"].iloc[0] if product is None else product
    table = _having(table, "product", [product])
    sizes = table.groupby("after", sort=False)["count"].sum()
    largest = sizes.nlargest(len(_AUDIENCE_COLOURS)).index
    drawn = _having(table, "after", [after] if isinstance(after, str) else after or largest)
    audiences = drawn.groupby("after", sort=False)
    some = f"{len(audiences)} of {len(sizes)} audiences. " if len(audiences) < len(sizes) else ""
    ax = cv.canvas(ax, f"Who buys {cv.quoted(product)}", some + _ACCEPTANCE_KEY)
    key = {}
    for place, (name, rows) in enumerate(audiences):
        colour = _AUDIENCE_COLOURS[place % len(_AUDIENCE_COLOURS)]
        key[name] = _audience(ax, rows, colour)
    labels = [f"After {cv.quoted(name)}" if name else "Direct shoppers" for name in key]
    cv.legend(ax, list(key.values()), labels, ncols=2 if max(map(len, labels)) < 22 else 1)
    ax.set_ylim(0, min(ax.get_ylim()[1], 102))
    cv.label(ax.xaxis, "Price offered")
    return cv.scale(ax.yaxis, "Offers accepted (%)")


def _having(table: pd.DataFrame, column: str, wanted: Iterable[str]) -> pd.DataFrame:
    known, listed = table[column].unique().tolist(), list(wanted)
    for name in listed:
        if name not in known:
            raise InputError(f'The data have no {column} "{name}". {suggestion(name, known)}')
    return table[table[column].isin(listed)]


def _audience(ax: Axes, rows: pd.DataFrame, colour: str) -> Line2D:
    rows = rows.sort_values("price")
    price, fitted, observed = rows["price"], rows["fitted"], rows["observed"]
    error = 2 * np.sqrt(fitted * (1 - fitted) / rows["count"])
    (line,) = ax.plot(price, 100 * fitted, color=colour, marker="_" * (len(rows) == 1), ms=14)
    ax.errorbar(price, 100 * observed, 100 * error, fmt="o", color=colour, ms=4, elinewidth=1)
    return line


# What only the fit's page shows.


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
    _day_axis(ax, table["day"])
    return cv.scale(ax.yaxis, "Level of demand")


def effects(table: pd.DataFrame, level: float, ax: Axes) -> Axes:
    """The factors of the trend, the controls and the weekdays, from a table like `Fit.effects`."""
    table = table.query("kind != 'store'")
    labels = [
        cv.quoted(name) if kind == "control" else name.capitalize()
        for kind, name in table[["kind", "name"]].to_numpy()
    ]
    ax = cv.canvas(ax, "What else moves sales", f"With {level * 100:g}% intervals")
    ax.axvline(1, color=cv.GREY, linewidth=0.7)
    return _dots(ax, table, labels, 1, "Sales are multiplied by")


def stores(table: pd.DataFrame, ax: Axes) -> Axes:
    """The largest stores' sales at one price, from the same table."""
    table = table.query("kind == 'store'")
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
    _day_axis(ax, weeks["day"])
    if len(weeks) <= 5:
        days = weeks["day"]
        ax.set_xticks(days, days.dt.strftime("%d %b") if days.dtype.kind == "M" else days)
    ax.set_ylim(bottom=0)
    return cv.scale(ax.yaxis, "Units a week")


def _day_axis(ax: Axes, days: pd.Series) -> None:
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
    return cv.scale(ax.xaxis, axis)
