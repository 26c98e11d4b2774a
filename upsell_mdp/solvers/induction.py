"""Backward induction over the season, by a solver whose arrays cannot change over time.

The season is cut into *runs* of periods with the same arrays. Each run starts from the values that
the later one ended with.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError, SolverError
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.arrays import Arrays
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.encoding import Encoding, Phase
from upsell_mdp.mdp.policy import StoredPolicy
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.solvers.risk import averse_induction
from upsell_mdp.solvers.solver import SolverResult, Values

# Finding the state and the constraints to blame when no policy keeps them all.


def explain(problem: DiscreteProblem, values: Values) -> InfeasibleError:
    """Follow allowed actions through states of value -inf, until none is allowed."""
    action_set, rules, state = problem.action_set, problem.rules, np.array([problem.states.start])
    for periods_left in range(problem.market.periods, 0, -1):
        if not len(action := _allowed_actions(problem, periods_left, state)[:1]):
            break
        actions = problem.actions(periods_left, state, action)
        probability, target, *_ = problem.law.step(periods_left, state, actions).transitions
        reached = target[probability > 0]
        state = reached[[values.at(periods_left - 1)[reached].argmin()]]

    price, discount = np.arange(len(action_set.prices))[:, None], np.arange(action_set.discounts)
    exists = discount < action_set.width[:, None]
    objecting = [
        name
        for k in (0, *_buyers(problem, periods_left, state))
        for name, allowed in rules.verdicts(periods_left, state, k, price, discount).items()
        if (exists & ~allowed).any()
    ]
    objecting += problem.traits.get(Trait.DECISION_RULE, [])
    names = list(dict.fromkeys(problem.limiting + objecting))
    return problem.dead_end(names, problem.states.describe(int(state[0]), periods_left))


def _buyers(problem: DiscreteProblem, periods_left: int, state: Ints) -> Ints:
    return 1 + np.flatnonzero(problem.can_come(periods_left, state))


def _allowed_actions(problem: DiscreteProblem, periods_left: int, state: Ints) -> Ints:
    """Some of them, if there are any."""
    action_set, rules = problem.action_set, problem.rules
    if Trait.DECISION_RULE in problem.traits:
        actions = action_set.actions()
    else:  # each price, with each product's first allowed discount
        price, discount = np.arange(len(action_set.prices)), np.arange(action_set.discounts)
        actions = np.pad(price[:, None], [(0, 0), (0, len(action_set.optional))])
        for k in _buyers(problem, periods_left, state):
            actions[:, k] = rules.allow(periods_left, state, k, price[:, None], discount).argmax(1)
    allowed = rules.allow(periods_left, state, 0, actions[:, 0])
    allowed = allowed & problem.allows_discounts(periods_left, state, actions)
    return actions[np.broadcast_to(allowed, len(actions))]


# From a solver's values and actions on the arrays to a policy on the problem's own states.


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


_RUN_CELLS = 8_000_000  # states times steps in one run; a solver returns a value for each
_TIE = 4e-15  # relative to the value; rounding in a few terms


class Method(Protocol):
    """What is needed of an `ArraySolver`."""

    @property
    def name(self) -> str: ...

    def backward_induction(
        self, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
    ) -> tuple[Floats, Ints]: ...


def induce(method: Method, encoding: Encoding) -> SolverResult:
    """The optimal policy, and its values in every state."""
    recorder = Recorder(encoding)
    with progress("Solving", encoding.problem.market.periods) as advance:
        for phase, values, policy in _runs(method, Arrays(encoding)):
            # Ties among pruned actions are moot, and log weights cannot be tested so.
            if not (phase.loss or encoding.problem.aversion):
                policy = _first_of_ties(phase, values, policy)
            recorder.add(phase, values, policy)
            advance(policy.shape[1] // encoding.steps)
            del phase
    return recorder.result()


def opening_value(method: Method, encoding: Encoding) -> float:
    """The problem's value alone; -inf if the constraints cannot be kept."""
    arrays = Arrays(encoding)
    for _, values, _ in _runs(method, arrays):
        value = values[arrays.start, 0]
    return float(value)


def _runs(method: Method, arrays: Arrays) -> Iterator[tuple[Phase, Floats, Ints]]:
    """From the season's end: each run's phase, values and policy."""
    encoding, backward, terminal = arrays.source, arrays.schedule[::-1], arrays.terminal
    longest = max(_RUN_CELLS // (encoding.states * encoding.steps), 1)
    longest = min(longest, max(len(backward) // 20, 1000))  # so that a progress bar moves
    changes = [0, *(np.flatnonzero(np.diff(backward)) + 1), len(backward)]
    solve = partial(checked_induction, method)
    induction = partial(averse_induction, solve, encoding) if encoding.problem.aversion else solve
    for begin, end in pairwise(changes):
        for done in range(begin, end, longest):
            phase, steps = arrays.phase(backward[done]), int(min(longest, end - done))
            steps *= encoding.steps
            values, policy = induction(phase.transitions, phase.rewards, steps, terminal)
            if not encoding.problem.states.delivered and (values[:, :-1] == -np.inf).all():
                raise SolverError(
                    f"The solver {method.name} returned -inf as the value of every state, even "
                    "those without stock."
                )
            terminal = values[:, 0].copy()
            yield phase, values, policy
            del phase  # the next one may need its room


def checked_induction(
    method: Method, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
) -> tuple[Floats, Ints]:
    """`method.backward_induction`, or a `SolverError` if its answer cannot be right."""
    answer = method.backward_induction(  # it may write on what it is given
        list(transitions), rewards.copy(order="K"), steps, terminal.copy()
    )
    try:
        values, policy = (np.asarray(each) for each in answer)
        fault = _fault(values, policy, rewards, steps)
    except (TypeError, ValueError):
        fault = "something other than two arrays of numbers, the values and the policy"
    if fault:
        raise SolverError(f"The solver {method.name} returned {fault}.")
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
            value = phase.transitions[action] @ later
            value += phase.rewards[:, action, None]
            if used[action]:
                np.copyto(chosen, value, where=policy == action)
            value -= chosen
            np.copyto(settled, action, where=np.abs(value, out=value) <= slack)
    return np.where(values[:, :-1] > -np.inf, settled, 0)
