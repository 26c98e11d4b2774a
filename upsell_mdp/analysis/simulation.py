"""Simulated seasons under a policy, all runs at once."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp.analysis.shoppers import Shoppers, Visits
from upsell_mdp.display import Listing, count, money
from upsell_mdp.errors import InputError
from upsell_mdp.model import checks
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.market import arrivals
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.progress import progress
from upsell_mdp.solution.evaluation import AnyPolicy, bind

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_CELLS = 60_000  # periods times runs drawn at once
_PATHS, _PATH_POINTS = 500, 120


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Listing):
    """The outcome of simulated seasons. Arrays have an entry per run."""

    problem: Problem
    seed: int
    revenue: Floats
    """With salvage, less holding cost."""
    direct_sales: Ints
    upsell_sales: Ints
    direct_revenue: Floats
    upsell_revenue: Floats
    _paths: dict[int, Ints]
    _log: list[tuple[Any, ...]] | None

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

    @property
    def sell_through(self) -> float:
        """The mean share of the stock that was sold; 0 without stock."""
        return float((self.direct_sales + self.upsell_sales).mean()) / max(
            self.problem.promotional.stock, 1
        )

    @property
    def stock_paths(self) -> "pd.DataFrame":
        """The stock over time: a row per `periods_left`, a column for each of some runs."""
        import pandas as pd

        return pd.DataFrame(
            list(self._paths.values()), index=pd.Index(list(self._paths), name="periods_left")
        )

    @property
    def offers(self) -> "pd.DataFrame":
        """The offer log, in the format that `fit` reads."""
        import pandas as pd

        if self._log is None:
            raise InputError("This simulation kept no offer log. Simulate with log=True.")
        empty = (np.zeros(0, dtype=kind) for kind in (int, int, int, int, float, bool))
        run, left, product, after, price, bought = map(
            np.concatenate, zip(empty, *self._log, strict=True)
        )
        names = [each.name for each in self.problem.regular]
        columns = {
            "run": run + 1,
            "periods_left": left,
            "product": np.array([self.problem.promotional.name, *names], dtype=object)[product],
            "after": np.array(["", *names], dtype=object)[after],
            "price": price,
            "bought": bought.astype(int),
        }
        order = np.argsort(run, kind="stable")
        return pd.DataFrame({name: column[order] for name, column in columns.items()})

    def to_dict(self) -> dict[str, Any]:
        """The summary that `simulate --json` prints."""
        means = ("direct_sales", "upsell_sales", "direct_revenue", "upsell_revenue")
        return {
            "runs": len(self.revenue),
            "seed": self.seed,
            "mean_revenue": self.mean,
            "standard_error": self.standard_error,
            "quantiles": {str(level): value for level, value in self.quantiles.items()},
            "sell_through": self.sell_through,
            **{name: float(getattr(self, name).mean()) for name in means},
        }

    def _title(self) -> str:
        return f"{count(len(self.revenue), 'simulated season')}, seed {self.seed}"

    def _rows(self) -> list[tuple[str, str]]:
        def sales(units: Ints, revenue: Floats) -> str:
            return f"{units.mean():,.2f} units for {money(revenue.mean())}"

        return [
            ("Mean revenue", f"{money(self.mean)} (standard error {money(self.standard_error)})"),
            ("Quantiles", "  ".join(f"{q:.0%}: {money(v)}" for q, v in self.quantiles.items())),
            ("Sell-through", f"{self.sell_through:.1%}"),
            ("Direct sales", sales(self.direct_sales, self.direct_revenue)),
            ("Upsell sales", sales(self.upsell_sales, self.upsell_revenue)),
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
    """Play out `runs` seasons under `policy`, which is anything that `evaluate` takes.

    `log` keeps every offer of the promotional product, and `log_regular` those of the regular
    products as well. The same seed and number of runs bring the same shoppers to every policy.
    """
    bound, problem = bind(policy, problem)
    runs, seed = checks.whole(runs, 1, name="runs"), checks.seed(seed)
    periods, log = problem.periods, log or log_regular
    rows = log * periods * arrivals(problem).sum(axis=1).mean()
    require_memory(
        runs * (200 + 120 * rows),
        f"Simulating {runs:,} runs{' with their log' * log}",
        "Use fewer --runs.",
    )

    rng, shoppers = np.random.default_rng(seed), Shoppers(problem)
    shop = _Shop(bound, problem, runs, [] if log else None, log_regular)
    paths, elapsed, interval = {}, 0, shoppers.interval_length()
    with progress("Simulating", periods) as advance:
        while elapsed < periods:
            block = min(max(_CELLS // runs, 1), interval - elapsed % interval)
            visits = shoppers.draw(rng, elapsed, block * runs)
            ends = np.searchsorted(visits.cell, runs * np.arange(block + 1))
            for offset in range(block):
                if elapsed % -(-periods // _PATH_POINTS) == 0:
                    paths[periods - elapsed] = shop.stock[:_PATHS].copy()
                part = slice(ends[offset], ends[offset + 1])
                shop.trade(periods - elapsed, visits.cell[part] - offset * runs, visits, part)
                elapsed += 1
            advance(block)
    paths[0] = shop.stock[:_PATHS]

    promotional = problem.promotional
    holding = promotional.holding_cost * (problem.days or periods) / periods
    revenue = (
        shop.takings.sum(axis=0) + promotional.salvage * shop.stock - holding * shop.unit_periods()
    )
    (direct, upsell), takings = shop.sales, shop.takings
    return Simulation(
        problem, seed, revenue, direct, upsell, takings[0], takings[1], paths, shop.log
    )


class _Shop:
    """The stock and the books of every run."""

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        runs: int,
        log: list[tuple[Any, ...]] | None,
        log_regular: bool,
    ) -> None:
        self._policy, self._states = policy, policy.states
        self._periods, self._log_regular = problem.periods, log_regular
        self._prices = np.array([0.0, *(product.price for product in problem.regular)])
        self._stride = np.array([0, *(self._states.stride(r.name) for r in problem.regular)])
        self._levels = np.array(
            [1, *(self._states.regular_stock.get(r.name, 0) + 1 for r in problem.regular)]
        )
        self._state = np.full(runs, self._states.start)
        self._periods_saved = np.zeros(runs, dtype=int)
        self.stock = np.full(runs, self._states.stock)
        self.sales, self.takings = np.zeros((2, runs), dtype=int), np.zeros((2, runs))
        self.log = log

    def unit_periods(self) -> Ints:
        """The units on hand at the start of each period, summed over the season."""
        return self._states.stock * self._periods - self._periods_saved

    def trade(self, periods_left: int, run: Ints, visits: Visits, part: slice) -> None:
        """Serve one period's shoppers, at most one for each run."""
        audience, proceeds = visits.audience[part], visits.proceeds[part]
        if self._states.regular_stock or self._log_regular:
            stride = self._stride[audience]
            on_sale = (stride == 0) | (
                self._state[run] // np.maximum(stride, 1) % self._levels[audience] > 0
            )
            if self._log_regular:
                shown = on_sale & (audience > 0)
                self._record(
                    periods_left,
                    run[shown],
                    audience[shown],
                    0,
                    self._prices[audience[shown]],
                    proceeds[shown],
                )
            proceeds = proceeds & on_sale
        offered = np.flatnonzero(proceeds & (self.stock[run] > 0))
        buyers, products = run[proceeds] if self._states.regular_stock else None, audience
        run, audience = run[offered], audience[offered]

        price = self._ask(periods_left, self._state[run], audience)
        bought = visits.reservation[part][offered] >= price
        self._record(periods_left, run, 0, audience, price, bought)
        self._remember(periods_left, run, audience, bought)
        if buyers is not None:
            self._state[buyers] -= self._stride[products[proceeds]]
        sale = np.flatnonzero(bought)
        run = run[sale]
        entry = run + len(self.stock) * (audience[sale] > 0)
        self.sales.ravel()[entry] += 1
        self.takings.ravel()[entry] += price[sale]
        self._periods_saved[run] += periods_left - 1
        self._state[run] -= 1
        self.stock[run] -= 1

    def _ask(self, periods_left: int, state: Ints, audience: Ints) -> Floats:
        """The price for each shopper. The policy is asked once for each distinct state."""
        if not len(state):
            return np.zeros(0)
        if self._states.size > 4 * len(state) + 1000:
            distinct, row = np.unique(state, return_inverse=True)
        else:
            seen = np.bincount(state) > 0
            distinct, row = np.flatnonzero(seen), (np.cumsum(seen) - 1)[state]
        offers = self._policy.offers(periods_left, distinct)
        return offers.ravel()[row * offers.shape[1] + audience]

    def _remember(self, periods_left: int, run: Ints, audience: Ints, bought: Bools) -> None:
        if len(self._states.memories) == 1:
            return
        after = self._policy.memory_after(periods_left, self._state)
        assert after is not None
        memory = after[:, 0, 0].astype(int)
        memory[run] = after[run, audience % after.shape[1], bought.astype(int)]
        self._state = memory * self._states.inventories + self._state % self._states.inventories

    def _record(
        self, periods_left: int, run: Ints, product: Any, after: Any, price: Floats, bought: Bools
    ) -> None:
        if self.log is not None:
            self.log.append(
                tuple(np.broadcast_arrays(run, periods_left, product, after, price, bought))
            )
