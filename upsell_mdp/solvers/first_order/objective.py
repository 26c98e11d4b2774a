"""The static search's objective: revenue by static price and discount, with a bound on it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.constraint import NO_LIMITS
from upsell_mdp.model.market import kinks, landmarks, useful_range
from upsell_mdp.solvers.first_order.batch import Batch, distinct_rows
from upsell_mdp.solvers.first_order.demand import allowed_rungs, nearest
from upsell_mdp.solvers.first_order.induction import FixedDecisions
from upsell_mdp.solvers.first_order.runge_kutta import RungeKuttaInduction
from upsell_mdp.solvers.first_order.tabulated import inductions, is_quicker_alone


class StaticObjective:
    """The revenue of a batch's candidates. Methods take flat arrays of members and prices.

    A candidate is an announced price and the net price after the deepest coupon. An infinite net
    price stands for no discount.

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
    """

    def __init__(
        self,
        batch: Batch,
        multiples: Sequence[float] | None,
        step: float | None,
        advance: Callable[[int], None],
    ) -> None:
        self.batch, self.multiples, self.step, self._advance = batch, multiples, step, advance
        self.coupons = sorted({m for m in multiples or () if m and len(batch.mixture) > 1})
        self._alone = is_quicker_alone(batch, FixedDecisions(multiples), 4 * len(batch))
        self._quick = batch.with_peak_interpolant() if multiples is None else batch
        self.evaluations = 0

        curves, limits = batch.layout.faded_reservation_prices, batch.limits
        marks = landmarks(curves, limits)
        self.low, self.high = marks[0], marks[-1]
        self._kinks = np.unique(np.clip([0, *kinks(curves), np.inf], self.low, self.high))
        self.is_finite = limits.ladder is not None or (
            batch.demand.rungs is not None and not step and len(self.coupons) < 2
        )
        self.accuracy = 2e-7 if self._alone else 1e-12 if self.is_finite or step else 3e-9
        self.ripple = self.accuracy * (100 if self._alone else 30)
        if limits.ladder is not None:
            self.levels = allowed_rungs(limits)
            self.low, self.high = self.levels[[0, -1]]
        else:
            copies = len(curves) / len(batch.demand.curves)  # of each segment, as valuations fade
            scan = landmarks(curves, limits, every=10 if copies < 3 else 20)
            if batch.demand.rungs is None:  # a peak may lie on either side of a kink
                edges = np.outer([*{end for each in curves for end in each.support}], [0.98, 1.02])
                scan = np.union1d(scan, np.clip(edges, self.low, self.high))
            low, high = useful_range(curves, marks, batch.marginal_values)
            first = max(int(np.searchsorted(scan, low, side="right")) - 1, 0)
            self.levels = scan[first : np.searchsorted(scan, high) + 1]
        if step:
            self._keep_to_multiples(step)

    def _keep_to_multiples(self, step: float) -> None:
        steps = self.levels / step
        levels = step * np.union1d(np.floor(steps + 1e-9), np.ceil(steps - 1e-9))
        self.levels = levels[self.batch.limits.admit(levels, levels)]
        if not len(self.levels):
            raise InfeasibleError(
                f"The price limits leave no multiple of the static price step {step:g}."
            )
        self.low = self.levels[0] if self.is_finite else step * math.ceil(self.low / step - 1e-9)
        self.high = max(self.levels[-1], step * math.floor(self.high / step + 1e-9))

    def _rounded(self, amount: Floats, unit: float = 1.0) -> Floats:
        return self.step * unit * np.rint(amount / (self.step * unit)) if self.step else amount

    def rounded_net(self, net: Floats) -> Floats:
        """With a step: `net`, rounded to a lattice that is fine enough for every coupon."""
        return self._rounded(net, min(self.coupons[-1], 1))

    def discount(self, price: Floats, net: Any) -> Floats:
        """The static discount of each candidate; 0 where the limits admit none of its coupons."""
        discount = self._rounded(np.maximum(price - net, 0) / max(self.coupons, default=1))
        if self.batch.limits == NO_LIMITS and not self.step and len(self.coupons) == 1:
            return discount
        admitted = [self.batch.limits.admit(price, price - m * discount) for m in self.coupons]
        return discount * np.any(admitted, axis=0)

    def nets(self, price: Floats) -> Floats:
        """(prices, candidates): no discount, then each coupon down to each level, or NaN."""
        price = price[:, None]
        gaps = [(price - self.levels[::-1]) * (self.coupons[-1] / each) for each in self.coupons]
        net = price - np.hstack([0 * price, *gaps])
        net[self.discount(price, net) == 0] = np.nan
        net[:, 0] = np.inf
        return net

    def snapped(self, price: Floats, net: Floats, radius: Any) -> Floats:
        """The nearest price that may be announced with `net`, or a kink within `radius`."""
        lowest = np.where(net < np.inf, np.maximum(net, self.low), self.low)
        if self.step:
            return np.clip(self._rounded(price), self._rounded(lowest), self.high)
        kink = nearest(self._kinks, price)
        return np.clip(np.where(np.abs(kink - price) < radius, kink, price), lowest, self.high)

    def is_corner(self, price: Floats, net: Any) -> Bools:
        """Whether revenue may have a kink or an end at each announced price."""
        return ((nearest(self._kinks, price) == price) | (price == net)) & (not self.step)

    def lowest_ties(self) -> Iterator[tuple[Ints, Floats]]:
        """Members, each with the lowest price of a range over which revenue may be constant.

        Without any shoppers, all prices tie. Without direct shoppers but with free discounts,
        revenue rises with the price until no buyer would be asked for more.
        """
        yield np.arange(len(self.batch)), np.full(len(self.batch), self.low)
        idle = np.flatnonzero(~self.batch.rates[:, 0].any(axis=0))
        if self.multiples is None and not self.is_finite and len(idle):
            low, high = np.full((len(idle), 2), [self.low, self.levels[-1]]).T
            top = self.values(idle, high, np.inf)
            while (high - low > 1e-7 * high + 1e-12 * self.levels[-1] + (self.step or 0)).any():
                middle = self._rounded((low + high) / 2)
                ties = self.values(idle, middle, np.inf) >= top - 5e-13 * np.abs(top)
                low, high = np.where(ties, low, middle), np.where(ties, middle, high)
            yield idle, high

    def values(self, member: Ints, price: Floats, net: Any) -> Floats:
        """The revenue of each candidate."""
        fixed = FixedDecisions(self.multiples, price, self.discount(price, net))
        values = np.empty(len(member))
        self.evaluations += len(member)
        if self._alone:
            for at in np.arange(len(member))[:, None]:
                season = RungeKuttaInduction(self.batch.take(member[at]), fixed.take(at))
                values[at] = season.revenue()
                self._advance(1)
            return values
        for part, induction in inductions(self._quick, member, fixed):
            values[part] = induction.revenue()
            self._advance(len(induction.batch))
        return values

    def bounds(self, member: Ints, price: Floats, net: Floats | None = None) -> Floats:
        """A bound on each candidate's revenue; without `net`, on any at that price.

        For any shadow price s of at least the salvage value, revenue is at most

            s * stock + sum over periods t of w_t G_t(unit cost + s / w_t)+,

        where w_t is the present value of money in period t.
        """
        market, bounds = self.batch.layout, np.empty(len(member))
        length, timed = market.season.length, (self.batch.discount_factor < 1).any()
        time = np.arange(length if timed else len(market.rates))
        interval = time % len(market.rates)
        # Discounting cuts the season into 16 blocks, each at its highest present value.
        blocks = np.column_stack([market.valuation_factors[interval], timed * time * 16 // length])
        kinds, kind = distinct_rows(blocks)
        costs = self.batch.offer_costs.copy()
        costs[1:] = np.maximum(costs[1:], 0 if net is None else 1e-300)  # may withhold
        fixed = (
            FixedDecisions(None, price)
            if net is None
            else FixedDecisions(self.multiples, price, self.discount(price, net))
        )
        for part, induction in inductions(replace(self.batch, offer_costs=costs), member, fixed):
            batch = induction.batch
            floor = np.maximum(batch.salvage, 0) * batch.discount_factor**length
            shares = np.linspace(0, 1, 8)[:, None]  # s runs from the salvage value to the margin
            shadow = floor + shares * np.maximum(price[part] - batch.unit_cost - floor, 0)
            total = shadow * market.stock
            for times in (time[kind == each] for each in range(len(kinds))):
                weight = np.maximum(batch.discount_factor ** times[0], 1e-30)
                offers = batch.rates[interval[times]].sum(axis=0) * market.periods / len(time)
                marginal = (batch.unit_cost + shadow / weight)[None]
                gain = induction.pricing(interval[times[0]]).gain(offers[:, None], marginal)
                total += weight * np.maximum(gain, 0)
            bounds[part] = total.min(axis=0)
        return bounds
