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

from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.mdp import Arrays
from upsell_mdp.errors import SolverError
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.progress import progress
from upsell_mdp.solvers.recorder import Recorder
from upsell_mdp.solvers.result import SolverResult
from upsell_mdp.solvers.risk import averse_induction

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
