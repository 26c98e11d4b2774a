"""Policies for a range. Its state is a row of the products' own states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.policy import Actions, Effects
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.market import Market, arrivals, shares
from upsell_mdp.model.problem import Problem, Regular
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.evaluation import season_totals

RANGE = FastPath(
    "A range",
    {*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.DEMAND, Trait.NAMED_OFFERS}
    - {Trait.EXPECTATION, Trait.EXPECTATIONS},
)


class RangeActions(NamedTuple):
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


class RangePolicy(ABC):
    """A policy of a range, which gives the actions of many states at once.

    Attributes:
        states: Each product's own state space.
    """

    states: list[States]

    @property
    def start(self) -> Ints:
        """The opening state."""
        return np.array([each.start for each in self.states])

    @abstractmethod
    def actions(self, periods_left: int, state: Ints) -> RangeActions:
        """The action in each row of `state` (states, products)."""

    @abstractmethod
    def value(self, periods_left: int, state: Ints) -> float:
        """The value of one state: -inf if constraints cannot be kept, NaN if it is not known."""

    @abstractmethod
    def totals(self) -> Totals:
        """The expected revenues, costs and units of a season under this policy."""


class Separate(RangePolicy):
    """Each product follows its own solution. That is optimal if they share no decision.

    A contested audience is left to the one product in whose problem it has any visits.
    """

    def __init__(self, problem: Problem, parts: Sequence[Solution]) -> None:
        self.problem, self.parts = problem, parts
        self.states = [each.plan.policy.states for each in parts]
        self._margins, contested = Margins(problem), np.array(problem.contested(), bool)
        self._left_out = [
            np.append(False, contested[problem.audiences(j)]) & ~arrivals(each.problem).any(axis=0)
            for j, each in enumerate(parts)
        ]

    def actions(self, periods_left: int, state: Ints) -> RangeActions:
        products = []
        for part, own, left_out in zip(self.parts, state.T, self._left_out, strict=True):
            offers = np.where(left_out, NO_OFFER, part.plan.policy.exact_offers(periods_left, own))
            effects = part.plan.policy.effects(periods_left, own)
            products.append(Actions(offers, np.arange(len(own)), effects))
        return RangeActions(np.zeros((len(state), len(self.problem.regular)), int), products)

    def value(self, periods_left: int, state: Ints) -> float:
        own = (x.values.at(periods_left)[s] for x, s in zip(self.parts, state, strict=True))
        return float(sum(own) + self._margins.remaining(periods_left)[:, 0].sum())

    def totals(self) -> Totals:
        products = [season_totals(x.plan.policy, Market.of(x.problem)) for x in self.parts]
        return Totals(products, self._margins.remaining(self.problem.periods)[:, 0])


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
