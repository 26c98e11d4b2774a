"""Negative binomial demand, of which only a lower bound is seen on a day that sold out."""

from typing import Any

import numpy as np
from scipy import optimize, special

from upsell_mdp.dtypes import Bools, Floats


def log_likelihood(units: Floats, sold_out: Bools, means: Floats, size: Any) -> Floats:
    """Of the `units`, along the last axis. The variance is mean + mean ** 2 / size."""
    chance = means / (size + means)
    exact = special.gammaln(units + size) - special.gammaln(size) - special.gammaln(units + 1)
    exact = exact + size * np.log1p(-chance) + units * np.log(chance)
    tails = np.log(_at_least(units[sold_out], size, chance[..., sold_out]))
    return exact[..., ~sold_out].sum(axis=-1) + tails.sum(axis=-1)


def expected_demand(units: Floats, sold_out: Bools, means: Floats) -> tuple[Floats, Floats]:
    """Each day's expected demand given its sales, and the share of its information that is left.

    That share is 1 less the slope of the expectation in the mean. The size is the likeliest.
    """
    best = optimize.minimize_scalar(
        lambda x: -log_likelihood(units, sold_out, means, np.exp(x)), bounds=(-1, 12)
    )
    size = np.exp(best.x)

    def expected(means: Floats) -> Floats:
        chance = means / (size + means)
        excess = _at_least(units - 1, size + 1, chance) / _at_least(units, size, chance)
        return np.where(sold_out, np.maximum(means * excess, units), units)

    filled = expected(means)
    return filled, np.clip(1 - (expected(1.001 * means) - filled) / (0.001 * means), 0.02, 1)


def _at_least(least: Floats, size: Any, chance: Floats) -> Floats:
    tail = special.betainc(np.maximum(least, 1e-12), size, chance)
    return np.maximum(np.where(least > 0, tail, 1), 1e-300)
