"""The stock and the accounts of simulated seasons.

The payoff is worked out here again, sale by sale, as a check on `model.payoff`.
"""

from collections import Counter
from typing import Any

import numpy as np

from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.problem import Problem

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
