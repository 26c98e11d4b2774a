"""Demand curves as nonnegative mixtures of a few segments from a dictionary.

    E[units of audience a at price p] = exposure * sum over j of weight[a, j] * S_j(p)

The Poisson likelihood of that mean is concave in the weights, and stays consistent when sales are
binomial or vary more than Poisson. Candidate dictionaries are compared by least squares, which is
quick, and cvxpy finds the weights on the one that wins.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, special

from upsell_mdp import convex
from upsell_mdp.dtypes import Bools, Floats
from upsell_mdp.estimation.segments import FreeSegments
from upsell_mdp.model.distributions import Distribution, Weibull

# From exponential to nearly a step, in even ratios.
_SHAPES = (1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.0, 16.0, 23.0, 32.0)
_SPACING = 1.2  # between neighbouring segments, in the logarithm of the cumulative hazard
_OFFSETS = (0.0, 1 / 3, 2 / 3)  # shifts of the scales, as shares of their spacing
_RAREST = 3.0  # the most cumulative hazard at the lowest price: rarer buyers would inflate visits
_FLATTEST = 0.05  # the cumulative hazard at the highest price beyond which curves all look flat
_MOST_SEGMENTS = 16  # every segment slows each later solve
_SHARPNESS = 4.0  # deviance, for each unit of the logarithm of the shape
_KEEP = 0.5  # the deviance that a segment must save in each audience
_COMPARED = 8  # audiences that choose the dictionary on their own; the rest do so together
_SOLVERS = {"CLARABEL": {"max_step_fraction": 0.8}, "SCS": {"eps": 1e-7}}
TINY = 1e-12  # keeps divisions and logarithms finite


class Cells(NamedTuple):
    """Sales added up by audience and price level.

    Attributes:
        prices: (levels,).
        units: (audiences, levels).
        exposure: (audiences, levels): the offers or, where nobody counted them, the days.
        capped: (audiences,): whether the weights are shares, and so add up to at most 1.
        dispersion: (audiences,): the variance of the units over their mean.
        own_share: The part of that which is an audience's own, and not from shocks to them all.
    """

    prices: Floats
    units: Floats
    exposure: Floats
    capped: Bools
    dispersion: Floats
    own_share: float = 1.0

    @property
    def independent(self) -> float:
        """How many audiences with errors of their own these are worth."""
        return 1 + (len(self.units) - 1) * self.own_share


def survivals(curves: Sequence[Distribution], prices: Floats) -> Floats:
    """(prices, segments): the share of each segment that accepts each price."""
    return np.column_stack([curve.survival(prices) for curve in curves])


def dictionaries(prices: Floats) -> Iterator[list[Distribution]]:
    """Sets of Weibull segments that span `prices`, from the smoothest set to the sharpest.

    A set has one shape and falling scales, so it meets the paper's assumptions A1 to A3.
    """
    high = prices.max()
    if len(prices) == 1:  # any curve fits, so offer elasticities from 0.1 to 6
        for hazard in np.geomspace(_FLATTEST, _RAREST, 30):
            yield [Weibull(2.0, high / hazard**0.5)]
        return
    low = max(prices.min(), high / 50)
    for shape in _SHAPES:
        reach = np.log(_RAREST / _FLATTEST) + shape * np.log(high / low)
        if reach / _SPACING > _MOST_SEGMENTS:
            return
        for offset in _OFFSETS:
            steps = np.arange(offset * _SPACING, reach + _SPACING, _SPACING)[::-1]
            scales = low * (np.exp(steps) / _RAREST) ** (1 / shape)
            yield [Weibull(shape, float(f"{scale:.4g}")) for scale in scales]


def choose_segments(cells: Cells) -> list[Distribution]:
    """The segments of least penalised deviance, without those that no audience needs."""
    if len(cells.prices) == 1:  # nothing is known, so assume that the one price was a good one
        return [Weibull(2.0, float(f"{cells.prices[0] * 2**0.5:.4g}"))]
    cells, scored = _largest(cells), []
    for curves in dictionaries(cells.prices):
        misfit, weights = quick_fit(cells, survivals(curves, cells.prices))
        score = misfit + cells.independent**0.5 * sharpness(curves)
        score += 2 * cells.own_share * np.count_nonzero(weights[1:])
        scored.append((score, [c for c, w in zip(curves, weights.T, strict=True) if w.any()]))
    return _pruned(cells, min(scored, key=lambda each: each[0])[1])


def search_segments(free: FreeSegments, cells: Cells) -> list[Distribution]:
    """The segments of stated families that fit best, by a simplex search over their parameters."""
    cells = _largest(cells)

    def curves(x: Floats) -> list[Distribution]:
        pairs = zip(free.families, free.parameters(x[None]), strict=True)
        return [f.curve(**{key: float(value[0]) for key, value in p.items()}) for f, p in pairs]

    def misfit(x: Floats) -> float:
        design = survivals(curves(x), cells.prices)
        rarity = np.maximum(-np.log(design[0] + TINY) - _RAREST, 0)
        return quick_fit(cells, design)[0] + rarity @ rarity

    starts = (free.start(attempt, np.random.default_rng(0)) for attempt in (0, 1))
    options = {"method": "Nelder-Mead", "bounds": free.limits, "tol": 0.01}
    return curves(
        min((optimize.minimize(misfit, x, **options) for x in starts), key=lambda r: r.fun).x
    )


def sharpness(curves: Sequence[Distribution]) -> float:
    """What a set of the dictionary must gain in an audience's deviance: sharp curves fit noise."""
    return _SHARPNESS * np.log(vars(curves[0])["shape"])


def quick_fit(cells: Cells, design: Floats) -> tuple[float, Floats]:
    """The scaled deviance and the weights, by iteratively reweighted least squares."""
    weights = np.zeros((len(cells.units), design.shape[1]))
    for a, (units, exposure) in enumerate(zip(cells.units, cells.exposure, strict=True)):
        columns, mean = exposure[:, None] * design, units + 1
        for _ in range(3):
            scale = np.maximum(mean, 0.1 * units + 0.01) ** -0.5
            weights[a] = least_squares(columns * scale[:, None], units * scale, cells.capped[a])
            mean = columns @ weights[a]
    return deviance(cells, design, weights), weights


def deviance(cells: Cells, design: Floats, weights: Floats) -> float:
    """The Poisson deviance of `weights`, with each audience's part over its dispersion."""
    means = np.maximum(cells.exposure * (weights @ design.T), TINY)
    return float(2 * special.kl_div(cells.units, means).sum(axis=1) @ (1 / cells.dispersion))


def least_squares(columns: Floats, target: Floats, capped: bool = False) -> Floats:
    """The nonnegative weights that come closest to `target`. If `capped`, their sum is <= 1."""
    weights = optimize.nnls(columns, target, maxiter=1000)[0]
    if capped and weights.sum() > 1:
        heavy = 1e3 * np.abs(columns).max()
        bound = np.full(len(weights), heavy)
        weights = least_squares(np.vstack([columns, bound]), np.append(target, heavy))
    return weights


def best_weights(
    cells: Cells, curves: Sequence[Distribution], whole: bool = False
) -> tuple[Floats, convex.Outcome]:
    """(audiences, segments): the weights of highest likelihood, and how the solver fared.

    Shares add up to at most 1, or to exactly 1 if the segments are the `whole` of an audience.
    """
    design, seen = np.maximum(survivals(curves, cells.prices), TINY), cells.units > 0
    totals, exposure = np.maximum(cells.units.sum(axis=1), TINY), cells.exposure.sum(axis=1)
    size = np.maximum(totals, 1) / np.maximum(exposure, 1)  # so that the unknowns are near 1
    x = cp.Variable((len(totals), len(curves)), nonneg=True)
    rates = x @ (design / design.max(axis=1, keepdims=True)).T
    gain = (cells.units / totals[:, None])[seen] @ cp.log(rates[seen])
    cost = cp.sum(cp.multiply(cells.exposure @ design * (size / np.maximum(totals, 1))[:, None], x))
    limits = []
    if (capped := cells.capped & (exposure > 0)).any():
        sums = cp.multiply(size, cp.sum(x, axis=1))[capped]
        limits = [sums == 1 if whole else sums <= 1]
    outcome = convex.solve(
        cp.Problem(cp.Maximize(gain - cost), limits), "the segment fit", _SOLVERS
    )
    return np.where(x.value > 1e-4, x.value, 0) * (size * (exposure > 0))[:, None], outcome


def _largest(cells: Cells) -> Cells:
    """The direct shoppers and the audiences that buy most, with the rest as one."""
    if len(cells.units) <= _COMPARED:
        return cells
    order = np.append(0, 1 + np.argsort(-cells.units[1:].sum(axis=1), kind="stable"))
    units, exposure = (
        np.add.reduceat(each[order], np.arange(_COMPARED)) for each in (cells.units, cells.exposure)
    )
    kept = order[:_COMPARED]
    capped, dispersion = cells.capped[kept], cells.dispersion[kept]
    return Cells(cells.prices, units, exposure, capped, dispersion, cells.own_share)


def _pruned(cells: Cells, curves: list[Distribution]) -> list[Distribution]:
    """`curves`, less those that save too little deviance, by backward elimination."""
    misfit = quick_fit(cells, survivals(curves, cells.prices))[0]
    while len(curves) > 1:
        fewer = [curves[:j] + curves[j + 1 :] for j in range(len(curves))]
        misfits = [quick_fit(cells, survivals(each, cells.prices))[0] for each in fewer]
        if min(misfits) > misfit + _KEEP * cells.independent:
            break
        curves, misfit = fewer[np.argmin(misfits)], min(misfits)
    return curves
