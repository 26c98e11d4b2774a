"""A problem as explicit arrays, in the smallest exact encoding."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.arrays.discrete import DiscreteProblem
from upsell_mdp.arrays.efficient import Efficient
from upsell_mdp.arrays.encoding import Encoding, Phase
from upsell_mdp.arrays.joint import Joint
from upsell_mdp.arrays.stages import Stages
from upsell_mdp.display import Listing
from upsell_mdp.errors import InputError, UnsupportedError, suggestion
from upsell_mdp.model.capacity import memory_limit, require_memory
from upsell_mdp.model.distributions import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

ENCODINGS: dict[str, type[Encoding]] = {each.name: each for each in (Efficient, Joint, Stages)}
SMALLER = (
    "Use a larger --price-step or a price ladder, fewer units or periods, or leave out the stock "
    "of regular products that are unlikely to run out."
)
_KEPT_BYTES = 3e8


def choose_encoding(problem: DiscreteProblem, name: str = "auto") -> Encoding:
    """The named encoding, or the smallest exact one that fits in memory."""
    if name == "auto":
        exact = [kind(problem) for kind in ENCODINGS.values() if not kind.objection(problem)]
        fitting = [each for each in exact if each.memory <= memory_limit()]
        return (
            min(fitting, key=lambda each: each.size)
            if fitting
            else min(exact, key=lambda each: each.memory)
        )
    if name not in ENCODINGS:
        raise InputError(f'There is no encoding "{name}". {suggestion(name, ["auto", *ENCODINGS])}')
    if objection := ENCODINGS[name].objection(problem):
        raise UnsupportedError(f'The {name} encoding would not be exact: {objection}. Use "auto".')
    return ENCODINGS[name](problem)


def described(encoding: Encoding) -> str:
    """An encoding's size, for messages."""
    return (
        f"The {encoding.name} encoding, with {encoding.states:,} states and about "
        f"{encoding.actions:.3g} actions,"
    )


class Arrays(Listing):
    """Transition and reward arrays in pymdptoolbox's layout, with labelled states and actions.

    The value of the problem is that of state `start` after `steps` steps of backward induction
    from `terminal`. Where arrivals or rules change over time there are several phases: period i,
    first period first, takes `steps_per_period` steps of `phase(schedule[i])`.
    """

    def __init__(self, encoding: Encoding) -> None:
        require_memory(encoding.memory, described(encoding), SMALLER)
        self._encoding, problem = encoding, encoding.problem
        self.encoding: str = encoding.name
        self.steps_per_period: int = encoding.steps
        self.schedule: Ints = problem.schedule()
        self.steps: int = encoding.steps * len(self.schedule)
        self.start: int = problem.states.start
        self.terminal: Floats = np.zeros(encoding.states)
        self.terminal[: problem.states.size] = problem.terminal()
        self.phases: int = int(self.schedule.max()) + 1
        self._built: dict[int, Phase] = {}

    def phase(self, number: int) -> Phase:
        """The `transitions`, `rewards` and `action_labels` of one phase, built on demand."""
        if not 0 <= number < self.phases:
            raise InputError(f"There is no phase {number}: they run from 0 to {self.phases - 1}.")
        if number not in self._built:
            if self._encoding.memory * (len(self._built) + 1) > _KEPT_BYTES:
                self._built.clear()
            first = int((self.schedule == number).argmax())
            self._built[number] = self._encoding.build(len(self.schedule) - first)
        return self._built[number]

    def _only_phase(self) -> Phase:
        if self.phases > 1:
            raise UnsupportedError(
                f"These arrays change over time, in {self.phases} phases. "
                "Use phase(schedule[period])."
            )
        return self.phase(0)

    @property
    def transitions(self) -> list[csr_array]:
        """For each action, a sparse (states, states) matrix."""
        return self._only_phase().transitions

    @property
    def rewards(self) -> Floats:
        """(states, actions). A forbidden action has reward -inf."""
        return self._only_phase().rewards

    @property
    def states(self) -> "pd.DataFrame":
        """A row of labels for each state."""
        import pandas as pd

        return pd.DataFrame(self._encoding.state_labels())

    @property
    def actions(self) -> "pd.DataFrame":
        """A row of labels for each action."""
        import pandas as pd

        return pd.DataFrame(self._only_phase().action_labels)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `export --json` prints. `actions` counts those of the first period."""
        return {
            "encoding": self.encoding,
            "states": len(self.terminal),
            "actions": len(self.phase(0).transitions),
            "steps": self.steps,
            "phases": self.phases,
            "start": self.start,
        }

    def _title(self) -> str:
        return "MDP arrays"

    def _rows(self) -> list[tuple[str, str]]:
        return [(key.capitalize(), str(value)) for key, value in self.to_dict().items()]
