"""What every solver returns: a policy, and its values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, islice
from typing import Any, TypeAlias

import numpy as np

from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.policy import Policy
from upsell_mdp.progress import progress
from upsell_mdp.solvers.task import Task

Step: TypeAlias = Callable[[int, Floats], Floats]
"""From the periods left, and the values with one period fewer, to the values now."""

_KEPT_VALUES = 4_000_000  # 32 MB; the values between those kept are worked out again


class Values:
    """The value of every state with any number of periods left.

    A long season keeps only every `stride`-th period, and replays `step` for those between.
    """

    def __init__(
        self, kept: Floats, periods: int, stride: int = 1, step: Step | None = None
    ) -> None:
        self.kept, self.periods, self.stride = kept, periods, stride
        self._step = step
        self._replayed: tuple[int, list[Floats]] = (-1, [])

    @staticmethod
    def stride_for(periods: int, states: int) -> int:
        """The stride at which values of this size are kept."""
        return min(math.ceil(periods * states / _KEPT_VALUES), math.isqrt(periods))

    @classmethod
    def keep(
        cls, run: Iterator[Floats], terminal: Floats, periods: int, description: str
    ) -> tuple[Floats, int]:
        """The rows to keep, and the stride. `run` has the values with 1, 2, ... periods left."""
        stride = cls.stride_for(periods, len(terminal))
        kept = np.empty((periods // stride + 1, len(terminal)))
        kept[0] = terminal
        with progress(description, len(kept) - 1) as advance:
            for row, values in enumerate(islice(run, stride - 1, None, stride), 1):
                kept[row] = values
                advance(1)
        return kept, stride

    @classmethod
    def by_induction(cls, step: Step, terminal: Floats, periods: int, description: str) -> "Values":
        """Run `step` back from the end of the season."""
        run = accumulate(range(1, periods + 1), lambda later, t: step(t, later), initial=terminal)
        kept, stride = cls.keep(islice(run, 1, None), terminal, periods, description)
        return cls(kept, periods, stride, step)

    def at(self, periods_left: int) -> Floats:
        """The values at the start of the period; with 0 left, the salvage values."""
        row, offset = divmod(periods_left, self.stride)
        if offset == 0:
            return self.kept[row]
        assert self._step is not None
        replayed_row, block = self._replayed
        block = list(block) if replayed_row == row else [self.kept[row]]
        while len(block) <= offset:
            block.append(self._step(row * self.stride + len(block), block[-1]))
        self._replayed = row, block
        return block[offset]

    def table(self) -> Floats:
        """(periods + 1, states): the values with every number of periods left."""
        return np.array([self.at(periods_left) for periods_left in range(self.periods + 1)])


@dataclass(frozen=True)
class SolverResult:
    """A solver's answer."""

    policy: Policy
    values: Values
    """In the market that was optimised for; -inf where the constraints cannot be kept."""
    commitment: StaticDecision
    details: dict[str, Any] = field(default_factory=dict)
    loss: Any = 0.0
    """By periods left: the most that the values lose by actions that were pruned."""
    true_values: Values | None = None
    """In the true market, if that differs and the solver has a quick way to them."""
    task: Task | None = None
    """What it answers, where a formulation's parameters were fixed to make that."""

    @property
    def revenue(self) -> float:
        """The value at the start of the season."""
        return self.policy.states.opening_value(self.values.at(self.values.periods))

    @property
    def objective(self) -> float:
        """What an outer search maximises: the certainty equivalent, or else the revenue."""
        return float(self.details.get("certainty_equivalent", self.revenue))
