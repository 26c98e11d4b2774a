"""A rule's methods, as the package calls them: which it has, and the checks on their answers."""

import dis
import inspect
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from functools import lru_cache
from operator import methodcaller
from types import CodeType
from typing import Any

from upsell_mdp import checks
from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.model.constraint import (
    HOOKS,
    Constraint,
    Demand,
    ExpectationConstraint,
    Limits,
    Offer,
    Outcome,
    overrides,
)
from upsell_mdp.model.decision import Decision, amount_off
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.market import Market

# The `Offer` that a rule is shown, and *watched* offers, which note the fields that it reads.
#
# An answer that was given from some fields alone holds for every offer that agrees in them: had
# another field been different, the rule would have taken the same path to the same answer. A
# watched
# offer hands out every field, so there is nothing for a rule to catch.


FIELDS = tuple(each.name for each in fields(Offer))
PRICE_FIELDS = frozenset({"price", "discount", "net_price"})


def offer_fields(
    market: Market,
    periods_left: int,
    stock: int,
    regular_stock: Mapping[str, int],
    audience: int,
    price: float,
    net_price: float,
) -> dict[str, Any]:
    """The fields of the `Offer` to one audience. Without stock it has no prices: they are NaN."""
    season = market.season
    return {
        "price": price if stock else math.nan,
        "discount": amount_off(price, net_price) if stock else math.nan,
        "net_price": net_price if stock else math.nan,
        "product": market.products[audience - 1] if audience else None,
        "period": season.periods - periods_left + 1,
        "periods_left": periods_left,
        "day": int(season.elapsed(periods_left)) + 1 if season.days else None,
        "days_left": float(season.time_left(periods_left)) if season.days else None,
        "stock": stock,
        "regular_stock": regular_stock,
    }


class Unread(Exception):
    """An answer rests on fields beyond the known ones, which are its `args`. Rules never see it."""


class _Watched(Offer):
    """To copying, comparing and `vars` it is a plain `Offer`, all of whose fields are read."""

    _values: Mapping[str, Any]
    _known: Collection[str]
    _unread: list[str]

    def _read(self, name: str) -> Any:
        if name not in self._known:
            self._unread.append(name)
        return self._values[name]

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return Offer

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {name: self._read(name) for name in FIELDS}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Offer, tuple(map(self._read, FIELDS))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"An offer has no {name!r}. Its fields are: {', '.join(FIELDS)}.")


for _name in FIELDS:
    setattr(_Watched, _name, property(methodcaller("_read", _name)))


def watched(values: Mapping[str, Any], known: Collection[str]) -> Offer:
    """An offer that notes each reading of a field beyond the `known` ones."""
    offer = object.__new__(_Watched)
    for name, value in ("_values", values), ("_known", known), ("_unread", []):
        object.__setattr__(offer, name, value)
    return offer


def unread_fields(offer: Offer) -> list[str]:
    """What a watched offer has noted since this was last asked; nothing for a plain one."""
    if type(offer) is not _Watched or not offer._unread:
        return []
    noted = offer._unread.copy()
    offer._unread.clear()
    return noted


class WatchedOutcome(Outcome):
    """One sale or none. It notes whether its `units` are read.

    It equals the plain outcome, unless it is `unique`: no cache then has an answer for it.
    """

    units_were_read = was_hashed = False
    _unique: bool

    def __init__(self, sold: bool, unique: bool = False) -> None:
        object.__setattr__(self, "sold", sold)
        object.__setattr__(self, "_unique", unique)

    @property
    def units(self) -> int:
        object.__setattr__(self, "units_were_read", True)
        return int(self.sold)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return Outcome

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {"sold": self.sold, "units": self.units}

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Outcome, (self.sold, self.units)

    def __copy__(self, *memo: Any) -> Outcome:
        return self

    __deepcopy__ = __copy__

    def __eq__(self, other: object) -> bool:
        is_plain = type(other) is Outcome and not self._unique
        return self is other or (is_plain and other == Outcome(self.sold))

    def __hash__(self) -> int:
        object.__setattr__(self, "was_hashed", True)
        return hash(Outcome(self.sold))


Branches = list[tuple[Hashable, float]]
"""Next memories, each with its positive probability."""
NEUTRAL = 1.0, 1.0, 0.0
"""The traffic, valuation and noise of `Demand()`."""
_OUTCOMES = Outcome(sold=False), Outcome(sold=True)


class Hooks:
    """An offer may be plain or watched. If the rule reads what a watched one lacks: `Unread`.

    Attributes:
        amounts: Which of "reward" and "measure" the rule has.
        counting: The hooks that have read `outcome.units`, where it can be above 1.
    """

    def __init__(self, name: str, rule: Constraint, many_units: bool = False) -> None:
        self.name, self.rule, self._many_units = name, rule, many_units
        self.amounts = ["reward"] * overrides(rule, "reward")
        methods: dict[str, Any] = {"reward": rule.reward}
        if isinstance(rule, ExpectationConstraint):
            self.amounts.append("measure")
            methods["measure"] = measure_of(rule)
        self._methods = methods
        self.counting: set[str] = set()

    def allows(self, memory: Any, offer: Offer, decision: Decision | None = None) -> bool:
        """`allows` or, given a decision, `allows_decision`."""
        try:
            if decision is None:
                return verdict(self.name, "allows", self.rule.allows(memory, offer))
            answer = self.rule.allows_decision(memory, offer, decision)
            return verdict(self.name, "allows_decision", answer)
        finally:
            _require_known(offer)

    def demand(self, memory: Any, offer: Offer) -> tuple[float, ...]:
        """The traffic, valuation and noise."""
        try:
            answer = self.rule.demand(memory, offer)
        finally:
            _require_known(offer)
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
            raise UnsupportedError(
                f"{self._where('demand', memory, offer)}: noise needs review_days."
            )
        return factors

    def told(self, hook: str, memory: Any, offer: Offer, outcome: Outcome) -> Any:
        """The `Branches` of "remember", or the amount of "reward" or "measure"."""
        try:
            if hook == "remember":
                answer = self.rule.remember(memory, offer, outcome)
                is_random = type(answer).__hash__ is None and isinstance(answer, Mapping)
                if not is_random:
                    return [(hashable(self.name, answer), 1.0)]
            else:
                amount = self._methods[hook](memory, offer, outcome)
                amount = float(amount) if isinstance(amount, bool) else amount
                return checks.number(amount, name=f"{self.name}: the result of `{hook}`")
        finally:
            _require_known(offer)
        try:
            return _branches(answer)
        except InputError as error:
            raise error.within(self._where(hook, memory, offer)) from None

    def by_sale(self, hook: str, memory: Any, offer: Offer) -> list[Any]:
        """`told` of a refusal, and of a sale."""
        return self._by_sale(hook, memory, offer)[0]

    def by_units(self, hook: str, memory: Any, offer: Offer, most: int) -> list[Any]:
        """`told` of each number of units up to `most`. An amount that does not read them is 0."""
        if hook != "remember" and not self._by_sale(hook, memory, offer)[1]:
            return [0.0] * (most + 1)
        return [self.told(hook, memory, offer, Outcome(n > 0, n)) for n in range(most + 1)]

    def without_stock(self, hook: str, memory: Any, offer: Offer) -> Any:
        """The "remember" or "demand" of a stock-out, whose watched `offer` has no prices.

        A rule that reads them keeps its memory as it was, and leaves demand alone.
        """
        try:
            if hook == "demand":
                return self.demand(memory, offer)
            return self.told(hook, memory, offer, _OUTCOMES[0])
        except Unread as unread:
            if PRICE_FIELDS.isdisjoint(unread.args):
                raise
        return NEUTRAL if hook == "demand" else [(memory, 1.0)]

    def _by_sale(self, hook: str, memory: Any, offer: Offer) -> tuple[list[Any], bool]:
        if not self._many_units:
            return [self.told(hook, memory, offer, each) for each in _OUTCOMES], False
        outcomes = [WatchedOutcome(False), WatchedOutcome(True)]
        answers = [self.told(hook, memory, offer, each) for each in outcomes]
        if outcomes[1].was_hashed:  # a cache may have answered, without reading the units
            outcomes.append(WatchedOutcome(True, unique=True))
            with suppress(LookupError, InputError):  # or a table by outcome did
                self.told(hook, memory, offer, outcomes[-1])
        if counts := any(each.units_were_read for each in outcomes):
            self.counting.add(hook)
        return answers, counts

    def _where(self, hook: str, memory: Any, offer: Offer) -> str:
        state = f"{offer.periods_left} periods left, stock {offer.stock}, memory {memory!r}"
        price = "" if math.isnan(offer.price) else f", at the price {offer.price:g}"
        return f"{self.name}: `{hook}`, with {state}{price}"


def _require_known(offer: Offer) -> None:
    if fields := unread_fields(offer):
        raise Unread(*fields)


def _branches(distribution: Mapping[Any, Any]) -> Branches:
    found = [
        (memory, checks.number(each, 0, name=f"the probability of {checks.shown(memory)}"))
        for memory, each in distribution.items()
    ]
    if abs((total := math.fsum(each for _, each in found)) - 1) > checks.ROUNDING:
        raise InputError(f"the probabilities of the next memories add up to {total:.7g}, not 1.")
    return [(memory, each / total) for memory, each in found if each > 0]


def measure_of(rule: ExpectationConstraint) -> Callable[[Any, Offer, Outcome], Any]:
    """Its `measure` as a function of the memory too, whether or not it takes that."""
    measure: Any = rule.measure
    try:
        inspect.signature(measure).bind(None, None)
    except TypeError:
        return measure
    return lambda memory, offer, outcome: measure(offer, outcome)


def verdict(name: str, hook: str, answer: Any) -> bool:
    """What `allows` or `allows_decision` returned."""
    if answer is None:
        raise InputError(f"{name}: `{hook}` returned None. It must return True or False.")
    return bool(answer)


def hashable(name: str, memory: Any) -> Hashable:
    """`memory`, if it can be one."""
    try:
        hash(memory)
    except TypeError:
        raise InputError(
            f"{name}: its memory must be hashable, such as a number or a tuple, "
            f"and is {checks.shown(memory)}."
        ) from None
    return memory


# Methods and settings of a user's class that nothing will read.


_NEAR = 0.72  # difflib's similarity; any lower, and helpers' names are taken for typos
_GENERATED = {"__eq__", "__hash__", "__repr__", "__lt__", "__le__", "__gt__", "__ge__"}
"""A dataclass's methods, which mention every field."""
_WRAPPED = "fget", "func", "__func__", "__wrapped__"
_SIGNATURES = {
    "reward": "it must take memory, offer and outcome.",
    "demand": "it must take memory and offer, and always return a Demand.",
}


def misspellings(instance: Any, base: type) -> list[str]:
    """A warning for each unread attribute that looks meant for the package."""
    return [f"{instance.name}{text}" for text in _unread(instance, base).values() if text]


def unused(instance: Any, base: type) -> list[str]:
    """A warning for each other unread attribute. It may serve code that is out of sight."""
    return [
        f"{instance.name} defines `{name}`, which neither the package nor its own methods read. "
        "If that is as you meant, start its name with an underscore."
        for name, text in _unread(instance, base).items()
        if not (text or name.isupper())  # a constant may be read in the body of the class
    ]


def _unread(instance: Any, base: type) -> dict[str, str | None]:
    """Each such attribute, with what is wrong if that can be told."""
    if type(instance).__module__.startswith(("upsell_mdp.", "upsell_formulations.")):
        return {}
    is_target = isinstance(instance, ExpectationConstraint)
    interface = ExpectationConstraint if is_target else base
    kinds = [each for each in type(instance).__mro__ if each not in interface.__mro__]
    members = [*map(vars, kinds), getattr(instance, "__dict__", {})]
    known = {name for name in dir(interface) if name[0] != "_"}
    if base is Constraint:
        known = known - {*_SIGNATURES} | {k for k in _SIGNATURES if overrides(instance, k)}
    declared = {
        name: value
        for each in members
        for name, value in each.items()
        if name[0] != "_" and not isinstance(value, classmethod)  # that is a constructor
    }
    if not declared.keys() - known:
        return {}
    read = _names_read([*kinds, *members[-1].values()])
    unset = {*dir(interface), *(HOOKS if base is Constraint else ())} - {*declared, "name"}
    return {
        name: _mistake(instance, name, sorted(each for each in unset if each[0] != "_"))
        for name in declared
        if name not in known | read
    }


def _mistake(instance: Any, name: str, unset: list[str]) -> str | None:
    is_method, cure = callable(getattr(instance, name, None)), None
    limits = [each.name for each in fields(Limits)]
    if isinstance(instance, Formulation):
        if name == "static_discount":
            cure = "Set `discount_multiples = (0, 1)` for one coupon, or `(1,)` to give it always."
        elif name in (*dir(Constraint), *HOOKS, "measure", *limits):
            cure = "It belongs on a Constraint, which the formulation lists in `constraints`."
    elif isinstance(instance, Constraint):
        if name in _SIGNATURES:
            return f": `{name}` is not used: {_SIGNATURES[name]}" if is_method else None
        if name == "measure" and is_method:
            return ": `measure` is not used: subclass ExpectationConstraint."
        if name in (*dir(Formulation), "static_discount"):
            cure = "Such a setting belongs on a Formulation."
        elif name in limits or name == "price_ladder":
            cure = f"Declare it as `limits = Limits({name.removeprefix('price_')}=...)`."
    if not cure and (close := get_close_matches(name.lower(), unset, 1, _NEAR)):
        cure = f"Did you mean `{close[0]}`?"
    return cure and f" defines `{name}`, which is never used. {cure}"


def _names_read(members: Iterable[Any]) -> set[str]:
    """The attributes that these methods read, themselves or through the helpers that they name."""
    names: set[str] = set()
    waiting, seen = list(members), set()
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if inspect.isclass(value):
            waiting += [v for k, v in vars(value).items() if k not in _GENERATED]
        elif inspect.isfunction(value):
            attributes, helpers = _mentions(value.__code__)
            names |= attributes
            for each in map(value.__globals__.get, helpers):
                if getattr(each, "__module__", None) == value.__module__:
                    waiting.append(each)
            with suppress(ValueError):  # a cell may be empty
                waiting += [cell.cell_contents for cell in value.__closure__ or ()]
        else:
            wrapped = (getattr(value, key, None) for key in _WRAPPED)
            waiting += filter(inspect.isroutine, wrapped)
    return names


@lru_cache(maxsize=1024)
def _mentions(code: CodeType) -> tuple[set[str], set[str]]:
    """The attributes that `code` reads, and all of its names."""
    loads = (each for each in dis.get_instructions(code) if each.opname.startswith("LOAD_"))
    attributes = {each.argval for each in loads if each.opname.endswith(("ATTR", "METHOD"))}
    if "getattr" in code.co_names:
        texts = (each if isinstance(each, tuple) else [each] for each in code.co_consts)
        attributes |= {text for each in texts for text in each if isinstance(text, str)}
    inner = [_mentions(each) for each in code.co_consts if inspect.iscode(each)]
    return attributes.union(*(a for a, _ in inner)), {*code.co_names}.union(*(n for _, n in inner))
