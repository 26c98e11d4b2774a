"""The search for the static price and discount, for a whole batch.

Let R(p, n) be the revenue at the announced price p, with the net price n after the deepest coupon.

1. Scan: value R on a coarse grid, wherever the bound does not rule it out. On a ladder, or with
   discrete reservation prices, that is all.
2. Climb: from each peak of the scan, maximise R over p by pattern search.
3. Bisect: the *ridge* f(n) = max_p R(p, n) is a maximum over many policies, so it has many small
   peaks. Take neighbouring points n1 < n2, and the larger change d in the slope of f at the two.
   Their interval is halved while max(f(n1), f(n2)) + (n2 - n1) d / 4 exceeds the best revenue. That
   allows twice the rise of a parabola, and is an estimate, not a bound.
"""

from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.solvers.first_order.objective import StaticObjective

_MARGIN = 0.06  # a scanned peak this far below the best may still win once it is climbed
_TIE = 1e-12  # revenues this close, relatively, differ by rounding
_CHUNK = 400_000  # pairs (p, n) scanned at once, which bounds the memory used
_MOST_ROUNDS = 100  # a safeguard for the loops, which end on their accuracy

# `net` is the price after the deepest coupon, or infinite for no discount. `radius` is how far
# the best announced price for it may be from `price`, or 0 once found. A NaN `value` is not known.
_POINT = np.dtype(
    [("member", int), ("ridge", int)] + [(k, float) for k in ("price", "net", "value", "radius")]
)


def best_static_prices(objective: StaticObjective) -> tuple[Floats, Floats]:
    """Each member's best price and discount. Ties go to no discount, then the lowest price."""
    found = _scan(objective)
    if not objective.is_finite:
        found = _climbed(objective, found, objective.accuracy / (1 if objective.coupons else 1e3))
    if not objective.is_finite and objective.coupons:
        found = _along_ridges(objective, found)
        found = np.append(found, _along_kinks(objective, _winners(found)))
    top = _winners(found)
    undiscounted, least = [(top["member"], top["price"].copy())], top["value"].copy()
    least -= _MARGIN * np.abs(least)
    for member, price in objective.lowest_ties():
        can_win = objective.bounds(member, price) >= least[member]
        undiscounted.append((member[can_win], price[can_win]))
    for member, price in undiscounted:
        value = objective.values(member, price, np.inf)
        found = np.append(found, _points(member, price, np.inf, value))
    discount = objective.discount(found["price"], found["net"])
    suffices = _is_near_best(found, objective.accuracy) & (discount == 0)
    top = _winners(found[suffices | ~np.isin(found["member"], found["member"][suffices])])
    return top["price"].copy(), objective.discount(top["price"], top["net"])


def _points(member: Ints, price: Any, net: Any, value: Any, radius: Any = 0, ridge: Any = 0) -> Any:
    points: Any = np.empty(len(member), _POINT)
    points["member"], points["ridge"], points["radius"] = member, ridge, radius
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


def _scan(objective: StaticObjective) -> Any:
    """The peaks over the announced prices, each with its best net price."""
    levels, members = objective.levels, np.arange(len(objective.batch))
    bounds = objective.bounds(members.repeat(len(levels)), np.tile(levels, len(members)))
    bounds = bounds.reshape(len(members), -1)
    best = objective.values(members, levels[bounds.argmax(axis=1)], np.inf)

    def is_open(bounds: Floats, best: Floats) -> Bools:
        """Between two levels, revenue can beat `best` only under a peak of the bound."""
        beats = bounds >= (best - 1e-6 * np.abs(best))[:, None]
        return beats if objective.is_finite else beats | _peaks(bounds, best)

    values, nets = np.full((2, *bounds.shape), -np.inf)
    rows = np.argwhere(is_open(bounds, np.minimum(best, bounds.max(axis=1))))
    for block in np.array_split(rows, -(-len(rows) * len(levels) // _CHUNK)):
        member, level = block.T
        net = objective.nets(price := levels[level])
        limit, found = np.full((2, *net.shape), -np.inf)
        row, column = np.nonzero(~np.isnan(net))
        limit[row, column] = objective.bounds(member[row], price[row], net[row, column])
        first = np.arange(net.shape[1]) == limit.argmax(axis=1)[:, None]
        for chosen in (first, ~first):  # the most promising first, to rule out more of the others
            row, column = np.nonzero(chosen & is_open(limit, best[member]))
            found[row, column] = objective.values(member[row], price[row], net[row, column])
            np.maximum.at(best, member, found.max(axis=1))
        values[member, level] = found.max(axis=1)
        nets[member, level] = net[np.arange(len(block)), found.argmax(axis=1)]
    gaps = np.diff(levels, prepend=levels[0], append=levels[-1])
    kept = np.isfinite(values) if objective.is_finite else _peaks(values, values.max(axis=1))
    member, level = at = np.nonzero(kept)
    radius = np.maximum(gaps[1:], gaps[:-1])[level] / 2
    return _points(member, levels[level], nets[at], values[at], radius)


def _along_ridges(objective: StaticObjective, peaks: Any) -> Any:
    """Step 3, on the ridge through each of `peaks`."""
    price, own = peaks["price"], np.minimum(peaks["net"], peaks["price"])
    offsets = np.maximum(price[:, None] * [0.003, 0, 0.03], objective.step or 0) * [-1, 0, 1]
    beside = np.clip(price[:, None] + offsets, objective.low, objective.high)
    line = np.column_stack([objective.nets(price)[:, 1:], own, objective.rounded_net(beside)])
    line = np.sort(np.where(np.isclose(line, own[:, None], 1e-4), own[:, None], line))
    fresh = np.diff(line, prepend=-np.inf) > 0
    ridge, net = np.nonzero(fresh)[0], line[fresh]
    member, price = peaks["member"][ridge], np.maximum(price[ridge], net)
    radius = 0.005 * price + 0.1 * np.abs(net - own[ridge])
    values = objective.values(member, price, net)
    return _bisected(objective, _points(member, price, net, values, radius, ridge), "net")


def _along_kinks(objective: StaticObjective, peaks: Any) -> Any:
    """Step 3 along p, for those of `peaks` whose n is held at a kink in demand."""
    peaks = peaks[objective.is_corner(peaks["net"], np.nan)]
    ridge = np.arange(len(peaks)).repeat(3)
    member, net = peaks["member"][ridge], peaks["net"][ridge]
    price = objective.snapped(np.outer(peaks["price"], [0.97, 1, 1.03]).ravel(), net, 0.0)
    points = _points(member, price, net, objective.values(member, price, net), 0, ridge)
    return _bisected(objective, points, "price") if len(points) else points


def _bisected(objective: StaticObjective, points: Any, axis: str) -> Any:
    """`points`, which are sorted by ridge and `axis`, with those that bisection adds."""
    for _ in range(_MOST_ROUNDS):
        value, best, width = points["value"], _best(points), np.diff(points[axis])
        joined = (np.diff(points["ridge"]) == 0) & (width > 0)
        rise, noise = joined * np.diff(value), objective.accuracy * np.abs(best)
        change = np.abs(np.diff(rise / np.where(joined, width, 1), prepend=0, append=0))
        potential = np.maximum(value[:-1], value[1:])
        potential += width * np.maximum(change[:-1], change[1:]) / 4
        potential = np.where(joined, potential - best[1:], 0) / (np.abs(best[1:]) + 1e-300)
        is_open = potential > objective.ripple
        # A climb need only be accurate to a tenth of what its interval might gain.
        enough = np.clip(np.append(potential, 0) / 10, objective.accuracy, 1e-4)
        before, after = np.append(0, rise), np.append(-rise, 0)
        is_peak = (np.minimum(before, after) >= -noise) & (np.maximum(before, after) > noise)
        wanted = np.append(is_open, False) | np.append(False, is_open)
        wanted |= is_peak & (value >= best - _MARGIN * np.abs(best))
        if len(unclimbed := np.flatnonzero(wanted & (points["radius"] > 0))):
            points.put(unclimbed, _climbed(objective, points.take(unclimbed), enough[unclimbed]))
            continue
        left = np.flatnonzero(is_open)
        middle, room = _between(objective, points.take([left, left + 1]), 0.5, axis, enough[left])
        if not len(middle):
            break
        order = np.argsort(np.append(np.arange(len(points)), left[room]), kind="stable")
        points = np.append(points, middle).take(order)

    is_top = is_peak & (value >= best - objective.ripple * np.abs(best))
    top = np.flatnonzero(is_top[1:-1] & joined[:-1] & joined[1:])
    three = points.take([top, top + 1, top + 2])
    low, _, high = three[axis]
    share = np.clip((_vertex(three[axis].T, three["value"].T)[0] - low) / (high - low), 0, 1)
    last, _ = _between(objective, three[::2], share, axis, 0 * low + objective.accuracy)
    return np.append(points, last)


def _between(objective: StaticObjective, ends: Any, share: Any, axis: str, accuracy: Floats) -> Any:
    """The ridge's points a `share` of the way between `ends`, and which pairs have one."""
    left, right = ends
    width, shift = (right[name] - left[name] for name in ("net", "price"))
    net = objective.rounded_net(left["net"] + share * width)
    radius = np.maximum(np.abs(shift) / 4, 0.03 * width + 1e-4 * left["price"])
    price = objective.snapped(left["price"] + share * shift, net, radius / 2)
    points = _points(left["member"], price, net, np.nan, radius, left["ridge"])
    room = np.minimum(points[axis] - left[axis], right[axis] - points[axis]) > _TIE * price
    points = points.compress(room)
    if axis == "net":
        return _climbed(objective, points, accuracy[room]), room
    points["value"] = objective.values(points["member"], price[room], net[room])
    points["radius"] = 0
    return points, room


def _climbed(objective: StaticObjective, start: Any, accuracy: Any) -> Any:
    """Step 2: each point, moved to a local maximum over p.

    A round compares four prices: the centre, one `radius` to either side, and the vertex of the
    parabola through those. The radius grows if the best is at the rim, and otherwise shrinks.
    """
    points, live = start.copy(), np.arange(len(start))
    shortest, accuracy = objective.step or 0.0, np.broadcast_to(accuracy, len(start))
    for _ in range(_MOST_ROUNDS):
        if not len(live):
            break
        here, row = points.take(live), np.arange(len(live))
        centre, net, radius = here["price"], here["net"], np.maximum(here["radius"], shortest)
        # On a kink or a bound, the slopes on either side tell at once whether it is a peak.
        cornered = objective.is_corner(centre, net)
        tiny = np.minimum(radius, 1e-6 * centre + 1e-9 * radius)
        stride = np.where(cornered, tiny, radius)[:, None]
        price, value = centre[:, None].repeat(4, axis=1), here["value"][:, None].repeat(4, axis=1)
        price[:, 1:3] = objective.snapped(price[:, :1] + stride * [-1, 1], net[:, None], stride / 4)
        at, column = np.nonzero((price != centre[:, None]) | np.isnan(value) & (np.arange(4) == 0))
        value[at, column] = objective.values(here["member"][at], price[at, column], net[at])
        value = np.where(price == centre[:, None], value[:, :1], value)
        vertex, predicted = _vertex(price[:, [1, 0, 2]], value[:, [1, 0, 2]])
        vertex = np.clip(vertex, centre - 3 * radius, centre + 3 * radius)
        price[:, 3] = np.where(cornered, centre, objective.snapped(vertex, net, radius / 4))
        known = price[:, 3:] == price[:, :3]
        value[:, 3], at = value[row, known.argmax(axis=1)], np.flatnonzero(~known.any(axis=1))
        value[at, 3] = objective.values(here["member"][at], price[at, 3], net[at])

        size = np.abs(value[:, 0]) + 1e-300
        best = (value - 1e-14 * size[:, None] * [0, 1, 1, 1]).argmax(axis=1)
        points["price"][live], points["value"][live] = price[row, best], value[row, best]
        moved, spread = np.abs(price[row, best] - centre), np.ptp(value, axis=1) / size
        fits = np.abs(value[:, 3] - predicted) <= 0.03 * spread * size
        at_rim = moved > 0.74 * radius
        shrunk = np.where(at_rim & ~fits, 1.5 * moved, np.where(fits, 0.1, 0.3) * radius)
        points["radius"][live] = np.where(cornered, radius, shrunk)
        # A parabola leaves an error of the order of the spread squared.
        settled = np.where(fits & (not shortest), 30 * spread**2, 10 * spread) <= accuracy[live]
        ended = np.where(at_rim, fits & settled, settled | (radius <= shortest + _TIE * centre))
        live = live[~np.where(cornered, moved == 0, ended)]
    points["radius"] = 0
    return points


def _vertex(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The top of the parabola through each row's three points, or else the middle x and NaN."""
    with np.errstate(all="ignore"):
        left, right = (np.diff(y) / np.diff(x)).T
        curvature = (right - left) / (x[:, 2] - x[:, 0])
        slope = left + curvature * (x[:, 1] - x[:, 0])
        move = np.where(curvature < 0, -slope / (2 * curvature), np.nan)
    return x[:, 1] + np.where(curvature < 0, move, 0), y[:, 1] + slope * move / 2
