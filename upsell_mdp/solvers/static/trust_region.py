"""Trust-region ascent on the MDP's revenue R(x), where x = (announced price, deepest amount off).

Each step samples R at x + F d, for d in {-1, 0, 1}^2, and fits R(x) + g'd - d'Hd / 2. cvxpy
maximises that, with H made positive definite, over |d| <= 1 and the limits. The best of its answer
and the samples is the next x. Coordinates that are not searched stay fixed.

Where stock is scarce, R has a narrow ridge on which a higher price and a deeper discount sell the
same. The frame F is therefore sheared and stretched along the ridge that H shows.
"""

import itertools
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.constraint import Limits
from upsell_mdp.solvers.static.record import ConvexSolves

_FLAT = 2e-7  # it stops at this relative spread of R across the region, well within the grid's loss


class TrustRegion:
    """A local search within the limits.

    Args:
        limits: The bounds on prices and caps on discounts.
        top: The highest announced price.
        axes: The coordinates to search.
        revenue: R.
        solves: Solves each step's quadratic program.
        finest: It stops at this radius.
        noise: It also stops where revenues differ by no more than this share.
        follows_ridges: Whether to shear F. If not, the samples stay on the diagonals, along which
            a kink in demand runs.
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
        self._flat = max(noise, _FLAT)
        self._follows_ridges = follows_ridges and len(axes) == 2
        rows = [  # the limits, as A x <= b
            ([1, 0], top),
            ([-1, 1], -limits.min_price),
            ([0, -1], 0),
            ([0, 1], min(limits.max_discount, top)),
            ([-limits.max_discount_fraction, 1], 0),
        ]
        self._a, self._b = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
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
        for _ in range(60):  # a safeguard: a climb takes a few steps
            frame = radius * shape
            samples = np.array([self._moved(point, frame, move) for move in self._pattern])
            rises = np.array([self._revenue(each) for each in samples]) - value
            samples, rises = samples[np.isfinite(rises)], rises[np.isfinite(rises)]
            if len(rises) == len(self._pattern) and not rises.any():
                return
            spread, fits = np.abs(rises).max(initial=0), False
            if spread > 0:
                slope, curvature = self._model(point, frame, samples, rises / spread)
                move, predicted = self._best_move(point, frame, slope, curvature)
                samples = np.vstack([self._moved(point, frame, move), samples])
                rises = np.append(self._revenue(samples[0]) - value, rises)
                fits = abs(rises[0] / spread - predicted) < 0.03
                shape = _along_ridge(shape, curvature) if self._follows_ridges else shape
            distance = 0.0
            if rises.max(initial=0) > 1e-13 * abs(value):
                best = samples[rises.argmax()]
                distance = np.abs(np.linalg.solve(frame, best - point)).max()
                point, value = best, self._revenue(best)
            # A model that predicts well leaves an error far below the spread.
            flat = 0 < spread <= self._flat * (15 if fits else 1) * abs(value)
            if distance < 0.99 and (flat or radius < self._finest):
                return
            radius *= 1.5 if distance >= 0.99 else 1 / 8 if fits else 1 / 3

    def _model(
        self, point: Floats, frame: Floats, samples: Floats, rises: Floats
    ) -> tuple[Floats, Floats]:
        """g and H, by least squares on the samples."""
        size = len(self._axes)
        moves = np.linalg.solve(frame, (samples - point).T).T[:, self._axes]
        squares = (moves[:, :, None] * moves[:, None, :]).reshape(len(moves), -1) / 2
        fitted = np.linalg.lstsq(np.hstack([moves, squares]), rises, rcond=None)[0]
        return fitted[:size], -fitted[size:].reshape(size, size)

    def _best_move(
        self, point: Floats, frame: Floats, slope: Floats, curvature: Floats
    ) -> tuple[Floats, float]:
        """Maximise the model, made concave: the move, and its predicted rise."""
        eigenvalues, directions = np.linalg.eigh(curvature)
        self._slope.value = slope
        self._root.value = np.sqrt(np.maximum(eigenvalues, 1e-4))[:, None] * directions.T
        normals = self._a @ frame
        lengths = np.abs(normals).max(axis=1)
        self._normals.value = normals[:, self._axes] / lengths[:, None]
        self._slack.value = np.clip((self._b - self._a @ point) / lengths, 0, 10)
        self._solves.solve(self._subproblem, "a trust-region step")
        move = np.zeros(2)
        move[self._axes] = self._move.value
        return move, float(self._subproblem.value)


def _along_ridge(shape: Floats, curvature: Floats) -> Floats:
    """`shape`, with its second axis turned and stretched along the least curvature."""
    (across, cross), (_, own) = curvature
    if across < 0.1:  # the samples are on a slope, and show no ridge
        return shape
    along = max(own - cross**2 / across, across / 9)
    shear = np.clip((shape[0, 1] - cross / across) / shape[1, 1], -1, 1)
    stretch = np.clip(shape[1, 1] * max(np.sqrt(across / along), 0.5), 1, 30)
    return np.array([[1, shear * stretch], [0, stretch]])


def _clipped(value: float, low: float, high: float) -> float:
    """An interior-point solver stops just short of a limit, so what is that near goes onto it."""
    near = 1e-8 * abs(value)
    return low if value <= low + near else high if value >= high - near else value
