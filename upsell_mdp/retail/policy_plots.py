"""Pictures of a solution, by time and stock.

Each draws one slice of the states. `regular_stock` and `memory` choose it, as in
`Solution.decide`, and a note under the title names it.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.slices import Slice
from upsell_mdp.solution.solution import Solution

Levels: TypeAlias = Iterable[int] | int | None
RegularStock: TypeAlias = Mapping[str, int] | None
Memory: TypeAlias = Mapping[str, Hashable] | None

_NO_STOCK, _NO_REGULAR = "There is no stock.", "There is no regular product, so nothing is upsold."
_MARKED_TIMES = 30  # with more, the dots would run together
_MAP_LEVELS = 61  # the rows of a map: finer ones could not be told apart
_SHADES = LinearSegmentedColormap.from_list("discounted", [cv.PALE_GREY, cv.PALE_BLUE, cv.BLUE])


def price(
    solution: Solution,
    ax: Axes | None = None,
    *,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The announced price through the season, with a line for each stock level.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such state.
    """
    part = Slice.of(solution, stock, regular_stock, memory)
    ax = cv.canvas(ax, "Price to announce", part.note)
    return _lines(ax, solution, part, part.price, "Price")


def discount(
    solution: Solution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The money off for one product's buyers through the season, with a line for each stock level.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: The regular product. By default the one whose buyers get the most off.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    part = Slice.of(solution, stock, regular_stock, memory)
    if product is None and not solution.problem.regular:
        return cv.blank(cv.canvas(ax, "Discount"), _NO_REGULAR)
    index = part.most_discounted if product is None else _product_index(solution, product)
    name = cv.quoted(solution.problem.regular[index].name)
    ax = cv.canvas(ax, f"Discount after buying {name}", part.note)
    amounts = part.discounts[index] * part.discounted[index]  # NaN where no offer is made
    _lines(ax, solution, part, amounts, "Amount off the price")
    top = float(np.nanmax(amounts, initial=0) or np.nanmax(part.price, initial=0) / 10 or 1)
    ax.set_ylim(-0.03 * top, 1.06 * top)
    return ax


def marginal_value(
    solution: Solution,
    ax: Axes | None = None,
    *,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The opportunity cost of a sale, V_{t-1}(y) - V_{t-1}(y-1), with a line for each stock level.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such state.
    """
    part = Slice.of(solution, stock, regular_stock, memory)
    ax = cv.canvas(ax, "What a unit is worth if kept", part.note)
    if solution.plan.policy.states.belief:
        return cv.blank(
            ax, "With a forecast_error a sale also teaches, so a unit has no one value."
        )
    return _lines(ax, solution, part, part.marginal_value, "Marginal value")


def discount_region(
    solution: Solution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """A map of the times and stock levels at which an upsell offer carries a discount.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: The regular product. By default the map counts the products with a discount.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    part = Slice.of(solution, None, regular_stock, memory, most_levels=_MAP_LEVELS)
    offered = (
        part.discounted if product is None else part.discounted[[_product_index(solution, product)]]
    )
    whose = "" if product is None else f" after buying {cv.quoted(product)}"
    ax = cv.canvas(ax, f"When to discount{whose}", part.note)
    if not offered.size:
        return cv.blank(ax, _NO_STOCK if len(offered) else _NO_REGULAR)
    season = solution.problem.season
    # A review's cell lasts until the next review. A period's is centred on it.
    bounds = np.append(0, part.periods_left) if season.reviews else edges(part.periods_left)
    times = season.time_left(bounds)
    counts = np.where(np.isnan(part.price), np.nan, offered.sum(axis=0))
    shade(ax, times, edges(part.stock), counts, len(offered))
    cv.time_axis(ax, solution.problem)
    cv.label(ax.yaxis, "Units in stock", whole=True)
    return ax


def edges(centres: Ints) -> Floats:
    """The bounds of cells around whole numbers, which together cover those from 1."""
    return np.concatenate([[0.5], (centres[1:] + centres[:-1]) / 2, [centres[-1] + 0.5]])


def shade(ax: Axes, x: Floats, y: Floats, counts: Floats, products: int) -> None:
    """Colour cells by how many of `products` carry a discount, and add the key."""
    mesh = ax.pcolormesh(x, y, counts, cmap=_SHADES, vmin=0, vmax=products, rasterized=True)
    if products > 1:
        bar = ax.figure.colorbar(mesh, ax=ax)
        cv.label(bar.ax.yaxis, "Products with a discount", whole=True)
        return
    key = {"Discount": cv.BLUE, "No discount": cv.PALE_GREY}
    if np.isnan(counts).any():
        key["Ruled out"] = "none"
    patches = [Patch(facecolor=each, edgecolor=cv.GREY, linewidth=0.5) for each in key.values()]
    cv.legend(ax, patches, list(key), ncols=3)


def _lines(ax: Axes, solution: Solution, part: Slice, values: Floats, quantity: str) -> Axes:
    """Draw `values`, which are (stock levels, times), as a line for each level."""
    if not len(part.stock):
        return cv.blank(ax, _NO_STOCK)
    times = solution.problem.season.time_left(part.periods_left)
    marker = "o" if len(times) <= _MARKED_TIMES else ""
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(values))[::-1])
    style: dict[str, Any] = {"linewidth": 2, "marker": marker, "markersize": 3.5}
    if solution.problem.season.reviews:  # each value holds until the next review, or the end
        times, values = np.append(0, times), np.hstack([values[:, :1], values])
        style |= {"drawstyle": "steps-pre", "markevery": slice(1, None)}
    for level, row, colour in zip(part.stock, values, colours, strict=True):
        ax.plot(times, row, color=colour, label=level, **style)
    beside = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5), "borderaxespad": 0}
    labels = [f"{level:,}" for level in part.stock]
    if len(labels) > 1 and np.allclose(values, values[0], rtol=1e-9, atol=0):
        labels = [f"{labels[0]} to {labels[-1]}"]  # the top line hides the rest
    cv.legend(ax, ax.lines[-len(labels) :], labels, title="Units\nin stock", **beside)
    cv.time_axis(ax, solution.problem)
    cv.label(ax.yaxis, quantity)
    cv.rules(ax)
    return ax


def _product_index(solution: Solution, product: str) -> int:
    names = [each.name for each in solution.problem.regular]
    if product not in names:
        raise InputError(f'There is no regular product "{product}". {suggestion(product, names)}')
    return names.index(product)
