"""The interface of an encoding: one way to write a problem as arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.law import Transitions
from upsell_mdp.mdp.risk import log_weights
from upsell_mdp.mdp.traits import Trait

# From the rows that a transition law gives to a sparse matrix for each action.


_AT_ONCE = 1_000_000  # entries; so few stay in the processor's cache


class Block(NamedTuple):
    """Some consecutive states under some actions, with a row for each pair, action by action."""

    transitions: Transitions
    rewards: Floats
    """(actions, states)."""
    logarithmic: bool = False
    """Whether the rows hold the log weights of `laws.risk`, in place of probabilities."""

    @classmethod
    def of(
        cls,
        transitions: Transitions,
        reward: Any,
        allowed: Any,
        has_stock: Any,
        logarithmic: bool = False,
    ) -> "Block":
        """A forbidden action has reward -inf. Without stock, every action has reward 0."""
        rewards = np.where(has_stock, np.where(allowed, reward, -np.inf), 0.0)
        return cls(transitions, rewards.reshape(len(rewards), -1), logarithmic)

    def discounted(self, factor: float, end: int) -> "Block":
        """With the probability 1 - `factor` of going straight to `end`, whose value is 0.

        The arrays then need no discount of their own, and any solver can take them as they are.
        """
        if factor == 1:
            return self
        (probability, target, lengths, _), starts = self.transitions, self.transitions.starts
        probability = np.insert(factor * probability, starts, 1 - factor)
        return self._replace(
            transitions=Transitions(probability, np.insert(target, starts, end), lengths + 1)
        )


def assemble(
    states: int,
    actions: int,
    entries: float,
    blocks_for: Callable[[Ints], Sequence[Block]],
    logarithmic: bool = False,
) -> tuple[list[csr_array], Floats]:
    """The transition matrices and the rewards, built a few actions at a time.

    Args:
        states: The number of states.
        actions: The number of actions.
        entries: About how many numbers it takes to build one action's matrix.
        blocks_for: The rows of all states in order, for some actions.
        logarithmic: Whether to make matrices of log weights, whose last state is an end state.
    """
    matrices, rewards = list[csr_array](), np.empty((states, actions), order="F")
    step, blank = max(int(_AT_ONCE // entries), 1), csr_array((states, states))
    if actions > step:
        # Freeing a large block makes glibc keep freed memory. Each round's temporaries then reuse
        # their pages, which halves the page faults of a solve.
        np.empty(30_000_000, np.uint8)
    for first in range(0, actions, step):
        blocks = blocks_for(np.arange(first, min(first + step, actions)))
        rewards[:, first : first + step] = (found := np.hstack([b.rewards for b in blocks])).T
        count = len(found)
        tidied = [
            _logs(b, states) if logarithmic else _tidied(b.transitions, states) for b in blocks
        ]
        lengths = np.hstack([each.lengths.reshape(count, -1) for each in tidied])
        starts = np.zeros((count, states + 1), dtype=np.int32)
        np.cumsum(lengths, axis=1, out=starts[:, 1:])
        data, indices = (_by_action(tidied, field, count) for field in ("probability", "target"))
        matrices += map(partial(matrix_like, blank), data, indices, starts)
    return matrices, rewards


def _by_action(blocks: Sequence[Transitions], field: str, actions: int) -> list[Any]:
    """For each action, that field of its rows in all the blocks."""
    parts = []
    for each in blocks:
        cuts, entries = each.starts[:: len(each.lengths) // actions].tolist(), getattr(each, field)
        parts.append([entries[a:b] for a, b in pairwise([*cuts, None])])
    return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))


def _tidied(rows: Transitions, states: int) -> Transitions:
    """With each next state once, no zeros (0 times a value of -inf is NaN), and exact sums."""
    if rows.is_tidy:
        return rows
    starts = np.zeros(len(rows.lengths) + 1, dtype=np.int32)
    np.cumsum(rows.lengths, out=starts[1:])
    arrays = np.require(rows.probability, float, "W"), np.require(rows.target, np.int32, "W")
    tall = csr_array((*arrays, starts), shape=(len(rows.lengths), states))
    if not tall.data.min() > 0:
        tall.eliminate_zeros()
    tall.sum_duplicates()
    rows = Transitions(tall.data, tall.indices, np.diff(tall.indptr))
    is_exact = (np.add.reduceat(tall.data, tall.indptr[:-1]) == 1).all()
    return rows if is_exact else rows.summing_exactly()


def _logs(block: Block, states: int) -> Transitions:
    """Without impossible outcomes, and with a last entry in each row for the end state."""
    logs, target, lengths, _ = rows = block.transitions
    logs = logs if block.logarithmic else np.log(logs)
    if logs.min() == -np.inf:
        kept = logs > -np.inf
        logs, target, lengths = logs[kept], target[kept], np.add.reduceat(1 * kept, rows.starts)
    ends, target = np.cumsum(lengths), target.astype(np.int32, copy=False)
    return Transitions(
        np.insert(logs, ends, -np.inf), np.insert(target, ends, states - 1), lengths + 1
    )


def matrix_like(blank: csr_array, data: Floats, indices: Ints, indptr: Ints) -> csr_array:
    """A matrix of the type and shape of `blank`, spared the constructor's slow checks."""
    matrix = object.__new__(type(blank))
    vars(matrix).update(vars(blank), data=data, indices=indices, indptr=indptr)
    return matrix


@dataclass(frozen=True, eq=False)
class Phase:
    """The arrays for the periods that share their arrival rates and rules."""

    transitions: list[csr_array]
    """For each action, a (states, states) matrix. Under risk aversion, of log weights."""
    rewards: Floats
    """(states, actions). A forbidden action has reward -inf."""
    action_labels: dict[str, Any]
    indices: Any
    """What the encoding needs in order to read a policy."""
    loss: Callable[[Floats], float] | None = None
    """If actions were pruned: from the next period's values, the most that this loses."""
    loss_once: float = 0.0
    """A further such loss, which can arise in only one period of a season."""


class Encoding(ABC):
    """The problem's own states come first. Sizes are estimates, made before anything is built.

    Attributes:
        handles: The traits for which it is exact.
        steps: The steps of the MDP per period.
        exhaustive: Whether it has every action, whatever the payoffs.
        noise: The share of the revenue by which pruning may make it uneven in a static price.
        states: The number of the MDP's states.
        end_states: 1 if the last of them stands for an ended season, under discounting or risk.
        actions: About how many actions it has.
        entries: About how many next states a state and an action have.
        overhead: What handling one matrix costs, in states.
        passes_per_build: What building a phase costs, in periods of backward induction.
        calls_per_build: The Python calls that it takes, whatever its size.
        pruning_per_build: The operations that it takes to choose the actions.
    """

    name: ClassVar[str]
    handles: ClassVar[frozenset[Trait]]
    steps: int = 1
    exhaustive: bool = True
    noise: float = 0.0
    keep: int | None = None
    states: int
    actions: float
    entries: float
    overhead: int = 1000
    passes_per_build: int = 20
    calls_per_build: int = 600
    pruning_per_build: float = 0.0

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        # Discounting needs a state of value 0. Without deliveries, state 0 is one: it has no stock.
        self.end_states = int(bool(problem.states.delivered) and problem.market.discount_factor < 1)
        self.end_states |= bool(problem.aversion)

    def relaxed(self, multipliers: Mapping[str, float]) -> "Encoding":
        """The same for the Lagrangian of the constraints in expectation."""
        return type(self)(self.problem.relaxed(multipliers))

    @abstractmethod
    def build(self, periods_left: int) -> Phase:
        """The arrays for one period."""

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        """From the MDP's policy (states, steps) to actions, and each period and state's row."""
        return phase.indices, policy[: self.problem.states.size].T

    def origins(self) -> Ints:
        """For each state but an end state, one of the problem's own that leads to it."""
        return np.arange(self.problem.states.size)

    def state_labels(self) -> dict[str, Any]:
        """The labels of those states, as columns."""
        return self.problem.states.columns(self.origins())

    def warnings(self) -> list[str]:
        """Where its periods are not what a rule's author may expect."""
        return []

    @property
    def description(self) -> str:
        """Its size, for messages."""
        return (
            f"The {self.name} encoding, with {self.states:,} states and about "
            f"{self.actions:.3g} actions,"
        )

    @property
    def advice(self) -> str:
        """How to make it smaller."""
        reviews = "hold the terms between reviews with --review-days, "
        return (
            f"Use a larger --price-step or a price ladder, "
            f"{reviews * bool(self.problem.market.season.periods_per_day)}use fewer units or "
            "periods, or leave out the stock of regular products that are unlikely to run out."
        )

    @property
    def memory(self) -> float:
        """The bytes of one phase, with a solver's working copies."""
        entries = self.entries * self.problem.copies
        return self.actions * (self.states * (12 * entries + 36) + 1500)

    @property
    def size(self) -> float:
        """State-action pairs per period, with each matrix's overhead."""
        return self.steps * self.actions * (self.states + self.overhead)

    def _period(
        self,
        periods_left: int,
        state: Ints,
        indices: Ints,
        allowed: Any = True,
        announced: bool = False,
    ) -> Block:
        """The law's rows for `state` (memories, inventories) and the actions `indices`.

        Where the price is `announced` already, an earlier step has allowed it and paid for it.
        """
        problem, has_stock = self.problem, self.problem.states.stock_in(state) > 0
        actions = problem.actions(periods_left, state, indices)
        allowed = allowed & problem.allows_discounts(periods_left, state, indices)
        allowed = allowed & problem.states.can_be(state, periods_left)
        if announced:
            actions = problem.after_announcement(actions)
        else:
            asked = problem.rules.told_apart(state)
            allowed = allowed & problem.rules.allow(periods_left, asked, 0, indices[..., 0])
        moving = problem.moving(state, allowed)
        if g := problem.aversion:
            weights = log_weights(problem.law, g, periods_left, state, actions, moving)
            zeros = np.zeros(np.broadcast_shapes(state.shape, indices.shape[:-1]))
            return Block.of(weights, zeros, allowed, has_stock, logarithmic=True)
        items, transitions = problem.law.step(periods_left, state, actions, moving)
        block = Block.of(transitions, problem.reward(periods_left, items), allowed, has_stock)
        return self._discounted(periods_left, block)

    def _discounted(self, periods_left: int, block: Block) -> Block:
        factor = payoff.discount_factor(self.problem.market, periods_left)
        return block.discounted(factor, self.end_states * (self.states - 1))

    def _assemble(
        self, actions: int, entries: float, blocks_for: Callable[[Ints], list[Block]]
    ) -> tuple[list[csr_array], Floats]:
        """`assemble`, from the blocks of all but an end state. `entries` is for one row."""

        def with_end(some: Ints) -> list[Block]:
            rows = Transitions.of(np.ones(1), [self.states - 1], (len(some),))
            return blocks_for(some) + [Block(rows, np.zeros((len(some), 1)))] * self.end_states

        logarithmic = bool(self.problem.aversion)
        return assemble(self.states, actions, self.states * entries, with_end, logarithmic)
