"""Serving simulated shoppers under a policy: one a period, or a stream of them between reviews."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp.analysis.shoppers import Shoppers, Visits
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp.belief import expected_units
from upsell_mdp.mdp.policy import BY_UNITS, MEMORY, Effects, Policy
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import ATOM_WIDTH
from upsell_mdp.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


# The stock and the accounts of simulated seasons.
#
# The payoff is worked out here again, sale by sale, as a check on `model.payoff`.


_PATHS = 500  # runs whose stock is kept: enough for a plot's bands


class Accounts:
    """Every run's accounts, in the money of the season's start.

    A *step* is a period or, where terms are held between reviews, a day. Steps count from 0.
    """

    def __init__(self, problem: Problem, runs: int) -> None:
        season, self._product = problem.season, problem.promotional
        steps = season.steps
        self._steps_a_day = steps // season.length
        discount = problem.discount_factor ** (np.arange(steps + 1) // self._steps_a_day)
        self._discount = discount
        self._discounted_time_from = np.append(np.cumsum(discount[-2::-1])[::-1], 0.0)
        self._holding = self._product.holding_cost * season.length / steps
        self._offer_costs = np.array([0.0, *(each.offer_cost for each in problem.regular)])
        self._time_saved, self._other = np.zeros((2, runs))
        self.stock = np.full(runs, self._product.stock)
        self._time_held = self._product.stock * self._discounted_time_from[0]
        self._deliveries = Counter[int]()
        for each in self._product.deliveries:
            self._deliveries[((each.day or each.period or 1) - 1) * self._steps_a_day] += each.units
        self.sales, self.takings = np.zeros((2, runs), dtype=int), np.zeros((2, runs))
        """Direct, then upsell."""
        self.paths: dict[int, Ints] = {}

    def take_stock(self, steps_left: int) -> None:
        """Add a point to the stock paths of the first runs."""
        self.paths[steps_left] = self.stock[:_PATHS].copy()

    def receive(self, step: int) -> int:
        """Enter the delivery that comes as a step starts, and say how many units it has."""
        if units := self._deliveries.pop(step, 0):
            self.stock += units
            self._time_held += units * self._discounted_time_from[step]
        return units

    def credit(self, step: int, run: Ints, amounts: Any) -> None:
        """Enter money other than takings; a cost is negative."""
        np.add.at(self._other, run, self._discount[step] * amounts)

    def offer(self, step: int, run: Ints, audience: Ints) -> None:
        """Enter what some offers cost."""
        if self._offer_costs.any():
            self.credit(step, run, -self._offer_costs[audience])

    def sell(self, step: int, run: Ints, audience: Ints, price: Floats, time: Any = 1.0) -> None:
        """Enter some sales. Each unit was held for the share `time` of this step."""
        entry, discount = run + len(self.stock) * (audience > 0), self._discount[step]
        np.add.at(self.sales.ravel(), entry, 1)
        np.add.at(self.takings.ravel(), entry, discount * price)
        np.subtract.at(self.stock, run, 1)
        if self._holding:
            np.add.at(
                self._time_saved, run, discount * (1 - time) + self._discounted_time_from[step + 1]
            )
        if self._product.unit_cost:
            self.credit(step, run, -self._product.unit_cost)

    def revenue(self) -> Floats:
        """Each run's takings and salvage, less every cost."""
        held = self._time_held - self._time_saved
        salvage = self._discount[-1] * self._product.salvage * self.stock
        return self.takings.sum(axis=0) + salvage - self._holding * held + self._other


# The offers of simulated seasons, as the table that `fit` reads.


class OfferLog:
    """With `regular`, the regular products' own offers are kept as well."""

    def __init__(self, problem: Problem, regular: bool) -> None:
        self._problem, self.regular = problem, regular
        self._prices = np.array([0.0, *(product.price for product in problem.regular)])
        self._parts = [[np.zeros(0, dtype=k) for k in (int, int, float, int, int, float, bool)]]

    def add(
        self, run: Ints, periods_left: int, time: Any, after: Ints, price: Floats, bought: Bools
    ) -> None:
        """Offers of the promotional product. `time` is in days, and matters between reviews."""
        self._add(run, periods_left, time, 0, after, price, bought)

    def add_regular(
        self, run: Ints, periods_left: int, time: Any, product: Ints, bought: Bools
    ) -> None:
        """Offers of regular products, which count from 1. They come before the upsell offers."""
        self._add(run, periods_left, time, product, 0, self._prices[product], bought)

    def _add(self, *columns: Any) -> None:
        self._parts.append(list(np.broadcast_arrays(*columns)))

    def frame(self) -> "pd.DataFrame":
        """The log, by run and then in order of time."""
        import pandas as pd

        problem = self._problem
        run, left, time, product, after, price, bought = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        names = [each.name for each in problem.regular]
        columns = {
            "run": run + 1,
            "periods_left": left,
            **({"day": time.astype(int) + 1} if problem.season.reviews else {}),
            "product": np.array([problem.promotional.name, *names], dtype=object)[product],
            "after": np.array(["", *names], dtype=object)[after],
            "price": price,
            "bought": bought.astype(int),
        }
        order = np.lexsort((time, run))
        return pd.DataFrame({name: column[order] for name, column in columns.items()})


_CELLS = 60_000  # periods times runs, or shoppers, drawn at once
_PATH_POINTS = 120  # per run: as many as a plot can show


def run_seasons(
    policy: Policy, problem: Problem, runs: int, seed: int, log: OfferLog | None
) -> Accounts:
    """The accounts after `runs` seasons."""
    shop = (_BetweenReviews if problem.season.reviews else _OneShopper)(
        policy, problem, runs, seed, log
    )
    shop.run_season()
    shop.accounts.take_stock(0)
    return shop.accounts


class _Seasons(ABC):
    def __init__(
        self, policy: Policy, problem: Problem, runs: int, seed: int, log: OfferLog | None
    ) -> None:
        self._policy, self._states, self._season = policy, policy.states, problem.season
        self._runs, self._log, self._problem = runs, log, problem
        self._rng, self._shoppers = np.random.default_rng(seed), Shoppers(problem)
        # All other luck comes from another stream, so that every policy meets the same shoppers.
        self._luck = self._rng.spawn(1)[0]
        self._state = np.full(runs, self._states.start)
        if len(self._states.draw) > 1:
            probabilities = self._states.opening_probabilities
            self._state = self._luck.choice(self._states.openings, runs, p=probabilities)
        self._has_effects = any(
            policy.effects(each, self._states.openings) for each in (1, self._season.periods)
        )
        self.accounts = Accounts(problem, runs)
        self.accounts.receive(0)

    @abstractmethod
    def run_season(self) -> None:
        """Serve all shoppers of every run."""

    def _drawn(self, memory: Ints) -> Ints:
        """Next memories, with each lottery among them drawn."""
        memory = memory.astype(int)
        for number in np.unique(memory[memory < 0]).tolist():
            values, probabilities = zip(*self._states.lotteries[-1 - number], strict=True)
            runs = np.flatnonzero(memory == number)
            memory[runs] = self._luck.choice(values, len(runs), p=probabilities)
        return memory

    def _distinct(self, state: Ints) -> tuple[Ints, Ints]:
        """The distinct states, so that the policy is asked once for each, and each entry's."""
        if self._states.size > 4 * len(state) + 1000:
            return np.unique(state, return_inverse=True)
        seen = np.bincount(state) > 0
        return np.flatnonzero(seen), (np.cumsum(seen) - 1)[state]


def _tables(effects: Effects, hook: str) -> list[Any]:
    return [table for (own, _), table in effects.items() if own == hook]


def _demand(effects: Effects) -> Floats | None:
    """(3, states): the traffic, the valuation, and 1 plus the variance of the noise."""
    tables = [each[:, 0].T for each in _tables(effects, "demand")]
    return np.prod([[a, b, 1 + noise**2] for a, b, noise in tables], axis=0) if tables else None


def _accepts(reservation: Floats, price: Floats) -> Bools:
    """A price that misses a discrete reservation price by rounding is still accepted."""
    return reservation >= price * (1 - ATOM_WIDTH)


def _outcome(table: Floats | Ints, row: Ints, audience: Ints, bought: Bools) -> Floats:
    """The entries of a policy's array (states, audiences or 1, 2) for some offers."""
    return table[row, audience % table.shape[1], bought.astype(int)]


class _OneShopper(_Seasons):
    """Each period brings at most one shopper."""

    def __init__(
        self, policy: Policy, problem: Problem, runs: int, seed: int, log: OfferLog | None
    ) -> None:
        super().__init__(policy, problem, runs, seed, log)
        states, names = self._states, [each.name for each in problem.regular]
        self._stride = np.array([0, *map(states.stride, names)])
        self._levels = np.array([1, *(states.regular_stock.get(name, 0) + 1 for name in names)])

    def run_season(self) -> None:
        periods, runs = self._season.periods, self._runs
        elapsed, interval = 0, self._shoppers.interval_length
        if _tables(self._policy.effects(periods, self._states.openings), "demand"):
            interval = 1  # who comes depends on the state
        with progress("Simulating", periods) as advance:
            while elapsed < periods:
                block = min(max(_CELLS // runs, 1), interval - elapsed % interval)
                demand = _demand(effects := self._effects(elapsed))
                traffic = None if demand is None else demand[0]
                cell, visits = self._shoppers.in_periods(self._rng, elapsed, block * runs, traffic)
                if demand is not None:
                    visits.reservation[:] *= demand[1, cell]
                ends = np.searchsorted(cell, runs * np.arange(block + 1))
                for offset in range(block):
                    if elapsed % math.ceil(periods / _PATH_POINTS) == 0:
                        self.accounts.take_stock(periods - elapsed)
                    part = slice(ends[offset], ends[offset + 1])
                    effects = self._effects(elapsed) if offset else effects
                    self._serve(elapsed, cell[part] - offset * runs, visits.some(part), effects)
                    elapsed += 1
                    if delivered := self.accounts.receive(elapsed):
                        self._state += delivered
                advance(block)

    def _effects(self, elapsed: int) -> Effects:
        periods_left = self._season.periods - elapsed
        return self._policy.effects(periods_left, self._state) if self._has_effects else {}

    def _serve(self, step: int, visitor: Ints, visits: Visits, effects: Effects) -> None:
        periods_left, accounts = self._season.periods - step, self.accounts
        proceeds = self._proceeding(periods_left, visitor, visits)
        asked = np.flatnonzero(proceeds & (accounts.stock[visitor] > 0))
        run, audience = visitor[asked], visits.audience[asked]
        price = self._ask(periods_left, self._state[run], audience)
        if price.max(initial=0) == NO_OFFER:
            made = price != NO_OFFER
            asked, run, audience, price = asked[made], run[made], audience[made], price[made]
        bought = _accepts(visits.reservation[asked], price)
        if self._log:
            self._log.add(run, periods_left, 0.0, audience, price, bought)
        accounts.offer(step, run, audience)

        def by_run(table: Any) -> Any:
            found = table[:, 0, 0].copy()
            found[run] = _outcome(table, run, audience, bought)
            return found

        for table in _tables(effects, "reward"):
            stocked = np.flatnonzero(accounts.stock)
            accounts.credit(step, stocked, by_run(table)[stocked])
        if MEMORY in effects:
            size = self._states.inventories
            self._state = self._drawn(by_run(effects[MEMORY])) * size + self._state % size
        if self._states.regular_stock:
            self._state[visitor[proceeds]] -= self._stride[visits.audience[proceeds]]
        sale = np.flatnonzero(bought)
        accounts.sell(step, buyer := run[sale], audience[sale], price[sale])
        self._state[buyer] -= 1

    def _proceeding(self, periods_left: int, run: Ints, visits: Visits) -> Bools:
        """Who came directly, or buys a regular product that is in stock."""
        if not (self._states.regular_stock or (self._log and self._log.regular)):
            return visits.proceeds
        audience, stride = visits.audience, self._stride[visits.audience]
        units = self._state[run] // np.maximum(stride, 1) % self._levels[audience]
        on_sale = (stride == 0) | (units > 0)
        if self._log and self._log.regular:
            shown = on_sale & (audience > 0)
            self._log.add_regular(
                run[shown], periods_left, 0.0, audience[shown], visits.proceeds[shown]
            )
        return visits.proceeds & on_sale

    def _ask(self, periods_left: int, state: Ints, audience: Ints) -> Floats:
        if not len(state):
            return np.zeros(0)
        distinct, row = self._distinct(state)
        offers = self._policy.offers(periods_left, distinct)
        return offers.ravel()[row * offers.shape[1] + audience]


class _BetweenReviews(_Seasons):
    """Shoppers come as a Poisson stream, and meet the terms of the last review."""

    def run_season(self) -> None:
        season, accounts = self._season, self.accounts
        self._memory, self._exposure = self._state // self._states.inventories, np.zeros(self._runs)
        self._traffic_luck = self._rng.spawn(1)[0]
        self._level = self._gamma(self._problem.forecast_error**2)
        with progress("Simulating", season.length) as advance:
            for periods_left in range(season.periods, 0, -1):
                days = season.span(periods_left)
                accounts.receive(days[0])
                effects, before = self._review(periods_left, days[0]), accounts.stock.copy()
                traffic = self._traffic(periods_left, effects)
                for day in days:
                    accounts.take_stock(season.length - day)
                    if before.any() or self._log:
                        self._run_day(periods_left, day, traffic)
                    advance(1)
                self._settle(days[0], effects, before)

    def _review(self, periods_left: int, day: int) -> Effects:
        """Set every run's terms, and pay what is due for announcing them."""
        states, stock = self._states, self.accounts.stock
        inventory = states.level_of(stock)
        if states.belief and periods_left < self._season.periods:
            inventory = inventory + states.shape[-1] * states.belief.nearest(
                periods_left, self._exposure
            )
        state, self._row = self._distinct(self._memory * states.inventories + inventory)
        self._offers = self._policy.offers(periods_left, state)
        effects = self._policy.effects(periods_left, state)
        self._paid, run = _tables(effects, "reward"), np.flatnonzero(stock)
        for table in self._paid:
            self.accounts.credit(day, run, table[self._row[run], 0, 0])
        return effects

    def _traffic(self, periods_left: int, effects: Effects) -> Floats | None:
        """What each run's visits are multiplied by until the next review; None for 1."""
        demand, problem = _demand(effects), self._problem
        traffic, valuation, spread = np.ones((3, len(self._offers))) if demand is None else demand
        self._valuation = None if demand is None else valuation[self._row]
        if belief := self._states.belief:  # the policy adds up what its own forecast expects
            units = expected_units(belief.forecast, periods_left, self._offers / valuation[:, None])
            self._exposure += (traffic * units)[self._row]
        if demand is None and not (problem.forecast_error or problem.demand_noise):
            return None
        noise = self._gamma(spread[self._row] * (1 + problem.demand_noise**2) - 1)
        return self._level * traffic[self._row] * noise

    def _gamma(self, variance: Any) -> Floats:
        """For each run, a gamma variable with mean 1."""
        variance = np.maximum(variance, 1e-30)
        return self._traffic_luck.gamma(1 / variance, variance, self._runs)

    def _run_day(self, periods_left: int, day: int, traffic: Floats | None) -> None:
        """Shoppers fall at random on a line, of which each run has as much as its traffic."""
        ends = None if traffic is None else np.append(0, np.cumsum(traffic))
        length = self._runs if ends is None else ends[-1]
        parts = math.ceil(self._shoppers.expected(day) * length / _CELLS)  # to limit the memory
        for part in range(parts):
            visits = self._shoppers.in_day(self._rng, day, length / parts)
            place = length * self._rng.random(len(visits.audience))
            if ends is not None:
                place = np.interp(place, ends, np.arange(self._runs + 1))
            run = np.minimum(place.astype(np.intp), self._runs - 1)
            if self._valuation is not None:
                visits.reservation[:] *= self._valuation[run]
            self._serve(periods_left, day, run, (part + place - run) / parts, visits)

    def _settle(self, day: int, effects: Effects, before: Ints) -> None:
        """Tell the rules of the units that were sold since the review on `day`."""
        units, run = before - self.accounts.stock, np.flatnonzero(before)
        for table in _tables(effects, "reward" + BY_UNITS):
            self.accounts.credit(day, run, table[self._row[run], 0, units[run]])
        if (after := effects.get(MEMORY)) is not None:
            self._memory = self._drawn(after[self._row, 0, np.minimum(units, after.shape[2] - 1)])

    def _serve(self, periods_left: int, day: int, run: Ints, time: Floats, visits: Visits) -> None:
        """Serve shoppers in any order. `time` is the share of the day that has passed."""
        log, accounts = self._log, self.accounts
        if log and log.regular:
            shown = np.flatnonzero(visits.audience)
            product, sold = visits.audience[shown], visits.proceeds[shown]
            log.add_regular(run[shown], periods_left, day + time[shown], product, sold)
        if not len(asked := np.flatnonzero(visits.proceeds & (accounts.stock[run] > 0))):
            return
        run, time, audience = run[asked], time[asked], visits.audience[asked]
        row = self._row[run]
        price = self._offers.ravel()[row * self._offers.shape[1] + audience]
        bought = _accepts(visits.reservation[asked], price)
        made = (price != NO_OFFER) & self._in_time(run, time, bought)
        if not made.all():
            run, time, audience, row = run[made], time[made], audience[made], row[made]
            price, bought = price[made], bought[made]
        if log:
            log.add(run, periods_left, day + time, audience, price, bought)
        accounts.offer(day, run, audience)
        for table in self._paid:
            accounts.credit(day, run, _outcome(table, row, audience, bought) - table[row, 0, 0])
        sale = np.flatnonzero(bought)
        accounts.sell(day, run[sale], audience[sale], price[sale], time[sale])

    def _in_time(self, run: Ints, time: Floats, willing: Bools) -> Bools:
        """Who comes no later than the buyer of the run's last unit."""
        buyer = np.flatnonzero(willing)
        buyer = buyer[np.lexsort((time[buyer], run[buyer]))]
        place = np.arange(len(buyer)) - np.searchsorted(run[buyer], run[buyer]) + 1
        last = buyer[place == self.accounts.stock[run[buyer]]]
        sold_out = np.full(self._runs, np.inf)
        sold_out[run[last]] = time[last]
        return time <= sold_out[run]
