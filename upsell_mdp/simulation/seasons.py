"""Serving simulated shoppers under a policy: one a period, or a stream of them between reviews."""

import math
from abc import ABC, abstractmethod

import numpy as np

from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.discrete import ATOM_WIDTH
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.policy import MEMORY, Policy
from upsell_mdp.model.problem import Problem
from upsell_mdp.progress import progress
from upsell_mdp.simulation.accounts import Accounts
from upsell_mdp.simulation.offer_log import OfferLog
from upsell_mdp.simulation.shoppers import Shoppers, Visits

_CELLS = 60_000  # periods times runs, or shoppers, drawn at once
_PATH_POINTS = 120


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
        self._runs, self._log = runs, log
        self._rng, self._shoppers = np.random.default_rng(seed), Shoppers(problem)
        self._state = np.full(runs, self._states.start)
        if len(self._states.draw) > 1:  # from another stream: every policy meets the same shoppers
            probabilities = self._states.opening_probabilities
            self._state = self._rng.spawn(1)[0].choice(self._states.openings, runs, p=probabilities)
        self._rules_pay = bool(
            self._states.stock and self._rewards(self._season.periods, self._states.openings)
        )
        self.accounts = Accounts(problem, runs)

    @abstractmethod
    def run_season(self) -> None:
        """Serve all shoppers of every run."""

    def _rewards(self, periods_left: int, state: Ints) -> list[Floats]:
        amounts = self._policy.effects(periods_left, state).items()
        return [each for (hook, _), each in amounts if hook == "reward"]

    def _distinct(self, state: Ints) -> tuple[Ints, Ints]:
        """The distinct states, so that the policy is asked once for each, and each entry's."""
        if self._states.size > 4 * len(state) + 1000:
            return np.unique(state, return_inverse=True)
        seen = np.bincount(state) > 0
        return np.flatnonzero(seen), (np.cumsum(seen) - 1)[state]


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
        with progress("Simulating", periods) as advance:
            while elapsed < periods:
                block = min(max(_CELLS // runs, 1), interval - elapsed % interval)
                cell, visits = self._shoppers.in_periods(self._rng, elapsed, block * runs)
                ends = np.searchsorted(cell, runs * np.arange(block + 1))
                for offset in range(block):
                    if elapsed % math.ceil(periods / _PATH_POINTS) == 0:
                        self.accounts.take_stock(periods - elapsed)
                    part = slice(ends[offset], ends[offset + 1])
                    self._serve(elapsed, cell[part] - offset * runs, visits.some(part))
                    elapsed += 1
                advance(block)

    def _serve(self, step: int, visitor: Ints, visits: Visits) -> None:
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
        if self._rules_pay:
            self._pay_rules(step, run, audience, bought)
        if len(self._states.memories) > 1:
            self._remember(periods_left, run, audience, bought)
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

    def _pay_rules(self, step: int, run: Ints, audience: Ints, bought: Bools) -> None:
        stocked = np.flatnonzero(self.accounts.stock)
        for table in self._rewards(self._season.periods - step, self._state):
            paid = table[:, 0, 0].copy()
            paid[run] = _outcome(table, run, audience, bought)
            self.accounts.credit(step, stocked, paid[stocked])

    def _remember(self, periods_left: int, run: Ints, audience: Ints, bought: Bools) -> None:
        after = self._policy.effects(periods_left, self._state)[MEMORY]
        memory = after[:, 0, 0].astype(int)
        memory[run] = _outcome(after, run, audience, bought)
        self._state = memory * self._states.inventories + self._state % self._states.inventories


class _BetweenReviews(_Seasons):
    """Shoppers come as a Poisson stream, and meet the terms of the last review."""

    def run_season(self) -> None:
        season, accounts = self._season, self.accounts
        with progress("Simulating", season.length) as advance:
            for periods_left in range(season.periods, 0, -1):
                days, stocked = season.span(periods_left), np.flatnonzero(accounts.stock)
                if len(stocked):
                    self._review(periods_left, days[0], stocked)
                for day in days:
                    accounts.take_stock(season.length - day)
                    # A busy day is served in parts, which limits the memory.
                    parts = math.ceil(self._shoppers.expected(day) * self._runs / _CELLS)
                    for part in range(parts if len(stocked) or self._log else 0):
                        visits = self._shoppers.in_day(self._rng, day, self._runs / parts)
                        luck = self._runs * self._rng.random(len(visits.audience))
                        run = luck.astype(np.intp)
                        self._serve(periods_left, day, run, (part + luck - run) / parts, visits)
                    advance(1)

    def _review(self, periods_left: int, day: int, run: Ints) -> None:
        """Set the terms of the runs that have stock."""
        levels = self._states.inventories
        state, row = self._distinct(self._state[run] // levels * levels + self.accounts.stock[run])
        self._offers = self._policy.offers(periods_left, state)
        self._row = np.zeros(self._runs, dtype=np.intp)
        self._row[run] = row
        self._paid = self._rewards(periods_left, state) if self._rules_pay else []
        for table in self._paid:
            self.accounts.credit(day, run, table[row, 0, 0])
        if (after := self._policy.effects(periods_left, state).get(MEMORY)) is not None:
            self._state[run] = after[row, 0, 0].astype(int) * levels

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
