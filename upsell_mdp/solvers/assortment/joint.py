"""A small assortment as one exact MDP, and the exact value of any policy on its states.

A joint state is one of every product's. An action is a rung for each regular price and one of every
product's actions, such that no audience is offered two products. The reward is the sum of the
products' rewards and the regular products' margins.

Between reviews the products' sales are independent, given the action. So the joint transition
matrix is the Kronecker product of the products'. With one shopper a period, at most one product
moves, and every other one does what it does when nobody comes.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.checks import SECONDS_PER_OPERATION, Cost, require_memory
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError, TooLargeError, UnsupportedError
from upsell_mdp.mdp.arrays import Block, Encoding, Phase, assemble
from upsell_mdp.mdp.discrete import DiscreteProblem, Discretisation
from upsell_mdp.mdp.laws import (
    Law,
    discount_factor,
    holding_payoff,
    is_money,
    present_value,
    salvage_payoff,
    transition_law,
)
from upsell_mdp.mdp.risk import computable, log_weights
from upsell_mdp.mdp.states import Actions, States, StoredPolicy, Transitions, amounts_in, labelled
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait, grouped, market_traits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.array_solver import ArraySolver, checked_induction
from upsell_mdp.solvers.assortment.policy import (
    AssortmentActions,
    AssortmentPolicy,
    Margins,
    Terms,
    Totals,
    state_columns,
    valuation_in,
)
from upsell_mdp.solvers.evaluation import money_in, value_of_stock
from upsell_mdp.solvers.risk import risk_refusal
from upsell_mdp.solvers.solver import Task

COUPLED = FastPath(
    "A range that is taken as a whole (with shared buyers, a moving regular price or joint arrays)",
    {*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.DEMAND, Trait.NAMED_OFFERS, Trait.STOCK_GRID}
    - {Trait.EXPECTATION, Trait.EXPECTATIONS}
    | {Trait.DELIVERIES, Trait.NOISE},
)
"""What a product may have, if it is coupled to others."""

_MOST_STATES, _MOST_ENTRIES = 5e6, 2e9  # over all periods, for valuing a policy that is given
_SIMULATE = "Use `simulate`, which takes a range of any size."


def discretised(task: Task, contested: Any = False) -> DiscreteProblem:
    """A product on its price grid. It may leave its `contested` audiences to other products."""
    market = task.market
    COUPLED.require(task.traits)
    grid = Discretisation(market, task.states, task.constraints, None, task.price_step).grid
    # A made-up cost gives those audiences the action "no offer". It never enters a payoff.
    costs = market.offer_costs.astype(float)
    costs[1:] += contested
    market = replace(market, offer_costs=costs)
    product = DiscreteProblem(market, task.states, task.constraints, grid, None, StaticDecision())
    COUPLED.require(product.traits)
    return product


class JointStep(NamedTuple):
    """One period, for some states that have the same regular prices. Money is in its own terms."""

    rows: Ints
    """Which of the states that were asked about."""
    items: list[dict[str, Any]]
    """For each product, the items of `Law.step`."""
    margins: Floats
    """By regular product."""
    transitions: Transitions
    """To the numbers of joint states."""

    @property
    def payoff(self) -> Floats:
        """r(s, a)."""
        return sum(map(money_in, self.items), self.margins.sum())


class JointLaw:
    """The law on joint states, which are numbered as the cells of an array of `shape`."""

    def __init__(self, problem: Problem, states: Sequence[States]) -> None:
        self.problem, self.margins = problem, Margins(problem)
        # A policy may number its memories as they arise. This law is for those known by now.
        self.states = [replace(each, memories=tuple(each.memories)) for each in states]
        self.shape = tuple(each.size for each in self.states)
        self.size = math.prod(self.shape)
        self.markets = [Market.of(problem.alone(j)) for j in range(len(states))]
        self._laws: dict[tuple[int, ...], Law] = {}

    def own_states(self, joint: Ints) -> Ints:
        """(states, products): each product's own state within some joint states."""
        return np.transpose(np.unravel_index(joint, self.shape))

    @cached_property
    def row_length(self) -> float:
        """About how many next states a joint state has under one action."""
        if not self.problem.season.reviews:
            return 1.0 + len(self.states)
        length = 1.0
        for states, market in zip(self.states, self.markets, strict=True):
            demand, levels = market.offer_rates().sum(), len(states.stock_levels)
            likely_sales = 13 * math.sqrt(demand * (1 + demand * market.demand_noise**2)) + 6
            if states.levels:
                likely_sales = 2 + likely_sales * levels / states.stock
            length = min(length * min(levels / 2 + 1, likely_sales), 1e150)
        return length

    def require_exact(self, is_given: bool = True) -> None:
        """Refuse to value a policy on these states, if this law cannot or they are too many.

        A policy that `is_given` must be asked about each state, so its time is limited too.
        """
        for item, market, states in zip(self.problem.items, self.markets, self.states, strict=True):
            if market.forecast_error or states.belief or states.lotteries or states.draw[1:]:
                raise UnsupportedError(
                    f'promotional "{item.name}": a policy for the whole range has no exact value '
                    f"with a forecast_error, or with a memory or a plan that is drawn.\n{_SIMULATE}"
                )
        size = float(min(self.size, 1e150))
        what, asked = f"Valuing a policy in {size:.3g} joint states", size * self.problem.periods
        require_memory(40 * self.row_length * size, what, _SIMULATE)
        if is_given and (asked > _MOST_STATES or asked * self.row_length > _MOST_ENTRIES):
            raise TooLargeError(f"{what}, in every period, is past the limit.\n{_SIMULATE}")

    def step(
        self, periods_left: int, state: Ints, actions: AssortmentActions
    ) -> Iterator[JointStep]:
        """What a period brings in the rows of `state` (states, products), and where it leads."""
        for rungs, rows, products in self._by_rungs(state, actions):
            items, moves = [], []
            for law, own, chosen in products:
                amounts, move = law.step(periods_left, own, chosen, itemised=True)
                has_stock = law.states.stock_in(own) > 0
                items.append({key: each * has_stock for key, each in amounts.items()})
                moves.append(move)
            margins = self.margins.at_rungs(periods_left, rungs)
            yield JointStep(rows, items, margins, self.joined(moves))

    def weights(
        self, item: int, g: float, periods_left: int, state: Ints, actions: AssortmentActions
    ) -> Iterator[tuple[Ints, Transitions]]:
        """The rows and transitions of `step`, weighted by exp(-g * one product's payoff)."""
        for _, rows, products in self._by_rungs(state, actions):
            moves = [law.step(periods_left, x, chosen).transitions for law, x, chosen in products]
            law, own, chosen = products[item]
            logs = log_weights(law, g, periods_left, own, chosen, own >= 0)
            # What it pays whoever comes is due in every outcome, another product's sale included.
            stock = law.states.stock_in(own)
            due = sum(each[:, 0, 0] for each in amounts_in(chosen.effects).values()) * (stock > 0)
            due = g * (due + holding_payoff(law.market, stock))
            moves[item] = logs._replace(probability=np.exp(logs.probability + logs.by_entry(due)))
            joint = self.joined(moves)
            yield rows, joint._replace(probability=joint.probability / joint.by_entry(np.exp(due)))

    def _by_rungs(
        self, state: Ints, actions: AssortmentActions
    ) -> Iterator[tuple[Ints, Ints, list[tuple[Law, Ints, Actions]]]]:
        """Each choice of rungs, the rows that make it, and each product's law, state and action."""
        for rungs in np.unique(actions.rungs, axis=0):
            rows, products = np.flatnonzero((actions.rungs == rungs).all(axis=1)), []
            for j, (offers, choice, effects) in enumerate(actions.products):
                used, choice = np.unique(choice[rows], return_inverse=True)
                own = Actions(offers[used], choice, {key: x[rows] for key, x in effects.items()})
                products.append((self.of_product(j, rungs), state[rows, j], own))
            yield rungs, rows, products

    def of_product(self, item: int, rungs: Ints) -> Law:
        """A product's law, with the regular prices on these rungs."""
        key = item, *rungs
        if key not in self._laws:
            prices = [x.rungs[rung] for x, rung in zip(self.problem.regular, rungs, strict=True)]
            market = Market.of(self.problem.alone(item, prices))
            self._laws[key] = transition_law(market, self.states[item])
        return self._laws[key]

    def joined(self, own: Sequence[Transitions], rows: Any = None) -> Transitions:
        """Joint transitions, each from one of the `rows` of every product's `own`, or the same."""
        if rows is None:
            rows = [np.arange(len(own[0].lengths))] * len(own)
        strides, shape = self.size // np.cumprod(self.shape), rows[0].shape
        parts = zip(own, rows, strides.tolist(), strict=True)  # NumPy's would widen the targets
        if self.problem.season.reviews:
            joint = Transitions.of(np.ones(1), [0], shape)
            for each, row, stride in parts:
                joint = joint.branching(joint.by_entry(row), each, stride)
            return joint
        # The rows for one shopper have equal lengths, and start with the case that nobody comes.
        idle, somebody, probabilities, moves = np.zeros((*shape, 1), int), 0.0, [], []
        for each, row, stride in parts:
            probability, target = (x.reshape(len(each.lengths), -1)[row] for x in each[:2])
            idle += stride * target[:, :1]
            somebody += 1 - probability[:, :1]
            probabilities.append(probability[:, 1:])
            moves.append(stride * (target[:, 1:] - target[:, :1]))
        nobody = np.maximum(1 - somebody, 0)
        target = idle + np.hstack([0 * idle, *moves])
        return Transitions.of(np.hstack([nobody, *probabilities]), target, shape)

    def salvage(self) -> Floats:
        """(products, joint states): what each product's stock is worth at the end."""
        own = self.own_states(np.arange(self.size)).T
        parts = zip(self.markets, self.states, own, strict=True)
        return np.array([salvage_payoff(market, x.stock_in(state)) for market, x, state in parts])


def exact_totals(policy: AssortmentPolicy, is_given: bool = False) -> Totals:
    """What any policy earns, from the distribution of the joint state in every period.

    Raises:
        TooLargeError: If the joint states are too many: see `JointLaw.require_exact`.
    """
    problem, law = policy.problem, JointLaw(policy.problem, policy.states)
    law.require_exact(is_given)
    totals: list[Any] = [Counter() for _ in law.states]
    margins, state, chance = np.zeros(len(problem.regular)), policy.start[None], np.ones(1)
    for periods_left in range(problem.periods, 0, -1):
        actions = policy.actions(periods_left, state)
        pairs = zip(policy.states, law.states, strict=True)
        if any(len(now.memories) > len(before.memories) for now, before in pairs):
            law = JointLaw(problem, policy.states)
            law.require_exact(is_given)
        discount, mass = present_value(law.markets[0], periods_left), np.zeros(law.size)
        for rows, items, margin, moves in law.step(periods_left, state, actions):
            margins += discount * chance[rows].sum() * margin
            for total, own in zip(totals, items, strict=True):
                for key, each in own.items():
                    total[key] += chance[rows] @ each * (discount if is_money(key) else 1)
            flows = moves.by_entry(chance[rows]) * moves.probability
            mass += np.bincount(moves.target, flows, law.size)
        reached = np.flatnonzero(mass)
        state, chance = law.own_states(reached), mass[reached]
    discount = problem.discount_factor**problem.season.length
    salvages = zip(totals, discount * law.salvage() @ mass, strict=True)
    return Totals([{**own, "salvage": salvage} for own, salvage in salvages], margins)


class JointPolicy(AssortmentPolicy):
    """A policy written out in full. All tables are by periods left and joint state.

    Args:
        problem: The assortment.
        products: Each product's actions. Their `states` are the product's own.
        rungs: (periods, states, regular products).
        values: (periods + 1, states).
    """

    def __init__(
        self, problem: Problem, products: Sequence[StoredPolicy], rungs: Ints, values: Floats
    ) -> None:
        self.problem, self.products, self.rungs = problem, products, rungs
        self.states = [each.states for each in products]
        self.shape = tuple(each.size for each in self.states)
        self.values = values.reshape(problem.periods + 1, *self.shape)

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        joint: Any = np.ravel_multi_index(state.T, self.shape)
        products = [each.actions(periods_left, joint) for each in self.products]
        return AssortmentActions(self.rungs[periods_left - 1, joint], products)

    def value(self, periods_left: int, state: Ints, stock: Sequence[int] | None = None) -> float:
        values: Any = self.values[periods_left]
        for j, states in enumerate(self.states):  # each product's axis in turn is looked up
            if stock and states.levels:
                values = np.apply_along_axis(value_of_stock, 0, values, states, state[j], stock[j])
            else:
                values = values[state[j]]
        return float(values)

    def totals(self) -> Totals:
        return exact_totals(self)

    def table(self, periods_left: int) -> Floats:
        return self.values[periods_left]

    def _defined(self, periods_left: int) -> tuple[Ints, Ints, AssortmentActions]:
        """The states that have a finite value, as numbers and by product, and their actions."""
        finite = np.isfinite(self.values[periods_left])
        state = np.argwhere(finite)
        return np.flatnonzero(finite), state, self.actions(periods_left, state)

    def fill_values(self, law: JointLaw) -> None:
        """Put its own values, by backward recursion, wherever `values` is finite."""
        values = self.values.reshape(len(self.values), -1)
        values[0] = law.salvage().sum(axis=0)
        for periods_left in range(1, len(values)):
            joint, state, actions = self._defined(periods_left)
            later = discount_factor(law.markets[0], periods_left) * values[periods_left - 1]
            for step in law.step(periods_left, state, actions):
                ahead = step.transitions.expectation(later[step.transitions.target])
                values[periods_left, joint[step.rows]] = step.payoff + ahead

    def risk_details(self) -> dict[str, float]:
        """Any certainty equivalent: the margins, and the sum of -log E[exp(-g X_j)] / g over j.

        That is the objective of a range, which prices each product's risk on its own.
        """
        if not (aversion := self.problem.risk_aversion):
            return {}
        law, mean = JointLaw(self.problem, self.states), self.totals()
        for market, states in zip(law.markets, law.states, strict=True):
            if reason := risk_refusal(market, grouped(market_traits(market, states))):
                raise UnsupportedError(reason)
        premium, g = 0.0, computable(aversion, mean.revenue)
        for j, salvage in enumerate(law.salvage()):
            logs = -g * salvage
            for periods_left in range(1, len(self.values)):
                joint, state, actions = self._defined(periods_left)
                later = logs.copy()
                for rows, moves in law.weights(j, g, periods_left, state, actions):
                    terms = np.log(np.maximum(moves.probability, 1e-320)) + later[moves.target]
                    logs[joint[rows]] = np.logaddexp.reduceat(terms, moves.starts)
            premium += money_in(mean.products[j]) + logs.reshape(self.shape)[*self.start] / g
        return {"certainty_equivalent": float(mean.revenue - premium * aversion / g)}


class JointMDP(Encoding):
    """The arrays of an assortment, from its `products` on their grids.

    An action is a row of rungs and one of each product's own. The last state is an end state.

    Attributes:
        law: The law on the joint states.
        actions: A bound on the number of joint actions, which is known before they are listed.
        entries: About how many entries the matrices of one period have.
        runs: The stretches of periods with the same arrays. Their ends are in periods left.
        cost: What the guard on size sees.
    """

    name = "joint"

    def __init__(self, problem: Problem, products: Sequence[DiscreteProblem]) -> None:
        self._problem, self._products, periods = problem, products, problem.periods
        self.law = law = JointLaw(problem, [each.states for each in products])
        labels = [each.schedule() for each in products]
        if any(each.price_ladder for each in problem.regular):
            margins = map(law.margins.of_period, range(periods, 0, -1))
            labels.append(labelled(np.array(list(margins)), 1))
        self._schedule = labelled(np.transpose(labels), 1)
        changes = np.flatnonzero(np.diff(self._schedule)) + 1
        self.runs = list(itertools.pairwise([0, *(periods - changes[::-1]).tolist(), periods]))

        self.states, self.end_states, self.actions = law.size + 1, 1, self._most_actions()
        states = float(min(law.size, 1e150))
        # A row also has a start and a reward, and an empty matrix is as large as 125 entries.
        self.entries = self.actions * (states * (law.row_length + 3) + 125)
        tables = states * (60 * law.row_length + 40 * periods * len(products))
        seconds = self.entries * periods * SECONDS_PER_OPERATION / 2
        self.cost = Cost(12 * self.entries + tables, seconds)

    @property
    def memory(self) -> float:
        return self.cost.memory

    @property
    def description(self) -> str:
        return (
            f"One exact MDP for the range, with {min(self.law.size, 1e150):.3g} states and about "
            f"{self.actions:.3g} actions,"
        )

    @property
    def advice(self) -> str:
        return (
            "Use short price ladders or a larger --price-step, fewer products or less stock. "
            "`simulate` values a policy on a range of any size."
        )

    def season(self) -> tuple[Ints, int, Floats]:
        start = np.ravel_multi_index([each.start for each in self.law.states], self.law.shape)
        return self._schedule, int(start), self.law.salvage().sum(axis=0)

    def state_labels(self) -> dict[str, Any]:
        return state_columns(self._problem, self.law.states, self._state)

    def memories(self) -> list[Mapping[str, Any]]:
        rows: list[Any] = [{} for _ in self._state]
        for item, states, own in zip(
            self._problem.items, self.law.states, self._state.T, strict=True
        ):
            for row, number in zip(rows, own // states.inventories, strict=True):
                row |= {f"{key}_{item.name}": x for key, x in states.memories[number].items()}
        return rows

    def _most_actions(self) -> float:
        """The product of all prices and rungs, and of the options that each audience has."""
        problem, actions = self._problem, 1.0
        may_get_none = [each.offer_cost > 0 for each in problem.regular]
        options = 1.0 * np.logical_or(may_get_none, problem.contested())
        for j, each in enumerate(self._products):
            width, audiences = each.action_set.width, problem.audiences(j)
            actions *= len(width)
            if audiences:  # the discounts of a price, on a mean that Hölder's inequality makes safe
                power, most = len(audiences), width.max()
                options[audiences] += most * np.mean((width / most) ** power) ** (1 / power)
        for count, regular in zip(options.tolist(), problem.regular, strict=True):
            actions *= max(count, 1) * len(regular.rungs)
        return actions

    def solve(self, solver: ArraySolver) -> JointPolicy:
        """The optimal policy.

        Raises:
            InfeasibleError: If no policy keeps the constraints.
        """
        problem, size = self._problem, self.law.size
        values = np.zeros((problem.periods + 1, self.states))
        values[0, :size] = self.law.salvage().sum(axis=0)
        chosen = np.empty((problem.periods, size), dtype=int)
        with progress("Solving the range", problem.periods) as advance:
            for done, end in self.runs:
                arrays = self._arrays(end)
                found, policy = checked_induction(solver, *arrays, end - done, values[done])
                values[done : end + 1] = found.T[::-1]
                chosen[done:end] = policy.T[::-1, :size]
                advance(end - done)
                del arrays  # before the next are built
        which_rungs, which_offers = np.divmod(chosen, len(self._offers))
        choices = self._offers.T[:, which_offers]
        products = list(map(_stored, self._products, self._own, choices, self._state.T))
        result = JointPolicy(problem, products, self._rungs[which_rungs], values[:, :size])
        if result.value(problem.periods, result.start) == -np.inf:
            raise InfeasibleError(
                "No policy keeps every product's constraints.\nLoosen or drop a constraint."
            )
        return result

    def build(self, periods_left: int) -> Phase:
        """The action with row m of the rungs and row a of the A offers has the number m A + a."""
        number = np.arange(len(self._rungs) * len(self._offers))
        which_rungs, which_offers = np.divmod(number, len(self._offers))
        parts = zip(self._products, self._own, self._offers[which_offers].T, strict=True)
        products = [Actions(each.action_set.offers(own), row, {}) for each, own, row in parts]
        terms = Terms.of(self._problem, AssortmentActions(self._rungs[which_rungs], products))
        for offers in terms.offers.values():  # an exported file has no place for None
            offers[:] = [each or "" for each in offers]
        return Phase(*self._arrays(periods_left), terms.columns(), number[:, None, None])

    @cached_property
    def _state(self) -> Ints:
        return self.law.own_states(np.arange(self.law.size))

    @cached_property
    def _own(self) -> list[Ints]:
        return [each.action_set.actions() for each in self._products]

    @cached_property
    def _rungs(self) -> Ints:
        return np.array(list(np.ndindex(*(len(x.rungs) for x in self._problem.regular))), np.int16)

    @cached_property
    def _offers(self) -> Ints:
        """(actions, products): the rows of `_own` that offer each audience at most one product."""
        bits = np.array(self._problem.contested(), dtype=int)  # one for each contested audience
        bits <<= np.cumsum(bits)
        joint, taken = np.zeros((1, 0), int), np.zeros(1, int)
        for j, each in enumerate(self._products):
            offered = each.action_set.offers(self._own[j])[:, 1:] != NO_OFFER
            wanted = offered @ bits[self._problem.audiences(j)]
            pairs = [
                np.meshgrid(np.flatnonzero(taken & mask == 0), np.flatnonzero(wanted == mask))
                for mask in np.unique(wanted)[::-1]  # of equally good actions, one that offers
            ]
            earlier, new = np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])
            joint, taken = np.column_stack([joint[earlier], new]), taken[earlier] | wanted[new]
        return joint

    def _arrays(self, periods_left: int) -> tuple[list[csr_array], Floats]:
        law, state, joint, matrices, rewards = self.law, self._state, self._offers, [], []
        factor = discount_factor(law.markets[0], periods_left)
        for rungs in self._rungs:
            steps = [self._step(j, periods_left, rungs) for j in range(len(self._products))]
            margin = law.margins.at_rungs(periods_left, rungs).sum()

            def blocks(some: Ints, steps: Any = steps, margin: float = margin) -> list[Block]:
                count = len(some)
                rows = (joint[some, None] * law.shape + state).reshape(-1, len(steps)).T
                reward = margin + sum(map(np.take, (each.rewards for each in steps), rows))
                moves = law.joined([each.transitions for each in steps], rows)
                block = Block(moves, np.reshape(reward, (count, law.size)))
                end = Block(Transitions.of(np.ones(1), [law.size], (count,)), np.zeros((count, 1)))
                return [block.discounted(factor, law.size), end]

            some, paid = assemble(law.size + 1, len(joint), law.size * law.row_length, blocks)
            matrices += some
            rewards.append(paid)
        return matrices, np.hstack(rewards)

    def _step(self, item: int, periods_left: int, rungs: Ints) -> Block:
        """One product's rows for all its actions and states."""
        product, indices = self._products[item], self._own[item][:, None, None]
        state = product.states.by_memory
        actions = product.actions(periods_left, state, indices)
        valuation_in(actions.effects)  # refuses a rule that changes the traffic
        may_announce = product.rules.allow(periods_left, state, 0, indices[..., 0])
        allowed = may_announce & product.allows_discounts(periods_left, state, indices)
        law, moving = self.law.of_product(item, rungs), product.moving(state, allowed)
        step = law.step(periods_left, state, actions, moving)
        reward = np.broadcast_to(step.payoff, (len(indices), *state.shape))
        return Block.of(step.transitions, reward, allowed, product.states.stock_in(state) > 0)


def _stored(product: DiscreteProblem, actions: Ints, choice: Ints, state: Ints) -> StoredPolicy:
    """A product's policy, from its `choice` (periods, joint states) among `actions`."""
    by_period: dict[Any, list[Any]] = {}
    for periods_left, chosen in enumerate(choice, 1):
        for key, each in product.rules.effects(periods_left, state, actions[chosen]).items():
            in_all_states = np.broadcast_to(each, (*state.shape, *each.shape[-2:]))
            by_period.setdefault(key, []).append(in_all_states)
    tables = {key: np.array(each) for key, each in by_period.items()}
    offers = product.action_set.offers(actions)
    return StoredPolicy(product.states, offers, choice.astype(np.int32), tables)
