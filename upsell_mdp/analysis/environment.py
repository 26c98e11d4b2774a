"""A problem as a Gymnasium environment. Each period is a draw from its transition law."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces

from upsell_mdp import checks
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, warn
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.law import MEASURED, Step
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.decision import Decision, decision_of
from upsell_mdp.model.formulation import StaticDecision, Structure
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.audit import breaches
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.evaluation import policy_values
from upsell_mdp.solvers.induction import stored_policy
from upsell_mdp.solvers.solver import SolverResult

_MOST_ACTIONS = 100_000  # a mask over more takes longer than the rest of a step
_KEPT_BYTES = 50_000_000  # of masks that are remembered

_Chosen: TypeAlias = tuple[int, ...]
"""A period's action so far, as indices: of the price, then of each product's discount."""


class Environment(gymnasium.Env[Ints, Any]):
    """One season of a problem on its price grid. `make_env` describes it.

    Attributes:
        steps_per_period: 1 if an action is a price with all its discounts. Otherwise the price and
            each discount take a step, and an observation ends with those chosen so far, from 1.
    """

    def __init__(self, problem: Problem, mdp: DiscreteProblem) -> None:
        self._problem, self._mdp, action_set = problem, mdp, mdp.action_set
        self._audiences = len(mdp.market.products) + 1
        few = action_set.combinations.sum() <= _MOST_ACTIONS or Trait.DECISION_RULE in mdp.traits
        self._joint = action_set.actions() if few else None
        self.steps_per_period = 1 if few else self._audiences
        longest = max(len(action_set.prices), action_set.discounts)
        self._count = longest if self._joint is None else len(self._joint)
        self.action_space = spaces.Discrete(self._count)
        chosen = [self._count + 1] * (self.steps_per_period - 1)
        sizes = [mdp.market.periods + 1, *mdp.states.shape, *chosen]
        self.observation_space = spaces.MultiDiscrete(sizes)
        self._mask = lru_cache(_KEPT_BYTES // (self._count + 500))(self._allowed)
        self._cached_step = lru_cache(10_000)(self._law_step)
        self._now: tuple[int, int, _Chosen] | None = None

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
        return self._observation(*self._now), {"action_mask": self.action_masks()}

    def step(self, action: int) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Take an action. A state in which the rules allow none ends the season, as `dead_end`."""
        (left, state, chosen), market = self._current(), self._mdp.market
        reward, measures = 0.0, {}
        if left:
            chosen = self._extended(action, left, state, chosen)
        if len(chosen) == self._audiences:
            items, (probability, target, *_) = step = self._cached_step(left, state, chosen)
            if self._mdp.states.stock_in(state):
                reward = float(np.sum(step.payoff) * payoff.present_value(market, left))
                measured = (key for key in items if key.startswith(MEASURED))
                measures = {k.removeprefix(MEASURED): float(np.sum(items[k])) for k in measured}
            place = np.searchsorted(
                sums := np.cumsum(probability), self.np_random.random() * sums[-1], "right"
            )
            left, state, chosen = left - 1, int(target[place]), ()
            if not left:
                salvage = payoff.salvage(market, self._mdp.states.stock_in(state))
                reward += float(salvage * payoff.present_value(market, 0))
        self._now = left, state, chosen
        info = {"action_mask": (mask := self.action_masks()), "measures": measures}
        info["dead_end"] = not mask.any()
        sold_out = not (self._mdp.states.stock_in(state) or self._mdp.states.delivered)
        over = not left or sold_out or info["dead_end"]
        return self._observation(*self._now), reward, bool(over), False, info

    def decision(self, *actions: int) -> Decision:
        """The price and discounts that a period's `steps_per_period` actions stand for."""
        if len(actions) != self.steps_per_period:
            raise InputError(f"A period takes {self.steps_per_period} of the actions.")
        numbers = [checks.whole(each, 0, self._count - 1, name="The action") for each in actions]
        indices = np.array(numbers) if self._joint is None else self._joint[numbers[0]]
        return decision_of(self._mdp.action_set.offers(indices).tolist(), self._mdp.market.products)

    def to_solution(self, act: Callable[[Ints, Any], int], name: str = "learner") -> Solution:
        """A policy as a `Solution`, valued exactly. `act(observation, mask)` gives its action."""
        mdp, problem = self._mdp, self._problem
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
        values = policy_values(policy, mdp.market)
        warn(notes := tuple(breaches(policy, mdp.market, problem.constraints)))
        plan = SolverResult(policy, values, StaticDecision())
        return Solution(problem, Structure(name, False, None), "", False, notes, {}, plan, values)
