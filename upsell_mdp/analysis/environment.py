"""A problem as a Gymnasium environment.

With expected rewards, each period is a draw from the problem's transition law. With sampled ones it
is a period of the simulator, in a shop that has one run.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp import checks
from upsell_mdp.analysis.seasons import Shop
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError, suggestion, warn
from upsell_mdp.mdp import laws
from upsell_mdp.mdp.discrete import DiscreteProblem, Discretisation
from upsell_mdp.mdp.laws import MEASURED, Step
from upsell_mdp.mdp.policy import Effects, Policy
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.decision import Decision, decision_of
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.solution import Solution, followed
from upsell_mdp.solvers.array_solver import stored_policy
from upsell_mdp.solvers.assortment.policy import Margins, Separate
from upsell_mdp.solvers.solver import Task, misspelt, needless_options

try:
    import gymnasium
    from gymnasium import Env
except ImportError:  # it is an extra, and `make_env` says how to get it
    gymnasium, Env = None, object  # type: ignore[assignment, misc]

_REWARDS = "expected", "sampled"
_MOST_ACTIONS = 100_000  # a mask over more takes longer than the rest of a step
_KEPT_BYTES = 50_000_000  # of masks that are remembered

_Chosen: TypeAlias = tuple[int, ...]
"""A period's action so far, as indices: of the price, then of each product's discount."""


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
        UnsupportedError: If Gymnasium is not installed, or the problem has several products.
        InfeasibleError: If the limits leave no offer.
    """
    if rewards not in _REWARDS:
        raise InputError(f'rewards cannot be "{rewards}". {suggestion(rewards, _REWARDS)}')
    if render_mode is not None:
        raise InputError(f"render_mode must be None, not {checks.shown(render_mode)}.")
    if gymnasium is None:
        raise UnsupportedError("make_env needs Gymnasium. Run: pip install gymnasium")
    task = Task(require_problem(problem).replace(risk_aversion=0), Formulation(), price_step)
    env = Environment(problem, task, is_sampled=rewards == "sampled")
    ignored = [
        f"The environment does not enforce {name}, which holds only in expectation. "
        'Each step has what it measures in info["measures"].'
        for name in task.traits.get(Trait.EXPECTATION, ())
    ]
    if problem.risk_aversion:
        ignored.append("risk_aversion is not used: the environment's rewards are plain payoffs.")
    warn([*needless_options(task), *misspelt(task), *ignored])
    return env


class _Learner(Policy):
    """What the simulator asks for its terms: the action that the learner took last."""

    def __init__(self, mdp: DiscreteProblem) -> None:
        self._mdp, self.states = mdp, mdp.states
        self.chosen: _Chosen = (0,) * (len(mdp.market.products) + 1)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._mdp.action_set.offers(np.array([self.chosen]))

    def effects(self, periods_left: int, state: Ints) -> Effects:
        return self._mdp.actions(periods_left, state, np.array([self.chosen])).effects


class Environment(Env):
    """One season of a problem on its price grid. `make_env` describes it.

    Attributes:
        steps_per_period: 1 if an action is a price with all its discounts. Otherwise the price and
            each discount take a step, and an observation ends with those chosen so far, from 1.
    """

    def __init__(self, problem: Problem, task: Task, is_sampled: bool) -> None:
        self._problem, self._task, self._is_sampled = problem, task, is_sampled
        grid = Discretisation(task.market, task.states, task.constraints, None, task.price_step)
        self._mdp = mdp = grid.problem()
        self._learner, self._margins, action_set = _Learner(mdp), Margins(problem), mdp.action_set
        self._has_margins = any(each.price_ladder for each in problem.regular)
        self._audiences = len(mdp.market.products) + 1
        few = action_set.combinations.sum() <= _MOST_ACTIONS or Trait.DECISION_RULE in mdp.traits
        self._joint = action_set.actions() if few else None
        self.steps_per_period = 1 if few else self._audiences
        longest = max(len(action_set.prices), action_set.discounts)
        self._count = longest if self._joint is None else len(self._joint)
        self.action_space = gymnasium.spaces.Discrete(self._count)
        chosen = [self._count + 1] * (self.steps_per_period - 1)
        sizes = [mdp.market.periods + 1, *mdp.states.shape, *chosen]
        self.observation_space = gymnasium.spaces.MultiDiscrete(sizes)
        self._now: tuple[int, int, _Chosen] | None = None
        self._start_caches()

    def _start_caches(self) -> None:
        self._mask = lru_cache(_KEPT_BYTES // (self._count + 500))(self._allowed)
        self._cached_step = lru_cache(10_000)(self._law_step)

    def __getstate__(self) -> dict[str, Any]:
        """A cache cannot be pickled, so a copy starts its own."""
        return vars(self) | {"_mask": None, "_cached_step": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_caches()

    def _allowed(self, periods_left: int, state: int, chosen: _Chosen) -> Any:
        """The action mask. A price is allowed only if every audience then has an allowed offer."""
        mdp, at, every = self._mdp, np.array([[state]]), np.arange(self._count)
        if not (periods_left and mdp.states.stock_in(state)):  # nothing is offered
            return np.ones(self._count, np.int8)
        if self._joint is not None:
            allowed = mdp.rules.allow(periods_left, at, 0, self._joint[:, 0])
            allowed = allowed & mdp.allows_discounts(periods_left, at, self._joint[None])
            return np.broadcast_to(allowed, (1, self._count))[0].astype(np.int8)
        prices = np.array(chosen[:1]) if chosen else np.arange(len(mdp.action_set.prices))
        buyers = np.arange(1, self._audiences)[:, None, None]
        offers = mdp.rules.allow(periods_left, state, buyers, prices[:, None], every)
        exists = mdp.action_set.has(buyers, prices[:, None], every)
        offers = np.where(mdp.can_come(periods_left, at).reshape(-1, 1, 1), offers, exists)
        if chosen:
            return offers[len(chosen) - 1, 0].astype(np.int8)
        allowed = mdp.rules.allow(periods_left, state, 0, prices) & offers.any(axis=2).all(axis=0)
        return np.pad(allowed, (0, self._count - len(prices))).astype(np.int8)

    def _extended(self, action: Any, periods_left: int, state: int, chosen: _Chosen) -> _Chosen:
        """`chosen`, with the allowed action that is nearest to `action`."""
        number = checks.whole(action, 0, self._count - 1, name="The action")
        if not (mask := self._mask(periods_left, state, chosen))[number]:
            allowed = np.flatnonzero(mask)
            number = int(allowed[np.abs(allowed - number).argmin()]) if len(allowed) else 0
        if self._joint is not None:
            return tuple(self._joint[number].tolist())
        return *chosen, number * bool(self._mdp.states.stock_in(state))

    def _law_step(self, periods_left: int, state: int, chosen: _Chosen) -> Step:
        mdp, at = self._mdp, np.array([[state]])
        actions = mdp.actions(periods_left, at, np.array([[chosen]]))
        return mdp.law.step(periods_left, at, actions, mdp.moving(at, True))

    def _observation(self, periods_left: int, state: int, chosen: _Chosen) -> Ints:
        so_far = [each + 1 for each in chosen] + [0] * (self.steps_per_period - 1 - len(chosen))
        return np.array([periods_left, *np.unravel_index(state, self._mdp.states.shape), *so_far])

    def _current(self) -> tuple[int, int, _Chosen]:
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
        self._now = self._mdp.market.periods, self._mdp.states.start, ()
        if not self.action_masks().any():
            names = [each.name for each in self._mdp.rules.probed]
            raise self._mdp.dead_end(names, self._mdp.states.describe(*self._now[1::-1]))
        if self._is_sampled:
            policy = Separate(self._problem, [self._task.problem], [self._learner])
            self._shop = Shop(policy, 1, checks.seed(self.np_random), None)
        return self._observation(*self._now), {"action_mask": self.action_masks()}

    def step(self, action: int) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Take an action. A state in which the rules allow none ends the season, as `dead_end`."""
        left, state, chosen = self._current()
        reward, measures = 0.0, {}
        if left:
            chosen = self._extended(action, left, state, chosen)
        if len(chosen) == self._audiences:
            step = self._cached_step(left, state, chosen)
            if self._mdp.states.stock_in(state):
                measured = (key for key in step.items if key.startswith(MEASURED))
                measures = {
                    k.removeprefix(MEASURED): float(np.sum(step.items[k])) for k in measured
                }
            if self._is_sampled:
                reward, state = self._sampled(left, chosen)
            else:
                reward, state = self._expected(left, state, step)
            left, chosen = left - 1, ()
        self._now = left, state, chosen
        info = {"action_mask": (mask := self.action_masks()), "measures": measures}
        info["dead_end"] = not mask.any()
        sold_out = not (self._mdp.states.stock_in(state) or self._mdp.states.delivered)
        over = not left or (sold_out and not self._has_margins) or info["dead_end"]
        return self._observation(*self._now), reward, bool(over), False, info

    def _expected(self, periods_left: int, state: int, step: Step) -> tuple[float, int]:
        """The period's mean payoff, and a next state that is drawn from the law."""
        market, states = self._mdp.market, self._mdp.states
        reward = np.sum(step.payoff) if states.stock_in(state) else 0.0
        if self._has_margins:
            reward += self._margins.of_period(periods_left).sum()
        reward *= laws.present_value(market, periods_left)
        sums = np.cumsum(step.transitions.probability)
        place = np.searchsorted(sums, self.np_random.random() * sums[-1], "right")
        state = int(step.transitions.target[place])
        if periods_left == 1:
            reward += laws.salvage_payoff(market, states.stock_in(state)) * laws.present_value(
                market, 0
            )
        return float(reward), state

    def _sampled(self, periods_left: int, chosen: _Chosen) -> tuple[float, int]:
        """What the period's simulated shoppers bring, and the state that they leave."""
        before, self._learner.chosen = self._shop.earned()[0], chosen
        self._shop.play_period(periods_left)
        return float(self._shop.earned()[0] - before), self._shop.state(periods_left - 1).item()

    def decision(self, *actions: int) -> Decision:
        """The price and discounts that a period's `steps_per_period` actions stand for."""
        if len(actions) != self.steps_per_period:
            raise InputError(f"A period takes {self.steps_per_period} of the actions.")
        numbers = [checks.whole(each, 0, self._count - 1, name="The action") for each in actions]
        indices = np.array(numbers) if self._joint is None else self._joint[numbers[0]]
        return decision_of(self._mdp.action_set.offers(indices).tolist(), self._mdp.market.products)

    def to_solution(self, act: Callable[[Ints, Any], int], name: str = "learner") -> Solution:
        """A policy as a `Solution`, valued exactly. `act(observation, mask)` gives its action."""
        mdp = self._mdp
        indices = np.zeros((mdp.market.periods, mdp.states.size, self._audiences), dtype=int)
        for row, state in np.ndindex(indices.shape[:2]):
            left, chosen = row + 1, tuple[int, ...]()
            while len(chosen) < self._audiences and mdp.states.stock_in(state):
                if not (mask := self._mask(left, state, chosen)).any():
                    break
                action = act(self._observation(left, state, chosen), mask.copy())
                chosen = self._extended(action, left, state, chosen)
            indices[row, state, : len(chosen)] = chosen
        actions, choice = np.unique(
            indices.reshape(-1, self._audiences), axis=0, return_inverse=True
        )
        policy = stored_policy(mdp, actions, choice.reshape(indices.shape[:2]))
        solution: Any = followed([policy], self._problem, name)
        warn(solution.warnings)
        return solution
