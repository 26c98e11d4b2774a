"""Pictures of a solution: one product's terms by time and stock, and the course of its price.

The first kind draws one `Slice` of the states. `product`, `regular_stock` and `memory` choose it,
and a note under the title names it. Where products are coupled, the terms of one depend on the
others' states too. A slice holds those as at the start, and the course follows simulated seasons.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from upsell_mdp import checks
from upsell_mdp.analysis.simulation import simulated
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.mdp.laws import discount_factor
from upsell_mdp.mdp.states import States
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.sheet import (
    UNLIKELY,
    Snapshot,
    likely_course,
    quantile_index,
    snapshot_times,
)
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.solution import DECOMPOSITION, AnySolution
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy
from upsell_mdp.solvers.evaluation import occupancy

Levels: TypeAlias = Iterable[int] | int | None
RegularStock: TypeAlias = Mapping[str, int] | None
Memory: TypeAlias = Mapping[str, Hashable] | None

_NO_STOCK, _NO_REGULAR = "There is no stock.", "There is no regular product, so nothing is upsold."
_NO_ONE_VALUE = "With a forecast_error a sale also teaches, so a unit has no one value."
_RUNS = 400  # simulated seasons, for the course of coupled products: 20 lie outside each bound
_MARKED_TIMES = 30  # with more, the dots would run together
_MAP_LEVELS = 61  # the rows of a map: finer ones could not be told apart
_SHADES = LinearSegmentedColormap.from_list("discounted", [cv.PALE_GREY, cv.PALE_BLUE, cv.BLUE])
_MOST_TIMES = 121  # a picture shows no more
_NEGLIGIBLE = 1e-6  # a discount below this share of the price is the solver's rounding


def price(
    solution: AnySolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The announced price through the season, with a line for each stock level.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    part = Slice.of(solution, _item(solution, product), stock, regular_stock, memory)
    ax = cv.canvas(ax, "Price to announce", part.note)
    return _lines(ax, part, part.price, "Price")


def discount(
    solution: AnySolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    after: str | None = None,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The money off for one product's buyers through the season, with a line for each stock level.

    A line has a gap where they get no offer, or that of another product.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.
            A regular product's name stands for `after`.
        after: The regular product. By default the one whose buyers get the most off.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    item, index = _item_and_audience(solution, product, after)
    part = Slice.of(solution, item, stock, regular_stock, memory)
    if not part.problem.regular:
        return cv.blank(cv.canvas(ax, "Discount"), _NO_REGULAR)
    if index is None:
        index = part.most_discounted
    name = cv.quoted(part.problem.regular[index].name)
    ax = cv.canvas(ax, f"Discount after buying {name}", part.note)
    amounts = part.discounts[index] * part.discounted[index]  # NaN where no offer is made
    _lines(ax, part, amounts, "Amount off the price")
    top = float(np.nanmax(amounts, initial=0) or np.nanmax(part.price, initial=0) / 10 or 1)
    ax.set_ylim(-0.03 * top, 1.06 * top)
    return ax


def marginal_value(
    solution: AnySolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    stock: Levels = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """The opportunity cost of a sale, V_{t-1}(y) - V_{t-1}(y-1), with a line for each stock level.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.
        stock: The stock levels to draw. By default up to six, evenly spread.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    part = Slice.of(solution, _item(solution, product), stock, regular_stock, memory)
    ax = cv.canvas(ax, "What a unit is worth if kept", part.note)
    if part.problem.forecast_error:
        return cv.blank(ax, _NO_ONE_VALUE)
    if solution.method == DECOMPOSITION:
        return cv.blank(ax, "The decomposition values only the opening state.")
    return _lines(ax, part, part.marginal_value, "Marginal value")


def discount_region(
    solution: AnySolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    after: str | None = None,
    regular_stock: RegularStock = None,
    memory: Memory = None,
) -> Axes:
    """A map of the times and stock levels at which an upsell offer carries a discount.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.
            A regular product's name stands for `after`.
        after: The regular product. By default the map counts the products with a discount.
        regular_stock: The units of limited regular products, by name. By default the opening ones.
        memory: What the constraints remember, by name. By default as at the start of the season.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product or state.
    """
    item, index = _item_and_audience(solution, product, after)
    part = Slice.of(solution, item, None, regular_stock, memory, most_levels=_MAP_LEVELS)
    offered, title = part.discounted, "When to discount"
    if index is not None:
        offered = offered[[index]]
        title = f"{title} after buying {cv.quoted(part.problem.regular[index].name)}"
    ax = cv.canvas(ax, title, part.note)
    if not offered.size:
        return cv.blank(ax, _NO_STOCK if len(offered) else _NO_REGULAR)
    season = solution.problem.season
    # A review's cell lasts until the next review. A period's is centred on it.
    bounds = np.append(0, part.periods_left) if season.reviews else edges(part.periods_left)
    times = season.time_left(bounds)
    counts = np.where(np.isnan(part.price), np.nan, offered.sum(axis=0))
    shade(ax, times, edges(part.stock), counts, len(offered))
    cv.time_axis(ax, part.problem)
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


def _lines(ax: Axes, part: "Slice", values: Floats, quantity: str) -> Axes:
    """Draw `values`, which are (stock levels, times), as a line for each level."""
    if not len(part.stock):
        return cv.blank(ax, _NO_STOCK)
    times = part.problem.season.time_left(part.periods_left)
    marker = "o" if len(times) <= _MARKED_TIMES else ""
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(values))[::-1])
    style: dict[str, Any] = {"linewidth": 2, "marker": marker, "markersize": 3.5}
    if part.problem.season.reviews:  # each value holds until the next review, or the end
        times, values = np.append(0, times), np.hstack([values[:, :1], values])
        style |= {"drawstyle": "steps-pre", "markevery": slice(1, None)}
    for level, row, colour in zip(part.stock, values, colours, strict=True):
        ax.plot(times, row, color=colour, label=level, **style)
    ax.update_datalim([(time, 0) for time in times], updatey=False)  # gaps have their place too
    beside = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5), "borderaxespad": 0}
    labels = [f"{level:,}" for level in part.stock]
    if len(labels) > 1 and np.allclose(values, values[0], rtol=1e-9, atol=0):
        labels = [f"{labels[0]} to {labels[-1]}"]  # the top line hides the rest
    cv.legend(ax, ax.lines[-len(labels) :], labels, title="Units\nin stock", **beside)
    cv.time_axis(ax, part.problem)
    return cv.scale(ax.yaxis, quantity)


def _item(solution: AnySolution, product: str | None) -> int:
    return cv.item_of(cv.require(solution, AnySolution, "Solution").problem, product)


def _item_and_audience(
    solution: AnySolution, product: str | None, after: str | None
) -> tuple[int, int | None]:
    """The promotional product's place, and that of `after` among its own regular products."""
    problem = cv.require(solution, AnySolution, "Solution").problem
    names = [each.name for each in problem.items]
    if after is None and product not in names:
        product, after = None, product
    audiences = [
        [problem.regular[k].name for k in problem.audiences(j)] for j, _ in enumerate(names)
    ]
    offered = [j for j, own in enumerate(audiences) if after in own or (after is None and own)]
    item = cv.item_of(problem, product, offered)
    if after is None:
        return item, None
    if item not in offered:
        raise InputError(
            f'"{names[item]}" is offered after no regular product "{after}". '
            + suggestion(after, [*audiences[item], *names])
        )
    return item, audiences[item].index(after)


def price_course(
    solution: AnySolution, ax: Axes | None = None, *, product: str | None = None
) -> Axes:
    """The median price through the season and its middle 90%, in the seasons that have stock.

    A second line is the median upsell price for the buyers who get the most off. All come from the
    distribution of the state, whatever it holds besides the stock. That is exact, unless products
    are coupled: it is then simulated.

    Args:
        solution: The policy to draw.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.

    Returns:
        The axes.

    Raises:
        InputError: If the solution has no such product.
    """
    item = _item(solution, product)
    if solution.parts:
        course = likely_course(solution.parts[item])
    else:
        course = _Coupled(solution.policy, item).course()
    problem = solution.problem
    return draw_course(problem.alone(item), course, ax, cv.whose(problem, item))


def draw_course(problem: Problem, course: list[Snapshot], ax: Axes | None, whose: str = "") -> Axes:
    """`price_course`, from one product's problem and snapshots."""
    stocked = [each for each in course if len(each.state)]
    ax = cv.canvas(ax, "The likely price", f"{whose}While stock lasts" if stocked else whose)
    if not stocked:
        return cv.blank(ax, _NO_STOCK)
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
    return cv.scale(ax.yaxis, "Price")


def price_quantiles(course: list[Snapshot], audience: int, levels: list[float]) -> Floats:
    """Quantiles of the price for one audience, where 0 is the direct shoppers.

    The shape is (levels, snapshots + 1): the last column repeats, for the season's end.
    """
    table = np.full((len(levels), len(course) + 1), np.nan)
    for column, each in enumerate(course):
        if each.probability.sum() >= UNLIKELY:
            asked = each.decisions[:, 0]
            if audience:  # buyers who get no offer can still pay the announced price
                asked = asked - np.nan_to_num(each.decisions[:, audience])
            table[:, column] = asked[quantile_index(asked, each.probability, levels)]
    # A step is drawn only up to a point that has a value, so a gap starts with the one before.
    table[:, 1:] = np.where(np.isnan(table[:, 1:]), table[:, :-1], table[:, 1:])
    return table


@dataclass(frozen=True, eq=False)
class Slice:
    """Arrays are (stock levels, times). They hold NaN in a state that is ruled out."""

    problem: Problem
    """That of the product alone."""
    periods_left: Ints
    stock: Ints
    price: Floats
    discounts: Floats
    """(regular products, stock levels, times)."""
    marginal_value: Floats
    note: str
    """The product and the rest of the state, in words. Empty if time and stock are all there is."""

    @classmethod
    def of(
        cls,
        solution: AnySolution,
        item: int = 0,
        stock: Levels = None,
        regular_stock: RegularStock = None,
        memory: Memory = None,
        *,
        most_levels: int = 6,
    ) -> "Slice":
        """The given stock levels, or an even spread. A long season is sampled."""
        own: Any = solution.parts[item] if solution.parts else _Coupled(solution.policy, item)
        problem, states = own.problem, solution.policy.states[item]
        levels = _levels(stock, states.stock, most_levels)
        times = np.linspace(1, problem.periods, min(problem.periods, _MOST_TIMES))
        times = times.round().astype(int)
        asked = Question(0, stock=0, least=0, regular_stock=regular_stock, memory=memory)
        _, sold_out, _ = asked.answer(problem, states)
        level = states.level_of(levels)
        state, knots = sold_out + level, _likeliest_knots(own, level) if states.belief else {}
        table = np.full((len(problem.regular) + 2, len(levels), len(times)), np.nan)
        for column, period in enumerate(times.tolist() if len(levels) else []):
            knot = knots.get(period, -1 if states.belief else 0)
            here = state + np.maximum(knot, 0) * states.shape[-1]
            numbers = own.marginal_values(period, here), *own.decisions(period, here).T
            shown = own.feasible(period, here) & (knot >= 0) & np.isfinite(numbers)
            table[..., column] = np.where(shown, numbers, np.nan)
        held = _held(states, sold_out, memory or {})
        if not solution.parts and solution.problem.items[1:]:
            held.append("the others as at the start")
        note = cv.whose(solution.problem, item) + (f"Only with {', '.join(held)}" if held else "")
        return cls(problem, times, levels, table[1], table[2:], table[0], note)

    @property
    def discounted(self) -> Bools:
        """(regular products, stock levels, times): whether the offer carries a discount."""
        return self.discounts > _NEGLIGIBLE * self.price

    @property
    def most_discounted(self) -> int:
        """The index of the regular product whose buyers get the most off, on average."""
        return int(np.nansum(self.discounts, axis=(1, 2)).argmax())


class _Coupled:
    """One of some coupled products. It answers as its own `Solution` would, if it had one.

    It is asked about its own states, and takes the other products to be in their opening ones.
    """

    def __init__(self, policy: AssortmentPolicy, item: int) -> None:
        self._policy, self._item, self._states = policy, item, policy.states[item]
        self.problem = policy.problem.alone(item)

    def _joint(self, state: Ints) -> Ints:
        joint = np.tile(self._policy.start, (len(state), 1))
        joint[:, self._item] = state
        return joint

    def _values(self, periods_left: int, state: Ints) -> Floats:
        return np.array([self._policy.value(periods_left, row) for row in self._joint(state)])

    def _terms(self, periods_left: int, joint: Ints) -> Floats:
        actions = self._policy.actions(periods_left, joint).products[self._item]
        offers = actions.offers[actions.choice]
        terms = np.where(offers == NO_OFFER, np.nan, offers[:, :1] - offers)
        terms[:, 0] = offers[:, 0]
        return terms

    def feasible(self, periods_left: int, state: Ints) -> Bools:
        is_there = self._states.stock_in(state) <= Market.of(self.problem).most_stock(periods_left)
        return is_there & (self._values(periods_left, state) != -np.inf)

    def decisions(self, periods_left: int, state: Ints) -> Floats:
        return self._terms(periods_left, self._joint(state))

    def marginal_values(self, periods_left: int, state: Ints) -> Floats:
        """What the last unit adds to the value of the whole range."""
        below, later = state - 1, periods_left - 1
        units = self._states.stock_in(state) - self._states.stock_in(below)
        with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
            gain = self._values(later, state) - self._values(later, below)
        return discount_factor(Market.of(self.problem), periods_left) * gain / units

    def course(self) -> list[Snapshot]:
        """`likely_course`, from simulated seasons in which all the products sell."""
        visits, course = defaultdict(list), []
        simulated(self._policy, _RUNS, 0, watch=lambda left, state: visits[left].append(state))
        for periods_left in snapshot_times(self.problem.season):
            joint, runs = np.unique(np.vstack(visits[periods_left]), axis=0, return_counts=True)
            state, terms = joint[:, self._item], self._terms(periods_left, joint)
            kept = self._states.stock_in(state) > 0
            course.append(Snapshot(periods_left, state[kept], runs[kept] / _RUNS, terms[kept], {}))
        return course


def _likeliest_knots(solution: Any, level: Ints) -> dict[int, Ints]:
    """By the periods left: the belief's likeliest knot at each level, or -1 if none is reached."""
    policy, states = solution.plan.policy, solution.plan.policy.states
    knots = {}
    for periods_left, mass, _ in occupancy(policy, states.belief.forecast):
        by_knot = mass.reshape(states.shape).sum(axis=0)[:, level]
        knots[periods_left] = np.where(by_knot.any(axis=0), by_knot.argmax(axis=0), -1)
    return knots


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


def _held(states: States, state: int, memory: Mapping[str, Hashable]) -> list[str]:
    """What a product's state holds besides its stock, in words."""
    parts = [
        f"{cv.quoted(name)} stock at {states.regular_stock_in(state, name):,}"
        for name in states.regular_stock
    ]
    parts += [f"{name} memory at {value}" for name, value in memory.items()]
    if opening := [name for name in states.memories[0] if name not in memory]:
        parts.append(f"{' and '.join(opening)} as at the start of the season")
    if states.belief:
        parts.append("the likeliest earlier prices for each stock")
    return parts
