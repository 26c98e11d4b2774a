"""Choosing a few of the actions for a review period, with the bound that `tolerance` derives."""

import heapq
from typing import Any

import numpy as np

from upsell_mdp.arrays.points import Points
from upsell_mdp.arrays.pruning_bound import NO_GAPS, Gaps, Tolerance
from upsell_mdp.model.distributions import Floats, Ints

_COSTS = 80  # opportunity costs that are tried: this many evenly, and as many where options switch
_EDGES, _STEPS = 600, 16  # edges of the hull to fill in, times products; steps along each
_BESIDE = np.array([-12, -8, -5, -3, -1, 0, 1, 3, 5, 8, 12])  # prices, from those at an edge's ends
_MOST_LISTED = 20_000  # actions of one price that are all considered


def opportunity_costs(points: Points, low: float, high: float) -> Floats:
    """Rising costs, from `low`, at which to find the best slots. No price is above `high`."""
    switches = np.unique(np.clip(points.switches(), max(low, -1e6 * high), 1e6 * high))
    ends = [max(low, switches.min(initial=0) - high), switches.max(initial=0) + high]
    between = (switches[1:] + switches[:-1]) / 2
    some = between[np.linspace(0, len(between) - 1, min(len(between), _COSTS)).astype(int)]
    costs = np.unique([*ends, *some, *np.linspace(max(low, -high), high, _COSTS)])
    return costs[np.diff(costs, prepend=-np.inf) > 1e-6 * high]


def of_one_price(
    points: Points, listed: Ints | None, costs: Floats, tolerance: Tolerance
) -> tuple[Ints, Gaps]:
    """The slots to keep at one price, and the gaps. `listed` are all its slots, if few."""
    price = np.zeros(1, dtype=int)
    if listed is not None:
        candidates, covers = listed, None
    else:
        best = points.slots(costs)[:, 0]
        hull, covers = _one_product_at_a_time(best), [_tangents(points.of(price, best), costs)]
        candidates = np.vstack([hull, *points.other_rungs(hull)])
    at = points.of(price, candidates)
    if not (allowed := np.isfinite(at[:, 1])).any():
        return candidates[:1], NO_GAPS
    kept, gaps = _thin(at[allowed], covers, tolerance)
    return candidates[allowed][kept], gaps


def is_short(combinations: float) -> bool:
    """Whether a price has so few actions that all of them can be candidates."""
    return combinations <= _MOST_LISTED


def of_all_prices(points: Points, costs: Floats, tolerance: Tolerance) -> tuple[Ints, Gaps]:
    """The actions to keep where no rule tells prices apart, and the gaps."""
    at = points.at_every_price(costs)
    allowed = np.isfinite(at[0, :, 1])
    if not allowed.any():
        return points.best(costs[:1]), NO_GAPS
    price, at = np.flatnonzero(allowed), at[:, allowed]
    covers = [_tangents(each, costs) for each in at.swapaxes(0, 1)]
    further = _across_jumps(points, costs, price, at, tolerance)
    listed = at.reshape(-1, 2)
    every = np.vstack([listed, points.of(further[:, 0], further[:, 1:])])
    kept, gaps = _thin(every, covers, tolerance)
    is_listed = kept < len(listed)
    cost, column = np.divmod(kept[is_listed], len(price))
    best = np.column_stack([price[column], points.slots_at(costs[cost], price[column])])
    return np.vstack([best, further[kept[~is_listed] - len(listed)]]), gaps


def _across_jumps(
    points: Points, costs: Floats, price: Ints, at: Floats, tolerance: Tolerance
) -> Ints:
    """Actions for the widest edges of the hull, along which products switch all at once.

    `at` has the points of the best slots, (costs, prices, 2).
    """
    best = (at[..., 1] - costs[:, None] * at[..., 0]).argmax(axis=1)
    sales = at[np.arange(len(costs)), best, 0]
    bends = tolerance.curvature(sales[1:]) * np.diff(sales) ** 2 / 8
    found = [np.zeros((0, points.products + 1), dtype=int)]
    most = max(_EDGES // points.products, 2) if points.products else 0
    for edge in np.argsort(-bends)[: min(np.sum(bends > tolerance.bend), most)]:
        near = price[np.unique(np.clip(best[edge : edge + 2, None] + _BESIDE, 0, len(price) - 1))]
        ends = [points.slots_at(np.full(len(near), cost), near) for cost in costs[edge : edge + 2]]
        for each, first, last in zip(near, *ends, strict=True):
            steps = _between(points, each, first, last)
            found.append(np.column_stack([np.full(len(steps), each), steps]))
    return np.vstack(found)


def _between(points: Points, price: Any, first: Ints, last: Ints) -> Ints:
    """Slots between those at two costs: as products switch in turn, and with one out of turn."""
    sales, payoffs = (points.of_each(price, first) - points.of_each(price, last)).T
    moving = np.flatnonzero((sales > 0) & np.isfinite(payoffs))
    turn = np.full(len(first), len(moving))
    turn[moving[np.argsort(payoffs[moving] / sales[moving])]] = np.arange(len(moving))
    switched = turn < np.arange(len(moving) + 1)[:: len(moving) // _STEPS + 1, None]
    large = moving[sales[moving] > sales[moving].sum() / _STEPS]
    out_of_turn = switched[:, None] ^ (np.arange(len(first)) == large[:, None])
    return np.where(np.vstack([switched, *out_of_turn]), last, first)


def _one_product_at_a_time(best: Ints) -> Ints:
    """The rows of `best`, and the steps between them: products that are alike switch at once."""
    row, product = np.nonzero(np.diff(best, axis=0))
    switched = np.arange(best.shape[1]) <= product[:, None]
    return np.vstack([best[:1], np.where(switched, best[row + 1], best[row])])


def _tangents(at: Floats, costs: Floats) -> Floats:
    """A line of rising q above all the points of one price, from its best at each of `costs`."""
    (sales, payoffs), corners = at.T, np.empty((2 * len(at) - 1, 2))
    gains = np.nan_to_num(payoffs, neginf=0.0) - costs * sales
    meet = np.clip(-np.diff(gains) / np.diff(costs), sales[1:], sales[:-1])
    corners[::2], corners[1::2] = at, np.column_stack([meet, gains[:-1] + costs[:-1] * meet])
    return corners[::-1]


def _thin(at: Floats, covers: list[Floats] | None, tolerance: Tolerance) -> tuple[Ints, Gaps]:
    """The points to keep, by splitting the worst gap first, and the gaps."""
    order = np.lexsort((-at[:, 1], at[:, 0]))
    order = order[np.unique(at[order, 0], return_index=True)[1]]
    sales, payoffs = at[order].T
    kept, gaps = {0, len(order) - 1}, list[tuple[float, int, int, int]]()

    def consider(left: int, right: int) -> None:
        if right - left < 2:
            return
        inner, ends = slice(left + 1, right), [left, right]
        height = payoffs[inner] - np.interp(sales[inner], sales[ends], payoffs[ends])
        bend = (sales[inner] - sales[left]) * (sales[right] - sales[inner]) / 2
        bend *= tolerance.curvature(sales[left])
        bend[height < -bend] = 0.0  # so far below the chord, the bend cannot make it the best
        worst, wide = height.max() / tolerance.height, bend.max() / tolerance.bend
        # A gap that is only too wide is cut at the highest point near its middle.
        scores = height if worst > wide else np.where(bend >= 0.7 * bend.max(), height, -np.inf)
        if (worst := max(worst, wide)) > 1:
            heapq.heappush(gaps, (-worst, left, left + 1 + int(scores.argmax()), right))

    consider(0, len(order) - 1)
    while gaps and len(kept) < tolerance.most:
        _, left, middle, right = heapq.heappop(gaps)
        kept.add(middle)
        consider(left, middle)
        consider(middle, right)
    chosen = np.array(sorted(kept))
    if len(chosen) == 1:
        return order[chosen], NO_GAPS
    line, open_ = at[order[chosen]], np.diff(chosen) > 1
    for cover in covers or ():  # actions that were no candidates lie under it
        open_ |= (
            (cover[0, 0] < line[1:, 0]) & (cover[-1, 0] > line[:-1, 0]) & (np.ptp(cover[:, 0]) > 0)
        )
    return order[chosen], Gaps(line[:-1][open_], line[1:][open_], _heights(line, at, covers)[open_])


def _heights(line: Floats, at: Floats, covers: list[Floats] | None) -> Floats:
    """For each gap of `line`: how far above it any action can be."""
    found = [at]
    for cover in covers or ():
        crossed = line[(line[:, 0] > cover[0, 0]) & (line[:, 0] < cover[-1, 0]), 0]
        found += [cover, np.column_stack([crossed, np.interp(crossed, *cover.T)])]
    at = np.vstack(found)
    at = at[at[:, 1] > np.interp(at[:, 0], *line.T)]
    heights = np.zeros(len(line) - 1)
    for side in ("left", "right"):
        gap = np.clip(np.searchsorted(line[:, 0], at[:, 0], side) - 1, 0, len(heights) - 1)
        np.maximum.at(heights, gap, at[:, 1] - np.interp(at[:, 0], *line.T))
    return heights


def timing_loss(points: Points, spread: tuple[float, float]) -> float:
    """What the bound must add because an action's sales need not keep pace with its payoff.

    If the audiences' mix, their valuations or the value of money change within the period, then a
    point does not say what has been earned by the time that stock runs out. It is off by at most
    the lead of payoff over mean price times sales, for a mean price within `spread`. That counts
    once for the optimum and once for the actions kept, in the one period in which stock runs out.
    """
    days = list(points.by_day())
    totals = [sum(parts) for parts in zip(*days, strict=True)]
    pace = np.cumsum([day[0].sum() + day[2].sum() for day in days])
    worst, so_far = 0.0, [np.zeros_like(each) for each in totals]
    for day, share in zip(days[:-1], pace / (pace[-1] or 1), strict=False):
        so_far = [a + b for a, b in zip(so_far, day, strict=True)]
        q, r, sales, payoffs = (a - share * b for a, b in zip(so_far, totals, strict=True))
        for price in spread:
            upsell = np.abs(payoffs - price * sales).max(axis=2).sum(axis=0)
            worst = max(worst, float((np.abs(r - price * q) + upsell).max()))
    return 2 * worst
