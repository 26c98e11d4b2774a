"""The states of a problem: the rules' memory, a belief, limited regular stock, and the stock."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from upsell_mdp.errors import TooLargeError
from upsell_mdp.model.belief import Belief
from upsell_mdp.model.capacity import MAX_STATES, gigabytes
from upsell_mdp.model.distributions import Bools, Floats, Ints
from upsell_mdp.model.market import Market, deliveries
from upsell_mdp.model.memories import Lottery
from upsell_mdp.model.problem import Problem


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

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @property
    def inventories(self) -> int:
        """The number of states per memory. An *inventory* is all of a state but its memory."""
        return self.size // len(self.memories)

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
        columns = [True, *(self.on_sale(state, product) for product in products)]
        on_sale = np.concatenate([np.broadcast_to(each, state.shape) for each in columns], axis=-1)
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


def most_sold(problem: Problem, periods_left: int) -> dict[str, float]:
    """The most of each regular product that can still sell.

    Between reviews there is no such limit, so it is what is passed in one season in a trillion.
    """
    if not problem.season.reviews:
        return {product.name: periods_left for product in problem.regular}
    market, elapsed = Market.of(problem), problem.season.elapsed(periods_left)
    means = market.rates[np.arange(elapsed, market.duration) % len(market.rates), 1:].sum(axis=0)
    return dict(zip(market.products, means + 7 * np.sqrt(means) + 10 * (means > 0), strict=True))
