"""Action pruning: choosing a few of a review period's actions, as points (q, r).

The candidates are the actions that maximise r - c q at some opportunity cost c, which are the
corners of the points' upper concave hull, and actions along its edges. Of those, enough are kept
that the height and curvature terms of `pruning_bound` are within a `Tolerance`.
"""

import heapq

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.points import Points
from upsell_mdp.mdp.pruning_bound import NO_GAPS, Gaps, Tolerance

# These trade time for closeness to the optimum. The bound holds whatever they are.
_COSTS = 80  # opportunity costs evenly spaced, and as many again where the best offers change
_STEPS = 16  # the most candidates along one edge of the hull
_EDGES = 600  # the most edges to fill in, times products: a candidate takes time for each product
# An edge's best interior actions are often at prices near those of its ends: so many places away.
_NEARBY = np.array([-12, -8, -5, -3, -1, 0, 1, 3, 5, 8, 12])


def opportunity_costs(points: Points, low: float, high: float) -> Floats:
    """Rising costs c, from `low`, at which to find the hull's corners. No price is above `high`."""
    switches = np.unique(np.clip(points.switching_costs(), max(low, -1e6 * high), 1e6 * high))
    ends = [max(low, switches.min(initial=0) - high), switches.max(initial=0) + high]
    between = (switches[1:] + switches[:-1]) / 2
    some = between[np.linspace(0, len(between) - 1, min(len(between), _COSTS)).astype(int)]
    costs = np.unique([*ends, *some, *np.linspace(max(low, -high), high, _COSTS)])
    return costs[np.diff(costs, prepend=-np.inf) > 1e-6 * high]


def of_one_price(
    points: Points, listed: Ints | None, costs: Floats, tolerance: Tolerance
) -> tuple[Ints, Gaps]:
    """The discount vectors to keep at one price, and the gaps between them.

    `listed` has all its discount vectors, where they are few enough to be the candidates.
    """
    price = np.zeros(1, dtype=int)
    if listed is not None:
        candidates, envelopes = listed, []
    else:
        corners = points.best_discounts(costs)[:, 0]
        envelopes = [_envelope(points.of(price, corners), costs)]
        edges = _between(points, price.repeat(len(costs) - 1), corners[:-1], corners[1:], tolerance)
        hull = np.vstack([edges[:, 1:], corners[-1:]])
        candidates = np.vstack([hull, *points.other_rungs(hull)])
    at = points.of(price, candidates)
    if not (allowed := np.isfinite(at[:, 1])).any():
        return candidates[:1], NO_GAPS
    kept, gaps = _prune(at[allowed], envelopes, tolerance)
    return candidates[allowed][kept], gaps


def of_all_prices(points: Points, costs: Floats, tolerance: Tolerance) -> tuple[Ints, Gaps]:
    """The actions to keep among all prices together, and the gaps between them."""
    corners = points.corners(costs)
    allowed = np.isfinite(corners[0, :, 1])
    if not allowed.any():
        return points.best(costs[:1]), NO_GAPS
    price, corners = np.flatnonzero(allowed), corners[:, allowed]
    envelopes = [_envelope(each, costs) for each in corners.swapaxes(0, 1)]
    edges = _along_wide_edges(points, costs, price, corners, tolerance)
    count = len(costs) * len(price)
    at = np.vstack([corners.reshape(count, 2), points.of(edges[:, 0], edges[:, 1:])])
    kept, gaps = _prune(at, envelopes, tolerance)
    cost, column = np.divmod(kept[kept < count], len(price))
    best = np.column_stack([price[column], points.best_discounts_at(costs[cost], price[column])])
    return np.vstack([best, edges[kept[kept >= count] - count]]), gaps


def _along_wide_edges(
    points: Points, costs: Floats, price: Ints, corners: Floats, tolerance: Tolerance
) -> Ints:
    """Actions along those edges of the hull of all prices that are too wide for the tolerance.

    `corners` is (costs, prices, 2): each price's best point at each cost.
    """
    best = (corners[..., 1] - costs[:, None] * corners[..., 0]).argmax(axis=1)
    losses = tolerance.curvature_losses(corners[np.arange(len(costs)), best, 0])
    most = max(_EDGES // points.products, 2) if points.products else 0
    found = [np.zeros((0, points.products + 1), dtype=int)]
    for edge in np.argsort(-losses)[: min(np.sum(losses > tolerance.curvature_loss), most)]:
        near = price[np.unique(np.clip(best[edge : edge + 2, None] + _NEARBY, 0, len(price) - 1))]
        first, last = (
            points.best_discounts_at(np.full(len(near), c), near) for c in costs[edge : edge + 2]
        )
        found += [_between(points, near, first, last, tolerance), np.column_stack([near, last])]
    return np.vstack(found)


def _between(points: Points, price: Ints, first: Ints, last: Ints, tolerance: Tolerance) -> Ints:
    """Actions on the way from each discount vector in `first` to, but without, that in `last`.

    Products switch from one discount to the other in the order of the payoff that they give up per
    sale, which follows the hull. Where one product's switch is by itself too wide a step for the
    tolerance, each action also comes with that product switched out of turn.
    """
    start = points.by_product(price, first)
    sales, payoffs = np.moveaxis(start - points.by_product(price, last), -1, 0)
    switches = (sales > 0) & np.isfinite(payoffs)
    slopes = np.divide(payoffs, sales, out=np.full(sales.shape, np.inf), where=switches)
    turn, count = slopes.argsort(axis=1).argsort(axis=1), switches.sum(axis=1, keepdims=True)
    steps = np.arange(_STEPS) * (count // _STEPS + 1)
    pair, step = np.nonzero(steps < count)
    switched = turn[pair] < steps[pair, step, None]

    curvature = tolerance.curvature(points.of(price, last)[:, :1])
    wide = switches & (curvature * sales**2 / 8 > tolerance.curvature_loss)
    wide &= sales > np.sum(sales * switches, axis=1, keepdims=True) / _STEPS
    row, product = np.nonzero(wide[pair])
    out_of_turn = switched[row] ^ (np.arange(points.products) == product[:, None])
    pair, switched = np.append(pair, pair[row]), np.vstack([switched, out_of_turn])
    return np.column_stack([price[pair], np.where(switched, last[pair], first[pair])])


def _envelope(corners: Floats, costs: Floats) -> Floats:
    """A polyline, in rising q, that no point of one price is above.

    The best point at cost c has all others under the line of slope c through it. The polyline
    joins those points, `corners`, through the crossings of neighbouring lines.
    """
    (sales, payoffs), vertices = corners.T, np.empty((2 * len(corners) - 1, 2))
    intercepts = np.nan_to_num(payoffs, neginf=0.0) - costs * sales
    crossing = np.clip(-np.diff(intercepts) / np.diff(costs), sales[1:], sales[:-1])
    vertices[::2] = corners
    vertices[1::2] = np.column_stack([crossing, intercepts[:-1] + costs[:-1] * crossing])
    return vertices[::-1]


def _prune(at: Floats, envelopes: list[Floats], tolerance: Tolerance) -> tuple[Ints, Gaps]:
    """The points of `at` to keep, and the gaps. Actions not in `at` lie under `envelopes`."""
    order = np.lexsort((-at[:, 1], at[:, 0]))
    order = order[np.unique(at[order, 0], return_index=True)[1]]  # the highest r at each q
    chosen = _split_worst_gaps(at[order, 0], at[order, 1], tolerance)
    if len(chosen) == 1:
        return order[chosen], NO_GAPS
    kept, dropped = at[order[chosen]], np.diff(chosen) > 1
    for each in envelopes:
        if (low := each[0, 0]) < (high := each[-1, 0]):
            dropped |= (low < kept[1:, 0]) & (high > kept[:-1, 0])
    heights = _heights(kept, at, envelopes)
    return order[chosen], Gaps(kept[:-1][dropped], kept[1:][dropped], heights[dropped])


def _split_worst_gaps(q: Floats, r: Floats, tolerance: Tolerance) -> Ints:
    """Keep both ends of rising `q`, then a point in the gap furthest over tolerance, and so on."""
    kept, queue = {0, len(q) - 1}, list[tuple[float, int, int, int]]()

    def consider(left: int, right: int) -> None:
        if right - left < 2:
            return
        inner, ends = slice(left + 1, right), [left, right]
        height = r[inner] - np.interp(q[inner], q[ends], r[ends])
        curvature = tolerance.curvature(q[left]) * (q[inner] - q[left]) * (q[right] - q[inner]) / 2
        curvature[height < -curvature] = 0.0  # too far below the chord ever to be the best
        high, wide = height.max() / tolerance.height, curvature.max() / tolerance.curvature_loss
        if high <= wide:  # too wide, more than too high: take the highest point near the middle
            height = np.where(curvature >= 0.7 * curvature.max(), height, -np.inf)
        if (excess := max(high, wide)) > 1:
            heapq.heappush(queue, (-excess, left, left + 1 + int(height.argmax()), right))

    consider(0, len(q) - 1)
    while queue and len(kept) < tolerance.max_actions:
        _, left, middle, right = heapq.heappop(queue)
        kept.add(middle)
        consider(left, middle)
        consider(middle, right)
    return np.array(sorted(kept))


def _heights(kept: Floats, at: Floats, envelopes: list[Floats]) -> Floats:
    """For each chord between `kept` points: the most that `at` or an envelope is above it."""
    found = [at]
    for each in envelopes:  # two polylines are furthest apart at a vertex of one of them
        q = kept[(kept[:, 0] > each[0, 0]) & (kept[:, 0] < each[-1, 0]), 0]
        found += [each, np.column_stack([q, np.interp(q, *each.T)])]
    at = np.vstack(found)
    at = at[at[:, 1] > np.interp(at[:, 0], *kept.T)]
    heights = np.zeros(len(kept) - 1)
    for side in ("left", "right"):
        gap = np.clip(np.searchsorted(kept[:, 0], at[:, 0], side) - 1, 0, len(heights) - 1)
        np.maximum.at(heights, gap, at[:, 1] - np.interp(at[:, 0], *kept.T))
    return heights
