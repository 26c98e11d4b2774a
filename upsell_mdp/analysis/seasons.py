"""Playing out seasons under a policy, all runs at once, for any number of products.

A `Shop` asks the policy for its terms at the start of each period, and then lets in the shoppers of
each *step*: the period itself or, where terms are held between reviews, each of its days. A buyer
of a regular product is led to the `Shelf` of the promotional product that the policy offers.

The payoff is worked out here again, sale by sale, as a check on the solvers. Nothing comes from the
transition laws or the arrays.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from upsell_mdp.analysis.shoppers import Crowd, Shoppers, accepts, groups
from upsell_mdp.checks import MAX_STATES
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.mdp.belief import expected_units
from upsell_mdp.mdp.states import BY_UNITS, MEMORY, Actions, Lottery, States
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy

if TYPE_CHECKING:
    import pandas as pd

Watcher: TypeAlias = Callable[[int, Ints], object]
"""It is shown the periods left and the state (runs, products) as each period starts."""

_PATHS, _PATH_POINTS = 500, 120  # the runs whose stock is kept, and how often: enough for a plot


class Shelf:
    """One promotional product in every run: its state, its terms and its accounts.

    Money is in the terms of the season's start.

    Attributes:
        stock: (runs,): the units on hand.
        sales: (2, runs): the units sold directly, and by upsell offers.
        takings: (2, runs): what those took.
        traffic: For each row of the terms, what the rules multiply the visits by; None without
            such a rule.
    """

    def __init__(self, problem: Problem, states: States, runs: int, seed: list[int]) -> None:
        """`problem` has this product alone."""
        season, product = problem.season, problem.promotional
        self._problem, self._season, self._product, self._states = problem, season, product, states
        self._steps_a_day = season.steps // season.length
        self._valuations = np.array(product.valuation_factor, ndmin=1)
        self._offer_costs = np.array([0.0, *(each.offer_cost for each in problem.regular)])
        self._deliveries = Counter[int]()
        for each in product.deliveries:
            self._deliveries[((each.day or each.period or 1) - 1) * self._steps_a_day] += each.units
        self._deliveries[0] += product.stock

        # By step: what money counts for, and the cost of holding a unit from then to the end.
        self._discount = problem.discount_factor ** (
            np.arange(season.steps + 1) // self._steps_a_day
        )
        holding = product.holding_cost / self._steps_a_day * self._discount[:-1]
        self._holding_from = np.append(np.cumsum(holding[::-1])[::-1], 0.0)

        # The policy's own luck has a stream of its own, which leaves the market's alone.
        self._luck, self._market_luck = np.random.default_rng(seed).spawn(2)
        self._memory = _drawn(states.draw, self._luck.random(runs))
        self._exposure, self._other = np.zeros((2, runs))
        self.traffic: Floats | None = None
        self._level = self._gamma(problem.forecast_error**2)
        self.stock, self._audience_met = np.zeros((2, runs), int)
        self.sales, self.takings = np.zeros((2, runs), int), np.zeros((2, runs))
        self.receive(0)

    def receive(self, step: int) -> None:
        """Take in the units that come as a step starts, and pay for holding them to the end."""
        self._step = step
        if units := self._deliveries.pop(step, 0):
            self.stock += units
            self._other -= units * self._holding_from[step]

    def state(self, periods_left: int, run: Any, regular_stock: dict[str, Ints]) -> Ints:
        """The number of the policy's state in some runs."""
        states = self._states
        state = states.level_of(self.stock[run])
        if len(states.memories) > 1:
            state = state + states.inventories * self._memory[run]
        if states.belief and periods_left < self._season.periods:
            knot = states.belief.nearest(periods_left, self._exposure[run])
            state = state + states.shape[-1] * knot
        for name in states.regular_stock:
            state = state + states.stride(name) * regular_stock[name][run]
        return state

    def announce(self, periods_left: int, actions: Actions, row: Ints) -> None:
        """Set a period's terms. `row` has each run's place in `actions`."""
        self._actions, self._row, self._rewards = actions, row, _tables(actions, "reward")
        if not (actions.effects or self._season.reviews):
            return
        self._stock_before = self.stock.copy()
        for table in self._rewards:  # this much is due whoever comes
            run = np.flatnonzero(self.stock)
            self._credit(self._step, run, table[row[run], 0, 0])

        # Several rules' factors multiply. So do the factors of their noise, each with mean 1.
        traffic = valuation = mean_square = np.ones(len(actions.choice))
        demands = _tables(actions, "demand")
        for table in demands:
            own_traffic, own_valuation, noise = table[:, 0].T
            traffic, valuation = traffic * own_traffic, valuation * own_valuation
            mean_square = mean_square * (1 + noise**2)
        self.traffic = traffic if demands else None
        self._valuation, self._mean_square = valuation, mean_square

        if belief := self._states.belief:  # the policy adds up what its own forecast expects
            offers = actions.offers[actions.choice] / valuation[:, None]
            self._exposure += (traffic * expected_units(belief.forecast, periods_left, offers))[row]

    def level(self) -> Floats:
        """Draw each run's factor on visits until the next review: the level, times the noise."""
        mean_square = self._mean_square[self._row] * (1 + self._problem.demand_noise**2)
        return self._level * self._gamma(mean_square - 1)

    def offered(self) -> Floats:
        """For each regular audience, the runs in which it is offered this product."""
        offers, choice, _ = self._actions
        runs = np.bincount(choice[self._row], self.stock > 0, len(offers))
        return runs @ (offers[:, 1:] != NO_OFFER)

    def offer(
        self, step: int, run: Ints, time: Floats, audience: Ints, reservation: Floats
    ) -> tuple[Floats, Bools, Bools]:
        """Serve some shoppers, who may be in any order.

        Returns:
            For each: the price, whether the offer was made, and whether it is accepted if so.
        """
        offers, choice, _ = self._actions
        row = self._row[run]
        price = offers.take(choice[row] * offers.shape[1] + audience)
        valuation = self._valuations[step // self._steps_a_day % len(self._valuations)]
        if self.traffic is not None:
            valuation = valuation * self._valuation[row]
        bought = accepts(reservation * valuation, price)
        made = (price != NO_OFFER) & (self.stock[run] > 0)
        if self._season.reviews:
            made &= time <= self._sold_out_at(run, time, bought & made)[run]
        sale = (bought & made).nonzero()[0]
        self._sell(step, run[sale], time[sale], audience[sale], price[sale])
        if self._actions.effects or self._offer_costs.any():
            self._follow_up(step, run[made], audience[made], bought[made])
        return price, made, bought

    def _follow_up(self, step: int, run: Ints, audience: Ints, bought: Bools) -> None:
        """Pay for the offers that were made, and let the rules see them."""
        row = self._row[run]
        self._credit(step, run, -self._offer_costs[audience])
        for table in self._rewards:
            paid = table[row, audience % table.shape[1], bought.astype(int)]
            self._credit(step, run, paid - table[row, 0, 0])
        if not self._season.reviews:
            self._audience_met[run] = audience

    def _sold_out_at(self, run: Ints, time: Floats, willing: Bools) -> Floats:
        """For each run, the time at which its last unit sells; infinite if it does not."""
        buyer = np.flatnonzero(willing)
        sells_out = np.bincount(run[buyer], minlength=len(self.stock)) >= self.stock
        buyer = buyer[sells_out[run[buyer]]]
        buyer = buyer[np.lexsort((time[buyer], run[buyer]))]
        place = np.arange(len(buyer)) - np.searchsorted(run[buyer], run[buyer]) + 1
        last = buyer[place == self.stock[run[buyer]]]
        moment = np.full(len(self.stock), np.inf)
        moment[run[last]] = time[last]
        return moment

    def _sell(self, step: int, run: Ints, time: Floats, audience: Ints, price: Floats) -> None:
        entry = run + len(self.stock) * (audience > 0)
        np.add.at(self.sales.ravel(), entry, 1)
        np.add.at(self.takings.ravel(), entry, self._discount[step] * price)
        np.subtract.at(self.stock, run, 1)
        if self._product.holding_cost:  # a unit that is sold need not be held to the end
            now, later = self._holding_from[step : step + 2]
            np.add.at(self._other, run, now + time * (later - now))
        if self._product.unit_cost:
            self._credit(step, run, -self._product.unit_cost)

    def settle(self) -> None:
        """End the period: tell the rules what was sold in it."""
        if not self._actions.effects:
            return
        units, row = self._stock_before - self.stock, self._row
        for table in _tables(self._actions, "reward" + BY_UNITS):
            run = np.flatnonzero(self._stock_before)
            self._credit(self._step, run, table[row[run], 0, units[run]])
        if (table := self._actions.effects.get(MEMORY)) is not None:
            _, audiences, outcomes = table.shape
            memory = table[row, self._audience_met % audiences, np.minimum(units, outcomes - 1)]
            self._memory, self._audience_met[:] = memory.astype(int), 0
        if self._states.lotteries:
            luck = self._luck.random(len(row))
            for number in np.unique(self._memory[self._memory < 0]).tolist():
                run = np.flatnonzero(self._memory == number)
                self._memory[run] = _drawn(self._states.lotteries[-1 - number], luck[run])

    def earned(self) -> Floats:
        """Each run's takings less its costs so far, with the salvage once the season is over."""
        per_unit = self._holding_from[self._step]  # it was paid in advance
        if self._step == self._season.steps:
            per_unit = self._discount[-1] * self._product.salvage
        return self.takings.sum(axis=0) + self._other + per_unit * self.stock

    def _credit(self, step: int, run: Ints, amounts: Any) -> None:
        """Enter money other than takings; a cost is negative."""
        np.add.at(self._other, run, self._discount[step] * amounts)

    def _gamma(self, variance: Any) -> Floats:
        """For each run, a gamma variable with mean 1."""
        if not np.any(variance):
            return np.ones(len(self._other))
        variance = np.maximum(variance, 1e-30)
        return self._market_luck.gamma(1 / variance, variance, len(self._other))


def _tables(actions: Actions, hook: str) -> list[Any]:
    """What each rule's `hook` makes of a period's terms."""
    return [table for (own, _), table in actions.effects.items() if own == hook]


def _drawn(lottery: Lottery, luck: Floats) -> Ints:
    """The memory that each uniform number draws."""
    memories, probabilities = zip(*lottery, strict=True)
    return np.array(memories)[np.searchsorted(np.cumsum(probabilities)[:-1], luck, side="right")]


class OfferLog:
    """The offers of simulated seasons.

    Attributes:
        regular: Whether the regular products' own are kept too.
        first_run: The number, from 1, of the first run of the batch that is being played.
    """

    def __init__(self, problem: Problem, regular: bool) -> None:
        self._problem, self.regular, self.first_run = problem, regular, 1
        self._parts = [
            [np.zeros(0, kind) for kind in (int, int, int, float, int, int, float, bool)]
        ]

    def add(self, made: Bools, run: Ints, *others: Any) -> None:
        """Offers: the run, periods left, step, time, product, earlier purchase, price and outcome.

        Only those that were `made` are kept. Products are numbered as sources, and -1 is none.
        """
        columns = np.broadcast_arrays(self.first_run + run, *others)
        self._parts.append([each[made] for each in columns])

    def frame(self) -> "pd.DataFrame":
        """The table that `fit` reads, by run and then in order of time."""
        import pandas as pd

        joined = map(np.concatenate, zip(*self._parts, strict=True))
        run, periods_left, step, time, product, after, price, bought = joined
        names = np.array([*(each.name for each in self._problem.products), ""], dtype=object)
        columns = {
            "run": run,
            "periods_left": periods_left,
            **({"day": step + 1} if self._problem.season.reviews else {}),
            "product": names[product],
            "after": names[after],
            "price": price,
            "bought": bought.astype(int),
        }
        order = np.lexsort((time, step, run))
        return pd.DataFrame({name: column[order] for name, column in columns.items()})


class Shop:
    """All products, through `runs` seasons. `play` fills the attributes.

    Attributes:
        shelves: One for each promotional product.
        margin: (runs,): what the regular products with a ladder earn.
        offered: (regular products, promotional products): for a range, the periods of all runs in
            which the buyers of one are offered the other.
        paths: By the steps left, (products, runs): the stock in the first runs.
    """

    def __init__(
        self, policy: AssortmentPolicy, runs: int, seed: int, log: OfferLog | None
    ) -> None:
        problem, products = policy.problem, range(len(policy.states))
        self._policy, self._problem, self._season, self._log = policy, problem, problem.season, log
        alone = [problem.alone(j) for j in products]
        self._shoppers = Shoppers(problem, alone, runs, seed, bool(log and log.regular))
        self._audiences = [problem.audiences(j) for j in products]
        self.shelves = [Shelf(alone[j], policy.states[j], runs, [seed, j, 2]) for j in products]
        self.margin, self.paths = np.zeros(runs), dict[int, Ints]()
        self.offered = np.zeros((len(problem.regular), len(alone)))

        # By source: whether its margin counts, and its unit cost. Then any limited stock, by run.
        self._earns = np.array([bool(getattr(x, "price_ladder", None)) for x in problem.products])
        self._unit_costs = np.array([each.unit_cost for each in problem.products])
        tracked = {name: n for each in policy.states for name, n in each.regular_stock.items()}
        self._regular_stock = {name: np.full(runs, units) for name, units in tracked.items()}
        self._sources = {each.name: source for source, each in enumerate(problem.products)}

        opening = policy.actions(problem.periods, policy.start[None])
        hooks = {hook for each in opening.products for hook, _ in each.effects}
        # A product's noise is on the buyers who are offered it. Where that is the policy's choice,
        # more shoppers are drawn and then thinned out, as for a rule on traffic.
        self._thins_noise = problem.is_coupled and any(each.demand_noise for each in alone)
        self._has_traffic, self._is_range = "demand" in hooks or self._thins_noise, problem.is_range
        self._traffic: Floats = np.ones((len(alone), runs))  # the factors on a period's visits
        self._watches_regular = bool(self._earns.any() or tracked or self._has_traffic or log)
        # Otherwise only the runs that have a shopper need terms, which saves most of a quiet day.
        self._asks_all = bool(hooks or self._season.reviews or self._is_range)

    def play(self, watch: Watcher | None = None) -> None:
        """Serve all the shoppers of every run."""
        with progress("Simulating", self._season.periods) as advance:
            for periods_left in range(self._season.periods, 0, -1):
                if watch:
                    watch(periods_left, self.state(periods_left))
                self.play_period(periods_left)
                advance(1)
        self._take_stock(0)

    def play_period(self, periods_left: int) -> None:
        """Set the terms, serve the shoppers, and take in what comes for the next period."""
        season = self._season
        steps = season.span(periods_left) if season.reviews else [season.periods - periods_left]
        for step, crowds in zip(steps, self._open(periods_left, steps), strict=True):
            if season.reviews or step % math.ceil(season.periods / _PATH_POINTS) == 0:
                self._take_stock(season.steps - step)
            for crowd in crowds:
                self._serve(periods_left, step, crowd)
        for shelf in self.shelves:
            shelf.settle()
            shelf.receive(step + 1)

    def earned(self) -> Floats:
        """Each run's payoff from the periods that were played."""
        return self.margin + sum(each.earned() for each in self.shelves)

    def _take_stock(self, steps_left: int) -> None:
        self.paths[steps_left] = np.array([each.stock[:_PATHS] for each in self.shelves])

    def state(self, periods_left: int, run: Any = slice(None)) -> Ints:
        """(runs, products): the policy's state in some runs, by default all."""
        own = [each.state(periods_left, run, self._regular_stock) for each in self.shelves]
        return np.array(own).T

    def _open(self, periods_left: int, steps: Any) -> list[Iterable[Crowd]]:
        """Set a period's terms, and give the shoppers of each of its steps."""
        if self._season.reviews:
            self._announce(periods_left, slice(None))
            level = np.array([each.level() for each in self.shelves])
            if not (self._log or self._earns.any() or any(x.stock.any() for x in self.shelves)):
                return [()] * len(steps)  # everything is sold out, so no shopper matters
            if self._thins_noise:
                self._traffic, level = self._traffic * level, np.ones_like(level)
            busiest = max(math.ceil(self._busiest()), 1) if self._has_traffic else None
            return [self._shoppers.in_day(day, level, busiest) for day in steps]

        crowd = self._shoppers.in_period(steps[0], self._has_traffic)
        self._announce(periods_left, slice(None) if self._asks_all else crowd.run)
        if self._has_traffic and self._busiest() * self._shoppers.rates(steps[0]).sum() > 1 + 1e-9:
            raise InputError(
                f"A rule's traffic of {self._busiest():g} takes the arrivals of period "
                f"{steps[0] + 1} above 1. Use more, shorter periods."
            )
        return [[crowd]]

    def _announce(self, periods_left: int, run: Any) -> None:
        """Ask the policy for the terms of some runs."""
        state, row = _distinct(self.state(periods_left, run))
        if not len(state):
            state = self._policy.start[None]  # a policy need not take an empty list of states
        self._row = np.zeros(len(self.margin), int)
        self._row[run] = row
        self._rungs, products = self._policy.actions(periods_left, state)
        for j, shelf in enumerate(self.shelves):
            shelf.announce(periods_left, products[j], self._row)
            if self._is_range:
                self.offered[self._audiences[j], j] += shelf.offered()
        if self._has_traffic:
            usual = np.ones(len(state))
            factors = [usual if each.traffic is None else each.traffic for each in self.shelves]
            self._traffic = np.array(factors)[:, self._row]

    def _busiest(self) -> float:
        """The most that the rules multiply the traffic of any run by."""
        return float(self._traffic.max())

    def _serve(self, periods_left: int, step: int, crowd: Crowd) -> None:
        """Lead each row to its shelf. The terms withhold all of a shopper's offers but one."""
        if self._watches_regular:
            crowd = crowd.some(np.flatnonzero(self._sell_regular(periods_left, step, crowd)))
        by_product = [crowd]
        if self._is_range:
            places = groups(self._shoppers.product[crowd.link], len(self.shelves))
            by_product = [crowd.some(each) for each in places]
        for j, (run, time, link, reservation, *_) in enumerate(by_product):
            audience = self._shoppers.audience[link]
            price, made, bought = self.shelves[j].offer(step, run, time, audience, reservation)
            if self._log:
                after = np.array([-1, *(len(self.shelves) + k for k in self._audiences[j])])
                columns = run, periods_left, step, time, j, after[audience], price, bought
                self._log.add(made, *columns)

    def _sell_regular(self, periods_left: int, step: int, crowd: Crowd) -> Bools:
        """Sell the regular products, and say which rows go on to a promotional one."""
        shoppers, log, first_regular = self._shoppers, self._log, len(self.shelves)
        run, time, link, _, reservation, threshold = crowd
        source, rung, is_first = shoppers.source[link], 0, link % shoppers.slots == 0
        if self._earns.any():
            rung = np.pad(self._rungs, [(0, 0), (first_regular, 0)])[self._row[run], source]
        price = shoppers.rungs[source, rung]
        buys, is_served = accepts(reservation, price), np.ones(len(run), bool)
        if self._earns.any():  # a promotional product's rule does not change these margins
            sale = np.flatnonzero(is_first & buys & self._earns[source] & (threshold < 1))
            day = step // (self._season.periods_per_day or 1)
            margin = price[sale] - self._unit_costs[source[sale]]
            np.add.at(self.margin, run[sale], self._problem.discount_factor**day * margin)
        if self._has_traffic:
            is_served = threshold < self._traffic[shoppers.product[link], run]
        for name, units in self._regular_stock.items():  # only where a period has one shopper
            wants = source == self._sources[name]
            is_served &= ~wants | (units[run] > 0)
            units[run[is_first & wants & is_served & buys]] -= 1
        if log and log.regular:
            shown = is_first & is_served & (source >= first_regular)
            log.add(shown, run, periods_left, step, time, source, -1, price, buys)
        return buys & is_served


def _distinct(state: Ints) -> tuple[Ints, Ints]:
    """The states to ask the policy about, and each given one's place among them.

    Runs share few states, unless there are many products. Then every run is asked about.
    """
    if state.shape[1] == 1:
        found, place = _unique(state[:, 0])
        return found[:, None], place
    shape = (state.max(axis=0) + 1).tolist()
    if math.prod(shape) > MAX_STATES:
        return state, np.arange(len(state))
    found, place = _unique(np.ravel_multi_index(tuple(state.T), shape))
    return np.transpose(np.unravel_index(found, shape)), place


def _unique(numbers: Any) -> tuple[Ints, Ints]:
    """`np.unique` with its inverse. Numbers that are small are counted, which is quicker."""
    if numbers.max(initial=0) > 4 * len(numbers) + 1000:
        return np.unique(numbers, return_inverse=True)
    seen = np.bincount(numbers) > 0
    return seen.nonzero()[0], (seen.cumsum() - 1).take(numbers)
