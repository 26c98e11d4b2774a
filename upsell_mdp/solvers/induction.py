"""From arrays to a plan. The toolbox's arrays are stationary, so runs are chained."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.mdp import SMALLER, Arrays, described
from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.capacity import require_memory
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.policy import StoredPolicy
from upsell_mdp.progress import progress
from upsell_mdp.solvers.plan import Values
from upsell_mdp.solvers.toolbox import finite_horizon

MOST_WORK = 1e11  # state-action pairs visited; some minutes
_STEPS_PER_BUILD = 30  # what building and checking a phase costs
_RUN_CELLS = 8_000_000  # states times steps in one run
_RUN_WORK = 5e8


def require_room(encoding: Encoding, arrays: Arrays, solves: int = 1) -> None:
    """Refuse arrays whose solution would take too much memory or time."""
    problem = encoding.problem
    audiences, periods = len(problem.market.segment_probabilities), problem.market.periods
    per_cell = 12 + 16 * audiences * (encoding.steps > 1) + 8 * audiences * problem.rules.has_memory
    table = float(per_cell) * periods * problem.states.size
    require_memory(
        encoding.memory + table, f"{described(encoding)} over {periods:,} periods,", SMALLER
    )
    runs = np.count_nonzero(np.diff(arrays.schedule)) + 1
    if (work := solves * encoding.size * (periods + _STEPS_PER_BUILD * runs)) > MOST_WORK:
        searched = f" and about {solves} static prices" if solves > 1 else ""
        raise TooLargeError(
            f"{described(encoding)} would take {work:.2g} operations over {periods:,} periods"
            f"{searched}, and the limit is {MOST_WORK:.0e}.\n{SMALLER}"
        )


def _runs(encoding: Encoding, arrays: Arrays) -> Iterator[tuple[int, Phase, Floats, Ints]]:
    """From the season's end: the periods left after each run, its phase, values and policy."""
    backward, terminal = arrays.schedule[::-1], arrays.terminal
    longest = max(
        min(
            _RUN_CELLS // (encoding.states * encoding.steps),
            max(int(_RUN_WORK / encoding.size), 200),
        ),
        1,
    )
    changes = [0, *(np.flatnonzero(np.diff(backward)) + 1), len(backward)]
    for begin, end in pairwise(changes):
        for done in range(begin, end, longest):
            phase = arrays.phase(backward[done])
            steps = min(longest, end - done) * encoding.steps
            values, policy = finite_horizon(phase.transitions, phase.rewards, steps, terminal)
            terminal = values[:, 0].copy()
            yield (
                done,
                phase,
                values[: encoding.problem.states.size, : -1 : encoding.steps].T,
                policy,
            )


def opening_value(encoding: Encoding) -> float:
    """The problem's value alone; -inf if the constraints cannot be kept."""
    arrays = Arrays(encoding)
    for _, _, values, _ in _runs(encoding, arrays):
        value = values[0, arrays.start]
    return float(value)


def induce(encoding: Encoding) -> tuple[StoredPolicy, Values]:
    """The optimal policy and its values in every state."""
    problem, arrays = encoding.problem, Arrays(encoding)
    require_room(encoding, arrays)
    periods, size = problem.market.periods, problem.states.size
    values, choice = np.empty((periods + 1, size)), np.empty((periods, size), dtype=np.int32)
    values[0] = problem.terminal()
    used: list[Ints] = []
    with progress("Solving", periods) as advance:
        for done, phase, run_values, run_policy in _runs(encoding, arrays):
            actions, rows = encoding.decode(phase, run_policy)
            chosen = np.zeros(len(actions), dtype=bool)
            chosen[rows] = True
            values[done + 1 : done + 1 + len(rows)] = run_values[::-1]
            choice[done : done + len(rows)] = (np.cumsum(chosen) - 1 + sum(map(len, used)))[
                rows[::-1]
            ]
            used.append(actions[chosen])
            advance(len(rows))
            del phase, run_policy  # the next phase may need their room
    actions = np.vstack(used)
    memory = _next_memories(problem, actions, choice) if problem.rules.has_memory else None
    return StoredPolicy(problem.states, problem.menu.offers(actions), choice, memory), Values(
        values, periods
    )


def _next_memories(problem: DiscreteProblem, actions: Ints, choice: Ints) -> Ints:
    state = np.arange(problem.states.size)
    memory = np.empty((*choice.shape, actions.shape[1], 2), dtype=np.int32)
    for row, chosen in enumerate(choice):
        price, *slots = actions[chosen].T
        for audience, slot in enumerate([0, *slots]):
            memory[row, :, audience] = problem.rules.memory_after(
                row + 1, state, audience, price, slot
            )
    return memory
