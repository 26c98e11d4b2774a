"""The posterior mode: one convex step where that suffices, and else a search around it.

Repeating the convex step alone would converge slowly, as EM does. So a quasi-Newton search moves
what the step takes as fixed (distributions and tangent points) together with the shares, and the
step then finds the best shares for where the search ended. The two alternate until the step gains
nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.convex import Step, convex_step
from upsell_mdp.estimation.posterior import Posterior
from upsell_mdp.model.distributions import Uniform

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
    best = peaks[
        np.argmax(densities > densities.max() - _NO_GAIN)
    ]  # on a ridge, the earliest start
    step = _alternate(posterior, _best_blocks(posterior, best, peaks))
    rivals = peaks[densities > _log_density(posterior, step.point) - _RIVAL]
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
    shared, mixed = posterior.blocks[0].span, np.vstack([best, peaks])
    mixed[:, shared] = best[shared]
    winners = posterior.log_density(mixed).argmax(axis=0)
    pairs = zip(winners, posterior.blocks, strict=True)
    return np.concatenate([mixed[winner, block.span] for winner, block in pairs])


def _alternate(posterior: Posterior, point: Floats) -> Step:
    for _ in range(_ROUNDS):
        point = _local_mode(posterior, point)
        step = convex_step(posterior, point)
        if _log_density(posterior, step.point) < _log_density(posterior, point) + _NO_GAIN:
            break
        point = step.point
    return step


def _log_density(posterior: Posterior, point: Floats) -> float:
    return float(posterior.log_density(point[None]).sum())


def _local_mode(posterior: Posterior, point: Floats) -> Floats:
    """The nearest local mode, by L-BFGS-B."""
    if not len(point):
        return point
    moves, owners = _difference_steps(posterior)

    def objective_and_gradient(x: Floats) -> tuple[float, Floats]:
        parts = posterior.log_density(x + np.vstack([0 * x, moves, -moves]))
        parts /= -posterior.sample_size
        changes = (parts[1 : 1 + len(moves)] - parts[1 + len(moves) :]) / (2 * _DIFFERENCE)
        changes[:, 0] = changes.sum(axis=1)
        return parts[0].sum(), changes[owners]

    limits = optimize.Bounds(*posterior.limits.T)
    precise = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 500, "maxcor": 30}
    point = optimize.minimize(
        objective_and_gradient, point, jac=True, bounds=limits, options=precise
    ).x
    free = [block.segments for block in posterior.blocks if len(block.segments.limits)]
    if any(isinstance(curve, Uniform) for segments in free for curve in segments.given):
        # The ends of a uniform distribution are kinks and jumps, at which gradients mislead.
        point = optimize.minimize(
            lambda x: -_log_density(posterior, x), point, method="Nelder-Mead", bounds=limits
        ).x
    return point


def _difference_steps(posterior: Posterior) -> tuple[Floats, tuple[np.ndarray, np.ndarray]]:
    """Small moves for central differences, and the (move, block) that tells each slope.

    One move serves a coordinate of every regular product, since their blocks are independent.
    """
    sizes = [len(block.limits) for block in posterior.blocks]
    blocks = posterior.owners
    rows = np.concatenate([np.arange(size) for size in sizes]) + sizes[0] * (blocks > 0)
    return _DIFFERENCE * (np.arange(rows.max() + 1)[:, None] == rows), (rows, blocks)
