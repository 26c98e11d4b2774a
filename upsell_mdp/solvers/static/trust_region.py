"""Trust-region ascent: cvxpy maximises a local model under the limits, and the MDP is the judge.

A point is (announced price, deepest amount off). Coordinates that are not searched stay put.
"""

import itertools
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.static.record import ConvexSolves

_MOST_STEPS = 60
_SMOOTH_ENOUGH, _FLAT_ENOUGH = 3e-6, 2e-7  # relative spread of revenue across the region


class TrustRegion:
    """`sides @ point <= room` are the limits. `axes` are the coordinates to search."""

    def __init__(
        self,
        limits: Limits,
        top: float,
        axes: list[int],
        revenue: Callable[[Floats], float],
        solves: ConvexSolves,
    ) -> None:
        self._axes, self._revenue, self._solves = axes, revenue, solves
        self._limits, self._top = limits, top
        rows = [
            ([1, 0], top),
            ([-1, 1], -limits.min_price),
            ([0, -1], 0),
            ([0, 1], min(limits.max_discount, top)),
            ([-limits.max_discount_fraction, 1], 0),
        ]
        self._sides, self._room = (
            np.array(column, dtype=float) for column in zip(*rows, strict=True)
        )
        size = len(axes)
        self._pattern = np.zeros((3**size - 1, 2))
        self._pattern[:, axes] = [
            move for move in itertools.product((-1, 0, 1), repeat=size) if any(move)
        ]

        self._move = cp.Variable(size)
        self._slope, self._root = cp.Parameter(size), cp.Parameter((size, size))
        self._slack = cp.Parameter(len(rows), nonneg=True)
        model = self._slope @ self._move - cp.sum_squares(self._root @ self._move) / 2
        within = [cp.abs(self._move) <= 1, self._sides[:, axes] @ self._move <= self._slack]
        self._subproblem = cp.Problem(cp.Maximize(model), within)

    def within_limits(self, point: Floats) -> Floats:
        """`point`, with first its price and then its amount off moved within the limits."""
        price = _clipped(point[0], self._limits.min_price, self._top)
        return np.array(
            [price, _clipped(point[1], 0.0, float(self._limits.deepest_discount(price)))]
        )

    def climb(self, point: Floats, radius: float) -> None:
        """Climb from `point`. The caller's `revenue` sees every point tried."""
        value = self._revenue(point)
        for _ in range(_MOST_STEPS):
            samples = np.array(
                [self.within_limits(each) for each in point + radius * self._pattern]
            )
            rises = np.array([self._revenue(each) for each in samples]) - value
            samples, rises = samples[np.isfinite(rises)], rises[np.isfinite(rises)]
            if len(rises) == len(self._pattern) and not rises.any():
                return
            spread, smooth = np.abs(rises).max(initial=0), False
            if spread > 0:
                move, promised = self._best_move(point, radius, samples, rises / spread)
                samples = np.vstack([self.within_limits(point + radius * move), samples])
                rises = np.append(self._revenue(samples[0]) - value, rises)
                smooth = abs(rises[0] / spread - promised) < 0.03
            distance = 0.0
            if rises.max(initial=0) > 1e-13 * abs(value):
                best = samples[rises.argmax()]
                distance, point, value = (
                    np.abs(best - point).max() / radius,
                    best,
                    self._revenue(best),
                )
            if distance < 0.99 and (
                0 < spread <= (_SMOOTH_ENOUGH if smooth else _FLAT_ENOUGH) * abs(value)
                or radius < 1e-8 * self._top
            ):
                return
            radius *= 1.5 if distance >= 0.99 else 1 / 8 if smooth else 1 / 3

    def _best_move(
        self, point: Floats, radius: float, samples: Floats, rises: Floats
    ) -> tuple[Floats, float]:
        """Maximise a concave quadratic fitted to the samples: the move, and its promised rise."""
        size = len(self._axes)
        moves = (samples - point)[:, self._axes] / radius
        squares = (moves[:, :, None] * moves[:, None, :]).reshape(len(moves), -1) / 2
        fitted = np.linalg.lstsq(np.hstack([moves, squares]), rises, rcond=None)[0]
        bends, directions = np.linalg.eigh(-fitted[size:].reshape(size, size))
        self._slope.value = fitted[:size]
        self._root.value = np.sqrt(np.maximum(bends, 1e-4))[:, None] * directions.T
        self._slack.value = np.clip((self._room - self._sides @ point) / radius, 0, 10)
        self._solves.solve(self._subproblem, "a trust-region step")
        move = np.zeros(2)
        move[self._axes] = self._move.value
        return move, float(self._subproblem.value)


def _clipped(value: float, low: float, high: float) -> float:
    """An interior-point solver stops just short of a limit, so what is that near goes onto it."""
    near = 1e-8 * abs(value)
    return low if value <= low + near else high if value >= high - near else value
