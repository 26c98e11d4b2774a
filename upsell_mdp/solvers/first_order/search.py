"""The first-order solver's search for the static price and discount, for a whole batch.

Revenue has several peaks and flat edges, so the search scans before it climbs:

1. Scan the prices that a Lagrangian bound cannot rule out, and climb the best few peaks.
2. With a static discount, scan every pair of announced and upsell price too, and climb.
3. At each good price so found, scan the discount finely, and climb once more.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.prices import landmarks, useful_range
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.polish import Points, polish, walk
from upsell_mdp.solvers.first_order.recursion import recursions

_MOST_PEAKS = 3
_SCAN_MARGIN = 0.03  # a scanned peak this far below the best may still win once it is climbed
_RIVAL_MARGIN = 0.005  # the same for a climbed peak, once its discount is searched
_LINE_MARGIN = 3e-4  # the same for a peak of the fine scan
_LINE = np.concatenate([[0, 1 / 400, 1 / 100, 1 / 40], np.linspace(0.06, 1, 14)])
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
        self.batch, self.multiples, self.step, self._advance = batch, multiples, step, advance
        self.deepest = max(multiples or [0]) if len(batch.mixture) > 1 else 0
        self.evaluations = 0
        curves, limits = batch.demand.curves, batch.limits
        low, high = useful_range(curves, landmarks(curves, limits), batch.marginal_values)
        scan = landmarks(curves, limits, every=5)
        first = max(int(np.searchsorted(scan, low, side="right")) - 1, 0)
        self.scan = scan[first : np.searchsorted(scan, high) + 1]
        gaps = np.diff(self.scan, prepend=self.scan[0], append=self.scan[-1])
        self.spacing = np.maximum(gaps[:-1], gaps[1:])

    def run(self) -> tuple[Floats, Floats, Floats]:
        """The best price, discount and revenue of each member."""
        promising = self._promising()
        found = self._climb(self._price_scan(promising, np.zeros((len(self.scan), 1))), axes=1)
        if self.deepest:
            amounts = self.scan[:, None] - self.scan
            found += self._climb(
                self._price_scan(promising, np.where(amounts > 0, amounts, np.nan)), axes=2
            )
            rivals = self._rivals(found, _RIVAL_MARGIN)
            found += self._climb(self._discount_scan(rivals), axes=2, reach=0.15)
        if self.step:
            found = self._on_lattice(self._rivals(found, _SCAN_MARGIN), self.step)
        best = self._rivals(found, _TIE)
        best = best[np.lexsort((best.at[:, 0], best.at[:, 1] > 0, best.member))]
        best = best[np.unique(best.member, return_index=True)[1]]
        return best.at[:, 0], best.at[:, 1] / (self.deepest or 1), best.value

    def _values(self, member: Ints, at: Floats) -> Floats:
        self.evaluations += len(member)
        price, discount = at[:, 0].copy(), at[:, 1] / (self.deepest or 1)
        values = np.empty(len(member))
        for part, recursion in recursions(self.batch, self.multiples, member, price, discount):
            values[part] = recursion.run(self.batch.layout.periods)[-1]
            self._advance(len(recursion.batch))
        return values

    def _feasible(
        self, member: Ints, trials: Floats, step: float | None = None
    ) -> tuple[Floats, Floats]:
        """Move `trials` within the bounds, and onto the lattice of `step`, and evaluate them."""
        low, high = self.batch.demand.low, self.batch.demand.high
        price = np.clip(trials[..., 0], low, high)
        if step:
            least, most = math.ceil(low / step - 1e-9), self.batch.limits.max_price / step
            if least > most + 1e-9:
                raise InfeasibleError(
                    f"min_price and max_price leave no multiple of the static price step {step:g}."
                )
            price = np.clip(np.rint(price / step), least, np.floor(most + 1e-9)) * step
        amount = np.clip(trials[..., 1], 0, np.maximum(price - low, 0))
        if step and (unit := step * self.deepest):
            amount = (
                np.minimum(np.rint(amount / unit), np.floor((price - low) / unit + 1e-9)) * unit
            )
        at = np.stack([price, amount], axis=-1)
        values = self._values(np.repeat(member, at.shape[1]), at.reshape(-1, 2))
        return at, values.reshape(at.shape[:2])

    def _promising(self) -> Bools:
        """(members, scanned prices): where the price could beat a first guess.

        For any m >= salvage, revenue is at most m stock + the sum over all offers of the best
        expected (price - m) that the announced price allows.
        """
        batch, prices, stock = self.batch, self.scan, self.batch.layout.stock
        offers = batch.rates.mean(axis=0)[..., None] * batch.layout.periods
        chance = batch.demand.acceptance(prices, batch.mixture[..., None])
        floor = np.maximum(batch.salvage, 0)[:, None]
        guess = ((prices - floor) * np.minimum((offers * chance).sum(axis=0), stock)).argmax(axis=1)
        at = np.column_stack([prices[guess], np.zeros(len(guess))])
        to_beat = self._values(np.arange(len(batch)), at)[:, None]

        bound = stock * np.maximum(prices, floor)
        for part in (0, 0.25, 0.5, 0.75):
            reserve = floor + part * np.maximum(to_beat / max(stock, 1) - floor, 0)
            gains = np.maximum(offers * chance * (prices - reserve), 0)
            gains[1:] = np.maximum.accumulate(gains[1:], axis=-1)
            bound = np.minimum(bound, reserve * stock + gains.sum(axis=0))
        promising = bound >= to_beat - _SCAN_MARGIN * np.abs(to_beat)
        promising[np.arange(len(batch)), guess] = True
        return promising

    def _price_scan(self, promising: Bools, amounts: Floats) -> Points:
        """The peaks over the promising prices, each with the best of its row of `amounts`."""
        member, price, column = np.nonzero(promising[..., None] & ~np.isnan(amounts))
        values = np.full((*promising.shape, amounts.shape[1]), -np.inf)
        at = np.column_stack([self.scan[price], amounts[price, column]])
        values[member, price, column] = self._values(member, at)
        member, price = np.nonzero(_peaks(values.max(axis=-1), _SCAN_MARGIN))
        # Of equal amounts take the last, the smallest: an unused coupon is nearest to use there.
        column = amounts.shape[1] - 1 - values[member, price, ::-1].argmax(axis=-1)
        at = np.column_stack([self.scan[price], amounts[price, column]])
        return Points(member, at, values[member, price, column])

    def _line(self, around: Points, step: float | None = None) -> tuple[Floats, Floats]:
        """Evaluate the whole range of discounts at each price."""
        price = around.at[:, :1]
        amounts = np.maximum(price - self.scan[0], 0) * _LINE
        return self._feasible(
            around.member, np.stack(np.broadcast_arrays(price, amounts), axis=-1), step
        )

    def _discount_scan(self, around: Points) -> Points:
        """The peaks in the discount at each price, apart from the one it already stands on."""
        at, values = self._line(around)
        row, column = np.nonzero(_peaks(values, _LINE_MARGIN))
        peaks = Points(around.member[row], at[row, column], values[row, column])
        beside = at[row[:, None], np.clip(column[:, None] + [-1, 1], 0, len(_LINE) - 1), 1]
        known = (beside[:, 0] < around.at[row, 1]) & (around.at[row, 1] < beside[:, 1])
        known &= peaks.value <= around.value[row]
        return peaks[np.flatnonzero((column > 0) & ~known)]

    def _climb(self, starts: Points, axes: int, reach: float = 0.5) -> Points:
        radius = reach * np.interp(starts.at[:, 0], self.scan, self.spacing)
        if axes == 2:
            radius = np.minimum(radius, 0.7 * starts.at[:, 1])
        return polish(self._feasible, starts, radius, axes)

    def _rivals(self, points: Points, margin: float) -> Points:
        """The points within `margin` of their member's best."""
        best = np.full(len(self.batch), -np.inf)
        np.maximum.at(best, points.member, points.value)
        best = best[points.member]
        return points[np.flatnonzero(points.value >= best - margin * np.abs(best))]

    def _on_lattice(self, found: Points, step: float) -> Points:
        """The best lattice points near the continuous peaks."""
        sides = np.array([[-step / 2, 0], [step / 2, 0]])
        at, values = self._feasible(found.member, found.at[:, None] + sides, step)
        starts = Points(np.repeat(found.member, 2), at.reshape(-1, 2), values.ravel())
        if self.deepest:
            at, values = self._line(starts, step)
            row, column = np.arange(len(values)), values.argmax(axis=1)
            starts += Points(starts.member, at[row, column], values[row, column])
        keys = np.column_stack([starts.member, starts.at])
        starts = starts[np.unique(keys, axis=0, return_index=True)[1]]
        moves = np.array([step, step * self.deepest])
        return walk(
            lambda *trial: self._feasible(*trial, step), starts, moves, 2 if self.deepest else 1
        )


def _peaks(values: Floats, margin: float) -> Bools:
    """The highest few local maxima of each row, within `margin` of its best."""
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    best = values.max(axis=1, keepdims=True)
    noise = 1e-13 * np.abs(np.where(np.isfinite(best), best, 0))
    is_peak = (values > padded[:, :-2] + noise) & (values >= padded[:, 2:] - noise)
    heights = np.where(is_peak & (values >= best - margin * np.abs(best)), values, -np.inf)
    cutoff = np.sort(heights, axis=1)[:, -_MOST_PEAKS:][:, :1]
    return (heights >= cutoff) & (heights > -np.inf)
