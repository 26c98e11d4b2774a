"""Trust-region ascent on the MDP's revenue R(x), where x = (announced price, deepest amount off).

Each step samples R at x + r d, for a radius r and each d in {-1, 0, 1}^2, and fits the model

    R(x + r d) = R(x) + g'd - d'Hd / 2.

cvxpy maximises that within the limits, with H made positive definite. The best of its answer and
the samples is the next x. Where stock is scarce, R has a narrow ridge on which a higher price and
a deeper discount sell the same, so the model may lead some way beyond the samples.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.model.constraint import Limits

_FLAT = 2e-7  # it stops at this relative spread of R across the region, well within the grid's loss
_REACH = 4  # how far the model is trusted, in radii
_MOST_STEPS = 60  # a safeguard: a climb takes a few


@dataclass(frozen=True)
class TrustRegion:
    """A local search within the limits.

    Attributes:
        revenue: R, which is -inf where the constraints cannot be kept. It sees every point tried.
        solve: Solves a cvxpy problem, given what it is for.
        limits: The bounds on prices and caps on discounts.
        top: The highest announced price.
        finest: It stops at this radius.
        noise: It also stops where revenues differ by no more than this share.
    """

    revenue: Callable[[Floats], float]
    solve: Callable[[cp.Problem, str], None]
    limits: Limits
    top: float
    finest: float
    noise: float

    def climb(self, point: Floats, radius: float, free: tuple[bool, bool]) -> None:
        """Climb from `point`, along the coordinates that are `free`."""
        moves = [(-1, 0, 1) if is_free else (0,) for is_free in free]
        pattern = np.array(list(itertools.product(*moves)))
        for _ in range(_MOST_STEPS):
            value = self.revenue(point)
            samples = np.array(list(map(self._within_limits, point + radius * pattern)))
            rises = np.array(list(map(self.revenue, samples))) - value
            if not rises.any():
                return
            feasible = np.isfinite(rises)
            samples, rises = samples[feasible], rises[feasible]
            spread = np.abs(rises).max(initial=0)
            best, fits = point, False
            if spread:
                slope, curvature = _quadratic((samples - point) / radius, rises / spread)
                step, predicted = self._best_step(point, radius, free, slope, curvature)
                fits = abs((self.revenue(step) - value) / spread - predicted) < 0.03
                best = max(point, step, *samples, key=self.revenue)
            has_left = np.abs(best - point).max() >= 0.99 * radius
            point = best

            # A model that predicts well leaves an error far below the spread.
            flat = max(self.noise, _FLAT) * (15 if fits else 1) * abs(value)
            if has_left:
                radius *= 1.0 if fits else 1.5
            elif 0 < spread <= flat or radius < self.finest:
                return
            else:
                radius /= 8 if fits else 3

    def _best_step(
        self,
        point: Floats,
        radius: float,
        free: tuple[bool, bool],
        slope: Floats,
        curvature: Floats,
    ) -> tuple[Floats, float]:
        """The point at which the model, made concave, is highest, and its predicted rise."""
        limits = self.limits
        # The limits, as normals @ x <= bounds.
        normals = np.array([[1, 0], [-1, 1], [0, -1], [0, 1], [-limits.max_discount_fraction, 1]])
        bounds = np.array([self.top, -limits.min_price, 0, limits.max_discount, 0])
        room = np.clip((bounds - normals @ point) / radius, 0, 3 * _REACH)

        eigenvalues, directions = np.linalg.eigh(curvature)
        root = np.sqrt(np.maximum(eigenvalues, 1e-4))[:, None] * directions.T

        problem, move, parameters = self._program
        for parameter, value in zip(parameters, (slope, root, normals * free, room), strict=True):
            parameter.value = value
        self.solve(problem, "a trust-region step")
        return self._within_limits(point + radius * move.value * free), problem.value

    @cached_property
    def _program(self) -> tuple[cp.Problem, cp.Variable, list[cp.Parameter]]:
        """The most of g'd - |root d|^2 / 2, where normals @ d <= room. cvxpy compiles it once."""
        move, parameters = cp.Variable(2), list(map(cp.Parameter, [2, (2, 2), (5, 2), 5]))
        slope, root, normals, room = parameters
        model = slope @ move - cp.sum_squares(root @ move) / 2
        within = [cp.abs(move) <= _REACH, normals @ move <= room]
        return cp.Problem(cp.Maximize(model), within), move, parameters

    def _within_limits(self, point: Floats) -> Floats:
        """`point`, with first its price and then its amount off moved within the limits."""
        price, amount = point
        price = _clipped(price, self.limits.min_price, self.top)
        deepest = float(self.limits.deepest_discount(price))
        return np.array([price, _clipped(amount, 0.0, deepest)])


def _quadratic(moves: Floats, rises: Floats) -> tuple[Floats, Floats]:
    """g and H, by least squares. They are 0 along a coordinate that did not move."""
    products = np.einsum("ni,nj->nij", moves, moves).reshape(-1, 4)
    fitted = np.linalg.lstsq(np.hstack([moves, products / -2]), rises, rcond=None)[0]
    return fitted[:2], fitted[2:].reshape(2, 2)


def _clipped(value: float, low: float, high: float) -> float:
    """An interior-point solver stops just short of a limit, so what is that near goes onto it."""
    near = 1e-8 * abs(value)
    if value <= low + near:
        return low
    return high if value >= high - near else value
