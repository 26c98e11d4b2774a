"""The static search's last stage when prices and discounts must be multiples of a step."""

import math
from dataclasses import dataclass

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.solvers.first_order.landscape import Landscape
from upsell_mdp.solvers.first_order.points import Points
from upsell_mdp.solvers.first_order.polish import walk

_LOSS = 1e-3  # a lattice that misses the highest peak by more may do better anywhere else
_STARTS = 3


@dataclass(frozen=True)
class Lattice:
    """The points of `landscape` whose price and discount are multiples of `step`."""

    landscape: Landscape
    step: float

    def best_points(self, peaks: Points) -> Points:
        """As a rule they lie next to the highest continuous `peaks`."""
        sides = peaks.at[:, None] + np.array([[-self.step / 2, 0], [self.step / 2, 0]])
        # A smaller multiple can take off the same amount, and does so in finer steps.
        sides = np.hstack([sides * [1, stretch] for stretch in self.landscape.stretches or [1]])
        starts = Points.of(peaks.member, *self._evaluate(peaks.member, sides))
        if self.landscape.deepest:
            line = self._evaluate(starts.member, self.landscape.discount_line(starts))
            starts += Points.of(starts.member, *line, keep=1)
        found, best = self._walk(starts), peaks.best()
        missed = np.flatnonzero(found.best() < best - _LOSS * np.abs(best))
        return found + self._walk(self._scan(missed))

    def _evaluate(self, member: Ints, trials: Floats) -> tuple[Floats, Floats]:
        """Move `trials` onto the lattice, within the bounds, and evaluate them."""
        batch, step = self.landscape.batch, self.step
        low, high = batch.demand.low, batch.demand.high
        least, most = math.ceil(low / step - 1e-9), np.floor(batch.limits.max_price / step + 1e-9)
        if least > most:
            raise InfeasibleError(
                f"min_price and max_price leave no multiple of the static price step {step:g}."
            )
        price = step * np.clip(np.rint(np.clip(trials[..., 0], low, high) / step), least, most)
        amount = np.zeros_like(price)
        if unit := step * self.landscape.deepest:
            room = np.maximum(np.floor((price - low) / unit + 1e-9), 0)
            amount = unit * np.clip(np.rint(trials[..., 1] / unit), 0, room)
        at = np.stack([price, amount], axis=-1)
        return at, self.landscape.values(member, at)

    def _scan(self, member: Ints) -> Points:
        """Each member's best few among the lattice points on either side of the scanned prices."""
        steps, stretches = self.landscape.scan / self.step, self.landscape.stretches
        prices = self.step * np.union1d(np.floor(steps), np.ceil(steps))
        high, low = np.tril_indices(len(prices)) if stretches else np.diag_indices(len(prices))
        pairs = np.column_stack([prices[high], prices[high] - prices[low]])
        trials = np.vstack([pairs * [1, stretch] for stretch in stretches or [1]])
        trials = np.broadcast_to(trials, (len(member), *trials.shape))
        return Points.of(member, *self._evaluate(member, trials), keep=_STARTS)

    def _walk(self, starts: Points) -> Points:
        deepest = self.landscape.deepest
        moves = self.step * np.array([1, deepest])
        return walk(self._evaluate, starts.distinct(starts.at), moves, 2 if deepest else 1)
