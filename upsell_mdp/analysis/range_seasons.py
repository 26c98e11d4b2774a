"""Simulated seasons of a range. Like the one-product simulator, it keeps its own arithmetic.

Every shopper has a segment and a reservation price. One who comes for a regular product buys it or
not at the price in force, and if so is offered the product that the policy has for its buyers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from upsell_mdp.analysis.seasons import Accounts
from upsell_mdp.analysis.simulation import Revenues
from upsell_mdp.checks import require_memory
from upsell_mdp.display import count, money, progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.policy import MEMORY, Actions
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import ATOM_WIDTH
from upsell_mdp.model.market import arrivals, direct_shares, overlap, shares
from upsell_mdp.model.problem import Problem, Promotional, Regular
from upsell_mdp.solution.range_solution import RangeSolution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.assortment.policy import valuation_in

_CELLS = 400_000  # shoppers of a day, or offers of a period, that are held at once


@dataclass(frozen=True, eq=False, repr=False)
class RangeSimulation(Revenues):
    """The outcome of a range's simulated seasons. Arrays have an entry per run.

    Attributes:
        problem: The range.
        seed: The seed of its shoppers.
        revenue: The whole objective.
        regular_margin: Its part from the regular products with a ladder.
        sales: By promotional product, the units sold.
        assignment: (regular products, promotional products): the share of the periods in which
            the buyers of one are offered the other.
    """

    problem: Problem
    seed: int
    revenue: Floats
    regular_margin: Floats
    sales: Mapping[str, Ints]
    assignment: Floats

    @property
    def sell_through(self) -> float:
        """The mean share of all stock that was sold."""
        stock = sum(each.stock for each in self.problem.items)
        return float(sum(each.mean() for each in self.sales.values())) / max(stock, 1)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `simulate --json` prints."""
        return {
            **self._summary(),
            "sell_through": self.sell_through,
            "regular_margin": float(self.regular_margin.mean()),
            "sales": {name: float(each.mean()) for name, each in self.sales.items()},
        }

    def _title(self) -> str:
        return f"{count(len(self.revenue), 'simulated season')}, seed {self.seed}"

    def _rows(self) -> list[tuple[str, str]]:
        mean = f"{money(self.mean)} (standard error {money(self.standard_error)})"
        margin = [("Regular margin", money(self.regular_margin.mean()))]
        return [
            (f"Mean {objective(self.problem)}", mean),
            ("Quantiles", "  ".join(f"{q:.0%}: {money(v)}" for q, v in self.quantiles.items())),
            ("Sell-through", f"{self.sell_through:.1%}"),
            *margin * any(each.price_ladder for each in self.problem.regular),
            *((f"Sales of {k}", f"{x.mean():,.2f} units") for k, x in self.sales.items()),
        ]


def simulate_range(
    solution: RangeSolution, runs: int, seed: int, visited: list[tuple[int, Ints]] | None = None
) -> RangeSimulation:
    """Play out seasons. `visited` collects the periods left and the states of a few of them."""
    problem, rng = solution.problem, np.random.default_rng(seed)
    require_memory(runs * (50.0 + 16 * len(problem.items)), f"{runs:,} runs", "Use fewer --runs.")
    alone = [problem.alone(j) for j in range(len(problem.items))]
    width = 10 * sum(len(x.products) for x in alone) + arrivals(problem).sum(axis=1).max()
    batches = np.array_split(np.arange(runs), min(math.ceil(runs * width / 5 / _CELLS), runs))
    found: list[Any] = []
    with progress("Simulating", len(batches) * problem.periods) as advance:
        for batch in batches:
            seasons = _Seasons(solution, alone, len(batch), rng)
            for periods_left in range(problem.periods, 0, -1):
                if visited is not None and not found:
                    visited.append((periods_left, seasons.state()[:20]))
                seasons.run_period(periods_left)
                advance(1)
            found.append(seasons.result())
    revenue, margin, sales, offered = zip(*found, strict=True)
    sold = dict(zip((each.name for each in problem.items), np.hstack(sales), strict=True))
    assignment = np.sum(offered, axis=0) / (runs * problem.periods)
    return RangeSimulation(problem, seed, np.hstack(revenue), np.hstack(margin), sold, assignment)


def run_seconds(problem: Problem) -> float:
    """The rough time for one simulated season."""
    season, links = (
        problem.season,
        sum(len(problem.audiences(j)) for j in range(len(problem.items))),
    )
    steps = season.steps
    return 3e-7 * steps * arrivals(problem).sum(axis=1).mean() + 1e-6 * season.periods * (links + 1)


class _Seasons:
    def __init__(
        self, solution: RangeSolution, alone: list[Problem], runs: int, rng: np.random.Generator
    ) -> None:
        self._problem, self._policy = problem, _ = solution.problem, solution.policy
        self._alone, self._runs, self._rng, self._season = alone, runs, rng, problem.season
        self._accounts = [Accounts(each, runs) for each in alone]
        self._audiences = [problem.audiences(j) for j in range(len(alone))]
        self._memory, self._margin = np.zeros((runs, len(alone)), int), np.zeros(runs)
        self._offered = np.zeros((len(problem.regular), len(alone)))
        self._rates = arrivals(problem)
        # For each product and audience, by the shopper's regular segment: P(promotional segment).
        self._mixes = [[direct_shares(x)[None], *map(overlap, x.regular)] for x in alone]

    def state(self) -> Ints:
        """(runs, products)."""
        sizes = [each.inventories for each in self._policy.states]
        return self._memory * sizes + np.transpose([each.stock for each in self._accounts])

    def result(self) -> tuple[Floats, Floats, Ints, Floats]:
        """The revenue, the margin, each product's sales, and the count of assignments."""
        revenue = self._margin + sum(each.revenue() for each in self._accounts)
        sales = np.array([each.sales.sum(axis=0) for each in self._accounts])
        return revenue, self._margin, sales, self._offered

    def run_period(self, periods_left: int) -> None:
        season = self._season
        rungs, products = self._policy.actions(periods_left, self.state())
        steps = season.span(periods_left) if season.reviews else [season.periods - periods_left]
        for j, (accounts, actions) in enumerate(zip(self._accounts, products, strict=True)):
            run = np.flatnonzero(accounts.stock)
            made = actions.offers[actions.choice[run], 1:] != NO_OFFER
            self._offered[self._audiences[j], j] += made.sum(axis=0)
            for (hook, _), table in actions.effects.items():
                if hook == "reward":  # for the announcement, whoever comes
                    accounts.credit(steps[0], run, table[run, 0, 0])
            if MEMORY in actions.effects:
                self._memory[run, j] = actions.effects[MEMORY][run, 0, 0]
        for step in steps:
            interval = step if season.reviews else int(season.elapsed(periods_left))
            shoppers = self._shoppers(interval, rungs)
            for j, actions in enumerate(products):
                sources = [j, *(len(products) + k for k in self._audiences[j])]
                self._serve(j, step, interval, actions, [shoppers[each] for each in sources])

    def _shoppers(self, interval: int, rungs: Ints) -> list[tuple[Ints, Ints]]:
        """For each product: the run and segment of its direct shoppers, or of its buyers."""
        rates, rng, problem = self._rates[interval % len(self._rates)], self._rng, self._problem
        if self._season.reviews:
            visits = [rng.integers(self._runs, size=n) for n in rng.poisson(rates * self._runs)]
        else:
            source = np.searchsorted(np.cumsum(rates), rng.random(self._runs), side="right")
            visits = [np.flatnonzero(source == each) for each in range(len(rates))]
        found = [(run, 0 * run) for run in visits[: len(problem.items)]]
        for k, (product, run) in enumerate(zip(problem.regular, visits[len(found) :], strict=True)):
            segment = self._segments(shares(product)[None], 0 * run)
            price = np.array(product.rungs)[rungs[run, k]]
            buys = self._reservation_prices(product, segment) >= price * (1 - ATOM_WIDTH)
            if product.price_ladder:
                margin = (price[buys] - product.unit_cost) * problem.discount_factor**interval
                np.add.at(self._margin, run[buys], margin)
            found.append((run[buys], segment[buys]))
        return found

    def _segments(self, mix: Floats, row: Ints) -> Ints:
        limits = np.cumsum(mix, axis=1)[row, :-1]
        return (self._rng.random((len(row), 1)) >= limits).sum(axis=1)

    def _reservation_prices(self, product: Promotional | Regular, segment: Ints) -> Floats:
        drawn = np.zeros(len(segment))
        for number, each in enumerate(product.segments):
            if len(some := np.flatnonzero(segment == number)):
                drawn[some] = each.curve.sample(self._rng, len(some))
        return drawn

    def _serve(
        self, item: int, step: int, interval: int, actions: Actions, shoppers: list[Any]
    ) -> None:
        """Make one product's offers, in the order in which its shoppers come."""
        accounts, product, parts = self._accounts[item], self._alone[item].promotional, []
        for k, (who, known) in enumerate(shoppers):
            asked = actions.offers[actions.choice[who], k]
            made = (asked != NO_OFFER) & (accounts.stock[who] > 0)
            own = self._segments(self._mixes[item][k], known[made])
            parts.append((who[made], np.full(len(own), k), own, asked[made]))
        columns: list[Any] = [np.concatenate(each) for each in zip(*parts, strict=True)]
        run, audience, segment, price = columns
        time: Any = self._rng.random(len(run)) if self._season.reviews else np.ones(len(run))
        factors = np.array(product.valuation_factor, ndmin=1)
        factor = factors[interval % len(factors)] * valuation_in(actions.effects)
        reservation = self._reservation_prices(product, segment)
        reservation *= np.broadcast_to(factor, self._runs)[run]
        bought: Any = reservation >= price * (1 - ATOM_WIDTH)

        order = np.argsort(run + time / 2)
        run, audience, price, time, bought = (
            x[order] for x in (run, audience, price, time, bought)
        )
        before = np.cumsum(bought) - bought
        in_time = before - before[np.searchsorted(run, run)] < accounts.stock[run]
        run, audience, price, time, bought = (
            x[in_time] for x in (run, audience, price, time, bought)
        )
        accounts.offer(step, run, audience)
        for (hook, _), table in actions.effects.items():
            if hook in ("reward", MEMORY[0]):
                outcome = table[run, audience % table.shape[1], bought.astype(int)]
                if hook == "reward":
                    accounts.credit(step, run, outcome - table[run, 0, 0])
                else:
                    self._memory[run, item] = outcome
        accounts.sell(step, run[bought], audience[bought], price[bought], time[bought])
