"""A problem as a Gymnasium environment, for any number of products.

A period's terms are a row of *indices*: for each promotional product its price and then a discount
for each of its audiences, and last a rung for each regular price that moves. `_Choices` says which
rows are allowed, and what they stand for. An action is a whole row or, if those are too many, the
next index.

With expected rewards, each period is a draw from the problem's transition law. With sampled ones it
is a period of the simulator, in a shop that has one run.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.seasons import Shop
from upsell_mdp.dtypes import Bools, Ints
from upsell_mdp.errors import InputError, UnsupportedError, suggestion, warn
from upsell_mdp.mdp.discrete import DiscreteProblem, Discretisation
from upsell_mdp.mdp.laws import MEASURED, present_value, salvage_payoff
from upsell_mdp.mdp.states import Actions
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.decision import NO_OFFER, decision_of
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.decision import RangeDecision
from upsell_mdp.solution.solution import Solution, followed
from upsell_mdp.solvers.array_solver import stored_policy
from upsell_mdp.solvers.assortment.joint import JointLaw, JointStep, discretised
from upsell_mdp.solvers.assortment.policy import AssortmentActions, AssortmentPolicy
from upsell_mdp.solvers.solver import Task, misspelt, needless_options

try:
    import gymnasium
    from gymnasium import Env
except ImportError:  # it is an extra, and `make_env` says how to get it
    gymnasium, Env = None, object  # type: ignore[assignment, misc]

_REWARDS = "expected", "sampled"
_MOST_ACTIONS = 100_000  # a mask over more takes longer than the rest of a step
_KEPT_BYTES = 50_000_000  # of masks that are remembered

_State: TypeAlias = tuple[int, ...]
"""Each product's own state."""
_Chosen: TypeAlias = tuple[int, ...]
"""The indices of a period's terms, as far as they are chosen."""


def make_env(
    problem: Problem,
    *,
    price_step: float | None = None,
    rewards: str = "expected",
    render_mode: None = None,
) -> "Environment":
    """The problem as a Gymnasium environment, with a dynamic price and dynamic discounts.

    An episode is a season. An observation is the periods left and then the state's indices, with
    the stock last. The action is a number, and `info["action_mask"]` marks those that are allowed;
    a forbidden one is replaced by the nearest allowed number. The reward is the period's
    payoff, discounted to the season's start, so the mean return is `expected_revenue`.

    `env.decision(action)` gives an action's prices, and `env.to_solution(act)` values a learner's
    policy exactly. Where prices and discounts have over 100,000 combinations, a period takes
    `env.steps_per_period` steps: the price, and then each product's discount.

    In a range, an observation has each product's indices in turn. An action has each product's
    terms, with at most one offer for an audience, and then each regular price that moves.

    Args:
        problem: As in `solve`.
        price_step: As in `solve`. A ladder or a coarse step leaves a learner fewer actions.
        rewards: "expected" gives the mean payoff of the period's terms, which shows a learner the
            demand in one step. "sampled" gives the payoff that happened, as a shop would see it.
        render_mode: It is for `gymnasium.make`, and must be None: there is nothing to draw.

    Returns:
        A `gymnasium.Env`.

    Raises:
        InputError: If `rewards` or `render_mode` is not as above.
        UnsupportedError: If Gymnasium is not installed, or a range has no exact law.
        TooLargeError: If a range has too many joint states. `simulate` takes any.
        InfeasibleError: If the limits leave no offer.
    """
    if rewards not in _REWARDS:
        raise InputError(f'rewards cannot be "{rewards}". {suggestion(rewards, _REWARDS)}')
    if render_mode is not None:
        raise InputError(f"render_mode must be None, not {checks.shown(render_mode)}.")
    if gymnasium is None:
        raise UnsupportedError("make_env needs Gymnasium. Run: pip install gymnasium")
    neutral = require_problem(problem).replace(risk_aversion=0)
    tasks = [Task(neutral.alone(j), Formulation(), price_step) for j in range(len(problem.items))]
    env = Environment(problem, tasks, is_sampled=rewards == "sampled")
    ignored = []
    for task in tasks:
        ignored += [*needless_options(task), *misspelt(task)]
        ignored += [
            f"The environment does not enforce {name}, which holds only in expectation. "
            'Each step has what it measures in info["measures"].'
            for name in task.traits.get(Trait.EXPECTATION, ())
        ]
    if problem.risk_aversion:
        ignored.append("risk_aversion is not used: the environment's rewards are plain payoffs.")
    warn(dict.fromkeys(ignored))
    return env


class _Choices:
    """The rows of indices of a problem.

    Attributes:
        products: Each on its price grid.
        width: The number of indices in a row.
        table: Every row, if an action is a whole one; otherwise None.
        count: The number of actions.
    """

    def __init__(self, problem: Problem, tasks: Sequence[Task]) -> None:
        self.problem, self.products = problem, list[DiscreteProblem]()
        contested = np.array(problem.contested(), bool)
        for j, task in enumerate(tasks):
            if problem.is_coupled:
                self.products.append(discretised(task, contested[problem.audiences(j)]))
            else:
                grid = Discretisation(
                    task.market, task.states, task.constraints, None, task.price_step
                )
                self.products.append(grid.problem())
        self._sets = sets = [each.action_set for each in self.products]
        self._moving = [k for k, each in enumerate(problem.regular) if len(each.rungs) > 1]
        self._rungs = [len(problem.regular[k].rungs) for k in self._moving]
        # By place in a row: the product, and the regular one whose buyers it is for, or else -1.
        places = [(j, k) for j in range(len(tasks)) for k in (-1, *problem.audiences(j))]
        self._product, self._audience = np.array(places + [(-1, -1)] * len(self._moving)).T
        self.width = len(self._product)

        rows = math.prod([*(float(each.combinations.sum()) for each in sets), *self._rungs])
        self.table: Any = None
        self.count = max(*self._rungs, *(max(len(x.prices), x.discounts) for x in sets), 1)
        if rows <= _MOST_ACTIONS or any(Trait.DECISION_RULE in x.traits for x in self.products):
            checks.require_memory(30 * rows * self.width, "The actions", "Use short price ladders.")
            parts = [each.actions() for each in sets] + [np.arange(n)[:, None] for n in self._rungs]
            picks = np.indices([len(each) for each in parts]).reshape(len(parts), -1)
            table = np.hstack([each[pick] for each, pick in zip(parts, picks, strict=True)])
            offers = np.zeros((len(table), len(problem.regular)), int)
            for j, each in enumerate(sets):
                offers[:, problem.audiences(j)] += (
                    each.offers(self.own(j, table))[:, 1:] != NO_OFFER
                )
            self.table = table[(offers <= 1).all(axis=1)]
            self.count = len(self.table)

    def own(self, item: int, rows: Ints) -> Ints:
        """One product's indices in some rows."""
        return rows[..., self._product == item]

    def stock(self, state: _State) -> list[Any]:
        """Each product's units."""
        return [x.states.stock_in(own) for x, own in zip(self.products, state, strict=True)]

    def mask(self, periods_left: int, state: _State, chosen: _Chosen) -> Any:
        """For each action, 1 if it is allowed. For a product without stock, anything is."""
        allowed = np.ones(self.count, bool)
        stocked = np.flatnonzero(self.stock(state)).tolist() if periods_left else []
        place = len(chosen)
        if self.table is not None:
            for j in stocked:
                mdp, at, rows = self.products[j], np.array([[state[j]]]), self.own(j, self.table)
                may_announce = mdp.rules.allow(periods_left, at, 0, rows[:, 0])
                allowed &= np.ravel(
                    may_announce & mdp.allows_discounts(periods_left, at, rows[None])
                )
        elif (j := self._product[place]) < 0:
            allowed[self._rungs[place - self.width] :] = False
        elif j in stocked:
            row = np.pad(np.array(chosen, int), (0, self.width - place))
            own = self.own(j, row)[: np.count_nonzero(self._product[:place] == j)]
            allowed = self._next_index(self.products[j], periods_left, state[j], own)
            if len(own) and self._is_taken(self._audience[place], row, stocked[: stocked.index(j)]):
                allowed[: self._sets[j].width[own[0]]] = False
        return allowed.astype(np.int8)

    def _next_index(self, mdp: DiscreteProblem, periods_left: int, state: int, own: Ints) -> Bools:
        """A product's price, or its next discount. A price needs an allowed offer for everyone."""
        prices = own[:1] if len(own) else np.arange(len(mdp.action_set.prices))
        buyers = np.arange(1, len(mdp.market.products) + 1)[:, None, None]
        every = buyers, prices[:, None], np.arange(self.count)
        can_come = mdp.can_come(periods_left, np.array([[state]])).reshape(-1, 1, 1)
        offers = np.where(
            can_come, mdp.rules.allow(periods_left, state, *every), mdp.action_set.has(*every)
        )
        if len(own):
            return offers[len(own) - 1, 0]
        allowed = mdp.rules.allow(periods_left, state, 0, prices) & offers.any(axis=2).all(axis=0)
        return np.pad(allowed, (0, self.count - len(prices)))

    def _is_taken(self, audience: int, row: Ints, rivals: list[int]) -> bool:
        """Whether one of some products makes an offer to an audience."""
        for j in rivals:
            offers = self._sets[j].offers(self.own(j, row))
            if (offers[self.own(j, self._audience) == audience] != NO_OFFER).any():
                return True
        return False

    def extended(self, state: _State, chosen: _Chosen, action: int) -> _Chosen:
        """`chosen`, with an action."""
        if self.table is not None:
            return tuple(self.table[action].tolist())
        j = self._product[len(chosen)]
        return *chosen, action if j < 0 or self.stock(state)[j] else 0

    def actions(self, periods_left: int, state: Ints, rows: Ints) -> AssortmentActions:
        """What the `rows` stand for, each in its row of `state` (states, products)."""
        rungs, products = np.zeros((len(state), len(self.problem.regular)), int), []
        rungs[:, self._moving] = self.own(-1, rows)
        for j, (mdp, own) in enumerate(zip(self.products, state.T, strict=True)):
            indices = self.own(j, rows)
            offers, effects = mdp.action_set.offers(indices), {}
            offers[mdp.states.stock_in(own) == 0, 1:] = NO_OFFER
            for key, each in mdp.rules.effects(periods_left, own, indices).items():
                effects[key] = np.broadcast_to(each, (len(own), *each.shape[-2:]))
            products.append(Actions(offers, np.arange(len(own)), effects))
        return AssortmentActions(rungs, products)


class _Learner(AssortmentPolicy):
    """The policy whose row is `choose(periods_left, state)`; without that, always `chosen`."""

    def __init__(self, choices: _Choices, choose: Callable[..., _Chosen] | None = None) -> None:
        self.problem, self.states = choices.problem, [each.states for each in choices.products]
        self._choices, self._choose = choices, choose
        self.chosen: _Chosen = (0,) * choices.width

    def actions(self, periods_left: int, state: Ints, exact: bool = False) -> AssortmentActions:
        rows = [self.chosen] * len(state)
        if self._choose:
            rows = [self._choose(periods_left, tuple(each)) for each in state.tolist()]
        return self._choices.actions(periods_left, state, np.array(rows))


class Environment(Env):
    """One season of a problem on its price grid. `make_env` describes it.

    Attributes:
        steps_per_period: 1 if an action is all of a period's terms. Otherwise each price and each
            discount takes a step, and an observation ends with those chosen so far, from 1.
    """

    def __init__(self, problem: Problem, tasks: Sequence[Task], is_sampled: bool) -> None:
        self._problem, self._is_sampled = problem, is_sampled
        self._choices = choices = _Choices(problem, tasks)
        self._learner = _Learner(choices)
        self._law = JointLaw(problem, self._learner.states)
        if len(tasks) > 1:
            self._law.require_exact()
        # The season goes on without stock if more is to come, or if regular margins count.
        ladders = any(each.price_ladder for each in problem.regular)
        self._goes_on = ladders or any(each.delivered for each in self._law.states)
        self.steps_per_period = choices.width if choices.table is None else 1
        self.action_space = gymnasium.spaces.Discrete(choices.count)
        self._shape = [size for each in self._law.states for size in each.shape]
        chosen = [choices.count + 1] * (self.steps_per_period - 1)
        sizes = [problem.periods + 1, *self._shape, *chosen]
        self.observation_space = gymnasium.spaces.MultiDiscrete(sizes)
        self._now: tuple[int, _State, _Chosen] | None = None
        self._start_caches()

    def _start_caches(self) -> None:
        self._mask = lru_cache(_KEPT_BYTES // (self._choices.count + 500))(self._choices.mask)
        self._cached_step = lru_cache(10_000)(self._law_step)

    def __getstate__(self) -> dict[str, Any]:
        """A cache cannot be pickled, so a copy starts its own."""
        return vars(self) | {"_mask": None, "_cached_step": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_caches()

    def _number(self, action: Any) -> int:
        return checks.whole(action, 0, self._choices.count - 1, name="The action")

    def _extended(self, action: Any, periods_left: int, state: _State, chosen: _Chosen) -> _Chosen:
        """`chosen`, with the allowed action that is nearest to `action`."""
        number, mask = self._number(action), self._mask(periods_left, state, chosen)
        if not mask[number]:
            allowed = np.flatnonzero(mask)
            number = int(allowed[np.abs(allowed - number).argmin()]) if len(allowed) else 0
        return self._choices.extended(state, chosen, number)

    def _law_step(self, periods_left: int, state: _State, chosen: _Chosen) -> JointStep:
        at = np.array([state])
        actions = self._choices.actions(periods_left, at, np.array([chosen]))
        return next(self._law.step(periods_left, at, actions))

    def _observation(self, periods_left: int, state: _State, chosen: _Chosen) -> Ints:
        indices = np.unravel_index(np.ravel_multi_index(state, self._law.shape), self._shape)
        so_far = [each + 1 for each in chosen] + [0] * (self.steps_per_period - 1 - len(chosen))
        return np.array([periods_left, *indices, *so_far])

    def _current(self) -> tuple[int, _State, _Chosen]:
        if self._now is None:
            raise gymnasium.error.ResetNeeded("There is no season under way. Call reset.")
        return self._now

    def action_masks(self) -> Any:
        """For each action, 1 if it is allowed now and otherwise 0."""
        return self._mask(*self._current()).copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Ints, dict[str, Any]]:
        """Start a season, and return the observation and the info."""
        super().reset(seed=seed)
        self._now = self._problem.periods, tuple(self._learner.start.tolist()), ()
        if not self.action_masks().any():
            products = self._choices.products
            names = list(dict.fromkeys(rule.name for x in products for rule in x.rules.probed))
            where = products[0].states.describe(self._now[1][0], self._problem.periods)
            raise products[0].dead_end(names, where)
        if self._is_sampled:
            self._shop = Shop(self._learner, 1, checks.seed(self.np_random), None)
        return self._observation(*self._now), {"action_mask": self.action_masks()}

    def step(self, action: int) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Take an action. A state in which the rules allow none ends the season, as `dead_end`."""
        left, state, chosen = self._current()
        reward, measures = 0.0, Counter[str]()
        if left:
            chosen = self._extended(action, left, state, chosen)
        if len(chosen) == self._choices.width:
            step = self._cached_step(left, state, chosen)
            for items in step.items:
                for key in (each for each in items if each.startswith(MEASURED)):
                    measures[key.removeprefix(MEASURED)] += items[key].item()
            if self._is_sampled:
                reward, state = self._sampled(left, chosen)
            else:
                reward, state = self._expected(left, step)
            left, chosen = left - 1, ()
        self._now = left, state, chosen
        mask = self.action_masks()
        info = {"action_mask": mask, "measures": dict(measures), "dead_end": not mask.any()}
        goes_on = left and mask.any() and (self._goes_on or any(self._choices.stock(state)))
        return self._observation(*self._now), reward, not goes_on, False, info

    def _expected(self, periods_left: int, step: JointStep) -> tuple[float, _State]:
        """The period's mean payoff, and a next state that is drawn from the law."""
        markets, sums = self._law.markets, np.cumsum(step.transitions.probability)
        reward = np.sum(step.payoff) * present_value(markets[0], periods_left)
        place = np.searchsorted(sums, self.np_random.random() * sums[-1], "right")
        state = tuple(self._law.own_states(step.transitions.target[place]).tolist())
        if periods_left == 1:
            salvage = sum(map(salvage_payoff, markets, self._choices.stock(state)))
            reward += salvage * present_value(markets[0], 0)
        return float(reward), state

    def _sampled(self, periods_left: int, chosen: _Chosen) -> tuple[float, _State]:
        """What the period's simulated shoppers bring, and the state that they leave."""
        before, self._learner.chosen = self._shop.earned()[0], chosen
        self._shop.play_period(periods_left)
        state = self._shop.state(periods_left - 1)[0]
        return float(self._shop.earned()[0] - before), tuple(state.tolist())

    def decision(self, *actions: int) -> Any:
        """The `Decision` that a period's `steps_per_period` actions stand for.

        With several products, or a regular price that moves, it is a `RangeDecision`, as at the
        opening stock.
        """
        if len(actions) != self.steps_per_period:
            raise InputError(f"A period takes {self.steps_per_period} of the actions.")
        choices, numbers = self._choices, list(map(self._number, actions))
        row = np.array(numbers) if choices.table is None else choices.table[numbers[0]]
        if self._is_one_product:
            (mdp,) = choices.products
            return decision_of(mdp.action_set.offers(row).tolist(), mdp.market.products)
        policy = _Learner(choices)
        policy.chosen = tuple(row)
        return RangeDecision.of(self._problem, policy, self._problem.periods, policy.start)

    @property
    def _is_one_product(self) -> bool:
        return len(self._problem.items) == 1 and not self._problem.is_coupled

    def _row(self, act: Callable[[Ints, Any], int], periods_left: int, state: _State) -> _Chosen:
        """What a learner chooses in a state. It is not asked where it has no choice to make."""
        chosen, width = tuple[int, ...](), self._choices.width
        is_open = self._problem.is_coupled or any(self._choices.stock(state))
        while is_open and len(chosen) < width:
            if not (mask := self._mask(periods_left, state, chosen)).any():
                break
            action = act(self._observation(periods_left, state, chosen), mask.copy())
            chosen = self._extended(action, periods_left, state, chosen)
        return chosen + (0,) * (width - len(chosen))

    def to_solution(self, act: Callable[[Ints, Any], int], name: str = "learner") -> Solution:
        """A policy as a `Solution`, valued exactly. `act(observation, mask)` gives its action."""
        policy: Any = _Learner(self._choices, partial(self._row, act))
        if self._is_one_product:
            (mdp,), shape = self._choices.products, (self._problem.periods, self._law.size)
            rows = [self._row(act, done + 1, (state,)) for done, state in np.ndindex(shape)]
            actions, choice = np.unique(rows, axis=0, return_inverse=True)
            policy = [stored_policy(mdp, actions, choice.reshape(shape))]
        solution: Any = followed(policy, self._problem, name)
        warn(solution.warnings)
        return solution
