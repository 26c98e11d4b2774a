"""Serving simulated shoppers under a policy: one a period, or a stream of them between reviews."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from upsell_mdp.model.belief import expected_units
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.discrete import ATOM_WIDTH
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.policy import BY_UNITS, MEMORY, Effects, Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.progress import progress
from upsell_mdp.simulation.accounts import Accounts
from upsell_mdp.simulation.offer_log import OfferLog
from upsell_mdp.simulation.shoppers import Shoppers, Visits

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
