"""Asking a rule: its Python methods as tables, with as few calls as possible.

A rule is shown *watched* offers, which note the fields that it reads. An answer that was given from
some fields alone holds for every offer that agrees in them: had another field been different, the
rule would have taken the same path to the same answer. So `Hooks.tabulate` asks once for each
combination of the fields read so far, and starts again whenever the rule reads a further one. A
watched offer hands out every field, so there is nothing for a rule to catch.

`probing.py` asks in this way about all that a solver might offer, and `solution/audit.py` about
what one policy does offer.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.mdp.states import BY_UNITS, Numbering, States, coded
from upsell_mdp.model.constraint import (
    HOOKS,
    Constraint,
    Demand,
    ExpectationConstraint,
    Offer,
    Outcome,
    overrides,
    takes,
)
from upsell_mdp.model.decision import Decision, amount_off
from upsell_mdp.model.market import Market
from upsell_mdp.model.season import Season

FIELDS = tuple(each.name for each in fields(Offer))
NEUTRAL = 1.0, 1.0, 0.0
"""The traffic, valuation and noise of `Demand()`."""
ANNOUNCEMENT, UPSELL, STOCK_OUT = "announcement", "upsell", "stock-out"
"""The kinds of offers. In a stock-out there is none really, and so there are no prices."""
Branches = list[tuple[Hashable, float]]
"""Next memories, each with its positive probability."""

_PRICES = {"price", "discount", "net_price"}
_OF_THE_UPSELL = {"product", "discount", "net_price"}
_OUTCOMES = Outcome(sold=False), Outcome(sold=True)
_COLUMNS = "periods_left", "stock", "regular_stock", "product", "price", "net_price", "decision"
# The columns of `Offers` that a field follows from, unless it is a column itself.
_SOURCES = {
    "period": ["periods_left"],
    "day": ["periods_left"],
    "days_left": ["periods_left"],
    "discount": ["net_price", "price"],
}


def offer_fields(
    market: Market,
    periods_left: int,
    stock: int,
    regular_stock: Mapping[str, int],
    audience: int,
    price: float,
    net_price: float,
) -> dict[str, Any]:
    """The fields of the `Offer` to one audience, in their order."""
    period, day, days_left = _calendar(market.season, int(periods_left))
    return {
        "price": price,
        "discount": amount_off(price, net_price) if net_price < price else 0.0,
        "net_price": net_price,
        "product": market.products[audience - 1] if audience else None,
        "period": period,
        "periods_left": periods_left,
        "day": day,
        "days_left": days_left,
        "stock": stock,
        "regular_stock": regular_stock,
    }


@lru_cache(maxsize=64)
def _calendar(season: Season, periods_left: int) -> tuple[int, int | None, float | None]:
    """The period, the day and the days left."""
    period = season.periods - periods_left + 1
    if not season.days:
        return period, None, None
    return period, int(season.elapsed(periods_left)) + 1, float(season.time_left(periods_left))


class Offers:
    """Many offers of one kind. A *cell* is the flat index of one of them.

    Args:
        kind: `ANNOUNCEMENT`, `UPSELL` or `STOCK_OUT`.
        market: Where they are made.
        states: Those in which they are made.
        decisions: For `allows_decision`: those that the column `decision` picks from.
        columns: Arrays with equally many axes, which broadcast: `periods_left`, `stock`, `price`,
            `net_price`, `product` as an audience, and `regular_stock` as a state that has it.
    """

    def __init__(
        self,
        kind: str,
        market: Market,
        states: States,
        decisions: Sequence[Decision] = (),
        **columns: Any,
    ) -> None:
        self.kind, self.decisions, self._columns = kind, decisions, columns
        self._market, self._states = market, states
        self.shape = np.broadcast(*columns.values()).shape
        arrays = [columns.get(name, 0) for name in _COLUMNS]
        self._cursor: Any = np.nditer(arrays, ["zerosize_ok"], order="C")

    def _row(self, cell: int) -> list[Any]:
        """One offer's entry in each of the `_COLUMNS`."""
        self._cursor.iterindex = cell
        return list(map(np.ndarray.item, self._cursor.value))

    def fields(self, cell: int) -> dict[str, Any]:
        """Those of one offer."""
        periods_left, stock, state, *terms, _ = self._row(cell)
        regular: dict[str, Any] = {}
        for name in self._states.regular_stock:
            regular[name] = self._states.regular_stock_in(state, name)
        return offer_fields(self._market, periods_left, stock, regular, *terms)

    def plain(self, cell: int) -> Offer:
        """One offer, with nothing watching it."""
        return Offer(**self.fields(cell))

    def decision(self, cell: int) -> list[Decision]:
        """The further argument of `allows_decision`; nothing for another hook."""
        return [self.decisions[self._row(cell)[-1]]] if self.decisions else []

    def varying(self, read: set[str]) -> list[Any]:
        """The columns that these fields follow from."""
        names = {source for name in read for source in _SOURCES.get(name, [name])}
        return [column for name, column in self._columns.items() if name in names]


class Scene(NamedTuple):
    """The offers that a rule is asked about together."""

    announcements: Offers
    upsells: Offers | None
    """None if there are no regular products."""


@dataclass(frozen=True, eq=False)
class Answers:
    """One hook's answers in a `Scene`. All but verdicts have a last axis, as in `Effects`."""

    announcement: Any
    upsell: Any
    """The same array as `announcement` if the rule cannot tell the two apart."""

    @property
    def tells_apart(self) -> bool:
        """Whether an upsell offer can get another answer than its announcement."""
        return self.upsell is not self.announcement


def anywhere(mask: Any, shape: tuple[int, ...]) -> Any:
    """`mask` in the `shape` of a table. Along an axis of length 1, any true cell is enough."""
    unread = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return np.ones(shape, dtype=bool) & mask.any(axis=unread, keepdims=True)


class _Watched:
    """Stands in for a dataclass with these `values`, and adds each field that is read to `read`.

    To copying, comparing and `vars` it is a plain object, all of whose fields are read.
    """

    _plain: ClassVar[type]
    _values: dict[str, Any]
    _read: set[str]

    def __init_subclass__(cls) -> None:
        for field in fields(cls._plain):
            setattr(cls, field.name, _watched_field(field.name))

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        object.__setattr__(self, "_values", values)
        object.__setattr__(self, "_read", read)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._plain

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        self._read.update(self._values)
        return dict(self._values)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self._plain, tuple(vars(self).values())


def _watched_field(name: str) -> property:
    def read(watched: _Watched) -> Any:
        watched._read.add(name)
        return watched._values[name]

    return property(read)


class _WatchedOffer(_Watched, Offer):
    _plain = Offer

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"An offer has no {name!r}. Its fields are: {', '.join(FIELDS)}.")


class _WatchedOutcome(_Watched, Outcome):
    """One sale or none. Being hashed counts as reading "hash".

    It equals the plain outcome. One that is made after a hash does not: no cache knows it.
    """

    _plain = Outcome
    _is_unique: bool

    def __init__(self, sold: bool, read: set[str]) -> None:
        super().__init__({"sold": sold, "units": int(sold)}, read)
        object.__setattr__(self, "_is_unique", "hash" in read)

    def __copy__(self, *memo: Any) -> Outcome:
        return self

    __deepcopy__ = __copy__

    def __eq__(self, other: object) -> bool:
        is_plain = type(other) is Outcome and not self._is_unique
        return self is other or (is_plain and other == Outcome(self.sold))

    def __hash__(self) -> int:
        self._read.add("hash")
        return hash(Outcome(self.sold))


class Hooks:
    """One rule's methods, with checks on their answers: for one offer, or as tables for many.

    Args:
        name: The rule's, for messages.
        rule: The rule.
        many_units: Whether a period can sell more than one unit.
        stock: The most that it can then sell.

    Attributes:
        has: The hooks for which the rule has a method of its own, "measure" among them.
        memories: Numbers its memories as they arise. The tables have these numbers.
        counting: The hooks that have read `outcome.units`, where it can be above 1.
    """

    def __init__(
        self, name: str, rule: Constraint, many_units: bool = False, stock: int = 0
    ) -> None:
        self.name, self.rule, self._many_units = name, rule, many_units
        self._outcomes = max(stock, 2) + 1  # above 2, which marks a table by refusal or sale
        self.has = {hook for hook in HOOKS if overrides(rule, hook)}
        self._measure_takes_memory = False
        if isinstance(rule, ExpectationConstraint):
            self.has.add("measure")
            self._measure_takes_memory = not takes(rule.measure, 2)
        self.memories = Numbering(self._hashable(rule.initial_memory))
        self.counting: set[str] = set()
        self._uses_of_outcome: set[str] = set()  # in the latest `_by_sale`
        self._watched_outcomes = [_WatchedOutcome(x, self._uses_of_outcome) for x in (False, True)]
        self._read: dict[tuple[str, str], set[str]] = defaultdict(set)

    # Tables for many offers.

    def answers(self, hook: str, memory: Ints, scene: Scene, wanted: Answers) -> Answers:
        """`tabulate` for the announcements and, if the rule tells them apart, the upsell offers."""
        announced = self.tabulate(hook, memory, scene.announcements, wanted.announcement)
        if scene.upsells and self.may_tell_apart(hook):
            return Answers(announced, self.tabulate(hook, memory, scene.upsells, wanted.upsell))
        return Answers(announced, announced)

    def has_read(self, field: str) -> bool:
        """Whether any table so far has depended on a field of the offer."""
        return any(field in each for each in self._read.values())

    def may_tell_apart(self, hook: str) -> bool:
        """Whether the hook has read a field in which an upsell offer and an announcement differ."""
        return bool(self._read[hook, ANNOUNCEMENT] & _OF_THE_UPSELL)

    def effects(self, memory: Ints, scene: Scene, wanted: Answers) -> dict[str, Answers]:
        """What the rule makes of offers, by hook: its amounts, its demand and its next memory."""
        found = {}
        ask = partial(self.answers, memory=memory, scene=scene, wanted=wanted)
        announcing = scene._replace(upsells=None)
        for hook in sorted(self.has & {"reward", "measure"}, reverse=True):
            found[hook] = each = ask(hook)
            if hook in self.counting:  # it is paid once, and an offer adds its difference from that
                found[hook + BY_UNITS] = once = ask(hook + BY_UNITS, scene=announcing)
                paid = once.announcement[..., :2]
                rest = each.announcement - paid
                found[hook] = Answers(rest, each.upsell - paid if each.tells_apart else rest)
        if "demand" in self.has:
            found["demand"] = ask("demand", scene=announcing)
            self._require_demand_of_announcement(memory.item(0), scene.announcements)
        if "remember" in self.has:
            found["remember"] = ask("remember")
            if "remember" in self.counting:
                found["remember"] = ask("remember" + BY_UNITS)
        return found

    def tabulate(self, hook: str, memory: Ints, offers: Offers, wanted: Any) -> Any:
        """One hook's answers, with length 1 along the axes that the rule does not look along.

        Args:
            hook: One of the `HOOKS` or "measure". With `BY_UNITS`, for each number of units sold.
            memory: Numbers among `memories`. They run along the first of the offers' axes.
            offers: What to ask about.
            wanted: Where an answer is needed. Elsewhere it may be a neutral one.
        """
        read = self._read[hook, offers.kind]
        if offers.decisions:
            read.add("decision")
        while True:
            known = len(read)
            try:
                table = self._table(hook, memory, offers, wanted, read)
            except Exception:
                # The offer may be one that is not wanted, if it differs in a newly read field.
                if len(read) == known:
                    raise
            if len(read) == known:
                return table

    def _table(self, hook: str, memory: Ints, offers: Offers, wanted: Any, read: set[str]) -> Any:
        """One attempt at `tabulate`. It is given up, with None, if the rule adds to `read`."""
        answer, neutral = self._question(hook, offers.kind)
        self._require_room(offers, read, neutral.size)
        # Cells with the same code ask the same question, and only the first of them is asked.
        code = coded(*offers.varying(read), memory)
        wanted = anywhere(wanted, code.shape)
        _, first, question = np.unique(code[wanted], return_index=True, return_inverse=True)
        asked = np.unravel_index(np.flatnonzero(wanted)[first], code.shape)
        cells = np.ravel_multi_index(asked, offers.shape, mode="clip")
        numbers = memory.take(asked[0], mode="clip")

        found = np.empty(first.shape + neutral.shape, neutral.dtype)
        known, last = len(read), None
        for row in np.lexsort((numbers, cells)):
            cell, number = cells.item(row), numbers.item(row)
            if cell != last:  # one offer serves all memories
                last, offer = cell, _WatchedOffer(offers.fields(cell), read)
                decision = offers.decision(cell)
            found[row] = answer(self.memories.values[number], offer, *decision)
            if len(read) > known:
                return None
        table = np.full(code.shape + neutral.shape, neutral)
        table[wanted] = found[question]
        return table

    def _require_room(self, offers: Offers, read: set[str], width: int) -> None:
        """For a subclass to refuse a table by the fields `read`, with so many entries an offer."""

    def _question(self, hook: str, kind: str) -> tuple[Callable[..., Any], Any]:
        """A table's entry as a function of a memory and an offer, and the neutral entry."""
        if hook in ("allows", "allows_decision"):
            return partial(self._verdict, hook), np.array(False)
        if hook == "demand":
            demand = self._demand_without_stock if kind == STOCK_OUT else self.demand
            return demand, np.array(NEUTRAL)
        if kind == STOCK_OUT:
            return self._memory_without_stock, np.zeros(1, np.int32)
        method = hook.removesuffix(BY_UNITS)
        tell, width = (self._by_sale, 2) if hook == method else (self._by_units, self._outcomes)
        if method != "remember":
            return partial(tell, method), np.zeros(width)

        def numbers(memory: Any, offer: Offer) -> list[int]:
            return [self._number(memory, each) for each in tell(method, memory, offer)]

        return numbers, np.zeros(width, np.int32)

    def _number(self, memory: Any, after: Branches) -> int:
        """The number of what follows `memory`."""
        return self.memories.number(after)

    def _require_demand_of_announcement(self, memory: int, offers: Offers) -> None:
        """Refuse a `demand` that looks for a discount or a product, since it never gets one."""
        read = self._read["demand", ANNOUNCEMENT]
        looks = bool(read & {"discount", "product"})
        if read.issuperset(FIELDS):  # a cache or a copy reads all, so only the answer can tell
            plain = offers.plain(0)
            demand = partial(self.rule.demand, self.memories.values[memory])
            looks = demand(plain) != demand(replace(plain, discount=plain.price or 1.0))
        if looks:
            raise InputError(
                f"{self.name}: `demand` reads offer.discount or offer.product, but it is asked "
                "once a period, about the announcement: it sees a discount of 0 and the product "
                "None.\nUse offer.price. For an effect on later periods, keep the discount with "
                "`remember`, and read the memory in `demand`."
            )

    # Answers for one offer.

    def _verdict(self, hook: str, *asked: Any) -> bool:
        answer = getattr(self.rule, hook)(*asked)
        if answer is None:
            raise InputError(f"{self.name}: `{hook}` returned None. It must return True or False.")
        return bool(answer)

    def demand(self, memory: Any, offer: Offer) -> tuple[float, ...]:
        """The traffic, valuation and noise."""
        answer = self.rule.demand(memory, offer)
        try:
            if not isinstance(answer, Demand):
                raise InputError(f"must return a Demand, and returned {checks.shown(answer)}.")
            factors = (
                checks.number(answer.traffic, 0, name="traffic"),
                checks.positive(answer.valuation, "valuation"),
                checks.number(answer.noise, 0, name="noise"),
            )
        except InputError as error:
            raise error.within(self._where("demand", memory, offer)) from None
        if answer.noise and not self._many_units:
            where = self._where("demand", memory, offer)
            raise UnsupportedError(f"{where}: noise needs review_days.")
        return factors

    def told(self, hook: str, memory: Any, offer: Offer, outcome: Outcome) -> Any:
        """The `Branches` of "remember", or the amount of "reward" or "measure"."""
        if hook == "measure" and not self._measure_takes_memory:
            answer = getattr(self.rule, hook)(offer, outcome)
        else:
            answer = getattr(self.rule, hook)(memory, offer, outcome)
        if hook != "remember":
            amount = float(answer) if isinstance(answer, bool) else answer
            return checks.number(amount, name=f"{self.name}: the result of `{hook}`")
        if type(answer).__hash__ is not None or not isinstance(answer, Mapping):
            return [(self._hashable(answer), 1.0)]
        try:
            return _branches(answer)
        except InputError as error:
            raise error.within(self._where(hook, memory, offer)) from None

    def _by_sale(self, hook: str, memory: Any, offer: Offer) -> list[Any]:
        """`told` of a refusal and of a sale. It notes whether the rule reads the units."""
        if not self._many_units:
            return [self.told(hook, memory, offer, each) for each in _OUTCOMES]
        uses = self._uses_of_outcome
        uses.clear()
        answers = [self.told(hook, memory, offer, each) for each in self._watched_outcomes]
        if "hash" in uses:  # a cache may have answered, without reading the units
            with suppress(LookupError, InputError):  # or a table by outcome did
                self.told(hook, memory, offer, _WatchedOutcome(True, uses))
        if "units" in uses:
            self.counting.add(hook)
        return answers

    def _by_units(self, hook: str, memory: Any, offer: Offer) -> list[Any]:
        """`told` of each number of units. An amount that does not read them here is 0."""
        self._by_sale(hook, memory, offer)
        if hook != "remember" and "units" not in self._uses_of_outcome:
            return [0.0] * self._outcomes
        return [self.told(hook, memory, offer, Outcome(n > 0, n)) for n in range(self._outcomes)]

    def _demand_without_stock(self, memory: Any, offer: Offer) -> tuple[float, ...]:
        return _unless_priced(partial(self.demand, memory), offer) or NEUTRAL

    def _memory_without_stock(self, memory: Any, offer: Offer) -> list[int]:
        after = _unless_priced(partial(self.told, "remember", memory, outcome=_OUTCOMES[0]), offer)
        return [self._number(memory, after or [(memory, 1.0)])]

    def _hashable(self, memory: Any) -> Hashable:
        try:
            hash(memory)
        except TypeError:
            raise InputError(
                f"{self.name}: its memory must be hashable, such as a number or a tuple, "
                f"and is {checks.shown(memory)}."
            ) from None
        return memory

    def _where(self, hook: str, memory: Any, offer: Offer) -> str:
        seen = _unread(offer)
        priced = f", at the price {seen['price']:g}" if seen["stock"] else ""
        state = f"{seen['periods_left']} periods left, stock {seen['stock']}, memory {memory!r}"
        return f"{self.name}: `{hook}`, with {state}{priced}"


def _unless_priced(ask: Callable[[Offer], Any], offer: Offer) -> Any:
    """A rule's answer in a stock-out, or None if it reads a price: it then changes nothing."""
    read: set[str] = set()
    try:
        answer = ask(_WatchedOffer(_unread(offer), read))
    except Exception:
        if not read & _PRICES:
            raise
    finally:
        getattr(offer, "_read", read).update(read)  # for whoever watches `offer` itself
    return None if read & _PRICES else answer


def _unread(offer: Offer) -> dict[str, Any]:
    """An offer's fields, without counting as a reading of them."""
    return offer._values if isinstance(offer, _Watched) else vars(offer)


def _branches(distribution: Mapping[Any, Any]) -> Branches:
    found = [
        (memory, checks.number(each, 0, name=f"the probability of {checks.shown(memory)}"))
        for memory, each in distribution.items()
    ]
    total = math.fsum(each for _, each in found)
    if abs(total - 1) > checks.ROUNDING:
        raise InputError(f"the probabilities of the next memories add up to {total:.7g}, not 1.")
    return [(memory, each / total) for memory, each in found if each > 0]
