"""Revenue as a function of the static price and discount, and the prices at which to look.

A point is (price, amount off), the amount being that of the deepest discount on offer.
"""

from collections.abc import Callable, Sequence

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.prices import kinks, landmarks, useful_range
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.points import Points
from upsell_mdp.solvers.first_order.recursion import recursions

_LINE = np.concatenate([[0, 1 / 400, 1 / 100, 1 / 40], np.linspace(0.06, 1, 14)])


class Landscape:
    """`advance` is told of every evaluation."""

    def __init__(
        self, batch: Batch, multiples: Sequence[float] | None, advance: Callable[[int], None]
    ) -> None:
        self.batch, self.multiples, self._advance = batch, multiples, advance
        self._quick = batch.tabulated() if multiples is None else batch
        self.choices = sorted(set(multiples or ())) if len(batch.mixture) > 1 else []
        """The multiples of the static discount that buyers can be offered."""
        self.deepest = max(self.choices, default=0)
        self.stretches = [self.deepest / each for each in self.choices if each]
        """For each multiple: the point's amount for each unit that this multiple takes off."""
        self.scan = _prices_to_scan(batch)
        self.evaluations = 0

    def values(self, member: Ints, at: Floats, exact: bool = False) -> Floats:
        """The revenue at points (n, ..., 2) for members (n,); to about 1e-9 unless `exact`."""
        batch = self.batch if exact else self._quick
        price, amount = at.reshape(-1, 2).T.copy()
        member = np.repeat(member, len(price) // max(len(member), 1))
        values, discount = np.empty(len(member)), amount / (self.deepest or 1)
        for part, recursion in recursions(batch, self.multiples, member, price, discount):
            values[part] = recursion.run(batch.layout.periods)[-1]
            self._advance(len(recursion.batch))
        self.evaluations += len(member)
        return values.reshape(at.shape[:-1])

    def evaluate(self, member: Ints, trials: Floats) -> tuple[Floats, Floats]:
        """Move `trials` within the bounds, and evaluate them."""
        low, high = self.batch.demand.low, self.batch.demand.high
        price = np.clip(trials[..., 0], low, high)
        at = np.stack([price, np.clip(trials[..., 1], 0, price - low)], axis=-1)
        return at, self.values(member, at)

    def discount_line(self, around: Points) -> Floats:
        """Trials over the whole range of discounts, at the price of each point."""
        price = around.at[:, :1]
        amounts = np.maximum(price - self.scan[0], 0) * _LINE
        return np.stack(np.broadcast_arrays(price, amounts), axis=-1)


def _prices_to_scan(batch: Batch) -> Floats:
    """A few of each segment's quantiles, and a price on either side of each kink."""
    curves, limits = batch.demand.curves, batch.limits
    low, high = useful_range(curves, landmarks(curves, limits), batch.marginal_values)
    scan = landmarks(curves, limits, every=5)
    scan = np.union1d(scan, np.clip(np.outer(kinks(curves), [0.98, 1.02]), scan[0], scan[-1]))
    first = max(int(np.searchsorted(scan, low, side="right")) - 1, 0)
    return scan[first : np.searchsorted(scan, high) + 1]
