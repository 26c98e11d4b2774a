"""A problem reduced to the numbers that pricing depends on.

An *audience* is a stream of people who are offered the promotional product: audience 0 is the
direct shoppers, and audience k the buyers of regular product k.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Distribution, Floats
from upsell_mdp.model.problem import Problem, Promotional, Regular, day_length
from upsell_mdp.model.season import by_time


@dataclass(frozen=True, eq=False)
class Market:
    """Who is offered the promotional product, how often, and what they would pay."""

    periods: int
    stock: int
    salvage: float
    holding_cost: float
    """Per unit and period."""
    reservation_prices: tuple[Distribution, ...]
    """The promotional segments' reservation prices."""
    segment_probabilities: Floats
    """(audiences, segments): each audience's shares of the promotional segments."""
    rates: Floats
    """(intervals, audiences): the chance of an offer per period, in intervals of equal length."""
    products: tuple[str, ...]
    periods_per_day: int | None

    @classmethod
    def of(cls, problem: Problem) -> "Market":
        """The market of `problem`, by Bayes' rule (the paper's equations 1 and 3)."""
        periods, promotional = problem.periods, problem.promotional
        per_day = day_length(problem)
        mix, reach = [direct_shares(problem)], [1.0]
        for product in problem.regular:
            buyers = shares(product) * [s.curve.survival(product.price) for s in product.segments]
            reach.append(total := buyers.sum())
            mix.append(buyers @ overlap(product) / total if total > 0 else mix[0])
        return cls(
            periods=periods,
            stock=promotional.stock,
            salvage=promotional.salvage,
            holding_cost=promotional.holding_cost / (per_day or 1),
            reservation_prices=tuple(segment.curve for segment in promotional.segments),
            segment_probabilities=np.array(mix),
            rates=arrivals(problem) * reach,
            products=tuple(product.name for product in problem.regular),
            periods_per_day=per_day,
        )

    def without_purchase_info(self) -> "Market":
        """The market as seen by someone who takes every buyer for a random shopper."""
        return replace(
            self,
            segment_probabilities=np.broadcast_to(
                self.segment_probabilities[0], self.segment_probabilities.shape
            ),
        )

    @property
    def interval_length(self) -> int:
        """The periods for which each row of `rates` is in force."""
        return self.periods // len(self.rates)

    @property
    def lowest_marginal_value(self) -> float:
        """No unit is worth less than being held all season and then given away or disposed of."""
        return min(self.salvage, 0.0) - self.holding_cost * self.periods

    def interval(self, periods_left: Any) -> Any:
        """The row of `rates` in force with `periods_left`."""
        return (self.periods - periods_left) // self.interval_length

    def acceptance(self, prices: Floats, audiences: Any = slice(None)) -> Floats:
        """The chance that each of `audiences` accepts its price, along the last axis."""
        chance = sum(
            self.segment_probabilities[audiences, j] * c.survival(prices)
            for j, c in enumerate(self.reservation_prices)
        )
        return np.minimum(chance, 1.0)

    @property
    def expected_offers(self) -> Floats:
        """Each audience's offers over the season, if nothing runs out."""
        return self.rates.mean(axis=0) * self.periods


def arrivals(problem: Problem) -> Floats:
    """(intervals, 1 + regular products): the chance per period of a shopper for each product."""
    if (per_day := day_length(problem)) is None:
        chances = by_time([product.arrival for product in problem.products])
    else:
        visits = by_time([product.visits_per_day for product in problem.products])
        chances = visits / per_day
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1.0)


def shares(product: Promotional | Regular) -> Floats:
    """The shares that `product` states for its segments."""
    stated = np.array([1.0 if each.share is None else each.share for each in product.segments])
    return stated / stated.sum()


def overlap(product: Regular) -> Floats:
    """(regular segments, promotional segments): the paper's delta."""
    rows = np.array(product.overlap or [[1.0]] * len(product.segments))
    return rows / rows.sum(axis=1, keepdims=True)


def implied_shares(product: Regular) -> Floats:
    """The promotional segments' shares among the shoppers for `product` (equation 1)."""
    return shares(product) @ overlap(product)


def direct_shares(problem: Problem) -> Floats:
    """The promotional segments' shares among direct shoppers."""
    if problem.regular and problem.promotional.segments[0].share is None:
        return implied_shares(problem.regular[0])
    return shares(problem.promotional)
