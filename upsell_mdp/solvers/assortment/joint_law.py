"""The law of a range, from its products' own, and the evaluation of a policy on all joint states.

Between reviews the products' sales are independent, given the action. So the joint transition
matrix is the Kronecker product of the products'. With one shopper a period, at most one product
moves, and every other one does what it does when nobody comes.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.law import Law, Transitions, is_money
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import Actions, StoredPolicy
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.assortment.policy import (
    AssortmentActions,
    AssortmentPolicy,
    Margins,
    Totals,
)


class JointLaw:
    """The law on joint states, which are numbered as the cells of an array of `shape`."""

    def __init__(self, problem: Problem, states: Sequence[States]) -> None:
        self.problem, self.states = problem, states
        self.shape = tuple(each.size for each in states)
        self.size = math.prod(self.shape)
        self._strides = [math.prod(self.shape[j + 1 :]) for j in range(len(states))]
        self._laws: dict[tuple[int, ...], Law] = {}

    def own_states(self, state: Ints) -> Ints:
        """(..., products): each product's own state within the joint `state`."""
        return np.stack(np.unravel_index(state, self.shape), axis=-1)

    def of_product(self, item: int, rungs: Sequence[int]) -> Law:
        """A product's law, with the regular prices on these rungs."""
        if (key := (item, *rungs)) not in self._laws:
            prices = [x.rungs[rung] for x, rung in zip(self.problem.regular, rungs, strict=True)]
            market = Market.of(self.problem.alone(item, prices))
            self._laws[key] = transition_law(market, self.states[item])
        return self._laws[key]

    def joined(self, own: Sequence[Transitions], row: Ints) -> Transitions:
        """Joint transitions, each from the `row` (rows, products) of the products' `own`."""
        parts = list(zip(own, row.T, self._strides, strict=True))
        if self.problem.season.reviews:
            joint = Transitions.of(np.ones(1), np.zeros(1, int), (len(row),))
            for each, chosen, stride in parts:
                joint = joint.branching(joint.by_entry(chosen), each, stride)
            return joint
        # The rows for one shopper have equal lengths, and start with the case that nobody comes.
        idle, probabilities, moves = np.zeros((len(row), 1), int), [], []
        for each, chosen, stride in parts:
            probability, target = (x.reshape(len(each.lengths), -1)[chosen] for x in each[:2])
            idle += stride * target[:, :1]
            probabilities.append(probability[:, 1:])
            moves.append(stride * (target[:, 1:] - target[:, :1]))
        rest = np.maximum(1 - np.hstack(probabilities).sum(axis=1, keepdims=True), 0)
        target = idle + np.hstack([0 * idle, *moves])
        return Transitions.of(np.hstack([rest, *probabilities]), target, (len(row),))


class JointPolicy(AssortmentPolicy):
    """A policy written out in full. All tables are by periods left and joint state.

    Args:
        problem: The range.
        parts: Each product's actions. Their `states` are the product's own.
        rungs: (periods, states, regular products).
        values: (periods + 1, states).
    """

    def __init__(
        self, problem: Problem, parts: Sequence[StoredPolicy], rungs: Ints, values: Floats
    ) -> None:
        self.problem, self.parts, self.rungs, self.values = problem, parts, rungs, values
        self.states = [each.states for each in parts]
        self.law = JointLaw(problem, self.states)

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        joint = np.ravel_multi_index(tuple(state.T), self.law.shape)
        products = [each.actions(periods_left, joint) for each in self.parts]
        return AssortmentActions(self.rungs[periods_left - 1, joint], products)

    def value(self, periods_left: int, state: Ints) -> float:
        return float(self.values[periods_left].reshape(self.law.shape)[tuple(state)])

    def totals(self) -> Totals:
        """From the distribution of the joint state in every period."""
        law, problem = self.law, self.law.problem
        totals = [defaultdict[str, float](float) for _ in self.parts]
        margins, earned = Margins(problem), np.zeros(len(problem.regular))
        mass = np.zeros(law.size)
        mass.reshape(law.shape)[tuple(self.start)] = 1.0
        for periods_left in range(problem.periods, 0, -1):
            discount = problem.discount_factor ** problem.season.elapsed(periods_left)
            reached, before, mass = np.flatnonzero(mass), mass, np.zeros(law.size)
            used, kind = np.unique(
                self.rungs[periods_left - 1, reached], axis=0, return_inverse=True
            )
            for number, rungs in enumerate(used.tolist()):
                weights = before[state := reached[kind.ravel() == number]]
                margin = margins.of_period(periods_left)[np.arange(len(rungs)), rungs]
                earned += discount * weights.sum() * margin
                moves = []
                for j, own in enumerate(law.own_states(state).T):
                    live = self.states[j].stock_in(own) > 0
                    actions: Actions = self.parts[j].actions(periods_left, state)
                    step = law.of_product(j, rungs).step(periods_left, own, actions, live, True)
                    moves.append(step.transitions)
                    for key, each in step.items.items():
                        totals[j][key] += weights @ (each * live) * discount ** is_money(key)
                rows = law.joined(moves, np.tile(np.arange(len(state))[:, None], len(moves)))
                mass += np.bincount(
                    rows.target, rows.by_entry(weights) * rows.probability, law.size
                )
        for j, own in enumerate(law.own_states(np.arange(law.size)).T):
            market = Market.of(problem.alone(j))
            left = mass @ payoff.salvage(market, self.states[j].stock_in(own))
            totals[j]["salvage"] = left * payoff.present_value(market, 0)
        return Totals([dict(each) for each in totals], earned)
