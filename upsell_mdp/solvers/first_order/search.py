"""The first-order solver's search for the static price and discount, for a whole batch.

Revenue has several peaks and flat edges, so the search scans before it climbs:

1. Scan the prices that a Lagrangian bound cannot rule out, and climb the best few peaks.
2. With a static discount, scan every pair of announced and upsell price too, and climb.
3. At each good price so found, scan the discount finely, and try a very small one. Climb again.
4. Around each good discount, try others, each at its own best price. Where a coupon can be
   withheld, revenue ripples: every set of states in which it is offered has a peak of its own.
"""

from collections.abc import Callable, Sequence

import numpy as np

from upsell_mdp.model.distributions import Bools, Floats
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.landscape import Landscape
from upsell_mdp.solvers.first_order.lattice import Lattice
from upsell_mdp.solvers.first_order.points import Points
from upsell_mdp.solvers.first_order.polish import polish

_MOST_PEAKS = 3
_SCAN_MARGIN = 0.03  # a scanned peak this far below the best may still win once it is climbed
_RIVAL_MARGIN = 0.005  # the same for a climbed peak, once its discount is searched
_LINE_MARGIN = 3e-4  # the same for a peak of the fine scan
_SLIGHT = 2e-4  # a discount, as a share of the price, that shows whether any discount pays
_HOPS = (0.45, 0.7, 1.35, 1.8)  # multiples of a good discount
_RIPPLE_HOPS = (0.84, 0.91, 0.955, 0.98, 1.02, 1.045, 1.09, 1.18, 1.57)
_MOST_HOPS = 4
_HOP_GAIN = 1e-8  # what a hop must gain to be followed by another
_TIE = 1e-12


class StaticSearch:
    """`step`, if given, keeps the price and the discount to its multiples."""

    def __init__(
        self,
        batch: Batch,
        multiples: Sequence[float] | None,
        step: float | None = None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> None:
        self._landscape, self._step = Landscape(batch, multiples, advance), step
        self._scan, self._evaluate = self._landscape.scan, self._landscape.evaluate
        gaps = np.diff(self._scan, prepend=self._scan[0], append=self._scan[-1])
        self._spacing = np.maximum(gaps[:-1], gaps[1:])

    @property
    def evaluations(self) -> int:
        """The inductions run so far."""
        return self._landscape.evaluations

    def run(self) -> tuple[Floats, Floats, Floats]:
        """The best price, discount and revenue of each member."""
        promising, deepest = self._promising(), self._landscape.deepest
        found = self._climb(self._price_scan(promising, np.zeros((len(self._scan), 1))), axes=1)
        if deepest:
            found = self._with_hops(self._with_discounts(found, promising))
        found = self._with_lowest_ties(found)
        if self._step:
            found = Lattice(self._landscape, self._step).best_points(found.within(_SCAN_MARGIN))
        best = found.within(_TIE)
        best = best[np.lexsort((best.at[:, 0], best.at[:, 1] > 0, best.member))]
        best = best[np.unique(best.member, return_index=True)[1]]
        return best.at[:, 0], best.at[:, 1] / (deepest or 1), best.value

    def _with_discounts(self, plain: Points, promising: Bools) -> Points:
        """The `plain` peaks, which have no discount, and those that have one."""
        found, price = plain, self._scan[:, None]
        for stretch in self._landscape.stretches:
            amounts = (price - self._scan) * stretch
            allowed = (amounts > 0) & (amounts <= price - self._landscape.batch.demand.low)
            found += self._climb(self._price_scan(promising, np.where(allowed, amounts, np.nan)))
        starts = self._discount_scan(found.within(_RIVAL_MARGIN))
        starts += self._slight_discounts(plain.within(_LINE_MARGIN, of=found))
        return found + self._climb(starts, reach=0.15)

    def _with_hops(self, found: Points) -> Points:
        """The peaks `found`, and those beside them, for as long as that leads higher."""
        latest = found.within(_LINE_MARGIN)
        for _ in range(_MOST_HOPS):
            hopped = self._climb(self._hops(latest), reach=0.05)
            latest = hopped.within(-_HOP_GAIN, of=found)
            found += hopped
            if not latest:
                break
        return found

    def _with_lowest_ties(self, found: Points) -> Points:
        """Add the lowest price of a plateau, on which a climb may end anywhere.

        Without any shoppers, all prices tie. Without direct shoppers but with free discounts,
        revenue rises with the price until no buyer would be asked for more.
        """
        landscape, batch = self._landscape, self._landscape.batch
        members = np.arange(len(batch))
        found += Points.of(members, *self._evaluate(members, np.zeros((len(members), 1, 2))))
        capped = members[~batch.rates[:, 0].any(axis=0) & (landscape.multiples is None)]
        if not len(capped):
            return found
        low, high = (np.tile([p, 0], (len(capped), 1)) for p in (batch.demand.low, self._scan[-1]))
        top = landscape.values(capped, high, exact=True)
        enough = top - _TIE * np.abs(top)
        high[landscape.values(capped, low, exact=True) >= enough] = low[0]
        while (high - low > 1e-7 * high + _TIE * self._scan[-1]).any():
            middle = (low + high) / 2
            ties = landscape.values(capped, middle, exact=True) >= enough
            low[~ties], high[ties] = middle[~ties], middle[ties]
        return found[~np.isin(found.member, capped)] + Points(capped, high, top)

    def _promising(self) -> Bools:
        """(members, scanned prices): where the price could beat a first guess.

        For any m >= salvage, revenue is at most m stock + the sum over all offers of the best
        expected (price - m) that the announced price allows.
        """
        batch, prices = self._landscape.batch, self._scan
        stock, members = batch.layout.stock, np.arange(len(batch))
        offers = batch.rates.mean(axis=0)[..., None] * batch.layout.periods
        sales = offers * batch.demand.acceptance(prices, batch.mixture[..., None])
        floor = np.maximum(batch.salvage, 0)[:, None]
        guess = ((prices - floor) * np.minimum(sales.sum(axis=0), stock)).argmax(axis=1)
        at = np.column_stack([prices[guess], np.zeros(len(guess))])
        to_beat = self._landscape.values(members, at)[:, None]

        bound = stock * np.maximum(prices, floor)
        for part in (0, 0.25, 0.5, 0.75):
            reserve = floor + part * np.maximum(to_beat / max(stock, 1) - floor, 0)
            gains = np.maximum(sales * (prices - reserve), 0)
            gains[1:] = np.maximum.accumulate(gains[1:], axis=-1)
            bound = np.minimum(bound, reserve * stock + gains.sum(axis=0))
        promising = bound >= to_beat - _SCAN_MARGIN * np.abs(to_beat)
        promising[members, guess] = True
        return promising

    def _price_scan(self, promising: Bools, amounts: Floats) -> Points:
        """The peaks over the promising prices, each with the best of its row of `amounts`."""
        member, price, column = np.nonzero(promising[..., None] & ~np.isnan(amounts))
        values = np.full((*promising.shape, amounts.shape[1]), -np.inf)
        at = np.column_stack([self._scan[price], amounts[price, column]])
        values[member, price, column] = self._landscape.values(member, at)
        member, price = np.nonzero(_peaks(values.max(axis=-1), _SCAN_MARGIN))
        # Of equal amounts take the last, the smallest: an unused coupon is nearest to use there.
        column = amounts.shape[1] - 1 - values[member, price, ::-1].argmax(axis=-1)
        at = np.column_stack([self._scan[price], amounts[price, column]])
        return Points(member, at, values[member, price, column])

    def _discount_scan(self, around: Points) -> Points:
        """The peaks in the discount at each price, apart from the one it already stands on."""
        at, values = self._evaluate(around.member, self._landscape.discount_line(around))
        row, column = np.nonzero(_peaks(values, _LINE_MARGIN))
        peaks = Points(around.member[row], at[row, column], values[row, column])
        beside = at[row[:, None], np.clip(column[:, None] + [-1, 1], 0, at.shape[1] - 1), 1]
        known = (beside[:, 0] < around.at[row, 1]) & (around.at[row, 1] < beside[:, 1])
        known &= peaks.value <= around.value[row]
        return peaks[(column > 0) & ~known]

    def _slight_discounts(self, plain: Points) -> Points:
        """Where it pays to lower the upsell price a little, or to raise the announced one."""
        trials = plain.at[:, None] + _SLIGHT * plain.at[:, :1, None] * np.array([[0, 1], [1, 1]])
        tried = Points.of(plain.member, *self._evaluate(plain.member, trials), keep=1)
        return tried[tried.value > plain.value + _TIE * np.abs(plain.value)]

    def _hops(self, around: Points) -> Points:
        """The other peaks along the ridge on which the price is best for each discount."""
        around = around[around.at[:, 1] > 0]
        around = around.distinct(np.rint(100 * np.log(around.at)))
        factors = np.sort(_HOPS + (_RIPPLE_HOPS if len(self._landscape.choices) > 1 else ()))
        change = around.at[:, 1:] * (factors - 1)
        # The best price mostly moves by between -0.4 and 1 times the change in the discount.
        trials = around.at[:, None] + change[..., None] * [0.3, 1]
        starts = Points.of(around.member, *self._evaluate(around.member, trials))
        ridge = polish(self._evaluate, starts, 0.7 * np.abs(change).ravel(), axes=1, rough=True)
        centre = np.searchsorted(factors, 1)
        heights = np.insert(ridge.value.reshape(change.shape), centre, around.value, axis=1)
        return ridge[np.delete(_peaks(heights, _RIVAL_MARGIN), centre, axis=1).ravel()]

    def _climb(self, starts: Points, axes: int = 2, reach: float = 0.5) -> Points:
        radius = reach * np.interp(starts.at[:, 0], self._scan, self._spacing)
        if axes == 2:
            radius = np.minimum(radius, 0.7 * starts.at[:, 1])
        return polish(self._evaluate, starts, radius, axes)


def _peaks(values: Floats, margin: float) -> Bools:
    """The highest few local maxima of each row, within `margin` of its best."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    best = values.max(axis=1, keepdims=True)
    noise = 1e-13 * np.abs(np.where(np.isfinite(best), best, 0))
    is_peak = (values > padded[:, :-2] + noise) & (values >= padded[:, 2:] - noise)
    heights = np.where(is_peak & (values >= best - margin * np.abs(best)), values, -np.inf)
    cutoff = np.sort(heights, axis=1)[:, -_MOST_PEAKS:][:, :1]
    return (heights >= cutoff) & (heights > -np.inf)
