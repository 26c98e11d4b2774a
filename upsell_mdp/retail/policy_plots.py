"""Pictures of a solution: its terms by time and stock, and the likely course of its price.

The first kind draws one `Slice` of the states. `regular_stock` and `memory` choose it, as in
`Solution.decide`, and a note under the title names it.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from upsell_mdp import checks
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.sheet import UNLIKELY, Snapshot, likely_course, quantile_index
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.evaluation import occupancy

Levels: TypeAlias = Iterable[int] | int | None
RegularStock: TypeAlias = Mapping[str, int] | None
Memory: TypeAlias = Mapping[str, Hashable] | None

_NO_STOCK, _NO_REGULAR = "There is no stock.", "There is no regular product, so nothing is upsold."
_MARKED_TIMES = 30  # with more, the dots would run together
_MAP_LEVELS = 61  # the rows of a map: finer ones could not be told apart
_SHADES = LinearSegmentedColormap.from_list("discounted", [cv.PALE_GREY, cv.PALE_BLUE, cv.BLUE])
_MOST_TIMES = 121  # a picture shows no more
_NEGLIGIBLE = 1e-6  # a discount below this share of the price is the solver's rounding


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
    solution = cv.one_product(solution)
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
    solution = cv.one_product(solution)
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
    solution = cv.one_product(solution)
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
    solution = cv.one_product(solution)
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


def _lines(ax: Axes, solution: Solution, part: "Slice", values: Floats, quantity: str) -> Axes:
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


def price_course(solution: Solution, ax: Axes | None = None) -> Axes:
    """The median price through the season and its middle 90%, in the seasons that have stock.

    A second line is the median upsell price for the buyers who get the most off. All come from the
    exact distribution of the state, whatever it holds besides the stock.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    solution = cv.one_product(solution)
    return draw_course(solution.problem, likely_course(solution), ax)


def draw_course(problem: Problem, course: list[Snapshot], ax: Axes | None) -> Axes:
    """`price_course`, from the solution's snapshots."""
    stocked = [each for each in course if len(each.state)]
    ax = cv.canvas(ax, "The likely price", "While stock lasts" if stocked else "")
    if not stocked:
        return cv.blank(ax, "There is no stock.")
    # Each value holds until the next snapshot, and the last one to the end.
    times = problem.season.time_left(np.array([*(each.periods_left for each in course), 0]))
    low, median, high = price_quantiles(course, 0, [0.05, 0.5, 0.95])
    band = ax.fill_between(times, low, high, step="post", color=cv.PALE_BLUE, alpha=0.6, lw=0)
    key = {
        "Typical price": ax.step(times, median, where="post", color=cv.BLUE, linewidth=2.2)[0],
        "Nine seasons in ten": band,
    }
    off = sum(each.probability @ np.nan_to_num(each.decisions[:, 1:]) for each in stocked)
    if np.any(off):
        product = int(np.argmax(off))
        (net,) = price_quantiles(course, 1 + product, [0.5])
        name = cv.quoted(problem.regular[product].name)
        (line,) = ax.step(times, net, "--", where="post", color=cv.ORANGE)
        key[f"Typical after buying {name}"] = line
    cv.legend(ax, list(key.values()), list(key))
    cv.time_axis(ax, problem)
    cv.label(ax.yaxis, "Price")
    cv.rules(ax)
    return ax


def price_quantiles(course: list[Snapshot], audience: int, levels: list[float]) -> Floats:
    """Quantiles of the price for one audience, where 0 is the direct shoppers.

    The shape is (levels, snapshots + 1): the last column repeats, for the season's end.
    """
    table = np.full((len(levels), len(course) + 1), np.nan)
    for column, each in enumerate(course):
        if each.probability.sum() >= UNLIKELY:
            asked = each.decisions[:, 0] - (each.decisions[:, audience] if audience else 0)
            table[:, column] = asked[quantile_index(asked, each.probability, levels)]
    # A step is drawn only up to a point that has a value, so a gap starts with the one before.
    table[:, 1:] = np.where(np.isnan(table[:, 1:]), table[:, :-1], table[:, 1:])
    return table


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
        problem, states = solution.problem, solution.plan.policy.states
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
        f"{cv.quoted(name)} stock at {states.regular_stock_in(state, name):,}"
        for name in states.regular_stock
    ]
    parts += [f"{name} memory at {value}" for name, value in memory.items()]
    if opening := [name for name in states.memories[0] if name not in memory]:
        parts.append(f"{' and '.join(opening)} as at the start of the season")
    if states.belief:
        parts.append("the likeliest earlier prices for each stock")
    return ", ".join(parts)
