"""From a solver's values and actions on the arrays to a policy on the problem's own states."""

from typing import Any

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.policy import StoredPolicy
from upsell_mdp.solvers.infeasibility import explain
from upsell_mdp.solvers.result import SolverResult, Values


class Recorder:
    """Collects runs of periods, from the season's end."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding, problem = encoding, encoding.problem
        periods, size = problem.market.periods, problem.states.size
        self._values = np.empty((periods + 1, size))
        self._values[0] = payoff.salvage(problem.market, problem.states.stocks)
        self._choice = np.empty((periods, size), dtype=np.int32)
        self._used: list[Ints] = []
        self._done, self._loss, self._once = 0, np.zeros(periods + 1), 0.0

    def add(self, phase: Phase, values: Floats, policy: Ints) -> None:
        """Enter the run that comes before those entered so far."""
        actions, rows = self._encoding.decode(phase, policy)
        chosen = np.zeros(len(actions), dtype=bool)
        chosen[rows] = True
        done, self._done = self._done, self._done + len(rows)
        own = values[: self._values.shape[1], : -1 : self._encoding.steps]
        self._values[done + 1 : self._done + 1] = own.T[::-1]
        numbers = np.cumsum(chosen) - 1 + sum(map(len, self._used))
        self._choice[done : self._done] = numbers[rows[::-1]]
        self._used.append(actions[chosen])
        if phase.loss:
            later = self._values[done : self._done]
            self._loss[done + 1 : self._done + 1] = list(map(phase.loss, later))
        self._once = max(self._once, phase.loss_once)

    def result(self) -> SolverResult:
        """The whole season.

        Raises:
            InfeasibleError: If no policy keeps the constraints.
        """
        problem, actions = self._encoding.problem, np.vstack(self._used)
        values = Values(self._values, problem.market.periods)
        if self._values[-1, problem.states.start] == -np.inf:
            raise explain(problem, values)
        policy = stored_policy(problem, actions, self._choice)
        loss = np.cumsum(self._loss) + self._once
        return SolverResult(policy, values, StaticDecision(), loss=loss)


def stored_policy(problem: DiscreteProblem, actions: Ints, choice: Ints) -> StoredPolicy:
    """The policy that takes row `choice[periods left - 1, state]` of `actions`.

    It keeps what the rules make of them, so a saved solution needs no rule's code.
    """
    rules, state = problem.rules, np.arange(choice.shape[1])
    tables: dict[tuple[str, str], Any] = {}
    for row, chosen in enumerate(choice if rules.have_effects else ()):
        for key, each in rules.effects(row + 1, state, actions[chosen]).items():
            if key not in tables:
                tables[key] = np.empty((*choice.shape, *each.shape[-2:]), each.dtype)
            tables[key][row] = each
    return StoredPolicy(problem.states, problem.action_set.offers(actions), choice, tables)
