"""From arrays to a plan. A solver's arrays are stationary, so runs are chained."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.mdp import Arrays
from upsell_mdp.errors import SolverError
from upsell_mdp.model import payoff
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.policy import StoredPolicy
from upsell_mdp.progress import progress
from upsell_mdp.solvers.infeasibility import explain
from upsell_mdp.solvers.result import SolverResult, Values

_RUN_CELLS = 8_000_000  # states times steps in one run
_RUN_WORK = 5e8
_TIE = 4e-15  # relative to the value; rounding in a few terms


class Method(NamedTuple):
    """A solver's backward induction, and its name for when that goes wrong."""

    name: str
    run: Callable[[list[csr_array], Floats, int, Floats], Any]

    def __call__(self, phase: Phase, steps: int, terminal: Floats) -> tuple[Floats, Ints]:
        """Its values and policy, checked."""
        rewards = phase.rewards.copy(order="K")  # a solver may write on what it is given
        answer = self.run(list(phase.transitions), rewards, steps, terminal.copy())
        try:
            values, policy = (np.asarray(each) for each in answer)
            fault = _fault(values, policy, phase.rewards, steps)
        except (TypeError, ValueError):
            fault = "something other than two arrays of numbers, the values and the policy"
        if fault:
            raise SolverError(f"The solver {self.name} returned {fault}.")
        return values.astype(float, copy=False), policy.astype(int, copy=False)


def _fault(values: Any, policy: Any, rewards: Floats, steps: int) -> str | None:
    states, actions = rewards.shape
    for name, array, shape, words in (
        ("values", values, (states, steps + 1), "(states, steps + 1)"),
        ("a policy", policy, (states, steps), "(states, steps)"),
    ):
        if array.shape != shape:
            return f"{name} of shape {array.shape}, where {words} is {shape}"
    if not (values < np.inf).all():
        return (
            "values that are NaN or +inf. A forbidden action has reward -inf, and 0 times -inf "
            "is NaN: keep the matrices sparse"
        )
    if (values[:, :-1] == -np.inf).all():
        return "-inf as the value of every state, even those without stock"
    whole = policy.dtype.kind in "iu" or (policy == np.floor(policy)).all()
    if not whole or policy.min() < 0 or policy.max() >= actions:
        return f"a policy whose actions are not all whole numbers from 0 to {actions - 1}"
    if rewards.min() == -np.inf:
        chosen = np.take_along_axis(rewards, policy.astype(int, copy=False), axis=1)
        for state, step in np.argwhere((chosen == -np.inf) & (values[:, :-1] > -np.inf))[:1]:
            return f"the forbidden action {policy[state, step]} in state {state} at step {step}"
    return None


def _first_of_ties(phase: Phase, values: Floats, policy: Ints) -> Ints:
    """`policy`, with the first action that is as good as the one chosen, to within rounding."""
    later, settled = np.ascontiguousarray(values[:, 1:]), policy.copy()
    chosen, slack = np.full(policy.shape, np.nan), _TIE * np.abs(values[:, :-1])
    used = np.bincount(policy.ravel())
    with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
        for action in reversed(range(len(used))):
            worth = phase.transitions[action] @ later
            worth += phase.rewards[:, action, None]
            if used[action]:
                np.copyto(chosen, worth, where=policy == action)
            worth -= chosen
            np.copyto(settled, action, where=np.abs(worth, out=worth) <= slack)
    return np.where(values[:, :-1] > -np.inf, settled, 0)


def _runs(method: Method, arrays: Arrays) -> Iterator[tuple[Phase, Floats, Ints]]:
    """From the season's end: each run's phase, values and policy."""
    encoding, backward, terminal = arrays.source, arrays.schedule[::-1], arrays.terminal
    by_time = max(int(_RUN_WORK / encoding.size), 200)
    longest = max(min(_RUN_CELLS // (encoding.states * encoding.steps), by_time), 1)
    changes = [0, *(np.flatnonzero(np.diff(backward)) + 1), len(backward)]
    for begin, end in pairwise(changes):
        for done in range(begin, end, longest):
            phase = arrays.phase(backward[done])
            values, policy = method(phase, int(min(longest, end - done)) * encoding.steps, terminal)
            terminal = values[:, 0].copy()
            yield phase, values, policy
            del phase  # the next one may need its room


def opening_value(method: Method, encoding: Encoding) -> float:
    """The problem's value alone; -inf if the constraints cannot be kept."""
    arrays = Arrays(encoding)
    for _, values, _ in _runs(method, arrays):
        value = values[arrays.start, 0]
    return float(value)


def induce(method: Method, encoding: Encoding) -> SolverResult:
    """The optimal policy and its values in every state."""
    recorder = Recorder(encoding)
    with progress("Solving", encoding.problem.market.periods) as advance:
        for phase, values, policy in _runs(method, Arrays(encoding)):
            if not phase.loss:  # among thinned actions, which of two equal ones wins is moot
                policy = _first_of_ties(phase, values, policy)
            recorder.add(phase, values, policy)
            advance(policy.shape[1] // encoding.steps)
            del phase
    return recorder.plan()


class Recorder:
    """Collects runs, from the season's end, in terms of the problem's own states and offers."""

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

    def plan(self) -> SolverResult:
        """The whole season.

        Raises:
            InfeasibleError: If no policy keeps the constraints.
        """
        problem, actions = self._encoding.problem, np.vstack(self._used)
        values = Values(self._values, problem.market.periods)
        if self._values[-1, problem.states.start] == -np.inf:
            raise explain(problem, values)
        offers, sequels = problem.menu.offers(actions), _sequels(problem, actions, self._choice)
        policy = StoredPolicy(
            problem.states, offers, self._choice, sequels.pop(None, None), sequels
        )
        return SolverResult(
            policy, values, StaticDecision(), loss=np.cumsum(self._loss) + self._once
        )


def _sequels(problem: DiscreteProblem, actions: Ints, choice: Ints) -> dict[Any, Any]:
    """What follows from the chosen offers: the rules' amounts and, under None, the memory."""
    rules, state = problem.rules, np.arange(problem.states.size)[:, None]
    audience = np.arange(1, actions.shape[1])
    apart = rules.those(lambda rule: any(t.tells_apart for t in rule.sequels))

    def after(*offer: Any) -> dict[Any, Any]:
        memory = {None: rules.memory_after(*offer).astype(np.int32)} if rules.has_memory else {}
        return {**rules.amounts(*offer), **memory}

    tables: dict[Any, Any] = {}
    for row, chosen in enumerate(choice if rules.has_memory or rules.pay else ()):
        price = actions[chosen, :1]
        upsells = after(row + 1, state, audience, price, actions[chosen, 1:]) if apart else {}
        for key, announced in after(row + 1, state, 0, price).items():
            if key not in tables:
                shape = *choice.shape, actions.shape[1] if apart else 1, 2
                tables[key] = np.empty(shape, dtype=announced.dtype)
            tables[key][row, :, :1] = announced
            if apart:
                tables[key][row, :, 1:] = upsells[key]
    return tables
