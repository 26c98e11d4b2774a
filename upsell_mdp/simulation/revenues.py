"""What every simulation says of its revenue."""

import math
from typing import Any

import numpy as np

from upsell_mdp.display import Listing
from upsell_mdp.model.distributions import Floats

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quartiles, and the ends of a 90% range


class Revenues(Listing):
    """The statistics of a `revenue` that has an entry per run."""

    seed: int
    revenue: Floats

    @property
    def mean(self) -> float:
        """The mean revenue."""
        return float(self.revenue.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`; NaN for a single run."""
        runs = len(self.revenue)
        return float(self.revenue.std(ddof=1)) / math.sqrt(runs) if runs > 1 else math.nan

    @property
    def quantiles(self) -> dict[float, float]:
        """Quantiles of revenue."""
        return dict(zip(_QUANTILES, np.quantile(self.revenue, _QUANTILES).tolist(), strict=True))

    def _summary(self) -> dict[str, Any]:
        """The keys that every simulation's `to_dict` starts with."""
        return {
            "runs": len(self.revenue),
            "seed": self.seed,
            "mean_revenue": self.mean,
            "standard_error": self.standard_error,
            "quantiles": {str(level): value for level, value in self.quantiles.items()},
        }
