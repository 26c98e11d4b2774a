"""The warnings that go with advice from a fitted problem."""

import numpy as np
from numpy.typing import ArrayLike

from upsell_mdp.display import money
from upsell_mdp.model.fitted import BASKETS
from upsell_mdp.model.problem import Problem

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
