"""The search for the static price and discount, for all members of a batch at once.

Let R(p, n) be the season's revenue at the announced price p, with the net price n after the deepest
coupon. An infinite n stands for no discount. `Revenue` gives R and a bound on it, and knows which
candidates (p, n) are allowed. The search has three steps.

1. Scan: value R on a coarse grid, wherever the bound does not rule it out. On a ladder, or with
   discrete reservation prices, that is all.
2. Climb: from each peak of the scan, maximise R over p by pattern search.
3. Bisect: the *ridge* f(n) = max_p R(p, n) is a maximum over many policies, so it has many small
   peaks. Take neighbouring points n1 < n2, and the larger change d in the slope of f at the two.
   Their interval is halved while max(f(n1), f(n2)) + (n2 - n1) d / 4 exceeds the best revenue. That
   allows twice the rise of a parabola, and is an estimate, not a bound.

Each step values the candidates of all members together, so they are held in flat arrays.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.states import distinct
from upsell_mdp.model.market import kinks, landmarks, useful_range
from upsell_mdp.solvers.first_order.demand import Batch, allowed_rungs, nearest
from upsell_mdp.solvers.first_order.induction import (
    ROUGH_TOLERANCE,
    Induction,
    TabulatedInduction,
    chunks,
    is_long,
)
from upsell_mdp.solvers.first_order.pricing import (
    FixedDecisions,
    best_in_group,
    first_of_each,
    is_near_best,
)

_MARGIN = 0.06  # a scanned peak this far below the best may still win once it is climbed
_TIE = 1e-12  # revenues this close, relatively, differ by rounding
_CHUNK = 400_000  # candidates scanned at once, which bounds the memory used
_MOST_ROUNDS = 100  # a safeguard for the loops, which end on their accuracy


class Revenue:
    """R(p, n) for the members of a batch.

    Args:
        batch: The markets.
        multiples: The formulation's discount multiples.
        step: If given, the price and the discount keep to its multiples.
        advance: Is told of every evaluation.

    Attributes:
        coupons: The positive multiples, rising; none if there is nobody to offer them to.
        levels: The prices to scan, announced or net.
        is_finite: Whether the best candidate is sure to be a pair of `levels`.
        low: The lowest announced price.
        high: The highest that matters.
        accuracy: The relative difference in revenue that is too small to search for.
        ripple: The relative gain below which bisection stops, and one parabola finishes.
        evaluations: How many candidates have been valued.
    """

    def __init__(
        self,
        batch: Batch,
        multiples: Sequence[float] | None,
        step: float | None,
        advance: Callable[[int], None],
    ) -> None:
        self.batch, self.multiples, self.step = batch, multiples, step or 0.0
        self._advance, self.evaluations = advance, 0
        self.coupons = sorted({*(multiples or ())} - {0}) if len(batch.mixture) > 1 else []
        self._deepest = max(self.coupons, default=1)
        self._is_long = is_long(batch, multiples, copies=4)  # a round of a climb has four prices

        curves, limits = batch.layout.faded_reservation_prices, batch.limits
        is_discrete, has_ladder = batch.demand.rungs is not None, limits.ladder is not None
        self.is_finite = has_ladder or (is_discrete and not step and len(self.coupons) < 2)
        self.accuracy = 1e-12 if self.is_finite or step else 3e-9
        self.ripple = 30 * self.accuracy
        if self._is_long:  # Runge-Kutta steps tell no finer differences
            self.accuracy, self.ripple = 2e-7, 2e-5

        prices = allowed_rungs(limits) if has_ladder else landmarks(curves, limits)
        self.low, self.high = prices[0], prices[-1]
        self._kinks = np.unique(np.clip([0, *kinks(curves), np.inf], self.low, self.high))
        self.levels = prices
        if not has_ladder:
            # As valuations fade, the copies of a segment add landmarks of their own.
            many_copies = len(curves) >= 3 * len(batch.demand.curves)
            scan = landmarks(curves, limits, every=20 if many_copies else 10)
            if not is_discrete:  # a peak may lie on either side of a kink
                beside = np.outer([curve.support for curve in curves], [0.98, 1.02])
                scan = np.union1d(scan, np.clip(beside, self.low, self.high))
            low, high = useful_range(curves, prices, batch.marginal_values)
            first = np.searchsorted(scan[1:], low, side="right")
            self.levels = scan[first : np.searchsorted(scan, high) + 1]
        if step:
            self._keep_to_multiples(step)

    def _keep_to_multiples(self, step: float) -> None:
        steps = self.levels / step
        levels = step * np.union1d(np.floor(steps + 1e-9), np.ceil(steps - 1e-9))
        self.levels = levels[self.batch.limits.admit(levels, levels)]
        if not self.levels.size:
            raise InfeasibleError(
                f"The price limits leave no multiple of the static price step {step:g}."
            )
        self.low = self.levels[0] if self.is_finite else step * math.ceil(self.low / step - 1e-9)
        self.high = max(self.levels[-1], step * math.floor(self.high / step + 1e-9))

    def rounded(self, amount: Floats, unit: float = 1.0) -> Floats:
        """With a step: the nearest multiple of `unit` steps."""
        lattice = self.step * unit
        return lattice * np.rint(amount / lattice) if lattice else amount

    def rounded_net(self, net: Floats) -> Floats:
        """With a step: `net`, rounded to a lattice that is fine enough for every coupon."""
        return self.rounded(net, min(self._deepest, 1))

    def discount(self, price: Floats, net: Any) -> Floats:
        """The static discount of each candidate; 0 where the limits admit none of its coupons."""
        discount = self.rounded(np.maximum(price - net, 0) / self._deepest)
        admitted = [self.batch.limits.admit(price, price - m * discount) for m in self.coupons]
        return discount * np.any(admitted, axis=0)

    def nets(self, price: Floats) -> Floats:
        """(prices, candidates): no discount, then each coupon down to each level, or NaN."""
        price = price[:, None]
        gaps = [(price - self.levels[::-1]) * (self._deepest / each) for each in self.coupons]
        net = price - np.hstack([0 * price, *gaps])
        net[self.discount(price, net) == 0] = np.nan
        net[:, 0] = np.inf
        return net

    def snapped(self, price: Floats, net: Floats, radius: Any) -> Floats:
        """The nearest price that may be announced with `net`, or a kink within `radius`."""
        lowest = np.where(net < np.inf, np.maximum(net, self.low), self.low)
        if self.step:
            return np.clip(self.rounded(price), self.rounded(lowest), self.high)
        kink = nearest(self._kinks, price)
        return np.clip(np.where(np.abs(kink - price) < radius, kink, price), lowest, self.high)

    def is_corner(self, price: Floats, net: Any) -> Bools:
        """Whether revenue may have a kink or an end at each announced price."""
        return ((nearest(self._kinks, price) == price) | (price == net)) & (not self.step)

    def values(self, member: Ints, price: Floats, net: Any) -> Floats:
        """The revenue of each candidate."""
        fixed = FixedDecisions(self.multiples, price, self.discount(price, net))
        values = np.empty(member.size)
        for part in chunks(self.batch, member.size, fixed, alone=self._is_long):
            batch, own = self.batch.take(member[part]), fixed.take(part)
            if self._is_long:
                induction: Induction = TabulatedInduction(batch, own, tolerance=ROUGH_TOLERANCE)
            else:
                induction = Induction(batch, own)
            values[part] = induction.estimated_revenue()
            self._advance(batch.size)
        self.evaluations += member.size
        return values

    def bounds(self, member: Ints, price: Floats, net: Floats | None = None) -> Floats:
        """A bound on each candidate's revenue; without `net`, on any at that price.

        Relax the limit on stock by a shadow price s. If s is at least the salvage value, then

            R <= s * stock + sum over periods t of w_t max(G_t(unit cost + s / w_t), 0),

        where w_t is the present value of money in period t. Eight values of s are tried.
        """
        market, costs = self.batch.layout, self.batch.offer_costs.copy()
        fixed = FixedDecisions(None, price, price)
        if net is not None:
            fixed = FixedDecisions(self.multiples, price, self.discount(price, net))
            costs[1:] += 1e-300  # so that it may be withheld, as when regular stock runs out
        relaxed = replace(self.batch, offer_costs=costs)
        # Times with one valuation factor make a block, which counts at its highest present value.
        factors, length = market.valuation_factors, market.season.length
        starts, block = distinct(factors)

        bounds = np.empty(member.size)
        for part in chunks(relaxed, member.size, fixed):
            batch, own = relaxed.take(member[part]), fixed.take(part)
            floor = np.maximum(batch.salvage, 0) * batch.discount_factor**length
            shadow = np.linspace(floor, np.maximum(own.price - batch.unit_cost, floor), 8)
            total = shadow * market.stock
            for number, start in enumerate(starts):
                weight = np.maximum(batch.discount_factor**start, 1e-30)
                rates = batch.rates[block == number, :, None].sum(axis=0)
                marginal = (batch.unit_cost + shadow / weight)[None]
                gain = own.pricing(batch, factors[start]).gain(rates, marginal)
                total += weight * np.maximum(gain, 0) * market.interval_length
            bounds[part] = total.min(axis=0)
        return bounds


@dataclass
class _Points:
    """Candidates, with an entry of each array for each."""

    member: Ints
    price: Floats
    net: Floats
    value: Floats
    """NaN if it is not known yet."""
    radius: Floats
    """How far the best announced price for `net` may be from `price`; 0 once it is found."""
    ridge: Ints
    """Points with the same number lie on one line, along which they are bisected."""

    @classmethod
    def of(cls, *fields: Any) -> "_Points":
        """From arrays, or numbers that are the same for all."""
        return cls(*map(np.array, np.broadcast_arrays(*fields)))

    def __getitem__(self, at: Any) -> "_Points":
        return _Points(*(field[at] for field in vars(self).values()))

    def __add__(self, other: "_Points") -> "_Points":
        return _Points(*map(np.append, vars(self).values(), vars(other).values()))

    def near_best(self, margin: float) -> Bools:
        """Whether each is within a relative `margin` of its member's best."""
        return is_near_best(self.member, self.value, margin)

    def winners(self) -> "_Points":
        """Each member's best: of equal ones, the lowest price and then the least discount."""
        return self[first_of_each(self.member, ~self.near_best(_TIE), self.price, -self.net)]


def _valued(
    revenue: Revenue, member: Ints, price: Any, net: Any, radius: Any = 0.0, ridge: Any = 0
) -> _Points:
    points = _Points.of(member, price, net, np.nan, radius, ridge)
    points.value = revenue.values(member, points.price, net)
    return points


def best_static_prices(revenue: Revenue) -> FixedDecisions:
    """Each member's best price and discount. Ties go to no discount, then the lowest price."""
    found = _scan(revenue)
    if not revenue.is_finite and revenue.coupons:
        _climb(revenue, found, slice(None), revenue.accuracy)
        found = _along_ridges(revenue, found)
        found += _along_kinks(revenue, found.winners())
    elif not revenue.is_finite:  # the climb has the last word, so it is made finer
        _climb(revenue, found, slice(None), revenue.accuracy / 30)
    top = found.winners()
    if revenue.coupons:
        found += _valued(revenue, top.member, top.price, np.inf)
    found += _lowest_ties(revenue, top)
    suffices = found.near_best(revenue.accuracy) & (revenue.discount(found.price, found.net) == 0)
    top = found[suffices | ~np.isin(found.member, found.member[suffices])].winners()
    return FixedDecisions(revenue.multiples, top.price, revenue.discount(top.price, top.net))


def _lowest_ties(revenue: Revenue, top: _Points) -> _Points:
    """The lowest price of each range over which revenue may be constant, and as high as `top`.

    Without any shoppers, all prices tie. Without direct shoppers but with free discounts, revenue
    rises with the price until no buyer would be asked for more. That price is found by bisection.
    """
    bounds = revenue.bounds(top.member, np.full_like(top.price, revenue.low))
    may_tie = bounds >= top.value - _MARGIN * np.abs(top.value)
    ties = _valued(revenue, top.member[may_tie], revenue.low, np.inf)
    if revenue.multiples is not None or revenue.is_finite:
        return ties
    idle = np.flatnonzero(~revenue.batch.rates[:, 0].any(axis=0))
    highest = revenue.levels[-1]
    plateau = _valued(revenue, idle, highest, np.inf)
    low, high, enough = revenue.low, plateau.price, plateau.value - 5e-13 * np.abs(plateau.value)
    while (high - low > 1e-7 * high + 1e-12 * highest + revenue.step).any():
        middle = revenue.rounded((low + high) / 2)
        is_level = revenue.values(idle, middle, np.inf) >= enough
        low, high = np.where(is_level, low, middle), np.where(is_level, middle, high)
    return ties + _valued(revenue, idle, high, np.inf)


def _scan(revenue: Revenue) -> _Points:
    """Step 1: the peaks over the announced prices, each with its best net price."""
    levels, members = revenue.levels, np.arange(revenue.batch.size)
    bounds = revenue.bounds(members.repeat(levels.size), np.tile(levels, members.size))
    bounds = bounds.reshape(members.size, levels.size)
    best = revenue.values(members, levels[bounds.argmax(axis=1)], np.inf)

    def may_win(bounds: Floats, best: Floats) -> Bools:
        """Between two levels, revenue can beat `best` only under a peak of the bound."""
        beats = bounds >= (best - 1e-6 * np.abs(best))[:, None]
        return beats if revenue.is_finite else beats | _peaks(bounds, best)

    values, nets = np.full((2, *bounds.shape), -np.inf)
    rows = np.argwhere(may_win(bounds, np.minimum(best, bounds.max(axis=1))))
    for block in np.array_split(rows, math.ceil(len(rows) * levels.size / _CHUNK)):
        member, level = block.T
        price = levels[level]
        net = revenue.nets(price)
        limit, found = np.full((2, *net.shape), -np.inf)
        row, _ = at = np.nonzero(~np.isnan(net))
        limit[at] = revenue.bounds(member[row], price[row], net[at])
        promising = np.arange(net.shape[1]) == limit.argmax(axis=1)[:, None]
        for chosen in (promising, ~promising):  # the first rule out more of the others
            row, _ = at = np.nonzero(chosen & may_win(limit, best[member]))
            found[at] = revenue.values(member[row], price[row], net[at])
            np.maximum.at(best, member[row], found[at])
        values[member, level] = found.max(axis=1)
        nets[member, level] = net[np.arange(member.size), found.argmax(axis=1)]
    kept = np.isfinite(values) if revenue.is_finite else _peaks(values, values.max(axis=1))
    member, level = np.nonzero(kept)
    radius = _larger_beside(np.diff(levels)) / 2
    return _Points.of(member, levels[level], nets[kept], values[kept], radius[level], 0)


def _peaks(values: Floats, best: Floats) -> Bools:
    """Each row's local maxima within the margin of `best`; of a plateau, its start."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    best = best[:, None]
    size = np.abs(best)
    is_peak = (values > padded[:, :-2] + _TIE * size) & (values >= padded[:, 2:] - _TIE * size)
    return is_peak & (values >= best - _MARGIN * size)


def _larger_beside(of_intervals: Any) -> Any:
    """For each point, the larger of the numbers of the intervals before and after it."""
    return np.maximum(np.append(0, of_intervals), np.append(of_intervals, 0))


def _climb(revenue: Revenue, points: _Points, which: Any, accuracy: Any) -> None:
    """Step 2: move some points to a local maximum over p, each to its relative `accuracy`.

    It takes rounds of `_step_uphill` with those that have not arrived.
    """
    live = np.arange(points.member.size)[which]
    accuracy = np.broadcast_to(accuracy, points.member.shape)
    for _ in range(_MOST_ROUNDS):
        if not live.size:
            break
        to, arrived = _step_uphill(revenue, points[live], accuracy[live])
        points.price[live], points.value[live], points.radius[live] = to.price, to.value, to.radius
        live = live[~arrived]
    points.radius[which] = 0


def _step_uphill(revenue: Revenue, here: _Points, accuracy: Floats) -> tuple[_Points, Bools]:
    """The points at the best of four prices, with their next radius; and which have arrived.

    The prices are one `radius` below the centre, the centre, one above, and the vertex of the
    parabola through those. The radius grows if the best is at the rim, and otherwise shrinks, the
    faster if the parabola *fits*: if it predicted the value at its vertex.
    """
    centre, net, radius = here.price, here.net, np.maximum(here.radius, revenue.step)
    # On a kink or a bound, the slopes on either side tell at once whether it is a peak.
    cornered = revenue.is_corner(centre, net)
    stride = np.where(cornered, np.minimum(radius, 1e-6 * centre + 1e-9 * radius), radius)
    below, above = revenue.snapped(centre + [[-1], [1]] * stride, net, stride / 4)
    price = np.array([below, centre, above])
    value = _values_at(revenue, here, price, centre[None], here.value[None])

    vertex, predicted = _vertex(price, value)
    vertex = np.clip(vertex, centre - 3 * radius, centre + 3 * radius)
    vertex = np.where(cornered, centre, revenue.snapped(vertex, net, radius / 4))
    at_vertex = _values_at(revenue, here, vertex[None], price, value)
    price, value = np.vstack([price, vertex]), np.vstack([value, at_vertex])

    size = np.abs(value[1]) + 1e-300
    favour = np.outer([0, 1e-14, 0, 0], size)  # rounding is no reason to leave the centre
    best = (value + favour).argmax(axis=0), np.arange(centre.size)
    moved, spread = np.abs(price[best] - centre), np.ptp(value, axis=0) / size
    fits = np.abs(value[3] - predicted) <= 0.03 * spread * size
    at_rim = moved > 0.74 * radius
    resized = np.select([cornered, fits, at_rim], [radius, radius / 10, 1.5 * moved], 0.3 * radius)

    # A parabola leaves an error of the order of the spread squared, but not on a lattice.
    error = np.where(fits & (not revenue.step), 30 * spread**2, 10 * spread)
    settled, at_finest = error <= accuracy, radius <= revenue.step + _TIE * centre
    arrived = np.select([cornered, at_rim], [moved == 0, fits & settled], settled | at_finest)
    return replace(here, price=price[best], value=value[best], radius=resized), arrived


def _values_at(
    revenue: Revenue, points: _Points, price: Floats, known_price: Floats, known_value: Floats
) -> Floats:
    """R at rows of other prices for `points`. What rows of known values hold is not valued anew."""
    value = np.full(price.shape, np.nan)
    for its_price, its_value in zip(known_price, known_value, strict=True):
        value = np.where(price == its_price, its_value, value)
    _, point = at = np.nonzero(np.isnan(value))
    value[at] = revenue.values(points.member[point], price[at], points.net[point])
    return value


def _vertex(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The top of the parabola through each column's three points, or else the middle x and NaN."""
    (_, middle, _), (_, height, _) = x, y
    with np.errstate(all="ignore"):
        before, after = widths = np.diff(x, axis=0)
        left, right = np.diff(y, axis=0) / widths
        curvature = (right - left) / (before + after)
        slope = left + curvature * before
        move = np.where(curvature < 0, -slope / (2 * curvature), np.nan)
    return np.where(curvature < 0, middle + move, middle), height + slope * move / 2


def _along_ridges(revenue: Revenue, peaks: _Points) -> _Points:
    """Step 3, on the ridge through each of `peaks`.

    It starts from the scan's net prices, and from three near p, where the discount vanishes.
    """
    price, own = peaks.price[:, None], np.minimum(peaks.net, peaks.price)[:, None]
    offsets = np.maximum(price * [0.003, 0, 0.03], revenue.step) * [-1, 0, 1]
    beside = revenue.rounded_net(np.clip(price + offsets, revenue.low, revenue.high))
    line = np.hstack([revenue.nets(peaks.price)[:, 1:], own, beside])
    line = np.sort(np.where(np.isclose(line, own, 1e-4), own, line))
    ridge, _ = at = np.nonzero(np.diff(line, prepend=-np.inf) > 0)
    net = line[at]
    price = np.maximum(peaks.price[ridge], net)
    radius = 0.005 * price + 0.1 * np.abs(line - own)[at]
    points = _valued(revenue, peaks.member[ridge], price, net, radius, ridge)
    return _bisected(revenue, points, "net")


def _along_kinks(revenue: Revenue, peaks: _Points) -> _Points:
    """Step 3 along p, for those of `peaks` whose n is held at a kink in demand."""
    ridge = np.flatnonzero(revenue.is_corner(peaks.net, np.nan))
    price = np.outer(peaks.price[ridge], [0.97, 1, 1.03]).ravel()
    ridge = ridge.repeat(3)
    net = peaks.net[ridge]
    points = _valued(revenue, peaks.member[ridge], revenue.snapped(price, net, 0), net, 0.0, ridge)
    return _bisected(revenue, points, "price") if ridge.size else points


class _Ridges:
    """The shape of f along some points, which are sorted by ridge and by their `place` on it.

    Attributes:
        joined: For each two neighbours, whether they end an interval of one ridge.
        potential: For each of those, the share by which f may rise above the member's best in it.
        shortfall: For each point, the share by which it is below its member's best.
        is_peak: Whether it is above a neighbour and below none, to within `accuracy`.
    """

    def __init__(self, points: _Points, place: Floats, accuracy: float) -> None:
        value, width = points.value, np.diff(place)
        best = best_in_group(points.member, value)
        size = np.abs(best) + 1e-300
        self.shortfall = (best - value) / size
        self.joined = (np.diff(points.ridge) == 0) & (width > 0)

        rise = self.joined * np.diff(value)
        slope = rise / np.where(self.joined, width, 1)
        turn = np.abs(np.diff(slope, prepend=0, append=0))
        reach = np.maximum(value[:-1], value[1:]) + width * np.maximum(turn[:-1], turn[1:]) / 4
        self.potential = self.joined * (reach - best[1:]) / size[1:]

        over_left, over_right = np.append(0, rise) / size, np.append(-rise, 0) / size
        self.is_peak = np.minimum(over_left, over_right) >= -accuracy
        self.is_peak &= np.maximum(over_left, over_right) > accuracy


def _bisected(revenue: Revenue, points: _Points, axis: str) -> _Points:
    """`points`, which are sorted by ridge and `axis`, with those that bisection adds.

    A point is climbed only once it matters: if it ends an open interval, or is a high peak.
    """
    for _ in range(_MOST_ROUNDS):
        ridges = _Ridges(points, getattr(points, axis), revenue.accuracy)
        is_open = ridges.potential > revenue.ripple
        # A climb need only be accurate to a tenth of what its interval might gain.
        enough = np.clip(np.append(ridges.potential, 0) / 10, revenue.accuracy, 1e-4)
        is_high_peak = ridges.is_peak & (ridges.shortfall <= _MARGIN)
        unclimbed = (is_high_peak | (_larger_beside(is_open) > 0)) & (points.radius > 0)
        if unclimbed.any():
            _climb(revenue, points, unclimbed, enough)
            continue
        left = np.flatnonzero(is_open)
        middle, room = _between(revenue, points[left], points[left + 1], 0.5, axis, enough[left])
        if not room.any():
            break
        order = np.argsort(np.append(np.arange(points.value.size), left[room]), kind="stable")
        points = (points + middle)[order]

    # One parabola finishes each peak that is within a ripple of the best.
    is_top = ridges.is_peak & (ridges.shortfall <= revenue.ripple)
    left = np.flatnonzero(is_top[1:-1] & ridges.joined[:-1] & ridges.joined[1:])
    _, _, right = three = np.add.outer([0, 1, 2], left)
    low, _, high = places = getattr(points, axis)[three]
    vertex, _ = _vertex(places, points.value[three])
    share = np.clip((vertex - low) / (high - low), 0, 1)
    last, _ = _between(revenue, points[left], points[right], share, axis, revenue.accuracy)
    return points + last


def _between(
    revenue: Revenue, left: _Points, right: _Points, share: Any, axis: str, accuracy: Any
) -> tuple[_Points, Bools]:
    """The ridge's points a `share` of the way from `left` to `right`, and which pairs have one."""
    width, shift = right.net - left.net, right.price - left.price
    net = revenue.rounded_net(left.net + share * width)
    radius = np.maximum(np.abs(shift) / 4, 0.03 * width + 1e-4 * left.price)
    price = revenue.snapped(left.price + share * shift, net, radius / 2)
    points = _Points.of(left.member, price, net, np.nan, radius, left.ridge)
    low, middle, high = (getattr(each, axis) for each in (left, points, right))
    room = np.minimum(middle - low, high - middle) > _TIE * price
    if axis == "net":
        _climb(revenue, points, room, accuracy)
        return points[room], room
    points = points[room]
    return _valued(revenue, points.member, points.price, points.net, 0.0, points.ridge), room
