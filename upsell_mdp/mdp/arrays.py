"""A problem as explicit arrays. For the paper's problem, all that happens here is

    sold = offer_rates * acceptance(net_prices)               # (actions, audiences)
    chance, payoff = sold.sum(axis=1), (sold * net_prices).sum(axis=1)
    transitions = identity + chance[:, None, None] * sale     # a sale takes stock y to y - 1
    rewards = np.outer(stocked, payoff)

The law (see `laws`) computes the first two lines, and gives a row for each state and action.
`Encoding.build` asks it for those rows, and `assemble` writes them as a sparse matrix for each
action. `Arrays` holds the result for every period, and `save_arrays` exports it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from upsell_mdp.checks import require_memory
from upsell_mdp.display import Listing
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.files import PathLike, replacing
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.laws import discount_factor, salvage_payoff
from upsell_mdp.mdp.risk import log_weights
from upsell_mdp.mdp.states import Transitions
from upsell_mdp.mdp.traits import Trait

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_AT_ONCE = 1_000_000  # entries; so few stay in the processor's cache
_PER_ROW = 2  # beside a row's entries: its reward, and its part in the maximum over actions
_PER_MATRIX = 2000  # a matrix counts as so many entries more, since solvers loop over the matrices
_WITH_BELIEF = 20  # an entry then counts as so many, since every period computes it afresh
_KEPT_BYTES = 1.2e9  # of phases that will come back
_LONGEST_HEADER = 9000  # `np.load` refuses one of more than 10,000 bytes


class Block(NamedTuple):
    """Some consecutive states under some actions, with a row for each pair, action by action."""

    transitions: Transitions
    rewards: Floats
    """(actions, states)."""

    @classmethod
    def of(cls, transitions: Transitions, reward: Any, allowed: Any, has_stock: Any) -> "Block":
        """A forbidden action has reward -inf. Without stock, every action has reward 0."""
        rewards = np.where(has_stock, np.where(allowed, reward, -np.inf), 0.0)
        return cls(transitions, rewards.reshape(len(rewards), -1))

    def discounted(self, factor: float, end: int) -> "Block":
        """With the probability 1 - `factor` of going straight to `end`, whose value is 0.

        The arrays then need no discount of their own, and any solver can take them as they are.
        """
        if factor == 1:
            return self
        (probability, target, lengths, _), starts = self.transitions, self.transitions.starts
        probability = np.insert(factor * probability, starts, 1 - factor)
        rows = Transitions(probability, np.insert(target, starts, end), lengths + 1)
        return Block(rows, self.rewards)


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
        logarithmic: Whether the rows hold the log weights of `risk`. The last state is then an
            end state.
    """
    transitions: list[csr_array] = []
    rewards, blank = np.empty((states, actions), order="F"), csr_array((states, states))
    step, tidy = max(int(_AT_ONCE // entries), 1), _tidy_logs if logarithmic else _tidy
    if actions > step:
        # Freeing a large block makes glibc keep freed memory. Each round's temporaries then reuse
        # their pages, which halves the page faults of a solve.
        np.empty(30_000_000, np.uint8)
    for first in range(0, actions, step):
        some = np.arange(actions)[first : first + step]
        blocks, count = blocks_for(some), len(some)
        rewards[:, some] = np.hstack([each.rewards for each in blocks]).T
        parts = [tidy(each.transitions, states) for each in blocks]
        lengths = np.hstack([each.lengths.reshape(count, -1) for each in parts])
        starts = np.zeros((count, states + 1), dtype=np.int32)
        np.cumsum(lengths, axis=1, out=starts[:, 1:])
        data, indices = (_by_action(parts, field, count) for field in ("probability", "target"))
        transitions += map(partial(matrix_like, blank), data, indices, starts)
    return transitions, rewards


def _by_action(blocks: Sequence[Transitions], field: str, actions: int) -> list[Any]:
    """For each action, that field of its rows in all the blocks."""
    parts = []
    for each in blocks:
        cuts, entries = each.starts[:: len(each.lengths) // actions].tolist(), getattr(each, field)
        parts.append([entries[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)])
    return parts[0] if len(parts) == 1 else list(map(np.concatenate, zip(*parts, strict=True)))


def _tidy(rows: Transitions, states: int) -> Transitions:
    """With each next state once, no zeros (0 times a value of -inf is NaN), and exact sums."""
    if rows.is_tidy:
        return rows
    starts = np.append(0, np.cumsum(rows.lengths)).astype(np.int32)
    arrays = np.require(rows.probability, float, "W"), np.require(rows.target, np.int32, "W")
    tall = csr_array((*arrays, starts), shape=(len(rows.lengths), states))
    if not tall.data.all():
        tall.eliminate_zeros()
    tall.sum_duplicates()
    rows = Transitions(tall.data, tall.indices, np.diff(tall.indptr))
    is_exact = (np.add.reduceat(tall.data, tall.indptr[:-1]) == 1).all()
    return rows if is_exact else rows.summing_exactly()


def _tidy_logs(rows: Transitions, states: int) -> Transitions:
    """Without impossible outcomes, and with a last entry in each row for the end state."""
    logs, target, lengths, _ = rows
    never = -np.inf
    if logs.min() == never:
        kept = logs > never
        logs, target, lengths = logs[kept], target[kept], np.add.reduceat(1 * kept, rows.starts)
    ends, target = np.cumsum(lengths), target.astype(np.int32, copy=False)
    return Transitions(
        np.insert(logs, ends, never), np.insert(target, ends, states - 1), lengths + 1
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
    indices: Ints
    """(actions, groups, indices): what each action stands for in each group of states."""
    loss: Callable[[Floats], float] | None = None
    """If actions were pruned: from the next period's values, the most that this loses."""
    loss_once: float = 0.0
    """A further such loss, which can arise in only one period of a season."""


class Chosen(NamedTuple):
    """A period's actions, with `Phase.loss` and `Phase.loss_once` for those that were left out."""

    lists: list[Ints]
    """For each group of states, or for all of them at once: its actions, in the order of ties."""
    loss: Callable[[Floats], float] | None = None
    loss_once: float = 0.0


def fixed_loss(amount: float, later: Floats) -> float:
    """For a `Phase.loss` that does not depend on the values."""
    return amount


class Encoding:
    """One way to write a problem as arrays. A subclass says which actions there are.

    As it stands here a period is one step, the MDP's states are the problem's own, and each memory
    is a *group* of states. A subclass may add states after those. Sizes are estimates, made before
    anything is built.

    Attributes:
        handles: The traits for which it is exact.
        steps: The steps of the MDP per period.
        exhaustive: Whether it has every action, whatever the payoffs.
        keep: Where actions are pruned between reviews, the most that a price keeps.
        noise: The share of the revenue by which pruning may make it uneven in a static price.
        states: The number of the MDP's states.
        end_states: 1 if the last of them stands for an ended season, under discounting or risk.
        actions: About how many actions it has.
        entries: About how many next states a state and an action have.
    """

    name: ClassVar[str]
    handles: ClassVar[frozenset[Trait]]
    steps: int = 1
    exhaustive: bool = True
    keep: int | None = None
    noise: float = 0.0
    actions: float
    entries: float

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        # Discounting needs a state of value 0. Without deliveries, state 0 is one: it has no stock.
        needs_end = problem.aversion or (
            problem.states.delivered and problem.market.discount_factor < 1
        )
        self.end_states = 1 if needs_end else 0
        self.states: int = problem.states.size + self.end_states

    @property
    def size(self) -> float:
        """The entries that one period of backward induction goes through."""
        entries = self.entries * (_WITH_BELIEF if self.problem.states.belief else 1)
        return self.steps * self.actions * (self.states * (entries + _PER_ROW) + _PER_MATRIX)

    @property
    def memory(self) -> float:
        """The bytes of one phase, with a solver's working copies."""
        entries = self.entries * self.problem.copies
        return self.actions * (self.states * (12 * entries + 36) + 1500)

    @property
    def description(self) -> str:
        """Its size, for messages."""
        return (
            f"The {self.name} encoding, with {self.states:,} states and about "
            f"{self.actions:.3g} actions,"
        )

    @property
    def advice(self) -> str:
        """How to make it smaller. Every cure is one that this problem allows."""
        problem, cures = self.problem, ["use fewer units or periods"]
        if problem.market.season.periods_per_day:
            cures.append("hold the terms between reviews with --review-days")
        if problem.states.regular_stock:
            cures.append("leave out the stock of regular products that are unlikely to run out")
        return f"Use {problem.grid.coarser}, or {', or '.join(cures)}."

    def warnings(self) -> list[str]:
        """Where its periods are not what a rule's author may expect."""
        return []

    def relaxed(self, multipliers: Mapping[str, float]) -> "Encoding":
        """The same for the Lagrangian of the constraints in expectation."""
        return type(self)(self.problem.relaxed(multipliers))

    def choose(self, periods_left: int) -> Chosen:
        """The actions of one period, for `build`."""
        raise NotImplementedError

    def build(self, periods_left: int) -> Phase:
        """The arrays for one period. Action a is the a-th of each group's list, if it has one."""
        problem, (lists, loss, loss_once) = self.problem, self.choose(periods_left)
        counts = np.array(list(map(len, lists)))
        prices = len(problem.action_set.prices) if self.steps == 2 else 0  # for the first step
        number = np.arange(max(counts.max(), prices))[:, None]
        actions = np.vstack(lists)[np.cumsum(counts) - counts + np.minimum(number, counts - 1)]
        exists = number < counts

        def blocks_for(some: Ints) -> list[Block]:
            blocks = self._blocks(periods_left, some, actions[some, :, None], exists[some, :, None])
            if self.end_states:
                blocks.append(self._sure_moves(np.full((len(some), 1), self.states - 1)))
            return blocks

        # A row takes its entries, which a belief doubles twice over, and a number for each day.
        per_row = self.entries * (4 if problem.states.belief else 1)
        per_row += len(problem.market.intervals(periods_left))
        transitions, rewards = assemble(
            self.states, len(actions), self.states * per_row, blocks_for, problem.aversion > 0
        )
        return Phase(transitions, rewards, self._action_labels(actions), actions, loss, loss_once)

    def _blocks(self, periods_left: int, some: Ints, actions: Ints, exists: Bools) -> list[Block]:
        """The rows of all but an end state, for the actions numbered `some`.

        `actions` is (some, groups, 1, indices), and `exists` says which of them each group has.
        """
        problem, state = self.problem, self.problem.states.by_memory
        allowed = exists & problem.allows_price(periods_left, state, actions[..., 0])
        return [self._period(periods_left, state, actions, allowed)]

    def _period(
        self, periods_left: int, state: Ints, indices: Ints, allowed: Any, announced: bool = False
    ) -> Block:
        """The law's rows for `state` (groups, inventories) and the actions `indices`.

        Where the price is `announced` already, an earlier step has paid what the rules ask for it.
        """
        problem = self.problem
        actions = problem.actions(periods_left, state, indices)
        if announced:
            actions = problem.after_announcement(actions)
        allowed = allowed & problem.allows_discounts(periods_left, state, indices)
        allowed = allowed & problem.states.can_be(state, periods_left)
        moving = problem.moving(state, allowed)
        if problem.aversion:  # the weights have the payoffs in them
            rows = log_weights(problem.law, problem.aversion, periods_left, state, actions, moving)
            reward = 0.0
        else:
            step = problem.law.step(periods_left, state, actions, moving)
            rows, reward = step.transitions, problem.reward(periods_left, step.items)
        block = Block.of(rows, reward, allowed, problem.states.stock_in(state) > 0)
        return self._discounted(periods_left, block)

    def _sure_moves(self, target: Ints) -> Block:
        """Rows that lead to `target` (actions, states) for certain, and pay nothing."""
        certain = 0.0 if self.problem.aversion else 1.0  # as a logarithm, or a probability
        rows = Transitions.of([certain], target[..., None], target.shape)
        return Block(rows, np.zeros(target.shape))

    def _discounted(self, periods_left: int, block: Block) -> Block:
        factor = discount_factor(self.problem.market, periods_left)
        return block.discounted(factor, self.states - 1 if self.end_states else 0)

    def decode(self, phase: Phase, policy: Ints) -> tuple[Ints, Ints]:
        """From the MDP's policy (states, steps) to actions, and each period and state's row."""
        states, (_, groups, columns) = self.problem.states, phase.indices.shape
        group = np.arange(states.size) // states.inventories % groups
        return phase.indices.reshape(-1, columns), policy[: states.size].T * groups + group

    def season(self) -> tuple[Ints, int, Floats]:
        """Each period's phase, the opening state, and the last values of the problem's states."""
        problem = self.problem
        salvage = salvage_payoff(problem.market, problem.states.stocks)
        return problem.schedule(), problem.states.start, salvage

    def memories(self) -> list[Mapping[str, Any]]:
        """For each state but an end state, what the rules remember."""
        states = self.problem.states
        return [states.memories[each] for each in self.origins() // states.inventories]

    def origins(self) -> Ints:
        """For each state but an end state, one of the problem's own that leads to it."""
        return np.arange(self.problem.states.size)

    def state_labels(self) -> dict[str, Any]:
        """The labels of those states, as columns."""
        return self.problem.states.columns(self.origins())

    def _action_labels(self, actions: Ints) -> dict[str, Any]:
        if (actions != actions[:, :1]).any():  # they differ from group to group
            return {"profile": np.arange(len(actions))}
        return self.problem.action_set.labels(actions[:, 0], self.problem.market.products)


def _all_state_labels(encoding: Encoding) -> dict[str, Any]:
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

    A range is always "joint". Its labels go by product, as in `stock_coat` and `offer_shirt`.

    Attributes:
        encoding: "joint", "efficient", "stages" or "reviews".
        start: The opening state.
        terminal: (states,): the values when the season is over.
        steps: The steps of the whole season.
        steps_per_period: 1 or 2.
        schedule: (periods,): each period's phase.
        phases: The number of phases.
        source: What builds them.
    """

    def __init__(self, encoding: Encoding) -> None:
        require_memory(encoding.memory, encoding.description, encoding.advice)
        self.source = encoding
        self.encoding: str = encoding.name
        self.steps_per_period: int = encoding.steps
        self.schedule, self.start, salvage = encoding.season()
        self.steps: int = encoding.steps * len(self.schedule)
        self.terminal: Floats = np.zeros(encoding.states)
        self.terminal[: len(salvage)] = salvage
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

        return pd.DataFrame(_all_state_labels(self.source))

    @property
    def memories(self) -> "pd.DataFrame":
        """A row for each state, with the value of each constraint's memory as the rule made it."""
        import pandas as pd

        rows = self.source.memories()
        rows += rows[: self.source.end_states]
        return pd.DataFrame(rows, index=range(len(rows)), dtype=object)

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


def save_arrays(arrays: Arrays, path: PathLike) -> None:
    """Write every phase as an `.npz` that needs neither this package nor pickle.

    A phase's transitions are one tall CSR matrix, whose row a * states + s is action a in state s.
    """
    require_memory(
        arrays.phases * arrays.source.memory,
        f"Exporting {arrays.phases:,} phases",
        arrays.source.advice,
    )
    content: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "encoding": arrays.encoding,
        "schedule": arrays.schedule,
        "steps_per_period": arrays.steps_per_period,
        "start": arrays.start,
        "terminal": arrays.terminal,
        **_labels("states", _all_state_labels(arrays.source)),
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
