"""`simulate`, and what it finds. `seasons` plays the seasons, and `shoppers` draws who comes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.seasons import OfferLog, Shop, Watcher
from upsell_mdp.analysis.shoppers import expected_shoppers
from upsell_mdp.checks import name_key, require_memory
from upsell_mdp.display import Listing, count, money
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError, UnsupportedError, suggestion
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.evaluation import AnyPolicy, bind
from upsell_mdp.solution.following import Following
from upsell_mdp.solution.solution import SIMULATED, AnySolution, RangeSolution, followed
from upsell_mdp.solution.summary import objective, sales_labels
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quartiles, and the ends of a 90% range
_MOST_SHOPPERS = 20_000_000  # in all the runs of a simulation that nobody asked for by name
_FEWEST_RUNS = 200  # enough to show a spread
_VALUING_RUNS, _AUDITED_RUNS = 1000, 50  # for a policy that has no exact value
_BATCH_BYTES = 250e6  # of the runs that are played together


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Listing):
    """The outcome of simulated seasons. Arrays have an entry per run, for all products together.

    With a `discount_factor`, all money is in the terms of the season's start.

    Attributes:
        problem: The market that was simulated.
        seed: The seed of its shoppers.
        revenue: The whole objective: takings and salvage, less every cost.
        direct_sales: The units sold at the announced price.
        upsell_sales: The units sold to buyers of a regular product.
        direct_revenue: What direct sales took.
        upsell_revenue: What upsell sales took.
        sales: By promotional product, the units sold.
        regular_margin: The part of `revenue` from the regular products with a ladder.
        assignment: For a range, (regular products, promotional products): the share of the periods
            in which the buyers of one are offered the other.
    """

    problem: Problem
    seed: int
    revenue: Floats
    direct_sales: Ints
    upsell_sales: Ints
    direct_revenue: Floats
    upsell_revenue: Floats
    sales: Mapping[str, Ints]
    regular_margin: Floats
    assignment: Floats
    _earned: Floats
    _paths: dict[int, Ints]
    _log: OfferLog | None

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
    def certainty_equivalent(self) -> float:
        """-log(mean of exp(-g X)) / g for the revenue X and the `risk_aversion` g; or the mean.

        In a range, each product's risk is priced on its own. It is too high if the runs are too
        few to show the rare bad seasons that g gives weight to.
        """
        if not (aversion := self.problem.risk_aversion):
            return self.mean
        worst = self._earned.min(axis=1)
        weights = np.expm1(aversion * (worst[:, None] - self._earned)).mean(axis=1)
        return float(self.regular_margin.mean() + np.sum(worst - np.log1p(weights) / aversion))

    @property
    def quantiles(self) -> dict[float, float]:
        """Quantiles of revenue."""
        return dict(zip(_QUANTILES, np.quantile(self.revenue, _QUANTILES).tolist(), strict=True))

    @property
    def sell_through(self) -> float:
        """The mean share of the stock, with any deliveries, that was sold; 0 without stock."""
        sold = float((self.direct_sales + self.upsell_sales).mean())
        return sold / max(supply(self.problem), 1)

    @property
    def stock_paths(self) -> "pd.DataFrame":
        """The stock of all promotional products over time, with a column for each of some runs.

        Its index is `periods_left` or, with `review_days`, `days_left`.
        """
        return self._frame([each.sum(axis=0) for each in self._paths.values()])

    def stock_paths_of(self, product: str) -> "pd.DataFrame":
        """`stock_paths` for one promotional product.

        Args:
            product: Its name.

        Raises:
            InputError: If there is no such product.
        """
        for j, name in enumerate(self.sales):
            if name_key(name) == name_key(str(product)):
                return self._frame([each[j] for each in self._paths.values()])
        hint = suggestion(product, self.sales)
        raise InputError(f'There is no promotional product "{product}". {hint}')

    def _frame(self, stocks: list[Ints]) -> "pd.DataFrame":
        import pandas as pd

        name = "days_left" if self.problem.season.reviews else "periods_left"
        return pd.DataFrame(stocks, pd.Index(list(self._paths), name=name))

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
        summary = {
            "runs": len(self.revenue),
            "seed": self.seed,
            "mean_revenue": self.mean,
            "standard_error": self.standard_error,
            "quantiles": {str(level): value for level, value in self.quantiles.items()},
            "sell_through": self.sell_through,
            **{name: float(getattr(self, name).mean()) for name in means},
        }
        if self.problem.risk_aversion:
            summary["certainty_equivalent"] = self.certainty_equivalent
        if self.problem.is_range:
            summary["regular_margin"] = float(self.regular_margin.mean())
            summary["sales"] = {name: float(each.mean()) for name, each in self.sales.items()}
        return summary

    def _title(self) -> str:
        return f"{count(len(self.revenue), 'simulated season')}, seed {self.seed}"

    def _rows(self) -> list[tuple[str, str]]:
        def sales(units: Ints, revenue: Floats) -> str:
            return f"{units.mean():,.2f} units for {money(revenue.mean())}"

        mean = f"{money(self.mean)} (standard error {money(self.standard_error)})"
        direct, upsell = sales_labels(self.problem)
        rows = [
            (f"Mean {objective(self.problem)}", mean),
            ("Quantiles", "  ".join(f"{q:.0%}: {money(v)}" for q, v in self.quantiles.items())),
            ("Sell-through", f"{self.sell_through:.1%}"),
            (direct, sales(self.direct_sales, self.direct_revenue)),
            (upsell, sales(self.upsell_sales, self.upsell_revenue)),
        ]
        if self.problem.risk_aversion:
            rows.insert(1, ("Certainty equivalent", money(self.certainty_equivalent)))
        if any(each.price_ladder for each in self.problem.regular):
            rows.append(("Regular margin", money(self.regular_margin.mean())))
        if self.problem.is_range:
            rows += [(f"Sales of {k}", f"{x.mean():,.2f} units") for k, x in self.sales.items()]
        return rows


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
        log: Whether to keep every offer of a promotional product, as `Simulation.offers`.
        log_regular: Whether to keep those of the regular products as well.

    Returns:
        Each season's revenue and sales.

    Raises:
        InputError: As `evaluate` does, or if `runs` or `seed` is not a whole number.
        TooLargeError: If the runs, or their log, would not fit in memory.
    """
    bound = bind(policy, problem)
    kept = OfferLog(bound.problem, log_regular) if log or log_regular else None
    return simulated(bound, checks.whole(runs, 1, name="runs"), checks.seed(seed), log=kept)


def simulated(
    policy: AssortmentPolicy,
    runs: int,
    seed: int,
    *,
    watch: Watcher | None = None,
    log: OfferLog | None = None,
) -> Simulation:
    """`simulate`, for a policy that is bound to its problem. Many runs are played in batches."""
    problem, products = policy.problem, len(policy.states)
    kept, what = 100.0 + 24 * products, f"Simulating {runs:,} runs"  # in bytes a run
    if log:
        kept, what = kept + 150 * expected_shoppers(problem), f"{what} with their log"
    require_memory(runs * kept, what, "Use fewer --runs.")
    in_play = 100 + 150 * products
    if products > 1:  # each run may then have its own row of offers
        in_play += 16 * sum(len(problem.audiences(j)) for j in range(products))
    size = math.ceil(_BATCH_BYTES / in_play)

    earned, margin = np.zeros((products, runs)), np.zeros(runs)
    units, takings = np.zeros((2, runs), int), np.zeros((2, runs))  # direct, and by upsell
    by_product, paths = np.zeros((products, runs), int), dict[int, Ints]()
    offered = np.zeros((len(problem.regular), products))
    for first in range(0, runs, size):
        batch = slice(first, first + size)
        own_seed = checks.seed(np.random.default_rng([seed, first, 3])) if first else seed
        if log:
            log.first_run = first + 1
        shop = Shop(policy, min(size, runs - first), own_seed, log)
        shop.play(watch)
        margin[batch] = shop.margin
        for j, shelf in enumerate(shop.shelves):
            units[:, batch] += shelf.sales
            takings[:, batch] += shelf.takings
            by_product[j, batch], earned[j, batch] = shelf.sales.sum(axis=0), shelf.earned()
        offered, paths = offered + shop.offered, paths or shop.paths
    sales = dict(zip([each.name for each in problem.items], by_product, strict=True))
    shares = offered / (runs * problem.periods)
    revenue, sold = margin + earned.sum(axis=0), (units[0], units[1], takings[0], takings[1])
    return Simulation(problem, seed, revenue, *sold, sales, margin, shares, earned, paths, log)


def valued(policy: Any, problem: Problem, name: str) -> AnySolution:
    """A given policy as a solution: valued exactly or, in a range too large for that, simulated.

    All that are simulated in one problem meet the same shoppers. The rules are then asked about the
    offers of some seasons, in place of every offer that can arise.
    """
    try:
        return followed(policy, problem, name)
    except (TooLargeError, UnsupportedError):
        if not problem.is_range:
            raise
    bound = bind(policy, problem)
    found = simulated(bound, affordable_runs(problem, _VALUING_RUNS), 0)
    details = {"policy": name, "expected_revenue": found.mean}
    details["standard_error"] = found.standard_error
    if problem.risk_aversion:
        details["certainty_equivalent"] = found.certainty_equivalent
    audited = Following(bound, auditing=True)
    simulated(audited, _AUDITED_RUNS, 0)
    notes = tuple(
        f"The policy breaks a constraint, and is valued all the same: {item.name}: {auditor.fault}."
        for item, auditor in zip(problem.items, audited.followers, strict=True)
        if auditor.fault
    )
    return RangeSolution(problem, "", SIMULATED, bound, notes[:1], details)


def affordable_runs(problem: Problem, most: int) -> int:
    """Up to `most` runs, within a fixed count of shoppers, for a check or a report.

    Every product counts as a shopper in every step, since its terms are looked up whoever comes.
    """
    each = max(expected_shoppers(problem), problem.season.steps * len(problem.items))
    return min(max(int(_MOST_SHOPPERS / each), _FEWEST_RUNS), most)


def supply(problem: Problem) -> int:
    """The opening stock and all deliveries, of all promotional products."""
    return sum(x.stock + sum(each.units for each in x.deliveries) for x in problem.items)
