"""What the encodings share: their interface, and the assembly of sparse rows.

Money is discounted by a chance that the season ends at once, in a state without stock, whose value
is 0. The arrays then need no discount of their own, and any solver can take them as they are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.model.distributions import Floats, Ints

_CHUNK = 1_000_000  # entries assembled at once
_GRAIN = 2.0**-52


@dataclass(frozen=True, eq=False)
class Phase:
    """The arrays for the periods that share their arrival rates and rules."""

    transitions: list[csr_array]
    """For each action, a (states, states) matrix."""
    rewards: Floats
    """(states, actions). A forbidden action has reward -inf."""
    action_labels: dict[str, Any]
    indices: Any
    """What the encoding needs in order to read a policy."""
    loss: Callable[[Floats], float] | None = None
    """If actions were thinned out: from the next period's values, the most that this loses."""
    loss_once: float = 0.0
    """A further such loss, which can arise in only one period of a season."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A run of consecutive states under some actions. Arrays broadcast to (actions, states)."""

    state: Ints
    moves: Sequence[tuple[Any, Any]]
    """Pairs of next state and probability."""
    otherwise: Any
    """The next state that takes the remaining probability."""
    reward: Any
    allowed: Any
    live: Any
    """False where there is no stock. Such a state stays as it is, and earns nothing."""
    carry: float = 1.0
    """What the next state's value counts for."""


class Encoding(ABC):
    """One way to write a problem as arrays. The problem's own states come first in all of them."""

    name: ClassVar[str]
    overhead: int = 1000
    """What handling one matrix costs, in states."""
    build_seconds: float = 3e-3
    """What building a phase takes, whatever its size."""
    steps: int = 1
    """Steps of the MDP per period."""
    exhaustive: bool = True
    """Whether it has every action, whatever the payoffs."""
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
        if problem.market.season.reviews:
            return "it has one shopper a period, and with review_days a period has many"
        return None

    def relaxed(self, multiplier: float) -> "Encoding":
        """The same for the Lagrangian of a constraint in expectation."""
        return type(self)(self.problem.relaxed(multiplier))

    @abstractmethod
    def build(self, periods_left: int) -> Phase:
        """The arrays for one period."""

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        """From the MDP's policy (states, steps) to menu actions and each (period, state)'s row."""
        return phase.indices, policy.T

    def origins(self) -> Ints:
        """For each of the MDP's states, one of the problem's own that leads to it."""
        return np.arange(self.problem.states.size)

    def state_labels(self) -> dict[str, Any]:
        """The labels of the MDP's states, as columns."""
        return self.problem.states.columns(self.origins())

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
        chunk, blank = max(int(_CHUNK // (size * self.entries)), 1), csr_array((size, size))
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
                transitions.append(matrix_like(blank, *arrays))
            rewards[:, begin : begin + chunk] = gains.T
        return transitions, rewards


def matrix_like(blank: csr_array, data: Floats, indices: Ints, indptr: Ints) -> csr_array:
    """A matrix of the type and shape of `blank`, spared the constructor's slow checks."""
    matrix = object.__new__(type(blank))
    vars(matrix).update(vars(blank), data=data, indices=indices, indptr=indptr)
    return matrix


def summing_exactly(chances: Floats, total: float = 1.0) -> Floats:
    """Rows of multiples of 2**-52, whose sums have no rounding error in any order.

    pymdptoolbox refuses a row that is 2.2e-15 from 1. What is positive stays so, and the largest
    entry takes up the difference from `total`.
    """
    chances = np.ceil(chances / _GRAIN) * _GRAIN
    excess = chances.sum(axis=-1, keepdims=True) - np.floor(total / _GRAIN) * _GRAIN
    largest = chances.argmax(axis=-1, keepdims=True)
    np.put_along_axis(chances, largest, np.take_along_axis(chances, largest, -1) - excess, -1)
    return chances


def _flatten(rows: Rows, actions: int) -> tuple[Ints, Floats, Ints, Floats]:
    """Next states, probabilities, row lengths and rewards, each with a line per action."""
    shape, last = (actions, len(rows.state)), len(rows.moves)
    width = last + 1 + (rows.carry < 1)
    moving = np.broadcast_to(rows.live & rows.allowed, shape)
    targets = np.zeros((*shape, width), dtype=np.int32)
    chances: Floats = np.empty((*shape, width))
    rest = np.ones(shape)
    for column, (target, chance) in enumerate(rows.moves):
        chances[..., column] = chance = chance * moving
        targets[..., column] = np.where(chance > 0, target, rows.state)
        rest -= chance
    targets[..., last] = np.where(moving, rows.otherwise, rows.state)
    chances[..., last] = np.where(rest > 1e-14, rest, 0.0)
    if rows.carry < 1:
        chances[..., :-1] *= rows.carry
        chances[..., -1] = 1 - rows.carry
    if width > 3 or rest.min(initial=1) <= 1e-14:
        chances = summing_exactly(chances)
    rewards = np.where(moving, rows.reward, np.where(rows.live, -np.inf, 0.0))
    return (
        targets.reshape(actions, -1),
        chances.reshape(actions, -1),
        np.full(shape, width, dtype=np.int32),
        rewards,
    )
