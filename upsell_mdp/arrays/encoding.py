"""What the encodings share: their interface, and the assembly of sparse rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.model.distributions import Floats, Ints

_CHUNK = 1_000_000  # entries assembled at once


@dataclass(frozen=True, eq=False)
class Phase:
    """The arrays for the periods that share their arrival rates and rules."""

    transitions: list[csr_array]
    """For each action, a (states, states) matrix."""
    rewards: Floats
    """(states, actions). A forbidden action has reward -inf, and stays where it is."""
    action_labels: dict[str, Any]
    indices: Ints
    """Each action's place in the menu, for reading a policy."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A run of consecutive states under some actions. Arrays broadcast to (actions, states)."""

    state: Ints
    moves: Sequence[tuple[Any, Any]]
    """Pairs of next state and chance."""
    otherwise: Any
    """The next state that takes the remaining chance."""
    reward: Any
    allowed: Any
    live: Any
    """False where there is no stock. Such a state stays as it is, and earns nothing."""


class Encoding(ABC):
    """One way to write a problem as arrays. The problem's own states come first in all of them."""

    name: ClassVar[str]
    steps: ClassVar[int] = 1
    """Steps of the MDP per period."""
    overhead: ClassVar[int] = 1000
    """What handling one matrix costs, in states."""
    states: int
    actions: float
    """An estimate, available before anything is built."""
    entries: float
    """Nonzero transitions per state and action, at most."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem

    @staticmethod
    def objection(problem: DiscreteProblem) -> str | None:
        """Why this encoding would not be exact for `problem`, or None if it is."""
        return None

    @abstractmethod
    def build(self, periods_left: int) -> Phase:
        """The arrays for one period."""

    @abstractmethod
    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        """From the MDP's policy (states, steps) to menu actions and each (period, state)'s row."""

    def state_labels(self) -> dict[str, Any]:
        """The labels of the MDP's states, as columns."""
        states = self.problem.states
        return states.columns(np.arange(states.size))

    @property
    def memory(self) -> float:
        """The bytes of one phase, with the toolbox's working copies."""
        return self.actions * (self.states * (12 * self.entries + 36) + 1500)

    @property
    def size(self) -> float:
        """State-action pairs per period, with each matrix's overhead."""
        return self.steps * self.actions * (self.states + self.overhead)

    def _assemble(
        self, count: int, rows_for: Callable[[Ints], list[Rows]]
    ) -> tuple[list[csr_array], Floats]:
        """The transitions and rewards of `count` actions, built a few actions at a time."""
        size = self.states
        transitions, rewards = [], np.empty((size, count), order="F")
        chunk = max(int(_CHUNK // (size * self.entries)), 1)
        for begin in range(0, count, chunk):
            actions = np.arange(begin, min(begin + chunk, count))
            targets, chances, lengths, gains = map(
                np.hstack,
                zip(*(_flatten(rows, len(actions)) for rows in rows_for(actions)), strict=True),
            )
            starts = np.zeros(lengths.size + 1, dtype=np.int32)
            np.cumsum(lengths, out=starts[1:])
            tall = csr_array((chances.ravel(), targets.ravel(), starts), shape=(lengths.size, size))
            tall.eliminate_zeros()  # also keeps 0 from meeting a value of -inf
            tall.sum_duplicates()
            for top in range(0, lengths.size, size):
                starts = tall.indptr[top : top + size + 1]
                part = slice(starts[0], starts[-1])
                arrays = tall.data[part].copy(), tall.indices[part].copy(), starts - starts[0]
                transitions.append(csr_array(arrays, shape=(size, size)))
            rewards[:, begin : begin + chunk] = gains.T
        return transitions, rewards


def _flatten(rows: Rows, actions: int) -> tuple[Ints, Floats, Ints, Floats]:
    """Next states, chances, row lengths and rewards, each with a line per action."""
    shape, width = (actions, len(rows.state)), len(rows.moves) + 1
    moving = np.broadcast_to(rows.live & rows.allowed, shape)
    targets, chances = np.empty((*shape, width), dtype=np.int32), np.empty((*shape, width))
    rest = np.ones(shape)
    for column, (target, chance) in enumerate(rows.moves):
        chances[..., column] = chance = chance * moving
        targets[..., column] = np.where(chance > 0, target, rows.state)
        rest -= chance
    targets[..., -1] = np.where(moving, rows.otherwise, rows.state)
    chances[..., -1] = np.where(rest > 1e-15, rest, 0.0)
    rewards = np.where(moving, rows.reward, np.where(rows.live, -np.inf, 0.0))
    return (
        targets.reshape(actions, -1),
        chances.reshape(actions, -1),
        np.full(shape, width, dtype=np.int32),
        rewards,
    )
