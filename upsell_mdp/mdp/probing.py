"""One constraint as tables, for all that a solver might offer in any state."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from upsell_mdp.checks import MAX_MEMORIES, require_memory, shown
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.asking import (
    ANNOUNCEMENT,
    STOCK_OUT,
    UPSELL,
    Answers,
    Branches,
    Hooks,
    Offers,
    Scene,
)
from upsell_mdp.mdp.grid import ActionSet
from upsell_mdp.mdp.laws import Law
from upsell_mdp.mdp.states import BY_UNITS, Lottery
from upsell_mdp.model.constraint import Constraint
from upsell_mdp.model.decision import NO_OFFER, decision_of

_MOST_CALLS = 20_000_000  # of one hook
_MOST_DECISIONS = 200_000  # each is an action with a matrix of its own
PERIOD, STOCK, REGULAR, PRICE, PRODUCT, DISCOUNT = range(6)  # a table's axes, after the memory
_EVERYWHERE = np.ones([1] * 7, dtype=bool)


@dataclass(frozen=True, eq=False)
class Probed:
    """One constraint as tables. Those for hooks that it lacks are None.

    Their axes are the memory, then the period, stock - 1, regular stock, price, product and
    discount. An axis that the rule does not look along has length 1.
    """

    name: str
    memories: list[Hashable]
    lotteries: list[Lottery]
    allowed: Answers
    successor: Answers | None
    amounts: dict[str, Answers]
    """Its "reward" and its "measure", and those `BY_UNITS`."""
    demand: Answers | None
    without_stock: dict[str, Answers]
    """With deliveries: its "remember" and its "demand" in a stock-out."""
    decisions: Answers | None
    """Its price axis runs over all actions."""

    @property
    def tables(self) -> list[Answers]:
        """All that it has."""
        every = self.allowed, self.decisions, self.successor, self.demand, *self.amounts.values()
        return [each for each in (*every, *self.without_stock.values()) if each]

    @property
    def remembers_price(self) -> bool:
        """Whether its next memory depends on the announced price."""
        return self.successor is not None and self.successor.announcement.shape[1 + PRICE] > 1

    @property
    def demand_reads_price(self) -> bool:
        """Whether its demand depends on the announced price."""
        return self.demand is not None and self.demand.announcement.shape[1 + PRICE] > 1

    @property
    def upsell_arrays(self) -> list[Any]:
        """Its answers to upsell offers, where those are not the ones to the announcement."""
        return [each.upsell for each in self.tables if each.tells_apart]

    @property
    def arrays(self) -> list[Any]:
        """All its answers."""
        return [each.announcement for each in self.tables] + self.upsell_arrays

    def reads(self, axis: int, upsells_only: bool = False) -> bool:
        """Whether some answer, or some answer of its own to an upsell offer, depends on `axis`."""
        arrays = self.upsell_arrays if upsells_only else self.arrays
        return any(array.shape[1 + axis] > 1 for array in arrays)

    @property
    def reads_price(self) -> bool:
        """Whether it can tell announced prices apart."""
        return self.reads(PRICE)

    @property
    def judges_announcement(self) -> bool:
        """Whether the announced price matters to it beyond what it pays for single offers."""
        others = replace(self, amounts={k: x for k, x in self.amounts.items() if BY_UNITS in k})
        due = (each.announcement[..., 0] for each in self.amounts.values())
        return others.reads_price or any(np.ptp(each, axis=1 + PRICE).any() for each in due)


class NeedsStates(Exception):
    """A rule read what the states leave out. Its argument is the states that have it."""


class Prober(Hooks):
    """Explores a constraint's memories in waves: those that are first reached in each period."""

    def __init__(self, name: str, rule: Constraint, law: Law, action_set: ActionSet) -> None:
        super().__init__(name, rule, law.many_units, law.states.stock)
        self._law, self._action_set = law, action_set
        self._market, self._states = law.market, law.states
        self._is_last_period = False

    def run(self) -> Probed:
        """Ask the constraint about everything that can matter to it."""
        states, action_set, products = self._states, self._action_set, self._market.products
        self._require_memory()
        prices = _along(PRICE, action_set.prices)
        columns = {
            "periods_left": _along(PERIOD, np.arange(self._market.periods, 0, -1)),
            "stock": _along(STOCK, np.arange(max(states.stock, 1)) + 1),
            "regular_stock": _along(REGULAR, self._regular_states()),
            "price": prices,
            "product": _along(PRODUCT, 0),
            "net_price": prices,
        }
        offers: Callable[..., Offers] = partial(
            Offers, market=self._market, states=states, **columns
        )
        upsells, exists = None, _EVERYWHERE
        if products:
            price = _along(PRICE, np.arange(prices.size))
            discount = _along(DISCOUNT, np.arange(action_set.depth))
            net = action_set.net_prices[action_set.place(price, discount)]
            buyers = _along(PRODUCT, np.arange(len(products)) + 1)
            upsells, exists = offers(UPSELL, product=buyers, net_price=net), net != NO_OFFER
        scene = Scene(offers(ANNOUNCEMENT), upsells)

        waves: list[dict[str, Answers]] = []
        sizes: list[int] = []
        done = 0
        while done < len(self.memories.values):
            memory = _along(-1, np.arange(done, len(self.memories.values)))
            done += memory.size
            sizes.append(memory.size)
            self._is_last_period = len(sizes) == self._market.periods
            allowed = self.answers("allows", memory, scene, Answers(_EVERYWHERE, exists))
            wave = self.effects(
                memory, scene, Answers(allowed.announcement, allowed.upsell & exists)
            )
            if "remember" in wave:
                self._require_followable(wave["remember"], allowed)
            for hook in self._through_stock_outs:
                empty = offers(STOCK_OUT, stock=_along(STOCK, 0))
                table = self.tabulate(hook, memory, empty, _EVERYWHERE)
                wave[STOCK_OUT + hook] = Answers(table, table)
            waves.append({"allows": allowed, **wave})

        tables = {hook: _stacked(hook, waves, sizes) for hook in waves[-1]}
        return Probed(
            self.name,
            self.memories.values,
            self.memories.lotteries,
            allowed=tables.pop("allows"),
            successor=tables.pop("remember", None),
            demand=tables.pop("demand", None),
            decisions=self._decisions(offers) if "allows_decision" in self.has else None,
            without_stock={hook: tables.pop(STOCK_OUT + hook) for hook in self._through_stock_outs},
            amounts=tables,
        )

    def _regular_states(self) -> Ints:
        """A state for each combination of the regular stocks."""
        count = math.prod(units + 1 for units in self._states.regular_stock.values())
        return np.arange(count) * self._states.shape[-1]

    @property
    def _through_stock_outs(self) -> set[str]:
        return self.has & {"remember", "demand"} if self._states.delivered else set()

    def _require_followable(self, after: Answers, allowed: Answers) -> None:
        memories = np.broadcast_arrays(after.announcement, after.upsell)
        made = np.broadcast_arrays(allowed.announcement, allowed.announcement & allowed.upsell)
        self._law.require_followable(self.name, np.stack(memories, -2), np.stack(made, -1))

    def _decisions(self, offers: Callable[..., Offers]) -> Answers:
        """The verdicts of `allows_decision`, with all actions along the price's axis."""
        action_set = self._action_set
        count = action_set.combinations.sum()
        if count > _MOST_DECISIONS:
            raise TooLargeError(
                f"{self.name} sees the price with all its discounts, and there are {count:.3g} "
                f"such decisions. The limit is {_MOST_DECISIONS:,}.\n"
                "Use a short price ladder or a cap on discounts, or fewer regular products."
            )
        terms = action_set.offers(action_set.actions())
        price = _along(PRICE, terms[:, 0])
        every = offers(
            ANNOUNCEMENT,
            decisions=[decision_of(row, self._market.products) for row in terms.tolist()],
            decision=_along(PRICE, np.arange(len(terms))),
            price=price,
            net_price=price,
        )
        memory = _along(-1, np.arange(len(self.memories.values)))
        table = self.tabulate("allows_decision", memory, every, _EVERYWHERE)
        return Answers(table, table)

    def _number(self, memory: Any, after: Branches) -> int:
        if self._is_last_period and not all(each in self.memories for each, _ in after):
            after = [(memory, 1.0)]  # once the season is over, memory no longer matters
        number = self.memories.number(after)
        if len(self.memories.values) > MAX_MEMORIES:
            raise TooLargeError(
                f"The memory of {self.name} grows past {MAX_MEMORIES:,} values, "
                f"such as {shown(self.memories.values[-1])}.\n"
                "A memory must stay within a small set: remember less, cap what it counts, "
                "or use fewer prices."
            )
        return number

    def _require_room(self, offers: Offers, read: set[str], width: int) -> None:
        states, memories = self._states, len(self.memories.values)
        if "regular_stock" in read and states.ample_stock:
            raise NeedsStates(states.with_ample_stock())
        if ("stock" in read or self.counting) and states.levels:
            raise NeedsStates(replace(states, levels=None))
        shape = np.broadcast_shapes(*(each.shape for each in offers.varying(read)))
        cells = math.prod(shape) * max(width // 2, 1)
        if cells * memories > _MOST_CALLS:
            raise TooLargeError(
                f"{self.name} would have to be asked about {cells:,} offers for each of at least "
                f"{memories:,} values of its memory, and the limit is {_MOST_CALLS:,} in all.\n"
                + self._advice
            )
        self._require_memory()

    def _require_memory(self) -> None:
        """Every state is in each period's policy and, with a memory, in each price's arrays."""
        memories, periods = len(self.memories.values), self._market.periods
        per_state = 20.0 * periods
        if memories > 1:
            per_state += 48.0 * len(self._action_set.prices)
        what = f"{periods:,} periods, with {memories:,} values of {self.name}'s memory,"
        require_memory(per_state * self._states.size * memories, what, self._advice)

    @property
    def _advice(self) -> str:
        advice = (
            "Use a price ladder or a larger --price-step, or have it remember less, or use "
            "fewer units."
        )
        if self._market.season.periods_per_day:
            return f"{advice} Or hold the terms between reviews, with --review-days."
        return advice


def _along(axis: int, values: Any) -> Any:
    """`values` along one of a table's axes. That of the memory is -1."""
    shape = [1] * 7
    shape[1 + axis] = -1
    return np.reshape(values, shape)


def _stacked(hook: str, waves: list[dict[str, Answers]], sizes: list[int]) -> Answers:
    """One hook's answers for all memories, from those for each wave.

    A rule may begin to count units in a later wave. Before that, it pays nothing for them, and its
    next memory is that after a refusal.
    """
    last = waves[-1][hook]
    nothing = np.zeros_like(last.announcement[:1])
    found = [wave.get(hook, Answers(nothing, nothing)) for wave in waves]

    def joined(tables: list[Any]) -> Any:
        outcomes = last.announcement.shape[7:]
        tables = [x if x.shape[7:] == outcomes else x[..., :1] for x in tables]
        shape = np.max([each.shape[1:] for each in tables], axis=0)
        pairs = zip(tables, sizes, strict=True)
        return np.concatenate([np.broadcast_to(each, (size, *shape)) for each, size in pairs])

    announcement = joined([each.announcement for each in found])
    if not last.tells_apart:
        return Answers(announcement, announcement)
    return Answers(announcement, joined([each.upsell for each in found]))
