"""The mode of a market's posterior, and draws from it.

*The convex step* is cvxpy's. It finds the best joint shares for given distributions:

    maximise    sum of weight * log(design @ theta)  +  sum of prior * log(theta)
    subject to  each table's columns adding up to the promotional shares  (the paper's equation 1)

A term of negative weight is convex, and is replaced by its tangent at the current point. That is a
lower bound which touches there, so the step never goes downhill. Without such terms and without
free distributions, one step finds the global mode. Otherwise repeating it would converge slowly, as
EM does. So a quasi-Newton search moves all unknowns together, and alternates with the step.

*The draws* come from Metropolis chains that run side by side, as rows of one array. Each round
proposes from a normal approximation to the round before, and only the last is kept. Rounds double
in length until the chains agree or the work allowed is spent.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from upsell_mdp import convex
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.posterior import IMPOSSIBLE, Posterior

SOLVERS: dict[str, dict[str, float]] = {
    "CLARABEL": {
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
        "max_step_fraction": 0.8,  # full steps stall on about one long log in ten
    },
    "SCS": {"eps": 1e-9, "max_iters": 50_000},
}
"""The solvers in the order they are tried, with their settings."""


class Step(NamedTuple):
    """The point that a convex step led to, and how the solver fared."""

    point: Floats
    solver: str
    status: str


def convex_step(posterior: Posterior, point: Floats) -> Step:
    """The best shares for the distributions at `point`.

    theta holds the tables one above another, under the promotional shares as its first row.
    """
    owners, totals = [0], [1.0]  # by row: its product, and its sum if that is known
    for product, block in enumerate(posterior.blocks[1:], 1):
        held = block.shares.held
        known = [np.nan] * len(block.prior) if held is None else [*held[:-1], np.nan]
        owners += [product] * len(known)
        totals += known
    members = sparse.csr_array((np.ones(len(owners)), (owners, range(len(owners)))))
    promotional = cp.Variable((1, posterior.blocks[0].prior.size))
    theta = cp.Variable((len(owners), promotional.size), nonneg=True)
    is_known = np.isfinite(totals)
    sums = [
        members @ theta == np.ones((len(posterior.blocks), 1)) @ promotional,
        cp.sum(theta, axis=1)[is_known] == np.compress(is_known, totals),
    ]
    problem = cp.Problem(_objective(posterior, point, cp.vec(theta, order="C")), sums)
    solver, status, _ = convex.solve(problem, "the fit of the segment shares", SOLVERS)
    shares, *tables = np.split(theta.value, members.indptr[1:-1])
    return Step(posterior.with_tables(point, [shares.T, *tables]), solver, status)


def _objective(posterior: Posterior, point: Floats, theta: cp.Expression) -> cp.Maximize:
    """The log-density of the cells `theta`, with each convex term as its tangent at `point`."""
    rows, weights, slopes = [], [], []
    for product, (table, _) in enumerate(posterior.tables(point[None])):
        block = posterior.blocks[product]
        design = np.fmax(posterior.design(point[None], product)[0][0].T, IMPOSSIBLE)
        design /= design.max(axis=1, keepdims=True)  # a constant factor, for the solver's sake
        design = np.vstack([design, np.eye(table.size)])  # the prior is a term for each cell
        weight = np.append(block.terms.weight, block.prior)
        is_concave, is_convex = weight > 0, (weight < 0) & (not block.is_concave)
        rows.append(design[is_concave])
        weights.append(weight[is_concave])
        slopes.append(weight[is_convex] / (design[is_convex] @ table.ravel()) @ design[is_convex])
    logs = np.concatenate(weights) @ cp.log(sparse.block_diag(rows, format="csr") @ theta)
    return cp.Maximize((logs + np.concatenate(slopes) @ theta) / posterior.sample_size)


_STARTS = 12  # with free distributions the posterior has several peaks
_ROUNDS = 5  # of the convex solve in turn with the quasi-Newton search
_NO_GAIN = 1e-3  # in log-density
_RIVAL = 4.0  # another peak counts if its log-density is within this of the best
_DIFFERENCE = 1e-5  # near the cube root of rounding, which suits central differences


class Mode(NamedTuple):
    """The highest peak found."""

    step: Step
    """The convex step that ended the search."""
    is_global: bool
    """Whether the problem was concave, so that no other peak can exist."""
    peaks: Floats
    """The local modes that are nearly as high, from which the sampler starts."""


def find_mode(posterior: Posterior, tables: list[Floats], rng: np.random.Generator) -> Mode:
    """The mode, searched for from the template's `tables` and from seeded random starts."""
    if not posterior.fits_distributions and all(block.is_concave for block in posterior.blocks):
        step = convex_step(posterior, _start(posterior, tables, 0, rng))
        return Mode(step, True, step.point[None])
    starts, found = _STARTS if posterior.fits_distributions else 2, []
    with progress("Searching for the mode", starts) as advance:
        for attempt in range(starts):
            found.append(_local_mode(posterior, _start(posterior, tables, attempt, rng)))
            advance(1)
    peaks = np.array(found)
    densities = posterior.log_density(peaks).sum(axis=1)
    best = peaks[np.argmax(densities > densities.max() - _NO_GAIN)]  # on a ridge, the first
    step = _alternate(posterior, _best_blocks(posterior, best, peaks))
    rivals = peaks[densities > posterior.height(step.point) - _RIVAL]
    return Mode(step, False, np.vstack([step.point, rivals]))


def _start(
    posterior: Posterior, tables: list[Floats], attempt: int, rng: np.random.Generator
) -> Floats:
    point = np.zeros(len(posterior.limits))
    if attempt == 0:  # away from the edges, where the slope in the coordinates vanishes
        point = np.clip(posterior.with_tables(point, tables), -3, 3)
    elif attempt > 1:
        point = rng.normal(size=len(point))
    for block in posterior.blocks:
        point[block.segment_span] = block.segments.start(attempt, rng)
    return point


def _best_blocks(posterior: Posterior, best: Floats, peaks: Floats) -> Floats:
    """`best`, with each regular product taken from the start that suits it most."""
    mixed = np.where(posterior.owners == 0, best, np.vstack([best, peaks]))
    winners = posterior.log_density(mixed).argmax(axis=0)
    return mixed[winners[posterior.owners], np.arange(len(best))]


def _alternate(posterior: Posterior, point: Floats) -> Step:
    for _ in range(_ROUNDS):
        point = _local_mode(posterior, point)
        step = convex_step(posterior, point)
        if posterior.height(step.point) < posterior.height(point) + _NO_GAIN:
            break
        point = step.point
    return step


def _local_mode(posterior: Posterior, point: Floats) -> Floats:
    """The nearest local mode, by L-BFGS-B."""
    if not len(point):
        return point
    # The slopes are central differences. One move serves a coordinate of every regular product,
    # since their blocks are independent.
    owners = posterior.owners
    move = np.arange(len(owners)) - np.searchsorted(owners, owners)
    move[owners > 0] += posterior.blocks[0].span.stop
    moves = _DIFFERENCE * (np.arange(move.max() + 1)[:, None] == move)

    def objective_and_gradient(x: Floats) -> tuple[float, Floats]:
        parts = posterior.log_density(np.vstack([x, x + moves, x - moves])) / -posterior.sample_size
        ahead, behind = np.split(parts[1:], 2)
        slopes = (ahead - behind) / (2 * _DIFFERENCE)
        slopes[:, 0] = slopes.sum(axis=1)  # the promotional product's coordinates move every block
        return parts[0].sum(), slopes[move, owners]

    limits = optimize.Bounds(*posterior.limits.T)
    precise = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 500, "maxcor": 30}
    point = optimize.minimize(
        objective_and_gradient, point, jac=True, bounds=limits, options=precise
    ).x
    if any(block.segments.has_kinks for block in posterior.blocks):
        # The ends of a uniform distribution are kinks and jumps, at which gradients mislead.
        point = optimize.minimize(
            lambda x: -posterior.height(x), point, method="Nelder-Mead", bounds=limits
        ).x
    return point


class Draws(NamedTuple):
    """Points from the posterior, and how far they can be trusted."""

    points: Floats
    r_hat: float
    """The worst split R-hat of any coordinate. It is near 1 when the chains agree."""
    effective: float
    """About how many independent draws they are worth, for the worst coordinate."""


_SAMPLING_BUDGET = 4e6  # terms times sweeps, in the longest round
_BLOCK_COST = 150  # the overhead of a block, in terms
_FITTED_COST = 4  # of a term when distributions vary


def posterior_draws(
    posterior: Posterior, mode: Mode, orders: Sequence[Ints], rng: np.random.Generator
) -> Draws:
    """Draws within the limits, in which fitted segments keep the mode's order."""
    low, high = posterior.limits.T
    spans, owners = [block.span for block in posterior.blocks], posterior.owners

    def log_density(x: Floats) -> Floats:
        inside = x.clip(low, high)
        allowed = _in_order(posterior, orders, inside)
        points, coordinates = np.nonzero(inside != x)
        allowed[points, owners[coordinates]] = False
        return np.where(allowed, posterior.log_density(inside, of_coordinates=True), -np.inf)

    peaks = np.clip(mode.peaks, low, high)
    cost = sum(_BLOCK_COST + len(block.terms.weight) for block in posterior.blocks)
    max_sweeps = _SAMPLING_BUDGET / (cost * (_FITTED_COST if posterior.fits_distributions else 1))
    starts = peaks[_in_order(posterior, orders, peaks).all(axis=1)]
    return sample(log_density, spans, starts, posterior.sample_size**-0.5, int(max_sweeps), rng)


def _in_order(posterior: Posterior, orders: Sequence[Ints], x: Floats) -> Bools:
    """(points, blocks): whether fitted segments are in the given `orders`."""
    kept = np.ones((len(x), len(orders)), dtype=bool)
    for number, (block, order) in enumerate(zip(posterior.blocks, orders, strict=True)):
        if block.segments.is_free:
            centres = block.segments.centres(x[:, block.segment_span])[:, order]
            kept[:, number] = (centres[:, :-1] >= centres[:, 1:]).all(axis=1)
    return kept


CHAINS = 64  # they step together in one array, so many cost little more than one
_WARM_UP = (3,) * 8 + (6, 10, 20)  # sweeps in each round, while the chains spread out
_KEPT = 60  # sweeps kept of a round, and the length of the first that counts
_AGREED = 1.05  # the usual limit on split R-hat
_TAILS = 5  # the degrees of freedom of the independent proposals

LogDensity = Callable[[Floats], Floats]


def sample(
    log_density: LogDensity,
    spans: Sequence[slice],
    starts: Floats,
    first_step: float,
    max_sweeps: int,
    rng: np.random.Generator,
) -> Draws:
    """Draws from a density in blocks that are independent given the first.

    `log_density` maps (points, coordinates) to (points, blocks). `spans` are the blocks'
    coordinates, and `starts` are points of positive density.
    """
    x = starts[np.arange(CHAINS) % len(starts)]
    if not x.size:
        return Draws(x, 1.0, float(CHAINS))
    history: Floats = x + first_step * rng.normal(size=(_KEPT, *x.shape))
    longer = (_KEPT * 2**doublings for doublings in itertools.count())
    with progress("Drawing from the posterior", None) as advance:
        for sweeps in itertools.chain(_WARM_UP, longer):
            history = _round(log_density, spans, x, history, sweeps, rng, advance)
            x = history[-1]
            if sweeps >= _KEPT:
                r_hat, effective = diagnose(history)
                if r_hat <= _AGREED or 2 * sweeps > max_sweeps:
                    break
    return Draws(history.reshape(-1, x.shape[1]), r_hat, effective)


def diagnose(history: Floats) -> tuple[float, float]:
    """The worst split R-hat and effective size of (sweeps, chains, coordinates)."""
    halves = np.concatenate(np.split(history, 2), axis=1)
    within = halves.var(axis=0).mean(axis=0) + 1e-300
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    ratio = float((between / within).max())
    effective = halves.shape[1] * min(1 + 1 / max(ratio, 1e-300), len(halves))
    return float(np.sqrt((1 + ratio) * (1 - 1 / len(halves)))), effective


def _round(
    log_density: LogDensity,
    spans: Sequence[slice],
    x: Floats,
    earlier: Floats,
    sweeps: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Floats:
    """(kept sweeps, chains, coordinates): a round from `x`, tuned to the `earlier` one."""
    proposal = _Proposal(earlier.reshape(-1, x.shape[1]), spans, rng)
    owners = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
    parts, history = log_density(x), []
    for sweep in range(1, sweeps + 1):
        for move in proposal.moves:
            moved, odds = move(x)
            moved_parts = log_density(moved)
            gain = moved_parts - parts
            if odds.shape != gain.shape:  # the blocks stand or fall together
                gain = gain.sum(axis=1, keepdims=True)
            accepted = gain + odds > -rng.standard_exponential(gain.shape)
            accepted = np.broadcast_to(accepted, parts.shape)
            x = np.where(accepted[:, owners], moved, x)
            parts = np.where(accepted, moved_parts, parts)
        if sweep % max(sweeps // _KEPT, 1) == 0:
            history.append(x)
        advance(1)
    return np.array(history)


class _Proposal:
    """Moves shaped like the `points`: normal in the first block, and in each other given it.

    A move returns the new points, and the log-odds of the way back over the way there: one for
    each chain, or one for each chain and block if the blocks are to be judged separately.
    """

    def __init__(self, points: Floats, spans: Sequence[slice], rng: np.random.Generator) -> None:
        self.rng, self.spans, self.mean = rng, spans, points.mean(axis=0)
        centred, first = points - self.mean, spans[0]
        root, self.whitener = _roots(centred[:, first])
        scores = centred[:, first] @ self.whitener
        self.slopes = scores.T @ centred / len(points)
        self.slopes[:, first] = root
        rest = centred - scores @ self.slopes
        self.roots = {k: _roots(rest[:, s]) for k, s in enumerate(spans) if k and s.stop > s.start}
        self.moves = [self._move_first] if root.size else []
        if self.roots:
            self.moves.append(self._move_rest)

    def _scores(self, x: Floats) -> Floats:
        return (x - self.mean)[:, self.spans[0]] @ self.whitener

    def _move_first(self, x: Floats) -> tuple[Floats, Floats]:
        """Move the first block, and carry the others along."""
        step, odds = self._step(self._scores(x))
        return x + step @ self.slopes, odds[:, None]

    def _move_rest(self, x: Floats) -> tuple[Floats, Floats]:
        """Move each of the other blocks, about what the first leads one to expect of it."""
        rest = x - self.mean - self._scores(x) @ self.slopes
        moved, odds = x.copy(), np.zeros((len(x), len(self.spans)))
        for block, (root, whitener) in self.roots.items():
            step, odds[:, block] = self._step(rest[:, self.spans[block]] @ whitener)
            moved[:, self.spans[block]] += step @ root
        return moved, odds

    def _step(self, scores: Floats) -> tuple[Floats, Floats]:
        """From standard `scores`, half the chains walk and half jump to a Student's t draw."""
        chains, size = scores.shape
        noise, choice = self.rng.normal(size=scores.shape), self.rng.random((chains,))
        jumps = choice < 0.5
        target = noise / np.sqrt(self.rng.chisquare(_TAILS, (chains, 1)) / _TAILS)
        stride = 3.5 / np.sqrt(size) * 0.01 ** (choice[:, None] - 0.5)
        odds = np.log((_TAILS + (target**2).sum(axis=1)) / (_TAILS + (scores**2).sum(axis=1)))
        step = np.where(jumps[:, None], target - scores, stride * noise)
        return step, jumps * odds * (_TAILS + size) / 2


def _roots(centred: Floats) -> tuple[Floats, Floats]:
    """The matrix that turns standard scores into rows like `centred`, and its inverse."""
    covariance = centred.T @ centred / len(centred)
    covariance += np.diag(1e-8 * np.diag(covariance) + 1e-20)
    root = np.linalg.cholesky(covariance).T
    return root, np.linalg.inv(root)
