"""Policies for a range. Its state is a row of the products' own states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.policy import Actions, Effects, Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market, arrivals, shares
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.solvers.evaluation import season_totals
from upsell_mdp.solvers.solver import Values

RANGE = FastPath(
    "A range",
    {*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.DEMAND, Trait.NAMED_OFFERS}
    - {Trait.EXPECTATION, Trait.EXPECTATIONS},
)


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


class AssortmentPolicy(ABC):
    """A policy for any number of promotional products, which acts in many states at once.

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

    @abstractmethod
    def value(self, periods_left: int, state: Ints) -> float:
        """The value of one state: -inf if constraints cannot be kept, NaN if it is not known."""

    @abstractmethod
    def totals(self) -> Totals:
        """The expected revenues, costs and units of a season under this policy."""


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
        found = cls(problem, *zip(*((x.problem, x.plan.policy, x.values) for x in parts)))
        found.parts = parts
        return found

    def __iter__(self) -> Any:
        return iter((self.policies[0], self.problem))

    @cached_property
    def _left_out(self) -> dict[int, Bools]:
        """By product with contested audiences: which of its audiences are left to another."""
        contested, left_out = np.array(self.problem.contested(), bool), {}
        for j, alone in enumerate(self.alone if contested.any() else ()):
            never_come = ~arrivals(alone).any(axis=0)
            left_out[j] = np.append(False, contested[self.problem.audiences(j)]) & never_come
        return left_out

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        products = []
        for j, (policy, own) in enumerate(zip(self.policies, state.T, strict=True)):
            if exact:
                offers, choice = policy.exact_offers(periods_left, own), np.arange(len(own))
            else:
                offers, choice = policy.shared_offers(periods_left, own)
            if j in self._left_out:
                offers = np.where(self._left_out[j], NO_OFFER, offers)
            products.append(Actions(offers, choice, policy.effects(periods_left, own)))
        return AssortmentActions(np.zeros((len(state), len(self.problem.regular)), int), products)

    def value(self, periods_left: int, state: Ints) -> float:
        if not self.values:
            return np.nan
        own = (x.at(periods_left)[s] for x, s in zip(self.values, state, strict=True))
        return float(sum(own) + Margins(self.problem).remaining(periods_left)[:, 0].sum())

    def totals(self) -> Totals:
        products = list(map(season_totals, self.policies, map(Market.of, self.alone)))
        return Totals(products, Margins(self.problem).remaining(self.problem.periods)[:, 0])


def purchase_probability(product: Regular, price: Any) -> Any:
    """That a shopper for a regular product buys it at `price`, which may be an array."""
    return shares(product) @ [segment.curve.survival(price) for segment in product.segments]


class Margins:
    """What the regular products with a ladder earn: buyers times (price - unit cost).

    Tables are (regular products, rungs). A shorter ladder repeats its last rung.
    """

    def __init__(self, problem: Problem) -> None:
        self._season, self._discount = problem.season, problem.discount_factor
        self._shoppers = arrivals(problem)[:, len(problem.items) :]
        most = max((len(each.rungs) for each in problem.regular), default=1)
        self._per_shopper = np.zeros((len(problem.regular), most))
        for row, each in zip(self._per_shopper, problem.regular, strict=True):
            if each.price_ladder:
                price = np.pad(each.rungs, (0, most - len(each.rungs)), mode="edge")
                row[:] = purchase_probability(each, price) * (price - each.unit_cost)

    def of_period(self, periods_left: int) -> Floats:
        """The margins of one period, in its own money."""
        return self._over(np.array(self._season.span(periods_left)))

    def remaining(self, periods_left: int) -> Floats:
        """The margins from the start of a period to the season's end, in that period's money."""
        season = self._season
        if season.reviews:
            return self._over(np.arange(season.elapsed(periods_left), season.length))
        return self._over(season.elapsed(np.arange(periods_left, 0, -1)))

    def _over(self, days: Ints) -> Floats:
        weights = self._discount ** (days - days[:1])
        return (weights @ self._shoppers[days % len(self._shoppers)])[:, None] * self._per_shopper


def valuation_in(effects: Effects) -> Floats | float:
    """What the rules multiply a product's reservation prices by.

    Raises:
        UnsupportedError: If one changes the traffic, which the products have in common.
    """
    factor: Floats | float = 1.0
    for (hook, name), table in effects.items():
        if hook == "demand":
            if (table[..., 0] != 1).any() or table[..., 2].any():
                raise UnsupportedError(
                    f"A range cannot handle {name}: a rule may change a product's valuations, but "
                    "not the traffic, which the products share."
                )
            factor = factor * table[..., 0, 1]
    return factor
