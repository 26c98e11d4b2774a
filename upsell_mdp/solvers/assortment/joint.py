"""A small range as one exact MDP.

A state is one of every product's. An action is a rung for each regular price and one of every
product's actions, such that no audience is offered two products. The reward is the sum of the
products' rewards and the regular products' margins.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.checks import Cost, work_seconds
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.encoding import Block, assemble
from upsell_mdp.mdp.law import Transitions
from upsell_mdp.mdp.policy import StoredPolicy
from upsell_mdp.mdp.states import labelled
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.assortment.joint_law import JointLaw, JointPolicy
from upsell_mdp.solvers.assortment.policy import RANGE, Margins, valuation_in
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.induction import checked_induction
from upsell_mdp.solvers.solver import Task


def discretised(task: Task, contested: Sequence[bool] = ()) -> DiscreteProblem:
    """A product on its price grid. It may leave its `contested` audiences to other products."""
    # A made-up cost gives those audiences the action "no offer". It never enters a payoff.
    made_up = np.append(0, contested) if contested else 0
    market = replace(task.market, offer_costs=task.market.offer_costs + made_up)
    grid = Encoder(task).grid
    product = DiscreteProblem(market, task.states, task.constraints, grid, None, StaticDecision())
    RANGE.require(product.traits)
    return product


class JointMDP:
    """The arrays of a range, from its `products` on their grids."""

    def __init__(self, problem: Problem, products: Sequence[DiscreteProblem]) -> None:
        self._problem, self._products = problem, products
        self._law = JointLaw(problem, [each.states for each in products])
        self._margins = Margins(problem)
        season = problem.season
        labels = [each.schedule() for each in products]
        if any(each.price_ladder for each in problem.regular):
            margins = [self._margins.of_period(t).ravel() for t in range(season.periods, 0, -1)]
            labels.append(labelled(np.array(margins), 1))
        changes = np.flatnonzero(np.diff(labels).any(axis=0)) + 1
        # The stretches of periods with the same arrays, in periods left.
        self._runs = list(
            itertools.pairwise([0, *(season.periods - changes[::-1]), season.periods])
        )

    def size(self) -> tuple[float, float, float]:
        """The number of states, a bound on that of actions, and about that of a row's entries."""
        problem, actions = self._problem, 1.0
        options = np.array([float(x.offer_cost > 0) for x in problem.regular])
        options = np.maximum(options, problem.contested())
        for j, each in enumerate(self._products):
            actions *= len(width := each.action_set.width)
            if audiences := problem.audiences(j):  # by Hölder's inequality
                power = np.mean((width / width.max()) ** len(audiences)) ** (1 / len(audiences))
                options[audiences] += width.max() * power
        for count, regular in zip(options.tolist(), problem.regular, strict=True):
            actions *= max(count, 1) * len(regular.rungs)
        states = math.prod(float(each.states.size) for each in self._products)
        if not problem.season.reviews:
            return states, actions, 1.0 + len(self._products)
        demands = [x.market.offer_rates().sum() for x in self._products]
        widths = [
            min(x.states.stock / 2 + 1, 13 * math.sqrt(demand) + 6)
            for x, demand in zip(self._products, demands, strict=True)
        ]
        return states, actions, math.prod(widths)

    def cost(self) -> Cost:
        """The memory and time that `solve` needs."""
        (states, actions, entries), periods = self.size(), self._problem.periods
        passes = periods + 15 * len(self._runs)  # building a matrix costs as much as 15 uses
        return Cost(
            actions * (states * (12 * entries + 36) + 1500)
            + states * (entries * 60 + periods * 40 * len(self._products)),
            work_seconds(actions * states * (entries + 4) * passes / 2, actions * passes),
        )

    def solve(self, solver: ArraySolver) -> JointPolicy:
        """The optimal policy.

        Raises:
            InfeasibleError: If no policy keeps the constraints.
        """
        problem, size = self._problem, self._law.size
        own = [each.action_set.actions() for each in self._products]
        joint = self._compatible(own)
        ladders = (range(len(each.rungs)) for each in problem.regular)
        rungs = np.array(list(itertools.product(*ladders)), dtype=np.int16)
        state = self._law.own_states(np.arange(size))
        values = np.zeros((problem.periods + 1, size + 1))  # discounting leads to the last state
        for each, part in zip(self._products, state.T, strict=True):
            values[0, :size] += payoff.salvage(each.market, each.states.stock_in(part))
        chosen = np.empty((problem.periods, size), dtype=int)
        with progress("Solving the range", problem.periods) as advance:
            for done, end in self._runs:
                arrays = self._arrays(int(end), own, joint, rungs)
                found, policy = checked_induction(solver, *arrays, int(end - done), values[done])
                values[done : end + 1], chosen[done:end] = found.T[::-1], policy[:size].T[::-1]
                advance(end - done)
                del arrays
        parts = [
            _stored(each, own[j], joint[chosen % len(joint), j], state[:, j])
            for j, each in enumerate(self._products)
        ]
        result = JointPolicy(problem, parts, rungs[chosen // len(joint)], values[:, :size])
        if result.value(problem.periods, result.start) == -np.inf:
            raise InfeasibleError(
                "No policy keeps every product's constraints.\nLoosen or drop a constraint."
            )
        return result

    def _compatible(self, own: Sequence[Ints]) -> Ints:
        """(actions, products): the rows of `own` that offer each audience at most one product."""
        bits = np.array(self._problem.contested(), dtype=int)  # one for each contested audience
        bits <<= np.cumsum(bits)
        joint, taken = np.zeros((1, 0), int), np.zeros(1, int)
        for j, each in enumerate(self._products):
            offered = each.action_set.offers(own[j])[:, 1:] != NO_OFFER
            wanted = offered @ bits[self._problem.audiences(j)]
            pairs = [
                np.meshgrid(np.flatnonzero(taken & mask == 0), np.flatnonzero(wanted == mask))
                for mask in np.unique(wanted)[::-1]  # of equally good actions, one that offers
            ]
            earlier, new = np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])
            joint, taken = np.column_stack([joint[earlier], new]), taken[earlier] | wanted[new]
        return joint

    def _arrays(
        self, periods_left: int, own: Sequence[Ints], joint: Ints, every_rungs: Ints
    ) -> tuple[list[csr_array], Floats]:
        """The action with rungs m and row a of `joint` has the number m * len(joint) + a."""
        law, matrices, rewards = self._law, [], []
        state = law.own_states(np.arange(law.size))
        factor = payoff.discount_factor(self._products[0].market, periods_left)
        for rungs in every_rungs.tolist():
            steps = [self._step(j, periods_left, each, rungs) for j, each in enumerate(own)]
            margin = self._margins.of_period(periods_left)[np.arange(len(rungs)), rungs].sum()

            def blocks(some: Ints, steps: Any = steps, margin: float = margin) -> list[Block]:
                row = (joint[some, None] * law.shape + state).reshape(-1, len(own))
                reward = sum(x.rewards.ravel()[r] for x, r in zip(steps, row.T, strict=True))
                rows = law.joined([each.transitions for each in steps], row)
                block = Block(rows, np.reshape(margin + reward, (len(some), -1)))
                end = Transitions.of(np.ones(1), [law.size], (len(some),))
                return [block.discounted(factor, law.size), Block(end, np.zeros((len(some), 1)))]

            found = assemble(law.size + 1, len(joint), law.size * self.size()[2], blocks)
            matrices += found[0]
            rewards.append(found[1])
        return matrices, np.hstack(rewards)

    def _step(self, item: int, periods_left: int, indices: Ints, rungs: list[int]) -> Block:
        """One product's rows for all its actions and states."""
        product, indices = self._products[item], indices[:, None]
        state = np.arange(product.states.size)
        by_memory = state.reshape(-1, product.states.inventories)
        actions = product.actions(periods_left, by_memory, indices[:, None])
        valuation_in(actions.effects)  # refuses a rule that changes the traffic
        allowed = product.allows_discounts(periods_left, by_memory, indices[:, None])
        allowed = allowed & product.rules.allow(periods_left, by_memory, 0, indices[..., :1])
        law, moving = self._law.of_product(item, rungs), product.moving(by_memory, allowed)
        items, transitions = law.step(periods_left, by_memory, actions, moving)
        reward = np.broadcast_to(
            product.reward(periods_left, items), (len(indices), *by_memory.shape)
        )
        return Block.of(transitions, reward, allowed, product.states.stock_in(by_memory) > 0)


def _stored(product: DiscreteProblem, actions: Ints, choice: Ints, state: Ints) -> StoredPolicy:
    """A product's policy, from its `choice` (periods, joint states) among `actions`."""
    effects = [
        product.rules.effects(row + 1, state, actions[chosen])
        for row, chosen in enumerate(choice if product.rules.have_effects else ())
    ]
    tables = {
        key: np.array([np.broadcast_to(x[key], (len(state), *x[key].shape[-2:])) for x in effects])
        for key in (effects[0] if effects else ())
    }
    offers = product.action_set.offers(actions)
    return StoredPolicy(product.states, offers, choice.astype(np.int32), tables)
