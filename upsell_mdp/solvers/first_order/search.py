"""The search for the static price and discount, for a whole batch.

1. Value each pair of announced and net price on a coarse grid, unless the dual bound rules it out.
   On a ladder, or with discrete reservation prices, that is all.
2. From each peak of that scan runs a ridge: the best announced price for each net price. Revenue
   is the best of many policies' revenues, so it ripples along the ridge, but it rises above two
   neighbouring points by no more than its change of slope allows. Bisect every stretch of the
   ridge that could hold the optimum, until none is left.
"""

from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.solvers.first_order.landscape import Landscape

_MARGIN = 0.06  # a scanned peak this far below the best may still win once it is climbed
_TIE = 1e-12
_PAIRS = 400_000  # scanned at once
_MOST_ROUNDS = 100

# `net` is the price after the deepest coupon, or infinite for no discount. `reach` is how far away
# the best announced price for it may be, or 0 once that is found. A NaN `value` is not yet known.
_POINT = np.dtype(
    [("member", int), ("ridge", int)] + [(k, float) for k in ("price", "net", "value", "reach")]
)


def best_terms(landscape: Landscape) -> tuple[Floats, Floats]:
    """Each member's best price and discount. Ties go to no discount, then the lowest price."""
    found = _scan(landscape)
    if not landscape.is_finite:
        found = _climbed(landscape, found, landscape.accuracy / (1 if landscape.coupons else 1e3))
    if not landscape.is_finite and landscape.coupons:
        found = _along_ridges(landscape, found)
        found = np.append(found, _along_kinks(landscape, _winners(found)))
    top = _winners(found)
    undiscounted, least = [(top["member"], top["price"].copy())], top["value"].copy()
    least -= _MARGIN * np.abs(least)
    for member, price in landscape.lowest_ties():
        hopeful = landscape.bounds(member, price) >= least[member]
        undiscounted.append((member[hopeful], price[hopeful]))
    for member, price in undiscounted:
        value = landscape.values(member, price, np.inf)
        found = np.append(found, _points(member, price, np.inf, value))
    discount = landscape.discount(found["price"], found["net"])
    suffices = _is_near_best(found, landscape.accuracy) & (discount == 0)
    top = _winners(found[suffices | ~np.isin(found["member"], found["member"][suffices])])
    return top["price"].copy(), landscape.discount(top["price"], top["net"])


def _points(member: Ints, price: Any, net: Any, value: Any, reach: Any = 0, ridge: Any = 0) -> Any:
    points: Any = np.empty(len(member), _POINT)
    points["member"], points["ridge"], points["reach"] = member, ridge, reach
    points["price"], points["net"], points["value"] = price, net, value
    return points


def _winners(points: Any) -> Any:
    """Each member's best point: of equal ones, the lowest price and then the least discount."""
    points = points.compress(_is_near_best(points, _TIE))
    points = points[np.lexsort((-points["net"], points["price"], points["member"]))]
    return points[np.unique(points["member"], return_index=True)[1]]


def _best(points: Any) -> Floats:
    """For each point, the highest value of its member."""
    best = np.full(points["member"].max(initial=0) + 1, -np.inf)
    np.maximum.at(best, points["member"], points["value"])
    return best[points["member"]]


def _is_near_best(points: Any, margin: float) -> Bools:
    best = _best(points)
    return points["value"] >= best - margin * np.abs(best)


def _peaks(values: Floats, best: Floats) -> Bools:
    """Each row's local maxima within the margin of `best`; of a plateau, its start."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    best, noise = best[:, None], _TIE * np.abs(best[:, None])
    is_peak = (values > padded[:, :-2] + noise) & (values >= padded[:, 2:] - noise)
    return is_peak & (values >= best - _MARGIN * np.abs(best))


def _scan(landscape: Landscape) -> Any:
    """The peaks over the announced prices, each with its best net price."""
    levels, members = landscape.levels, np.arange(len(landscape.batch))
    bounds = landscape.bounds(members.repeat(len(levels)), np.tile(levels, len(members)))
    bounds = bounds.reshape(len(members), -1)
    best = landscape.values(members, levels[bounds.argmax(axis=1)], np.inf)

    def is_open(bounds: Floats, best: Floats) -> Bools:
        """Between two levels, revenue can beat `best` only under a peak of the bound."""
        beats = bounds >= (best - 1e-6 * np.abs(best))[:, None]
        return beats if landscape.is_finite else beats | _peaks(bounds, best)

    values, nets = np.full((2, *bounds.shape), -np.inf)
    rows = np.argwhere(is_open(bounds, np.minimum(best, bounds.max(axis=1))))
    for block in np.array_split(rows, -(-len(rows) * len(levels) // _PAIRS)):
        member, level = block.T
        net = landscape.nets(price := levels[level])
        limit, found = np.full((2, *net.shape), -np.inf)
        row, column = np.nonzero(~np.isnan(net))
        limit[row, column] = landscape.bounds(member[row], price[row], net[row, column])
        first = np.arange(net.shape[1]) == limit.argmax(axis=1)[:, None]
        for wave in (first, ~first):  # the most promising first, to rule out more of the others
            row, column = np.nonzero(wave & is_open(limit, best[member]))
            found[row, column] = landscape.values(member[row], price[row], net[row, column])
            np.maximum.at(best, member, found.max(axis=1))
        values[member, level] = found.max(axis=1)
        nets[member, level] = net[np.arange(len(block)), found.argmax(axis=1)]
    gaps = np.diff(levels, prepend=levels[0], append=levels[-1])
    kept = np.isfinite(values) if landscape.is_finite else _peaks(values, values.max(axis=1))
    member, level = at = np.nonzero(kept)
    reach = np.maximum(gaps[1:], gaps[:-1])[level] / 2
    return _points(member, levels[level], nets[at], values[at], reach)


def _along_ridges(landscape: Landscape, peaks: Any) -> Any:
    """Points on the ridge through each of `peaks`, closest together where it is highest."""
    price, own = peaks["price"], np.minimum(peaks["net"], peaks["price"])
    offsets = np.maximum(price[:, None] * [0.003, 0, 0.03], landscape.step or 0) * [-1, 0, 1]
    beside = np.clip(price[:, None] + offsets, landscape.low, landscape.high)
    line = np.column_stack([landscape.nets(price)[:, 1:], own, landscape.rounded_net(beside)])
    line = np.sort(np.where(np.isclose(line, own[:, None], 1e-4), own[:, None], line))
    fresh = np.diff(line, prepend=-np.inf) > 0
    ridge, net = np.nonzero(fresh)[0], line[fresh]
    member, price = peaks["member"][ridge], np.maximum(price[ridge], net)
    reach = 0.005 * price + 0.1 * np.abs(net - own[ridge])
    values = landscape.values(member, price, net)
    return _bisected(landscape, _points(member, price, net, values, reach, ridge), "net")


def _along_kinks(landscape: Landscape, peaks: Any) -> Any:
    """Where a kink pins the net price, the ripples run along the announced price instead."""
    peaks = peaks[landscape.is_corner(peaks["net"], np.nan)]
    ridge = np.arange(len(peaks)).repeat(3)
    member, net = peaks["member"][ridge], peaks["net"][ridge]
    price = landscape.snapped(np.outer(peaks["price"], [0.97, 1, 1.03]).ravel(), net, 0.0)
    points = _points(member, price, net, landscape.values(member, price, net), 0, ridge)
    return _bisected(landscape, points, "price") if len(points) else points


def _bisected(landscape: Landscape, points: Any, axis: str) -> Any:
    """`points`, in order of ridge and `axis`, and more between them wherever the optimum may be."""
    for _ in range(_MOST_ROUNDS):
        value, best, width = points["value"], _best(points), np.diff(points[axis])
        joined = (np.diff(points["ridge"]) == 0) & (width > 0)
        rise, noise = joined * np.diff(value), landscape.accuracy * np.abs(best)
        turn = np.abs(np.diff(rise / np.where(joined, width, 1), prepend=0, append=0))
        # Twice as far as a parabola with that change of slope would rise.
        hope = np.maximum(value[:-1], value[1:]) + width * np.maximum(turn[:-1], turn[1:]) / 4
        hope = np.where(joined, hope - best[1:], 0) / (np.abs(best[1:]) + 1e-300)
        is_open = hope > landscape.ripple
        enough = np.clip(np.append(hope, 0) / 10, landscape.accuracy, 1e-4)  # for each climb
        before, after = np.append(0, rise), np.append(-rise, 0)
        is_peak = (np.minimum(before, after) >= -noise) & (np.maximum(before, after) > noise)
        wanted = np.append(is_open, False) | np.append(False, is_open)
        wanted |= is_peak & (value >= best - _MARGIN * np.abs(best))
        if len(rough := np.flatnonzero(wanted & (points["reach"] > 0))):
            points.put(rough, _climbed(landscape, points.take(rough), enough[rough]))
            continue
        left = np.flatnonzero(is_open)
        middle, room = _between(landscape, points.take([left, left + 1]), 0.5, axis, enough[left])
        if not len(middle):
            break
        order = np.argsort(np.append(np.arange(len(points)), left[room]), kind="stable")
        points = np.append(points, middle).take(order)

    is_top = is_peak & (value >= best - landscape.ripple * np.abs(best))
    top = np.flatnonzero(is_top[1:-1] & joined[:-1] & joined[1:])
    three = points.take([top, top + 1, top + 2])
    low, _, high = three[axis]
    share = np.clip((_vertex(three[axis].T, three["value"].T)[0] - low) / (high - low), 0, 1)
    last, _ = _between(landscape, three[::2], share, axis, 0 * low + landscape.accuracy)
    return np.append(points, last)


def _between(landscape: Landscape, ends: Any, share: Any, axis: str, accuracy: Floats) -> Any:
    """Points of a ridge a `share` of the way between two, and which pairs have room for one."""
    left, right = ends
    width, shift = (right[name] - left[name] for name in ("net", "price"))
    net = landscape.rounded_net(left["net"] + share * width)
    reach = np.maximum(np.abs(shift) / 4, 0.03 * width + 1e-4 * left["price"])
    price = landscape.snapped(left["price"] + share * shift, net, reach / 2)
    points = _points(left["member"], price, net, np.nan, reach, left["ridge"])
    room = np.minimum(points[axis] - left[axis], right[axis] - points[axis]) > _TIE * price
    points = points.compress(room)
    if axis == "net":
        return _climbed(landscape, points, accuracy[room]), room
    points["value"], points["reach"] = landscape.values(points["member"], price[room], net[room]), 0
    return points, room


def _climbed(landscape: Landscape, start: Any, accuracy: Any) -> Any:
    """Each point at the best announced price nearby, by pattern search with a parabola."""
    points, live = start.copy(), np.arange(len(start))
    shortest, accuracy = landscape.step or 0.0, np.broadcast_to(accuracy, len(start))
    for _ in range(_MOST_ROUNDS):
        if not len(live):
            break
        here, row = points.take(live), np.arange(len(live))
        centre, net, reach = here["price"], here["net"], np.maximum(here["reach"], shortest)
        # On a kink or a bound, the slopes on either side tell at once whether it is a peak.
        cornered = landscape.is_corner(centre, net)
        stride = np.where(cornered, np.minimum(reach, 1e-6 * centre + 1e-9 * reach), reach)[:, None]
        price, value = centre[:, None].repeat(4, axis=1), here["value"][:, None].repeat(4, axis=1)
        price[:, 1:3] = landscape.snapped(price[:, :1] + stride * [-1, 1], net[:, None], stride / 4)
        at, column = np.nonzero((price != centre[:, None]) | np.isnan(value) & (np.arange(4) == 0))
        value[at, column] = landscape.values(here["member"][at], price[at, column], net[at])
        value = np.where(price == centre[:, None], value[:, :1], value)
        vertex, promised = _vertex(price[:, [1, 0, 2]], value[:, [1, 0, 2]])
        vertex = np.clip(vertex, centre - 3 * reach, centre + 3 * reach)
        price[:, 3] = np.where(cornered, centre, landscape.snapped(vertex, net, reach / 4))
        known = price[:, 3:] == price[:, :3]
        value[:, 3], at = value[row, known.argmax(axis=1)], np.flatnonzero(~known.any(axis=1))
        value[at, 3] = landscape.values(here["member"][at], price[at, 3], net[at])

        size = np.abs(value[:, 0]) + 1e-300
        best = (value - 1e-14 * size[:, None] * [0, 1, 1, 1]).argmax(axis=1)
        points["price"][live], points["value"][live] = price[row, best], value[row, best]
        moved, spread = np.abs(price[row, best] - centre), np.ptp(value, axis=1) / size
        smooth = np.abs(value[:, 3] - promised) <= 0.03 * spread * size
        at_rim = moved > 0.74 * reach
        shrunk = np.where(at_rim & ~smooth, 1.5 * moved, np.where(smooth, 0.1, 0.3) * reach)
        points["reach"][live] = np.where(cornered, reach, shrunk)
        # A parabola leaves an error of the order of the spread squared.
        settled = np.where(smooth & (not shortest), 30 * spread**2, 10 * spread) <= accuracy[live]
        ended = np.where(at_rim, smooth & settled, settled | (reach <= shortest + _TIE * centre))
        live = live[~np.where(cornered, moved == 0, ended)]
    points["reach"] = 0
    return points


def _vertex(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The top of the parabola through each row's three points, or else the middle x and NaN."""
    with np.errstate(all="ignore"):
        left, right = (np.diff(y) / np.diff(x)).T
        bend = (right - left) / (x[:, 2] - x[:, 0])
        slope = left + bend * (x[:, 1] - x[:, 0])
        move = np.where(bend < 0, -slope / (2 * bend), np.nan)
    return x[:, 1] + np.where(bend < 0, move, 0), y[:, 1] + slope * move / 2
