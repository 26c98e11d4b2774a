"""From the rows that a transition law gives to a sparse matrix for each action."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.laws.transitions import Transitions
from upsell_mdp.model.distributions import Floats, Ints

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
