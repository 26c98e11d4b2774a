"""A problem as explicit arrays, in the smallest exact encoding."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from upsell_mdp.checks import require_memory
from upsell_mdp.display import Listing
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.encoding import Block, Encoding, Phase, assemble, matrix_like  # noqa: F401
from upsell_mdp.mdp.encodings import ENCODINGS, choose_encoding  # noqa: F401

if TYPE_CHECKING:
    import pandas as pd


_KEPT_BYTES = 1.2e9


def labels_of(encoding: Encoding) -> dict[str, Any]:
    """The labels of all its states, as columns. An end state has those of state 0, and "ended"."""
    labels = encoding.state_labels()
    if not encoding.end_states:
        return labels
    ended = np.arange(encoding.states) == encoding.states - 1
    return {key: np.append(each, each[:1]) for key, each in labels.items()} | {"ended": ended}


class Arrays(Listing):
    """Transition and reward arrays in pymdptoolbox's layout, with labelled states and actions.

    The value of the problem is that of state `start` after `steps` steps of undiscounted backward
    induction from `terminal`; the problem's own `discount_factor` is in the arrays already. Where
    arrivals or rules change over time there are several phases: period i, first period first, takes
    `steps_per_period` steps of `phase(schedule[i])`.

    Not every change to the arrays gives the optimum of the changed problem:

    - "joint" has every action, so any may be masked or have its reward changed.
    - "efficient" has dropped the actions that cannot be best as the problem stands. After masking,
      or changing rewards by action, those may be the best. Build it with "joint" instead.
    - "stages" takes two steps a period, so a discount on each step would count twice, and would
      fall between the price and the upsell. Set the problem's `discount_factor` instead.
    - "reviews" may have dropped actions, and has periods of many days, in one step or two.

    Attributes:
        encoding: "joint", "efficient", "stages" or "reviews".
        start: The opening state.
        terminal: (states,): the values when the season is over.
        steps: The steps of the whole season.
        steps_per_period: 1 or 2.
        schedule: (periods,): each period's phase.
        phases: The number of phases.
    """

    def __init__(self, encoding: Encoding) -> None:
        require_memory(encoding.memory, encoding.description, encoding.advice)
        self.source, problem = encoding, encoding.problem
        self.encoding: str = encoding.name
        self.steps_per_period: int = encoding.steps
        self.schedule: Ints = problem.schedule()
        self.steps: int = encoding.steps * len(self.schedule)
        self.start: int = problem.states.start
        self.terminal: Floats = np.zeros(encoding.states)
        self.terminal[: problem.states.size] = payoff.salvage(problem.market, problem.states.stocks)
        self.phases: int = int(self.schedule.max()) + 1
        self._built: dict[int, Phase] = {}

    @cached_property
    def runs(self) -> int:
        """The number of stretches of periods with one phase."""
        return int(np.count_nonzero(np.diff(self.schedule))) + 1

    @property
    def builds(self) -> int:
        """How many phases a backward induction will build."""
        return self.phases if self.source.memory * self.phases <= _KEPT_BYTES else self.runs

    def phase(self, number: int) -> Phase:
        """The arrays of one phase, built on demand.

        Args:
            number: From 0 to `phases` - 1.

        Returns:
            An object with the phase's `transitions`, `rewards` and `action_labels`.

        Raises:
            InputError: If there is no such phase.
        """
        if not 0 <= number < self.phases:
            raise InputError(f"There is no phase {number}: they run from 0 to {self.phases - 1}.")
        if number not in self._built:
            if (
                self.source.memory * (len(self._built) + 1) > _KEPT_BYTES
                or self.runs == self.phases
            ):
                self._built.clear()
            first = int((self.schedule == number).argmax())
            self._built[number] = self.source.build(len(self.schedule) - first)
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
        """A row of labels for each state. Memories are text here, and values in `memories`."""
        import pandas as pd

        return pd.DataFrame(labels_of(self.source))

    @property
    def memories(self) -> "pd.DataFrame":
        """A row for each state, with the value of each constraint's memory as the rule made it."""
        import pandas as pd

        states = self.source.problem.states
        table = pd.DataFrame(list(states.memories), index=range(len(states.memories)), dtype=object)
        origins = np.pad(self.source.origins(), (0, self.source.end_states))
        return table.iloc[origins // states.inventories].reset_index(drop=True)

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


# The MDP's arrays and their labels as an `.npz` that needs neither this package nor pickle.


FORMAT_VERSION = 1
_LONGEST_HEADER = 9000  # `np.load` refuses one of more than 10,000 bytes


def save_arrays(arrays: Arrays, path: PathLike) -> None:
    """Write every phase. Its transitions are one tall CSR matrix: row a * states + s."""
    require_memory(
        arrays.phases * arrays.source.memory,
        f"Exporting {arrays.phases:,} phases",
        "Use a larger --price-step.",
    )
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "encoding": arrays.encoding,
        "schedule": arrays.schedule,
        "steps_per_period": arrays.steps_per_period,
        "start": arrays.start,
        "terminal": arrays.terminal,
        **_labels("states", labels_of(arrays.source)),
    }
    for number in range(arrays.phases):
        phase = arrays.phase(number)
        tall = sparse.vstack(phase.transitions, format="csr")
        parts = {
            "data": tall.data,
            "indices": tall.indices,
            "indptr": tall.indptr,
            "rewards": phase.rewards,
        }
        content |= {
            f"{key}_{number}": part
            for key, part in (parts | _labels("actions", phase.action_labels)).items()
        }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **content)


def _labels(key: str, columns: dict[str, Any]) -> dict[str, Any]:
    """The columns as one structured array, so that any product name can be a column's.

    Names that would overflow its header go into an array of their own, beside a plain table.
    """
    plain = [each.astype(str) if each.dtype == object else each for each in columns.values()]
    named = [(name, each.dtype) for name, each in zip(columns, plain, strict=True)]
    if len(str(np.dtype(named).descr).encode()) <= _LONGEST_HEADER:
        return {key: np.asarray(np.rec.fromarrays(plain, dtype=named)).view(np.dtype(named))}
    numeric = all(each.dtype.kind != "U" for each in plain)
    cells = np.column_stack(plain if numeric else [each.astype(str) for each in plain])
    return {key: cells, f"{key}_columns": np.array(list(columns))}
