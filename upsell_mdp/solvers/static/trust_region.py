"""Trust-region ascent: cvxpy maximises a local model under the limits, and the MDP is the judge.

A point is (announced price, deepest amount off). Coordinates that are not searched stay put.

Where stock is scarce, revenue has a narrow ridge on which a higher price and a deeper discount sell
the same. The region is therefore sheared and stretched along the ridge that each model shows.
"""

import itertools
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats
from upsell_mdp.solvers.static.record import ConvexSolves

_MOST_STEPS = 60
_FLAT_ENOUGH = 2e-7  # relative spread of revenue across the region
_IF_SMOOTH = 15  # so much more will do where the model predicts well
_MOST_STRETCH = 30.0


class TrustRegion:
    """`sides @ point <= room` are the limits. `axes` are the coordinates to search.

    It stops at a radius of `finest`, or where revenues differ by no more than their relative
    `noise`. Without `follows_ridges` its samples stay on the diagonals, along which a kink in
    demand runs.
    """

    def __init__(
        self,
        limits: Limits,
        top: float,
        axes: list[int],
        revenue: Callable[[Floats], float],
        solves: ConvexSolves,
        finest: float,
        noise: float,
        follows_ridges: bool,
    ) -> None:
        self._axes, self._revenue, self._solves = axes, revenue, solves
        self._limits, self._top, self._finest = limits, top, finest
        self._flat = max(noise, _FLAT_ENOUGH)
        self._follows_ridges = follows_ridges and len(axes) == 2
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
        self._normals = cp.Parameter((len(rows), size))
        self._slack = cp.Parameter(len(rows), nonneg=True)
        model = self._slope @ self._move - cp.sum_squares(self._root @ self._move) / 2
        within = [cp.abs(self._move) <= 1, self._normals @ self._move <= self._slack]
        self._subproblem = cp.Problem(cp.Maximize(model), within)

    def within_limits(self, point: Floats) -> Floats:
        """`point`, with first its price and then its amount off moved within the limits."""
        price = _clipped(point[0], self._limits.min_price, self._top)
        return np.array(
            [price, _clipped(point[1], 0.0, float(self._limits.deepest_discount(price)))]
        )

    def _moved(self, point: Floats, frame: Floats, move: Floats) -> Floats:
        """`point` after a move in the coordinates of `frame`, cut short where it meets a limit."""
        price, amount = point + frame @ move
        shear = frame[0, 1] / frame[1, 1]
        price += shear * (np.clip(amount, 0, self._limits.max_discount) - amount)
        return self.within_limits(np.array([price, amount]))

    def climb(self, point: Floats, radius: float) -> None:
        """Climb from `point`. The caller's `revenue` sees every point tried."""
        value = self._revenue(point)
        shape: Floats = np.eye(2)
        for _ in range(_MOST_STEPS):
            frame = radius * shape
            samples = np.array([self._moved(point, frame, move) for move in self._pattern])
            rises = np.array([self._revenue(each) for each in samples]) - value
            samples, rises = samples[np.isfinite(rises)], rises[np.isfinite(rises)]
            if len(rises) == len(self._pattern) and not rises.any():
                return
            spread, smooth = np.abs(rises).max(initial=0), False
            if spread > 0:
                slope, bends = self._model(point, frame, samples, rises / spread)
                move, promised = self._best_move(point, frame, slope, bends)
                samples = np.vstack([self._moved(point, frame, move), samples])
                rises = np.append(self._revenue(samples[0]) - value, rises)
                smooth = abs(rises[0] / spread - promised) < 0.03
                shape = _along_ridge(shape, bends) if self._follows_ridges else shape
            distance = 0.0
            if rises.max(initial=0) > 1e-13 * abs(value):
                best = samples[rises.argmax()]
                distance = np.abs(np.linalg.solve(frame, best - point)).max()
                point, value = best, self._revenue(best)
            flat = 0 < spread <= self._flat * (_IF_SMOOTH if smooth else 1) * abs(value)
            if distance < 0.99 and (flat or radius < self._finest):
                return
            radius *= 1.5 if distance >= 0.99 else 1 / 8 if smooth else 1 / 3

    def _model(
        self, point: Floats, frame: Floats, samples: Floats, rises: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient, and minus the Hessian, of a quadratic fitted to the samples."""
        size = len(self._axes)
        moves = np.linalg.solve(frame, (samples - point).T).T[:, self._axes]
        squares = (moves[:, :, None] * moves[:, None, :]).reshape(len(moves), -1) / 2
        fitted = np.linalg.lstsq(np.hstack([moves, squares]), rises, rcond=None)[0]
        return fitted[:size], -fitted[size:].reshape(size, size)

    def _best_move(
        self, point: Floats, frame: Floats, slope: Floats, bends: Floats
    ) -> tuple[Floats, float]:
        """Maximise the model, made concave: the move, and its promised rise."""
        curvatures, directions = np.linalg.eigh(bends)
        self._slope.value = slope
        self._root.value = np.sqrt(np.maximum(curvatures, 1e-4))[:, None] * directions.T
        normals = self._sides @ frame
        lengths = np.abs(normals).max(axis=1)
        self._normals.value = normals[:, self._axes] / lengths[:, None]
        self._slack.value = np.clip((self._room - self._sides @ point) / lengths, 0, 10)
        self._solves.solve(self._subproblem, "a trust-region step")
        move = np.zeros(2)
        move[self._axes] = self._move.value
        return move, float(self._subproblem.value)


def _along_ridge(shape: Floats, bends: Floats) -> Floats:
    """`shape`, with its second axis turned to where the model bends least, and made as long."""
    (across, cross), (_, own) = bends
    if across < 0.1:  # the samples are on a slope, and show no ridge
        return shape
    along = max(own - cross**2 / across, across / 9)
    shear = np.clip((shape[0, 1] - cross / across) / shape[1, 1], -1, 1)
    stretch = np.clip(shape[1, 1] * max(np.sqrt(across / along), 0.5), 1, _MOST_STRETCH)
    return np.array([[1, shear * stretch], [0, stretch]])


def _clipped(value: float, low: float, high: float) -> float:
    """An interior-point solver stops just short of a limit, so what is that near goes onto it."""
    near = 1e-8 * abs(value)
    return low if value <= low + near else high if value >= high - near else value
