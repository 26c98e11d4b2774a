"""The states of a problem, distributions over next states, and policies as tables over the states.

A state is one cell of an array with these axes, and is known by its place in that array:

    memory          what the rules remember
    knot            a belief's exposure, if the forecast is uncertain
    regular stock   one axis for each regular product that can run out
    stock           the promotional units on hand

The paper's problem has only the last. All but the memory together are the *inventory*.

A new state variable that follows from the offers and sales needs no change here: it is a rule's
memory (see `Constraint.remember`). Any other is a field of `States` and an axis of `States.shape`,
with its opening value in `start`, and its name in `describe` and `columns`. The `_step` of a law in
`laws` moves it, as `ReviewLaw` does for the knot, and a `Trait` makes the fast paths decline it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from upsell_mdp.checks import MAX_STATES, gigabytes
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.belief import Belief
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.market import Market, deliveries
from upsell_mdp.model.problem import Problem

GRAIN = 2.0**-52  # multiples of it add up without rounding, as long as the sum is at most 2
_FEW = 1000  # numbers that are sorted in no time
_EXACT_UNITS, _EXACT_UNITS_WITH_BELIEF = 2000, 100  # a larger stock is kept on a grid of levels
_FEWEST_LEVELS, _MOST_LEVELS = 400, 1500  # of that grid
_FEW_REVIEWS = 9  # the fewest levels serve for so many
_GRID_CELLS = 16e6  # for a short ladder: the square of the levels, times the actions
_SMOOTHING_NOISE = 0.1  # with this much `demand_noise`, a ladder leaves no kinks


def labelled(array: Any, axes: int) -> Ints:
    """Labels for the cells of the leading `axes` that are equal where the rest is equal."""
    seen: dict[bytes, int] = {}
    rows = np.ascontiguousarray(array).reshape(math.prod(array.shape[:axes]), -1)
    return np.reshape(
        [seen.setdefault(row.tobytes(), len(seen)) for row in rows], array.shape[:axes]
    )


def coded(*columns: Any) -> Ints:
    """A whole number for each combination of values in some arrays, which broadcast.

    The numbers have the order of the combinations, with gaps.
    """
    code: Any = 0
    bound = 1
    for column in columns:
        if column.dtype.kind == "f" or column.size <= _FEW:
            digit, base = _ranks(column), column.size
        else:  # many whole numbers are quicker to shift than to sort
            digit = np.subtract(column, column.min(), dtype=np.int64)
            base = int(digit.max()) + 1
        code, bound = code * base + digit, bound * base
        if bound > 2**30:  # numbered afresh, so that the next product cannot overflow
            code, bound = _ranks(code), code.size
    return code


def _ranks(values: Any) -> Ints:
    return np.sort(values.ravel()).searchsorted(values)


def distinct(*columns: Any) -> tuple[Ints, Ints]:
    """The first flat cell with each combination of some arrays' values, and each cell's number.

    The arrays broadcast, and the combinations are numbered in their order.
    """
    code = coded(*columns) if len(columns) > 1 else columns[0]
    _, first, number = np.unique(code, return_index=True, return_inverse=True)
    return first, number.reshape(np.shape(code))


Lottery: TypeAlias = tuple[tuple[int, float], ...]
"""A random next memory: the numbers of some memories, each with its probability.

Wherever a next memory is given by its number, the number -1 - k stands for lottery k.
"""


def branches(number: int, lotteries: Sequence[Lottery]) -> Lottery:
    """The memories that a next memory's number stands for."""
    return lotteries[-1 - number] if number < 0 else ((number, 1.0),)


def counts_units(memory: Ints) -> bool:
    """Whether a table of next memories goes by the units sold, and not by a refusal or a sale."""
    return memory.shape[-1] > 2


def aligned(tables: Sequence[Any]) -> Sequence[Ints]:
    """Tables of next memories, broadcast together. Beside one that counts units, none has sales."""
    tables = list(map(np.atleast_1d, tables))
    if any(map(counts_units, tables)):
        tables = [each if counts_units(each) else each[..., :1] for each in tables]
    return np.broadcast_arrays(*tables)


def for_each_cell(number: Callable[[Any], int], tables: Sequence[Any]) -> Ints:
    """`number` of the tuple in each cell of some tables of next memories. It is asked once each."""
    tables = aligned(tables)
    first, kind = distinct(*tables)
    combinations = zip(*(each.flat[first].tolist() for each in tables), strict=True)
    return np.fromiter(map(number, combinations), np.int32)[kind]


class Numbering:
    """Numbers memories and lotteries as they arise. The opening memories come first."""

    def __init__(self, *opening: Hashable) -> None:
        self.values: list[Any] = list(opening)
        self.lotteries: list[Lottery] = []
        self._numbers = {value: number for number, value in enumerate(opening)}
        self._lottery_numbers: dict[Lottery, int] = {}

    def __contains__(self, value: Hashable) -> bool:
        return value in self._numbers

    def number(self, distribution: Sequence[tuple[Hashable, float]]) -> int:
        """The number of a next memory, from its values and their probabilities."""
        merged: dict[int, float] = {}
        for value, probability in distribution:
            number = self._numbers.setdefault(value, len(self.values))
            if number == len(self.values):
                self.values.append(value)
            merged[number] = merged.get(number, 0.0) + probability
        if len(merged) == 1:
            return number
        lottery = tuple(sorted(merged.items()))
        if lottery not in self._lottery_numbers:
            self.lotteries.append(lottery)
            self._lottery_numbers[lottery] = -len(self.lotteries)
        return self._lottery_numbers[lottery]


class JointNumbering(Numbering):
    """For tuples of memories' numbers. `parts` has each one's lotteries, which are independent."""

    def __init__(self, parts: Sequence[Sequence[Lottery]], *opening: tuple[int, ...]) -> None:
        super().__init__(*opening)
        self._parts = parts

    def of(self, own: Sequence[int]) -> int:
        """The number of the next memory whose parts have these numbers."""
        return self.number(self._together(own))

    def of_tables(self, own: Sequence[Any]) -> Ints:
        """`of`, for each cell of the parts' tables."""
        return for_each_cell(self.of, own)

    def _together(self, own: Sequence[int]) -> list[tuple[tuple[int, ...], float]]:
        combinations = itertools.product(*map(branches, own, self._parts))
        return [(tuple(m for m, _ in x), math.prod(p for _, p in x)) for x in combinations]


@dataclass(frozen=True)
class States:
    """States are numbered as the cells of an array of `shape`, promotional stock last."""

    stock: int
    """The most promotional units that can be on hand."""
    regular_stock: Mapping[str, int]
    """The opening stock of the regular products whose stock is tracked."""
    memories: tuple[Mapping[str, Hashable], ...] = ({},)
    """The reachable memories, each by constraint name. The first is the opening one."""
    ample_stock: Mapping[str, int] = field(default_factory=dict)
    """The regular stock that is not tracked, because it cannot run out."""
    draw: tuple[tuple[int, float], ...] = ((0, 1.0),)
    """For each policy of a mixture: its opening memory, and its probability."""
    lotteries: tuple[Lottery, ...] = ()
    """The random next memories. Among next memories, the number -1 - k stands for lottery k."""
    delivered: int = 0
    """The part of `stock` that arrives after the start."""
    levels: tuple[int, ...] | None = None
    """The promotional stocks that are states, if not every one is: see `on_grid`."""
    belief: Belief | None = None
    """With an uncertain forecast: the exposures that are states."""

    def __post_init__(self) -> None:
        if self.size > MAX_STATES:
            size = min(self.size, 10**300)
            raise TooLargeError(
                f"The problem has {size:.3g} states ({gigabytes(8 * size)} of values per period), "
                f"and the limit is {MAX_STATES:,}.\nEach regular product with a stock multiplies "
                "them: leave out the stock of products that are unlikely to run out."
            )

    @classmethod
    def of(cls, problem: Problem, levels: int | None = None) -> "States":
        """The states of `problem`, without memory. Stock that outlasts the season is left out.

        Where a period can sell many units, the stock gets at most about so many `levels`.
        """
        stocks = {each.name: each.stock for each in problem.regular if each.stock is not None}
        most = most_sold(problem, problem.periods) if stocks else {}
        ample = {name: units for name, units in stocks.items() if units > most[name]}
        scarce = {name: units for name, units in stocks.items() if name not in ample}
        arriving = deliveries(problem) if problem.promotional.deliveries else {}
        later = sum(units for left, units in arriving.items() if left < problem.periods)
        supply = problem.promotional.stock + sum(arriving.values())
        states = cls(supply, scarce, ample_stock=ample, delivered=later)
        return states.on_grid(levels) if levels and problem.season.most_shoppers > 1 else states

    @classmethod
    def to_solve(cls, problem: Problem, levels: int | None = None) -> "States":
        """For a solver: with the user's number of stock `levels`, or else the default.

        Under risk aversion the default is every level, since a split between two would be a risk.
        """
        if not (levels or problem.risk_aversion):
            exact = _EXACT_UNITS_WITH_BELIEF if problem.forecast_error else _EXACT_UNITS
            if cls.of(problem).stock > exact:
                levels = exact if problem.forecast_error else _enough_levels(problem)
        return cls.of(problem, levels)

    @classmethod
    def to_value(cls, problem: Problem) -> "States":
        """For a given policy. Valuing one is quick, so only a far larger stock needs a grid."""
        return cls.of(problem, 10_001)

    def on_grid(self, count: int) -> "States":
        """With about `count` levels of stock, if there are more.

        They are Chebyshev points, whose gaps grow as sqrt(y (stock - y)). So does the standard
        deviation of the sales that are still to come, and of those that a belief has seen.
        """
        if self.stock < count:
            return replace(self, levels=None)
        points = self.stock * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        own = [1, self.opening_stock]  # with 1, no stock that is left is nearest to none
        levels = np.union1d(np.rint(points), own).astype(int)
        return replace(self, levels=tuple(levels.tolist()))

    def with_ample_stock(self) -> "States":
        """These states with all regular stock tracked, for a rule or a policy that reads it."""
        tracked = {**self.regular_stock, **self.ample_stock}
        return replace(self, regular_stock=tracked, ample_stock={})

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """(memories, any belief's knots, each tracked product's levels ..., promotional levels)."""
        regular = (units + 1 for units in self.regular_stock.values())
        knots = self.belief.knots.shape[1:] if self.belief else ()
        levels = self.stock + 1 if self.levels is None else len(self.levels)
        return len(self.memories), *knots, *regular, levels

    @cached_property
    def stock_levels(self) -> Ints:
        """The promotional stock at each level."""
        return np.arange(self.stock + 1) if self.levels is None else np.array(self.levels)

    def level_of(self, stock: Any) -> Ints:
        """The level that is nearest to a stock."""
        if self.levels is None:
            return stock
        return np.searchsorted((self.stock_levels[1:] + self.stock_levels[:-1]) / 2, stock)

    @property
    def opening_stock(self) -> int:
        """The promotional units at the start."""
        return self.stock - self.delivered

    @cached_property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @cached_property
    def inventories(self) -> int:
        """The number of states per memory. An *inventory* is all of a state but its memory."""
        return self.size // len(self.memories)

    @property
    def by_memory(self) -> Ints:
        """(memories, inventories): every state."""
        return np.arange(self.size).reshape(-1, self.inventories)

    @property
    def most_branches(self) -> int:
        """The most memories that one random next memory can turn out to be."""
        return max(map(len, self.lotteries), default=1)

    @property
    def start(self) -> int:
        """The opening state; for a mixed policy, that of the first."""
        last = self.shape[-1] if self.belief else self.inventories  # the exposure starts at 0
        return last - self.shape[-1] + int(self.level_of(self.opening_stock))

    @property
    def openings(self) -> Ints:
        """The opening state of each policy in `draw`."""
        return self.start + self.inventories * np.array([memory for memory, _ in self.draw])

    @property
    def opening_probabilities(self) -> list[float]:
        """The probability of each of `openings`."""
        return [probability for _, probability in self.draw]

    def opening_value(self, values: Floats) -> float:
        """The expectation of `values` over the opening states."""
        return float(values[self.openings] @ self.opening_probabilities) + 0.0

    def stride(self, product: str) -> int:
        """How far the state's number falls when a unit of `product` is sold; 0 if not tracked."""
        if product not in self.regular_stock:
            return 0
        return math.prod(self.shape[2 + list(self.regular_stock).index(product) :])

    def stock_in(self, state: Any) -> Ints:
        """The promotional stock in each state."""
        level = state % self.shape[-1]
        return level if self.levels is None else self.stock_levels[level]

    def knot_in(self, state: Any) -> Ints:
        """The knot of the belief in each state; 0 if there is none."""
        return state % self.inventories // self.shape[-1] * bool(self.belief)

    def exposure_in(self, state: Any, periods_left: Any) -> Floats:
        """The belief's exposure in each state."""
        assert self.belief is not None
        return self.belief.knots[periods_left, self.knot_in(state)]

    def can_be(self, state: Any, periods_left: int) -> Any:
        """False where a belief would take for sold what was never there: before the season."""
        if not self.belief or periods_left < len(self.belief.knots) - 1:
            return True
        return state % self.inventories == self.start

    @property
    def stocks(self) -> Ints:
        """The promotional stock in every state."""
        return self.stock_in(np.arange(self.size))

    @property
    def live(self) -> Bools:
        """For every state, whether the season goes on: with stock, or with deliveries."""
        return (self.stocks > 0) | bool(self.delivered)

    def regular_stock_in(self, state: Any, product: str) -> Ints:
        """The stock of a tracked product in each state."""
        return state // self.stride(product) % (self.regular_stock[product] + 1)

    def on_sale(self, state: Any, product: str) -> Any:
        """Whether a regular product is in stock in each state."""
        return product not in self.regular_stock or self.regular_stock_in(state, product) > 0

    def after_regular_sale(self, state: Ints, products: Sequence[str]) -> tuple[Bools, Ints]:
        """For states (..., 1) and each audience: whether it can come, and the inventory then.

        With no stock tracked, one column stands for all audiences.
        """
        if not self.regular_stock:
            return np.ones(state.shape, dtype=bool), state % self.inventories
        on_sale = np.ones((*state.shape[:-1], 1 + len(products)), dtype=bool)
        for audience, product in enumerate(products, 1):
            on_sale[..., audience] = self.on_sale(state[..., 0], product)
        return on_sale, state % self.inventories - on_sale * [0, *map(self.stride, products)]

    def successor(self, inventory: Any, memory: Any, sold: Any, delivered: int = 0) -> Ints:
        """The state with `memory`, once so many units are sold and then so many delivered.

        `inventory` is the one that a regular sale, if any, has left. A `memory` below 0, which is a
        lottery, gives a number below 0.
        """
        stock = self.stock_in(inventory)
        after = np.minimum(np.maximum(stock - sold, 0) + delivered, self.stock)
        return memory * self.inventories + (inventory - stock + after)

    def describe(self, state: int, periods_left: int) -> str:
        """A state in words, for messages."""
        parts = [f"{periods_left} periods left", f"stock {self.stock_in(state)}"]
        parts += [f'"{k}" stock {self.regular_stock_in(state, k)}' for k in self.regular_stock]
        if self.belief:
            parts.append(f"forecast so far {self.exposure_in(state, periods_left):.4g}")
        memory = self.memories[state // self.inventories]
        return ", ".join(parts + [f"{name} memory {value!r}" for name, value in memory.items()])

    def columns(self, state: Ints) -> dict[str, Any]:
        """The labels of states, as the columns of a table. Memories are given as text."""
        labels: dict[str, Any] = {"stock": self.stock_in(state)}
        for product in self.regular_stock:
            labels[f"stock_{product}"] = self.regular_stock_in(state, product)
        if self.belief:
            labels["forecast_knot"] = self.knot_in(state)
        for name in self.memories[0]:
            texts = np.array([str(memory[name]) for memory in self.memories], dtype=object)
            labels[f"memory_{name}"] = texts[state // self.inventories]
        return labels


def _enough_levels(problem: Problem) -> int:
    """The levels of a stock grid that loses under 1e-4 of the revenue.

    Each review adds an error that falls with the square of the levels. A short ladder leaves kinks
    in the values, so it needs more levels too, and its few actions leave room for them.
    """
    levels = _FEWEST_LEVELS * math.sqrt(max(problem.periods / _FEW_REVIEWS, 1))
    ladder = combined_limits(problem.constraints).ladder
    if ladder and problem.demand_noise < _SMOOTHING_NOISE:
        cells_per_action = _GRID_CELLS * len(ladder) ** -len(problem.products)
        levels = max(levels, math.sqrt(cells_per_action))
    return int(min(levels, _MOST_LEVELS))


def most_sold(problem: Problem, periods_left: int) -> dict[str, float]:
    """The most of each regular product that can still sell.

    Between reviews there is no such limit, so it is what is passed in one season in a trillion.
    """
    if not problem.season.reviews:
        return {product.name: periods_left for product in problem.regular}
    market, elapsed = Market.of(problem), problem.season.elapsed(periods_left)
    means = market.rates[np.arange(elapsed, market.duration) % len(market.rates), 1:].sum(axis=0)
    return dict(zip(market.products, means + 7 * np.sqrt(means) + 10 * (means > 0), strict=True))


class Transitions(NamedTuple):
    """P(s' | row), one row after another. A next state may stand in a row more than once."""

    probability: Floats
    target: Ints
    lengths: Ints
    """The number of entries in each row; never 0."""
    is_tidy: bool = False
    """Whether rows are known to have rising next states, no zeros, and sums of exactly 1."""

    @classmethod
    def of(cls, probability: Any, target: Any, shape: tuple[int, ...]) -> Self:
        """A row for each cell of `shape`, from arrays that broadcast to (*shape, outcomes)."""
        width = max(np.shape(probability)[-1], np.shape(target)[-1])
        probabilities, targets = np.empty((*shape, width)), np.empty((*shape, width), np.int32)
        probabilities[:], targets[:] = probability, target
        return cls(probabilities.ravel(), targets.ravel(), np.full(targets.size // width, width))

    @property
    def starts(self) -> Ints:
        """Each row's first entry."""
        return np.cumsum(self.lengths) - self.lengths

    def by_entry(self, by_row: Any) -> Any:
        """Each row's value, for all of its entries."""
        return np.repeat(by_row, self.lengths)

    def expectation(self, by_entry: Floats) -> Floats:
        """For each row, the expectation of a value that is given for each entry."""
        return np.add.reduceat(self.probability * by_entry, self.starts)

    def branching(
        self, choice: Ints, by: "Transitions", scale: int = 1, logarithmic: bool = False
    ) -> Self:
        """With each entry split as row `choice` of `by`, whose targets times `scale` are added.

        If `logarithmic`, these rows hold the logarithms of their weights.
        """
        counts = by.lengths[choice]
        branch = ranges(by.starts[choice], counts)
        weight, share = np.repeat(self.probability, counts), by.probability[branch]
        return type(self)(
            weight + np.log(share) if logarithmic else weight * share,
            np.repeat(self.target, counts) + by.target[branch] * scale,
            np.add.reduceat(counts, self.starts),
        )

    def summing_exactly(self) -> Self:
        """With rows whose sum is exactly 1: pymdptoolbox refuses one that is off by 2.2e-15.

        Entries are rounded up to multiples of 2**-52, so what is positive stays so. The largest
        entry of a row takes up the difference.
        """
        starts, probability = self.starts, np.ceil(self.probability / GRAIN) * GRAIN
        tops = np.flatnonzero(
            probability == self.by_entry(np.maximum.reduceat(probability, starts))
        )
        probability[tops[np.searchsorted(tops, starts)]] -= np.add.reduceat(probability, starts) - 1
        return self._replace(probability=probability)


def ranges(first: Any, lengths: Ints) -> Ints:
    """For each i, the `lengths[i]` whole numbers from `first[i]`, all in one array."""
    shifts = (first + lengths - np.cumsum(lengths)).astype(np.int32)
    numbers = np.repeat(shifts, lengths)
    numbers += np.arange(len(numbers), dtype=np.int32)
    return numbers


Effects: TypeAlias = Mapping[tuple[str, str], Any]
"""What the rules make of some actions, by hook and rule. Each is an array (..., audiences, n).

    MEMORY, "reward", "measure"   n = 2: after that audience refuses its offer, and after it accepts
    MEMORY, amounts BY_UNITS      n > 2: for each number of units sold between reviews
    "demand"                      n = 3: the traffic, valuation and noise

The audiences' axis has length 1 if they are all alike. A period without a shopper, and an offer
that is withheld, count as a refusal by audience 0.
"""
BY_UNITS = "_by_units"
"""It ends the hook of an amount that is paid once, on the period's units."""
MEMORY = "remember", ""
"""The key of the next memory, of all rules together. It is absent if there is no memory."""


def amounts_in(effects: Effects) -> Effects:
    """What the rules pay and measure for single offers."""
    return {key: each for key, each in effects.items() if key[0] in ("reward", "measure")}


class Actions(NamedTuple):
    """Actions, as a transition law takes them. Many states may share a row of offers."""

    offers: Floats
    """(rows, audiences): the announced price, then each upsell price or `NO_OFFER`."""
    choice: Ints
    """Each action's row of `offers`."""
    effects: Effects

    def with_demand(self) -> tuple[Floats, Ints, Floats]:
        """`offers` and `choice`, with rows told apart by demand too; and each row's demand.

        That is (rows, 3): the product of the rules' traffic and valuation factors, and the noise
        s with 1 + s^2 = the product of their 1 + noise^2.
        """
        tables = [each[..., 0, :] for (hook, _), each in self.effects.items() if hook == "demand"]
        if not tables:
            return self.offers, self.choice, np.array([[1.0, 1.0, 0.0]])
        every = np.array(np.broadcast_arrays(*tables))
        noise = np.sqrt(np.prod(1 + every[..., 2:] ** 2, axis=0) - 1)
        demand = np.concatenate([every[..., :2].prod(axis=0), noise], axis=-1)
        factors: Any = np.moveaxis(demand, -1, 0)
        first, choice = distinct(self.choice, coded(*factors))
        row, *factors = (each.flat[first] for each in np.broadcast_arrays(self.choice, *factors))
        return self.offers[row], choice, np.transpose(factors)


class Policy(ABC):
    """Offers for many states at once. Offers for states without stock mean nothing."""

    states: States

    @abstractmethod
    def offers(self, periods_left: int, state: Ints) -> Floats:
        """(states, audiences): the announced price, then each upsell price or `NO_OFFER`."""

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        """`offers` to full precision, for a policy that interpolates those for speed."""
        return self.offers(periods_left, state)

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        """`offers` as rows that several states may share, and each state's row."""
        return self.offers(periods_left, state), np.arange(len(state))

    def effects(self, periods_left: int, state: Ints) -> Effects:
        """What the rules make of the offers."""
        return {}

    def actions(self, periods_left: int, state: Ints) -> Actions:
        """The action in each state."""
        return Actions(*self.shared_offers(periods_left, state), self.effects(periods_left, state))


@dataclass(frozen=True, eq=False)
class StoredPolicy(Policy):
    """A policy written out in full. `choice` and `tables` start with (periods left - 1, states)."""

    states: States
    distinct_offers: Floats
    """(rows, audiences): the offers that are ever made."""
    choice: Ints
    """A row of `distinct_offers`."""
    tables: Effects = field(default_factory=dict)

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.distinct_offers[self.choice[periods_left - 1, state]]

    def shared_offers(self, periods_left: int, state: Ints) -> tuple[Floats, Ints]:
        choice = self.choice[periods_left - 1, state]
        used = np.unique(choice)
        return self.distinct_offers[used], np.searchsorted(used, choice)

    def effects(self, periods_left: int, state: Ints) -> Effects:
        return {key: each[periods_left - 1, state] for key, each in self.tables.items()}


def mixture(name: str, policies: Sequence[Any], probabilities: Sequence[float]) -> StoredPolicy:
    """One of some `StoredPolicy`s on the same states, drawn at the start of the season.

    The memory holds its number, from 1, under `name`.
    """
    if len(policies) == 1:
        return policies[0]
    states, count = policies[0].states, len(policies[0].states.memories)
    memories = tuple(
        {**each, name: n + 1} for n in range(len(policies)) for each in states.memories
    )
    draw = tuple((n * count, each) for n, each in enumerate(probabilities))
    rows = np.cumsum([0, *(len(each.distinct_offers) for each in policies)]).tolist()
    tables = {key: np.hstack([p.tables[key] for p in policies]) for key in policies[0].tables}
    unchanging = np.zeros((*policies[0].choice.shape, 1, 2), np.int32)
    after, lotteries = [], list[Lottery]()
    for n, policy in enumerate(policies):
        own = policy.tables.get(MEMORY, unchanging)
        after.append(np.where(own < 0, own - len(lotteries), own + n * count))
        lotteries += [tuple((m + n * count, p) for m, p in each) for each in states.lotteries]
    return StoredPolicy(
        replace(states, memories=memories, draw=draw, lotteries=tuple(lotteries)),
        np.vstack([each.distinct_offers for each in policies]),
        np.hstack([each.choice + rows[n] for n, each in enumerate(policies)]),
        tables | {MEMORY: np.hstack(after)},
    )
