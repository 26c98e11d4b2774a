"""The checked options of a fit."""

from typing import NamedTuple

import numpy as np


class Settings(NamedTuple):
    """The arguments of `fit` that steer the estimate, under the same names."""

    fit_distributions: bool
    prior_weight: float
    level: float
    policy_draws: int | None
    start: int | None
    rng: np.random.Generator
    repeats: bool = False
    """Whether `season` is "repeats"."""
