"""The occupancy-measure linear program, through SciPy's HiGHS.

    maximise    sum of reward[t, s, a] x[t, s, a]
    subject to  sum over a of x[t, s, a] = entering[t, s] + sum of P[a][s', s] x[t - 1, s', a]

x >= 0 is how often each action is taken. With something entering every state at every step, the
duals are the value function. With the opening state alone, and one more row for each, it is
the optimum under constraints in expectation. No Bellman step is taken.

HiGHS's tolerances are absolute and at least 1e-10, and it drops matrix entries below 1e-9. So one
huge penalty hides ordinary revenue from it. The duals y are therefore checked against the reduced
costs, reward - A'y, and corrected by solving again with those as the rewards: iterative refinement.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from upsell_mdp.checks import Cost
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import SolverError, TooLargeError, UnsupportedError
from upsell_mdp.mdp.arrays import Arrays, Encoding
from upsell_mdp.solvers.array_solver import ArraySolver, Recorder
from upsell_mdp.solvers.expectation import DualSolution, Expectations
from upsell_mdp.solvers.solver import Task

_MOST_ENTRIES = 3e6  # of the program's matrix
_RESIDUAL = 1e-9  # of a state's value; a season's steps together stay within `LP.accuracy`
_INFEASIBLE = 2  # SciPy's status
_MOST_SOLVES = 4  # each gains about nine digits
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_TOO_WIDE = (
    "The lp solver cannot be accurate here: the amounts of money differ too much in size.\n"
    "Use another solver, or a constraint in place of a very large cost."
)


class _Step(NamedTuple):
    """One step's arrays, with a row for each action in each state."""

    transitions: csr_array
    rewards: Floats

    @classmethod
    def of(cls, transitions: list[csr_array], rewards: Floats) -> "_Step":
        """Row a * states + s is action a in state s."""
        return cls(sparse.vstack(transitions, format="csr"), rewards.T.ravel())


class _Program:
    """The program for some steps, first step first. Row t * states + s is state s at step t.

    Attributes:
        pairs: For each step, its variables: the rows of its arrays that are allowed, and cannot
            lead to a state without an allowed action.
        gains: The reward of each variable; at the last step, with the terminal value.
        live: The rows that have a variable.
        scale: The size of the largest gain.
    """

    def __init__(self, steps: Sequence[_Step], terminal: Floats) -> None:
        self._size, self._terminal = len(terminal), terminal
        self.pairs: list[Ints] = []
        moves, dead = [], np.isinf(terminal)
        for transitions, rewards in reversed(steps):
            safe = np.flatnonzero((rewards > -np.inf) & (transitions @ dead == 0))
            self.pairs.insert(0, safe)
            moves.append(transitions[safe])
            dead = np.bincount(safe % self._size, minlength=self._size) == 0
        self.gains = self.gather([step.rewards for step in steps])
        self._row = np.concatenate(
            [t * self._size + each % self._size for t, each in enumerate(self.pairs)]
        )

        # Each variable leaves its own row, and arrives in those of the next step.
        arriving = sparse.block_diag([csr_array((0, self._size)), *reversed(moves)], "csc").T
        count = len(self._row)
        leaving = csr_array((np.ones(count), (self._row, np.arange(count))), arriving.shape)
        self.live = np.unique(self._row)
        self._balance = (leaving - arriving)[self.live]
        self.gains += terminal @ arriving[-self._size :]
        self.scale = np.abs(self.gains).max(initial=0) or 1.0

    def gather(self, amounts: Sequence[Floats]) -> Floats:
        """Each step's amounts by action and state, for the variables."""
        return np.concatenate([each[used] for each, used in zip(amounts, self.pairs, strict=True)])

    def maximise(self, gains: Floats, entering: Floats, **rows: Any) -> Any:
        """SciPy's result, whose `status` is `_INFEASIBLE` if further `rows` cannot be kept."""
        from scipy.optimize import linprog

        result = linprog(
            -gains,
            A_eq=self._balance,
            b_eq=entering,
            method="highs-ds",
            options=_TOLERANCES,
            **rows,
        )
        if result.status and not (rows and result.status == _INFEASIBLE):
            raise SolverError(f"The lp solver failed: {result.message}")
        return result

    def everywhere(self, gains: Floats) -> tuple[Floats, Ints]:
        """The values and the policy in every state."""
        shape = self._size, len(self.pairs)
        values, policy = np.full(shape, -np.inf), np.zeros(shape, dtype=int)
        if len(self.live):
            values.T.flat[self.live], occupancy = self._refined(gains)
            policy = next(self.taken(occupancy, policy))
        return np.column_stack([values, self._terminal]), policy

    def _refined(self, gains: Floats) -> tuple[Floats, Floats]:
        """The duals and the occupancies, with one unit entering every state at every step."""
        duals, reduced, scale = np.zeros(len(self.live)), gains, self.scale
        for _ in range(_MOST_SOLVES):
            # No value is off by more than `scale` a step, so an action this far behind stays so.
            clipped = np.maximum(reduced / scale, -4.0 * len(self.pairs))
            result = self.maximise(clipped, np.ones(len(duals)))
            duals -= scale * result.eqlin.marginals
            reduced = gains - self._balance.T @ duals
            errors = np.where(result.x > 0.5, np.abs(reduced), reduced)
            sizes = abs(self._balance).T @ np.abs(duals)
            if (errors <= _RESIDUAL * (sizes + _typical(duals))).all():
                return duals, result.x
            scale = errors.max()
        raise UnsupportedError(_TOO_WIDE)

    def taken(self, occupancy: Floats, otherwise: Ints) -> Iterator[Ints]:
        """(states, steps): each deterministic policy among the actions that are taken.

        A basic solution randomises in at most as many places as it has further rows.
        """
        used = np.flatnonzero(occupancy > 1e-13)
        row, action = self._row[used], np.concatenate(self.pairs)[used] // self._size
        policy, random = otherwise.copy(), np.flatnonzero(np.bincount(row) > 1)
        policy.T.flat[row] = action
        for choice in product(*(action[row == each] for each in random)):
            policy.T.flat[random] = choice
            yield policy.copy()


def _typical(values: Floats) -> float:
    """A size below which errors do not count. Penalties may be in most values, so it is low."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.05)) if len(sizes) else 0.0


class LP(ArraySolver):
    """The occupancy-measure linear program, by HiGHS. Another algorithm, for small problems."""

    accuracy = 1e-7  # HiGHS takes a probability below 1e-9 for 0
    seconds_per_pair = 5e-6  # for each entry of the program
    exhaustive_for_targets = True

    def refusal(self, task: Task) -> str | None:
        if task.market.risk_aversion:
            return (
                "The lp solver cannot handle risk_aversion: HiGHS would take small weights for 0."
            )
        return super().refusal(task)

    def backward_induction(
        self, transitions: list[csr_array], rewards: Floats, steps: int, terminal: Floats
    ) -> tuple[Floats, Ints]:
        program = _Program([_Step.of(transitions, rewards)] * steps, terminal)
        return program.everywhere(program.gains)

    def arrays_cost(self, arrays: Arrays) -> Cost:
        encoding = arrays.source
        entries = arrays.steps * encoding.states * encoding.actions * (1 + encoding.entries)
        if entries > _MOST_ENTRIES:
            raise TooLargeError(
                f"The lp solver is for small problems. {encoding.description} makes a program of "
                f"about {entries:.2g} entries over {arrays.steps:,} steps, and the limit is "
                f"{_MOST_ENTRIES:.0e}.\nUse another solver, or fewer prices, units or periods."
            )
        return Cost(400 * entries, self.seconds_per_pair * entries)

    def meet(self, encoding: Encoding, target: Expectations) -> DualSolution:
        """One program for the whole season, with one more row for each constraint."""
        if not encoding.exhaustive:
            raise TooLargeError(
                f"The lp solver needs every action to take {' and '.join(target.names)} directly, "
                "and there are too many.\nUse another solver, or a shorter price ladder."
            )
        plain = Arrays(encoding)
        phases = [plain.phase(number) for number in range(plain.phases)]
        order = np.repeat(plain.schedule, plain.steps_per_period)
        steps = [_Step.of(each.transitions, each.rewards) for each in phases]
        program = _Program([steps[number] for number in order], plain.terminal)

        def measure(name: str) -> Floats:
            paid = Arrays(encoding.relaxed({name: 1.0}))
            with np.errstate(invalid="ignore"):  # a forbidden action is no variable
                more = [paid.phase(n).rewards.T.ravel() - s.rewards for n, s in enumerate(steps)]
            return program.gather([more[number] for number in order])

        gains, measures = program.gains, np.array(list(map(measure, target.names)))
        entering = 1.0 * (program.live == plain.start)
        rows = {"A_ub": -measures, "b_ub": -target.least}
        result = (
            program.maximise(gains / program.scale, entering, **rows) if entering.any() else None
        )
        if result is None or result.status == _INFEASIBLE:
            return super().meet(encoding, target)  # it finds the constraints to blame

        # At the shadow prices, the Lagrangian gives every state its value, and checks the optimum.
        prices = np.maximum(-program.scale * result.ineqlin.marginals, 0.0)
        values, policy = program.everywhere(gains + prices @ measures)
        duality_gap = values[plain.start, 0] - prices @ target.least - gains @ result.x
        if abs(duality_gap) > self.accuracy * (np.abs(gains) @ result.x):
            raise UnsupportedError(_TOO_WIDE)

        columns = []
        for taken in program.taken(result.x, policy):
            recorder = Recorder(encoding)
            for first in reversed(range(0, plain.steps, encoding.steps)):
                end = first + encoding.steps
                recorder.add(phases[order[first]], values[:, first : end + 1], taken[:, first:end])
            columns.append(target.column(recorder.result(), prices))
        return DualSolution(columns, prices)
