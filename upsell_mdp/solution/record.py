"""What a solution holds, and its look-ups for many states at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.evaluation import occupancy
from upsell_mdp.solvers.solver import SolverResult, Values


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The tables, sheets and files of a `Solution` are made from this."""

    problem: Problem
    formulation: Formulation
    solver: str
    ignore_purchase_info: bool
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    plan: SolverResult
    values: Values
    """In the true market. They differ from the plan's when purchase information is ignored."""

    def feasible(self, periods_left: int, state: Any) -> Bools:
        """Whether the policy is defined in each state, and can keep the constraints from there."""
        feasible, states = (
            self.plan.values.at(periods_left)[state] > -np.inf,
            self.plan.policy.states,
        )
        if not states.delivered:
            return feasible
        return feasible & (
            states.stock_in(state) <= Market.of(self.problem).most_stock(periods_left)
        )

    def decisions(self, periods_left: int, state: Ints) -> Floats:
        """(states, audiences): the price, then the discounts. A withheld offer's is NaN."""
        policy = self.plan.policy
        offers = policy.exact_offers(periods_left, state)
        decisions = np.where(offers == NO_OFFER, np.nan, offers[:, :1] - offers)
        for k, product in enumerate(self.problem.regular, 1):
            if product.name in policy.states.regular_stock:
                decisions[~policy.states.on_sale(state, product.name), k] = 0.0
        decisions[:, 0] = offers[:, 0]
        decisions[policy.states.stock_in(state) == 0] = [np.nan, *[0.0] * len(self.problem.regular)]
        return decisions

    def marginal_values(self, periods_left: int, state: Ints) -> Floats:
        """The value of each state's last unit in the next period, in this one's money.

        It is NaN with a belief: there a sale also tells of the demand to come.
        """
        later, states = self.values.at(periods_left - 1), self.plan.policy.states
        units = states.stock_in(state) - states.stock_in(state - 1)
        with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
            difference = (later[state] - later[state - 1]) / np.maximum(units, 1)
        if self.problem.discount_factor < 1:
            difference *= payoff.discount_factor(Market.of(self.problem), periods_left)
        return np.where((states.stock_in(state) > 0) & (not states.belief), difference, np.nan)

    @cached_property
    def _occupancy(self) -> dict[int, Floats]:
        """By the periods left: the probability of each state, by the policy's own forecast."""
        policy = self.plan.policy
        market = policy.states.belief.forecast if policy.states.belief else Market.of(self.problem)
        return {periods_left: mass for periods_left, mass, _ in occupancy(policy, market)}
