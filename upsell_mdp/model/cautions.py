"""The warnings that follow from a problem itself, whichever solver takes it.

Some are about the paper's assumptions A1 to A3. The solvers need none of those; its theorems do.
The others go with advice from a fitted problem, and repeat the limits of its data.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from upsell_mdp.checks import ROUNDING
from upsell_mdp.display import money, some
from upsell_mdp.dtypes import Floats
from upsell_mdp.model.conflicts import listed
from upsell_mdp.model.distributions import Distribution, FromScipy
from upsell_mdp.model.fitted import BASKETS
from upsell_mdp.model.market import direct_shares, implied_shares, quantiles
from upsell_mdp.model.problem import Problem

_SCIPY_NOISE = 1e-13  # the error in a survival
_LOST = "Propositions 1, 2, 5 and 6, Theorems 1 to 3 and the ordering of section 5.3"
_LOST_WITHOUT_REGULARITY = "Propositions 5 and 6 and Theorems 1 to 3"


def _hazard(curve: Distribution, prices: Floats) -> tuple[Floats, Floats]:
    """The failure rate, NaN where the survival is too small to tell, and its relative error.

    Many of SciPy's survivals are 1 less the distribution function, so they lose digits as they
    fall. Some are also integrated numerically.
    """
    survival, density, _ = curve.curves(prices)
    survival = np.where(survival > 1e-12, survival, np.nan)
    return density / survival, (_SCIPY_NOISE if isinstance(curve, FromScipy) else 0) / survival


@lru_cache(maxsize=4096)
def _has_rising_generalized_failure_rate(curve: Distribution) -> bool:
    if curve.atoms:  # it is infinite on each atom and 0 between them
        return False
    prices = quantiles(curve)[::3]
    hazard, error = _hazard(curve, prices)
    known = np.isfinite(hazard) & (error < 0.01)
    rate, error = (prices * hazard)[known], error[known]
    return len(rate) > 1 and bool(
        (np.diff(rate) >= -(1e-6 + 2 * error[1:]) * rate[1:]).all() and rate[-1] > 1.001 * rate[0]
    )


@lru_cache(maxsize=4096)
def _dominates(first: Distribution, second: Distribution) -> bool:
    if first.atoms or second.atoms:
        return False
    prices = np.append(quantiles(first)[::3], quantiles(second)[::3])
    (lower, error), (upper, more) = _hazard(first, prices), _hazard(second, prices)
    beyond = np.isnan(lower) & (second.survival(prices) > 1e-10)
    return (
        not (lower > upper * (1 + 1e-9 + error + more)).any()
        and not beyond.any()
        and first != second
    )


def broken_assumptions(problem: Problem) -> dict[str, str]:
    """How each broken assumption is broken, by its name. Equation 1 counts as one."""
    curves = {f'"{each.name}"': [s.curve for s in each.segments] for each in problem.products}
    broken = {}
    supports = {curve.support for each in curves.values() for curve in each}
    if len(supports) > 1 or min(supports)[0] < 0:
        broken["A1"] = "the reservation prices do not all have the same nonnegative support"
    if labels := [
        k for k, each in curves.items() if not all(map(_has_rising_generalized_failure_rate, each))
    ]:
        broken["A2"] = f"a generalized failure rate is not increasing ({some(labels)})"
    if labels := [
        k for k, each in curves.items() if not all(_dominates(*pair) for pair in pairwise(each))
    ]:
        broken["A3"] = (
            f"a segment's failure rate is not always below the next one's ({some(labels)})"
        )
    shares = direct_shares(problem)
    if off := [
        r for r in problem.regular if np.abs(implied_shares(r) - shares).max() > 2 * ROUNDING
    ]:
        broken["Equation 1"] = (
            f"direct shoppers have the promotional shares {listed(shares)}, but "
            f'"{off[0].name}" implies {listed(implied_shares(off[0]))}'
            + (f", and {len(off) - 1} more differ" if len(off) > 1 else "")
        )
    return broken


def assumption_warnings(problem: Problem) -> list[str]:
    """A warning for each broken assumption, with the results that it takes away."""
    return [
        f"{name if name.startswith('Eq') else f'Assumption {name}'} does not hold: {how}. "
        f"{_LOST_WITHOUT_REGULARITY if name in ('A1', 'A2') else _LOST} no longer apply; "
        "the solution is still optimal."
        for name, how in broken_assumptions(problem).items()
    ]


_SLACK = 1e-9  # relative: a price at an end of the range is inside it


def from_baskets(problem: Problem) -> bool:
    """Whether the upsell curves were fitted to past orders, in which nobody was made an offer."""
    return bool(problem.fitted and any(BASKETS in each for each in problem.fitted.cautions))


def fit_warnings(problem: Problem, announced: ArrayLike, net: ArrayLike = ()) -> list[str]:
    """The cautions of the fit behind `problem`, then its `extrapolation_warnings`.

    Args:
        problem: Any problem. One that was not fitted gives no warnings.
        announced: The price now advised, or several. NaN, infinity and None stand for no offer.
        net: Likewise the upsell prices now advised: the announced price less each discount.
    """
    cautions = problem.fitted.cautions if problem.fitted else ()
    repeated = [f"From the fit: {text}" for text in cautions]
    return repeated + extrapolation_warnings(problem, announced, net)


def extrapolation_warnings(
    problem: Problem, announced: ArrayLike, net: ArrayLike = ()
) -> list[str]:
    """A warning if an advised price is outside those in the data. Arguments as `fit_warnings`."""
    if not (problem.fitted and problem.fitted.prices):
        return []
    low, high = problem.fitted.prices
    for kind, given in (("price", announced), ("upsell price", net)):
        prices = np.asarray(given, dtype=float).ravel()
        prices = prices[np.isfinite(prices)]
        excess = np.maximum(low * (1 - _SLACK) - prices, prices - high * (1 + _SLACK))
        if (excess > 0).any():
            return [
                f"The recommended {kind}, {money(prices[excess.argmax()])}, lies outside the "
                f"prices in the data ({money(low)} to {money(high)}). It is extrapolated from the "
                "distributions' shape: try such prices first, or bound them with min_price and "
                "max_price."
            ]
    return []
