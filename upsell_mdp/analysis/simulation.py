"""Simulated seasons under a policy, all runs at once."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.seasons import OfferLog, run_seasons
from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.checks import require_memory
from upsell_mdp.display import Listing, count, money
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.evaluation import AnyPolicy, bind
from upsell_mdp.solution.range_solution import RangeSolution
from upsell_mdp.solution.summary import objective, sales_labels

if TYPE_CHECKING:
    import pandas as pd


# What every simulation says of its revenue.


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


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Revenues):
    """The outcome of simulated seasons. Arrays have an entry per run.

    With a `discount_factor`, all money is in the terms of the season's start.

    Attributes:
        problem: The market that was simulated.
        seed: The seed of its shoppers.
        revenue: The whole objective: takings and salvage, less every cost.
        direct_sales: The units sold at the announced price.
        upsell_sales: The units sold to buyers of a regular product.
        direct_revenue: What direct sales took.
        upsell_revenue: What upsell sales took.
    """

    problem: Problem
    seed: int
    revenue: Floats
    direct_sales: Ints
    upsell_sales: Ints
    direct_revenue: Floats
    upsell_revenue: Floats
    _paths: dict[int, Ints]
    _log: OfferLog | None

    @property
    def sell_through(self) -> float:
        """The mean share of the stock, with any deliveries, that was sold; 0 without stock."""
        product = self.problem.promotional
        supply = product.stock + sum(each.units for each in product.deliveries)
        return float((self.direct_sales + self.upsell_sales).mean()) / max(supply, 1)

    @property
    def stock_paths(self) -> "pd.DataFrame":
        """The stock over time, with a column for each of some runs.

        Its index is `periods_left` or, with `review_days`, `days_left`.
        """
        import pandas as pd

        name = "days_left" if self.problem.season.reviews else "periods_left"
        return pd.DataFrame(list(self._paths.values()), pd.Index(list(self._paths), name=name))

    @property
    def offers(self) -> "pd.DataFrame":
        """The offer log, in the format that `fit` reads; with `review_days`, also with the `day`.

        Raises:
            InputError: If no log was kept.
        """
        if self._log is None:
            raise InputError("This simulation kept no offer log. Simulate with log=True.")
        return self._log.frame()

    def to_dict(self) -> dict[str, Any]:
        """The summary that `simulate --json` prints."""
        means = ("direct_sales", "upsell_sales", "direct_revenue", "upsell_revenue")
        return {
            **self._summary(),
            "sell_through": self.sell_through,
            **{name: float(getattr(self, name).mean()) for name in means},
        }

    def _title(self) -> str:
        return f"{count(len(self.revenue), 'simulated season')}, seed {self.seed}"

    def _rows(self) -> list[tuple[str, str]]:
        def sales(units: Ints, revenue: Floats) -> str:
            return f"{units.mean():,.2f} units for {money(revenue.mean())}"

        mean = f"{money(self.mean)} (standard error {money(self.standard_error)})"
        direct, upsell = sales_labels(self.problem)
        return [
            (f"Mean {objective(self.problem)}", mean),
            ("Quantiles", "  ".join(f"{q:.0%}: {money(v)}" for q, v in self.quantiles.items())),
            ("Sell-through", f"{self.sell_through:.1%}"),
            (direct, sales(self.direct_sales, self.direct_revenue)),
            (upsell, sales(self.upsell_sales, self.upsell_revenue)),
        ]


def simulate(
    policy: AnyPolicy,
    problem: Problem | None = None,
    *,
    runs: int = 10_000,
    seed: int = 0,
    log: bool = False,
    log_regular: bool = False,
) -> Simulation:
    """Play out seasons under a policy, with shoppers who each have their own reservation prices.

    With `review_days` they come as a Poisson stream, and meet the terms of the last review.

    Args:
        policy: Anything that `evaluate` takes.
        problem: The market to follow it in; by default the solution's own.
        runs: The number of seasons.
        seed: The same seed and number of runs bring the same shoppers to every policy.
        log: Whether to keep every offer of the promotional product, as `Simulation.offers`.
        log_regular: Whether to keep those of the regular products as well.

    Returns:
        Each season's revenue and sales.

    Raises:
        InputError: As `evaluate` does, or if `runs` or `seed` is not a whole number.
        TooLargeError: If the runs, or their log, would not fit in memory.
    """
    if isinstance(policy, RangeSolution):
        from upsell_mdp.analysis.range_seasons import simulate_range

        solution: Any = policy
        if log or log_regular or problem not in (None, solution.problem):
            raise UnsupportedError(
                "A range is simulated in its own market, and keeps no offer log."
            )
        return simulate_range(solution, checks.whole(runs, 1, name="runs"), checks.seed(seed))
    bound, problem = bind(policy, problem)
    runs, seed = checks.whole(runs, 1, name="runs"), checks.seed(seed)
    kept = OfferLog(problem, log_regular) if log or log_regular else None
    require_memory(
        runs * (200 + 130 * expected_shoppers(problem) * bool(kept)),
        f"Simulating {runs:,} runs{' with their log' * bool(kept)}",
        "Use fewer --runs.",
    )
    accounts = run_seasons(bound, problem, runs, seed, kept)
    (direct, upsell), takings = accounts.sales, accounts.takings
    return Simulation(
        problem,
        seed,
        accounts.revenue(),
        direct,
        upsell,
        takings[0],
        takings[1],
        accounts.paths,
        kept,
    )
