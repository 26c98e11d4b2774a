"""The policy of any solution. Its state is a row of the promotional products' own states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.policy import Actions, Effects, Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market, arrivals, shares
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.solvers.evaluation import money_in, season_totals, value_of_stock
from upsell_mdp.solvers.solver import Values


class AssortmentActions(NamedTuple):
    """The action in each of some states. A product's offers mean nothing without its stock."""

    rungs: Ints
    """(states, regular products): each price, as an index into that product's ladder."""
    products: list[Actions]
    """Each product's offers to its own audiences; `NO_OFFER` where it is not the one offered."""


class Totals(NamedTuple):
    """Expected sums over the season, in the money of its start."""

    products: list[dict[str, float]]
    """For each product, the items of `Law.step` (revenues, costs and units), and the salvage."""
    margins: Floats
    """By regular product."""

    @property
    def revenue(self) -> float:
        """The whole objective."""
        return float(sum(map(money_in, self.products)) + self.margins.sum())


class AssortmentPolicy(ABC):
    """A policy for any number of promotional products, which acts in many states at once.

    A new one needs `problem`, `states` and `actions`. Of the effects it need give only the course
    of a memory of its own: `bind` adds what the problem's rules make of its offers.

    Attributes:
        problem: The problem in which it is followed.
        states: Each product's own state space. Where a product draws its plan at the start of the
            season, it does so independently of the others.
        policies: Each product's own policy, if its terms depend on its own state alone.
    """

    problem: Problem
    states: list[States]
    policies: Sequence[Policy] = ()

    @property
    def start(self) -> Ints:
        """The opening state; where plans are drawn, that of the likeliest."""
        return np.array([each.start for each in self.states])

    @abstractmethod
    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        """The action in each row of `state` (states, products).

        Some policies interpolate their prices for speed, unless they are to be `exact`.
        """

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        """The value of one state: -inf if constraints cannot be kept, NaN if it is not known.

        `stock` has each product's units, which may lie between the levels of a stock grid.
        """
        return np.nan

    def totals(self) -> Totals:
        """The expected revenues, costs and units of a season under a solution's policy."""
        raise NotImplementedError("`exact_totals` takes any policy.")


class Separate(AssortmentPolicy):
    """Each product follows a policy of its own. That loses nothing unless they are coupled.

    A contested audience is left to the one product in whose problem it has any visits.

    Args:
        problem: All the products.
        alone: Each product's own problem.
        policies: Each product's policy.
        values: Each policy's value function, if those are known.
    """

    def __init__(
        self,
        problem: Problem,
        alone: Sequence[Problem],
        policies: Sequence[Policy],
        values: Sequence[Values] = (),
    ) -> None:
        self.problem, self.alone, self.policies, self.values = problem, alone, policies, values
        self.states = [each.states for each in policies]

    @classmethod
    def of(cls, problem: Problem, parts: Sequence[Any]) -> "Separate":
        """The policy of some one-product solutions."""
        alone, values = [x.problem for x in parts], [x.values for x in parts]
        return cls(problem, alone, [x.plan.policy for x in parts], values)

    @cached_property
    def margins(self) -> Floats:
        """What each regular product earns in the whole season."""
        return Margins(self.problem).remaining(self.problem.periods)

    @cached_property
    def _left_out(self) -> dict[int, Bools]:
        """By product: which of its audiences are left to another. Empty if none is contested."""
        contested, left_out = np.array(self.problem.contested(), bool), {}
        for j, alone in enumerate(self.alone if contested.any() else ()):
            never_come = ~arrivals(alone).any(axis=0)
            left_out[j] = np.append(False, contested[self.problem.audiences(j)]) & never_come
        return left_out

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        products: list[Actions] = []
        choice: Ints
        for j, (policy, own) in enumerate(zip(self.policies, state.T, strict=True)):
            if exact:
                offers, choice = policy.exact_offers(periods_left, own), np.arange(len(own))
            else:
                offers, choice = policy.shared_offers(periods_left, own)
            if self._left_out:
                offers = np.where(self._left_out[j], NO_OFFER, offers)
            products.append(Actions(offers, choice, policy.effects(periods_left, own)))
        return AssortmentActions(np.zeros((len(state), len(self.problem.regular)), int), products)

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        if not self.values:
            return np.nan
        total = Margins(self.problem).remaining(periods_left).sum()
        for j, (values, states) in enumerate(zip(self.values, self.states, strict=True)):
            total += value_of_stock(values.at(periods_left), states, state[j], stock and stock[j])
        return float(total)

    def totals(self) -> Totals:
        products = map(season_totals, self.policies, map(Market.of, self.alone))
        return Totals(list(products), self.margins)


def purchase_probability(product: Regular, price: Any) -> Any:
    """That a shopper for a regular product buys it at `price`, which may be an array."""
    return shares(product) @ [segment.curve.survival(price) for segment in product.segments]


class Margins:
    """What the regular products with a ladder earn: buyers times (price - unit cost)."""

    def __init__(self, problem: Problem) -> None:
        self._season, self._discount = problem.season, problem.discount_factor
        self._shoppers = arrivals(problem)[:, len(problem.items) :]
        most = max((len(each.rungs) for each in problem.regular), default=1)
        self._per_shopper = np.zeros((len(problem.regular), most))
        for row, each in zip(self._per_shopper, problem.regular, strict=True):
            if each.price_ladder:
                price = np.resize(each.rungs, most)
                row[:] = purchase_probability(each, price) * (price - each.unit_cost)

    def shoppers(self, intervals: Any) -> Floats:
        """By regular product: its shoppers in some days or periods, discounted to the first."""
        intervals = np.array(intervals, int)
        weights = self._discount ** (intervals - intervals[:1])
        return weights @ self._shoppers[intervals % len(self._shoppers)]

    def of_period(self, periods_left: int) -> Floats:
        """(regular products, rungs), in the period's own money. A short ladder starts over."""
        return self.shoppers(self._season.span(periods_left))[:, None] * self._per_shopper

    def at_rungs(self, periods_left: int, rungs: Ints) -> Floats:
        """By regular product: `of_period`, with its price on the given rung."""
        return self.of_period(periods_left)[np.arange(len(rungs)), rungs]

    def remaining(self, periods_left: int) -> Floats:
        """By regular product: its margin on the first rung, from a period to the season's end."""
        season = self._season
        if season.reviews:
            intervals = np.arange(season.elapsed(periods_left), season.length)
        else:
            intervals = season.elapsed(np.arange(periods_left, 0, -1))
        return self.shoppers(intervals) * self._per_shopper[:, 0]


def valuation_in(effects: Effects) -> Floats | float:
    """What the rules multiply a product's reservation prices by.

    Raises:
        UnsupportedError: If one changes the traffic, which coupled products have in common.
    """
    factor: Floats | float = 1.0
    for (hook, name), table in effects.items():
        if hook == "demand":
            if (table[..., 0] != 1).any() or table[..., 2].any():
                raise UnsupportedError(
                    f"A range with shared buyers or a regular price_ladder cannot handle {name}: a "
                    "rule may change a product's valuations, but not the traffic."
                )
            factor = factor * table[..., 0, 1]
    return factor
