"""A solved policy in another market, or under another calendar."""

from dataclasses import replace

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import MEMORY, Effects, Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem


class InOtherMarket(Policy):
    """`policy`, which was made for `home`, on the states of `problem`.

    Two seasons in days are matched by the clock, whatever periods each has. So with `review_days`,
    a policy for every shopper is looked up at each review, and its terms are then held.
    """

    def __init__(self, policy: Policy, home: Problem, problem: Problem) -> None:
        self._policy, self._home, self._here = policy, home.season, problem.season
        own = policy.states
        known = {product.name: k for k, product in enumerate(home.regular, 1)}
        faults = [
            f'it has no offer for buyers of "{r.name}"'
            for r in problem.regular
            if r.name not in known
        ]
        here = States.to_value(problem)
        if here.stock > own.stock:
            faults.append(f"it covers {own.stock} units, not {here.stock}")
        names = [[each.name for each in x.regular] for x in (home, problem)]
        if own.belief and (here.stock, self._here, names[1]) != (own.stock, self._home, names[0]):
            faults.append("its belief needs the same stock, reviews and products")
        if faults := faults + self._calendar_faults():
            raise InputError(f"The solution does not fit this problem: {'; '.join(faults)}.")
        needed = here.regular_stock.keys() | own.regular_stock.keys()
        tracked = {
            r.name: r.stock for r in problem.regular if r.stock is not None and r.name in needed
        }
        self.states = replace(
            own,
            stock=here.stock,
            delivered=here.delivered,
            levels=own.levels if own.belief else here.levels,
            regular_stock=tracked,
            ample_stock={},
        )
        self._law = transition_law(Market.of(problem), self.states)
        self._audiences = [0, *(known[product.name] for product in problem.regular)]

    def _calendar_faults(self) -> list[str]:
        home, here = self._home, self._here
        by_clock, remembers = home.days and here.days, len(self._policy.states.memories) > 1
        if (here.length > home.length) if by_clock else (here.periods > home.periods):
            return ["it covers a shorter season"]
        if home.reviews:
            times = [{each.length - day for day in each.reviews or ()} for each in (here, home)]
            if not (here.reviews and times[0] <= times[1]):
                return ["its terms are set only at its own review_days, which this problem lacks"]
        elif here.reviews and not by_clock:
            return ["it is in periods, and this problem has review_days"]
        elif by_clock and here.periods_per_day not in (None, home.periods_per_day) and remembers:
            return [f"its memory needs periods_per_day = {home.periods_per_day}"]
        return []

    def at_home(self, periods_left: int, state: Ints) -> tuple[int, Ints]:
        """The period and the states in which the policy is looked up."""
        here, own = self.states, self._policy.states
        regular = [
            np.minimum(here.regular_stock_in(state, name), most)
            if name in here.regular_stock
            else most
            for name, most in own.regular_stock.items()
        ]
        knot = [here.knot_in(state)] * bool(own.belief)
        cell = state // here.inventories, *knot, *regular, own.level_of(here.stock_in(state))
        if self._home.days and self._here.days:
            periods_left = max(self._home.period_at(self._here.time_left(periods_left)), 1)
        return periods_left, np.ravel_multi_index(cell, own.shape)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._policy.offers(*self.at_home(periods_left, state))[:, self._audiences]

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        period, state = self.at_home(periods_left, state)
        distinct, place = np.unique(state, return_inverse=True)
        offers, row = self._policy.shared_offers(period, distinct)
        return offers[:, self._audiences], row[place]

    def effects(self, periods_left: int, state: Ints) -> Effects:
        """Its memory goes with it. What its rules paid at home does not."""
        period, at_home = self.at_home(periods_left, state)
        if (memory := self._policy.effects(period, at_home).get(MEMORY)) is None:
            return {}
        if not self._policy.states.delivered:  # at home a stock-out was the end
            kept = (state // self.states.inventories)[:, None, None]
            memory = np.where(self.states.stock_in(state)[:, None, None] > 0, memory, kept)
        self._law.require_followable("this solution", memory)
        return {MEMORY: memory if memory.shape[1] == 1 else memory[:, self._audiences]}
