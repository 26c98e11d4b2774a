"""The interface for rules: on which offers may be made, what they pay, and how demand moves.

It ends with the warnings for a user's class whose methods or settings nothing will read.
"""

import inspect
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from upsell_mdp import checks
from upsell_mdp.dtypes import Bools, Floats
from upsell_mdp.model.decision import Decision

_SLACK = 1e-12  # relative; a price computed as a difference may miss a limit by this much
_LISTS = "ladder", "discounts", "discount_fractions", "announced"


@dataclass(frozen=True)
class Offer:
    """The terms for one shopper, and the situation in which they are offered.

    Attributes:
        price: The announced price.
        discount: The amount off the announced price; 0 unless this is an upsell offer.
        net_price: What the shopper would pay.
        product: The regular product just bought, or None for the announcement itself.
        period: The period, counted from 1. With `review_days`, each review starts one.
        periods_left: The periods left, this one included.
        day: The day of the season, counted from 1; None unless the problem is stated in days.
        days_left: The days left, a whole number in the first period of a day; None likewise.
        stock: The promotional units on hand at the start of the period.
        regular_stock: The units of each limited regular product at the start of the period.
    """

    price: float
    discount: float
    net_price: float
    product: str | None
    period: int
    periods_left: int
    day: int | None
    days_left: float | None
    stock: int
    regular_stock: Mapping[str, int] = field(hash=False)


@dataclass(frozen=True)
class Outcome:
    """What came of an offer.

    Attributes:
        sold: Whether a promotional unit was sold.
        units: The promotional units sold in the period: 0 or 1 for one shopper, and any number
            between reviews. By default 1 if `sold`.
    """

    sold: bool
    units: int = -1

    def __post_init__(self) -> None:
        if self.units < 0:
            object.__setattr__(self, "units", int(self.sold))


@dataclass(frozen=True)
class Demand:
    """How a rule changes one period's demand. Several rules' factors multiply.

    Attributes:
        traffic: It multiplies every product's arrivals.
        valuation: It multiplies every promotional reservation price, for upsell offers too.
        noise: With `review_days`: the traffic is also multiplied by an unseen gamma variable, with
            mean 1 and this standard deviation. Sales are then negative binomial.
    """

    traffic: float = 1.0
    valuation: float = 1.0
    noise: float = 0.0


@dataclass(frozen=True)
class Limits:
    """Limits that hold all season. Solvers build their grids and searches around them.

    Attributes:
        ladder: The only prices that may be announced or offered; None for any. Where discounts are
            named, as amounts or as fractions, it binds only the announced price.
        min_price: The lowest price that may be offered, after any discount.
        max_price: The highest price that may be announced.
        max_discount: The most money off.
        max_discount_fraction: The most off, as a share of the announced price.
        discounts: The only amounts off that an upsell offer may have; None for any. Include 0 to
            allow an offer at the announced price.
        discount_fractions: The same, as shares of the announced price.
        announced: The only prices that may be announced; None for any. Upsell prices stay free.

    Raises:
        InputError: If an amount is negative or not a number, or a fraction is above 1.
    """

    ladder: Sequence[float] | None = None
    min_price: float = 0.0
    max_price: float = math.inf
    max_discount: float = math.inf
    max_discount_fraction: float = 1.0
    discounts: Sequence[float] | None = None
    discount_fractions: Sequence[float] | None = None
    announced: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in _LISTS:
            if (given := checks.plain(getattr(self, name))) is not None:
                most = 1 if name == "discount_fractions" else math.inf
                values = checks.numbers(given, 0, most) if given != [] else ()
                object.__setattr__(self, name, tuple(sorted(set(values))))
        for name in ("min_price", "max_price", "max_discount", "max_discount_fraction"):
            amount = checks.scalar(getattr(self, name))
            is_endless = isinstance(amount, float) and amount == math.inf
            if not (is_endless and name in ("max_price", "max_discount")):
                checks.number(amount, 0, 1 if name == "max_discount_fraction" else math.inf)
            object.__setattr__(self, name, amount)

    def __and__(self, other: "Limits") -> "Limits":
        if self is NO_LIMITS or other is NO_LIMITS:
            return other if self is NO_LIMITS else self

        def common(name: str) -> list[float] | None:
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours is None or theirs is None:
                return theirs if ours is None else ours
            return [x for x in ours if _among(x, theirs, _SLACK * x)]

        return Limits(
            min_price=max(self.min_price, other.min_price),
            max_price=min(self.max_price, other.max_price),
            max_discount=min(self.max_discount, other.max_discount),
            max_discount_fraction=min(self.max_discount_fraction, other.max_discount_fraction),
            **{name: common(name) for name in _LISTS},
        )

    @property
    def highest_price(self) -> float:
        """The bound on prices that the ladder and `max_price` set together."""
        return min(self.max_price, max(self.ladder or [math.inf]))

    @property
    def names_discounts(self) -> bool:
        """Whether it has `discounts` or `discount_fractions`."""
        return self.discounts is not None or self.discount_fractions is not None

    def upsell_prices(self, price: Any) -> Floats:
        """The net prices that the named discounts, or else the ladder, give: rising, on a new axis.

        Args:
            price: An announced price, or an array of them. `admit_upsell` says which it may have.
        """
        price = np.asarray(price, dtype=float)[..., None]
        if self.discount_fractions is not None:
            return price - price * np.array(self.discount_fractions)[::-1]
        if self.discounts is not None:
            return price - np.array(self.discounts)[::-1]
        return 0 * price + np.array(self.ladder or ())

    def deepest_discount(self, price: Any) -> Floats:
        """The most money that may be taken off a price.

        Args:
            price: An announced price, or an array of them.
        """
        cap = np.minimum(self.max_discount, self.max_discount_fraction * price)
        return np.minimum(cap, price - self.min_price)

    def admit(self, price: Any, net_price: Any) -> Bools:
        """Whether each pair of announced price and net price is within the limits.

        Args:
            price: An announced price, or an array of them.
            net_price: What the shopper would pay. It is broadcast against `price`.
        """
        slack = _SLACK * price
        discount = price - net_price
        within = (discount >= -slack) & (discount <= self.deepest_discount(price) + slack)
        within = within & (price <= self.max_price + slack)
        within = within & _among(price, self.ladder, slack) & _among(price, self.announced, slack)
        if not self.names_discounts:
            return within & _among(net_price, self.ladder, slack)
        return within & ((discount <= slack) | self._is_named(price, discount))

    def admit_upsell(self, price: Any, net_price: Any) -> Bools:
        """`admit`, for an upsell offer. Unlike an announcement, it may be denied a discount of 0.

        Args:
            price: An announced price, or an array of them.
            net_price: What the shopper would pay. It is broadcast against `price`.
        """
        return self.admit(price, net_price) & self._is_named(price, price - net_price)

    def _is_named(self, price: Any, discount: Any) -> Any:
        named = _among(discount, self.discounts, _SLACK * price)
        if self.discount_fractions is None:
            return named
        share = discount / np.where(price > 0, price, 1.0)
        return named & _among(share, self.discount_fractions, _SLACK)


def _among(amount: Any, values: Sequence[float] | None, slack: Any) -> Any:
    """Whether each amount is one of the rising `values`. None stands for all."""
    if values is None:
        return np.True_
    padded = np.array([*values, math.inf])
    next_up = padded.take(padded.searchsorted(amount - slack), mode="clip")
    return next_up <= amount + slack


def limits_record(limits: Limits) -> dict[str, Any]:
    """Its fields, without the lists that it lacks and that older releases do not know."""
    return {key: x for key, x in vars(limits).items() if x is not None or key == "ladder"}


class Constraint:
    """A rule on offers. Subclass it, and override what you need.

    In each period, `allows` is asked about the announced price (`offer.product` is None) and about
    the upsell offer for each regular product, and `allows_decision` about all of them together.
    Then `reward` and `remember` are told of the one offer that was made: the upsell offer if there
    was one, and otherwise the announcement. Without stock no offer is made.

    A rule changes demand with a method `demand(memory, offer)`, which is asked once a period about
    the announcement, and returns a `Demand`. It sees no upsell offer, so it is an error for it to
    read `offer.discount` or `offer.product`.

    Every method must depend on its arguments alone. The package watches which fields of `offer`
    it reads, and reuses each answer wherever those fields are the same.

    Attributes:
        initial_memory: The memory at the start of the season: anything hashable.

    Example:
        >>> class NoLateDiscount(Constraint):
        ...     def allows(self, memory, offer):
        ...         return offer.discount == 0 or offer.periods_left > 3
    """

    initial_memory: ClassVar[Hashable] = None

    @property
    def name(self) -> str:
        """The name in messages and tables: by default the class's, in snake case."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def limits(self) -> Limits:
        """The limits that this constraint sets for the whole season."""
        return NO_LIMITS

    def allows(self, memory: Any, offer: Offer) -> bool:
        """Whether one offer may be made.

        Args:
            memory: What `remember` returned in the period before.
            offer: The announcement, or an upsell offer.
        """
        return True

    def allows_decision(self, memory: Any, offer: Offer, decision: Decision) -> bool:
        """Whether a price and all its discounts may stand together.

        It is asked about every combination, so it suits a few products on a short ladder.

        Args:
            memory: What `remember` returned in the period before.
            offer: The announcement.
            decision: The announced price, with the discount for each product.
        """
        return True

    if TYPE_CHECKING:  # otherwise it would be the default of a subclass's field of that name

        def demand(self, memory: Any, offer: Offer) -> Demand: ...

    def reward(self, memory: Any, offer: Offer, outcome: Outcome) -> float:
        """The money that this rule adds to the period's payoff; negative for a cost.

        Args:
            memory: What `remember` returned in the period before.
            offer: The offer that was made.
            outcome: What it sold.
        """
        return 0.0

    def remember(self, memory: Any, offer: Offer, outcome: Outcome) -> Any:
        """The memory for the next period. Each of its values multiplies the states.

        A dict is a distribution over the next memory, such as `{"cold": 0.7, "mild": 0.3}`.

        Args:
            memory: What it returned in the period before, or `initial_memory`.
            offer: The offer that was made.
            outcome: What it sold.
        """
        return memory


class ExpectationConstraint(Constraint, ABC):
    """A constraint that holds on average over seasons, and not in each one.

        E[sum over periods of measure(offer, outcome)] >= least(stock)

    The sum is not discounted. For an upper limit, negate both sides. With k such constraints, the
    optimum may draw one of k + 1 policies at the start of the season. The solution's
    `details["shadow_prices"]` has, for each, the revenue that one more unit of `least` costs.
    """

    @abstractmethod
    def measure(self, offer: Offer, outcome: Outcome) -> float:
        """What the offer that was made in a period adds to the sum.

        To read the rule's memory too, write it as `measure(memory, offer, outcome)`.

        Args:
            offer: The offer that was made.
            outcome: What it sold.
        """

    @abstractmethod
    def least(self, stock: int) -> float:
        """The least that the expected sum may be.

        Args:
            stock: The units of the promotional product: the opening ones, and any deliveries.
        """

    def describe(self, total: float, stock: int) -> str:
        """An expected sum in words, for messages.

        Args:
            total: The expected sum.
            stock: The units of the promotional product: the opening ones, and any deliveries.
        """
        return f"an expected total of {total:.6g}"


NO_LIMITS = Limits()


@dataclass(frozen=True)
class FixedLimits(Constraint):
    """Given limits under a given name."""

    label: str
    given: Limits

    @property
    def name(self) -> str:
        return self.label

    @property
    def limits(self) -> Limits:
        return self.given


HOOKS = ("allows", "allows_decision", "demand", "reward", "remember")


def overrides(constraint: Constraint, hook: str) -> bool:
    """Whether `constraint` has a method of its own for one of the `HOOKS`.

    A class from before `reward` or `demand` was a hook may use that name for a setting or a helper.
    """
    if hook == "demand":
        return _changes_demand(constraint)
    method = getattr(constraint, hook)
    if getattr(method, "__func__", None) is getattr(Constraint, hook):
        return False
    return hook != "reward" or takes(method, 3)


def takes(method: Any, arguments: int) -> bool:
    """Whether `method` can be called with so many arguments."""
    try:
        return bool(inspect.signature(method).bind(*[None] * arguments))
    except (TypeError, ValueError):
        return False


def _changes_demand(rule: Constraint) -> bool:
    """A helper may take two arguments as well, so the answer to a made-up offer decides."""
    if not (hasattr(rule, "demand") and takes(rule.demand, 2)):
        return False
    try:
        offer = Offer(1.0, 0.0, 1.0, None, 1, 1, 1, 1.0, 1, {})
        return isinstance(rule.demand(rule.initial_memory, offer), Demand)
    except Exception:
        return list(inspect.signature(rule.demand).parameters)[1].strip("_") == "offer"


def has_rule(constraint: Constraint) -> bool:
    """Whether `constraint` says more than its `limits`."""
    own = (overrides(constraint, hook) for hook in HOOKS)
    return isinstance(constraint, ExpectationConstraint) or any(own)


def combined_limits(constraints: Iterable[Constraint]) -> Limits:
    """The limits of all `constraints` together."""
    limits = NO_LIMITS
    for constraint in constraints:
        limits &= constraint.limits
    return limits


def by_name(constraints: Iterable[Constraint]) -> dict[str, Constraint]:
    """`constraints` under distinct names: a second of one kind becomes `name_2`."""
    named: dict[str, Constraint] = {}
    for constraint in constraints:
        name, copy = constraint.name, 1
        while name in named:
            copy += 1
            name = f"{constraint.name}_{copy}"
        named[name] = constraint
    return named


_NEAR = 0.72  # difflib's similarity; any lower, and helpers' names are taken for typos
_GENERATED = {"__eq__", "__hash__", "__repr__", "__lt__", "__le__", "__gt__", "__ge__", "__init__"}
"""Methods that mention every field, whether or not anything uses it."""
_OF_FORMULATIONS = ("static_price", "static_discount", "discount_multiples", "constraints")
_WRAPPED = "fget", "func", "__func__", "__wrapped__"
"""Where a property or a decorator keeps its function."""
_SIGNATURES = {
    "reward": "it must take memory, offer and outcome.",
    "demand": "it must take memory and offer, and always return a Demand.",
}


def misspellings(instance: Any, base: type) -> list[str]:
    """A warning for each unread attribute of a user's class that looks meant for the package.

    Args:
        instance: A constraint, a formulation or a solver.
        base: The class of the package that it derives from.
    """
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
    interface = ExpectationConstraint if isinstance(instance, ExpectationConstraint) else base
    known = set(dir(interface))
    if base is Constraint:
        known |= set(HOOKS)
    kinds = [each for each in type(instance).__mro__ if each not in interface.__mro__]
    own = getattr(instance, "__dict__", {})
    declared = {name: x for each in (*map(vars, kinds), own) for name, x in each.items()}
    unset = sorted(name for name in known - {*declared, "name"} if not name.startswith("_"))
    if base is Constraint:
        known -= {hook for hook in _SIGNATURES if not overrides(instance, hook)}
    known |= _mentioned([*kinds, *own.values()])
    in_constructor = _mentioned([each.__dict__.get("__init__") for each in kinds])
    found = {}
    for name, value in declared.items():
        if name in known or name.startswith("_") or isinstance(value, classmethod):
            continue
        close = get_close_matches(name.lower(), unset, 1, _NEAR)
        # A constructor of the user's own may read what it sets, so there only a near miss counts.
        if close or name not in in_constructor or is_dataclass(instance):
            found[name] = _mistake(instance, base, name, close)
    return found


def _mistake(instance: Any, base: type, name: str, close: list[str]) -> str | None:
    is_method = callable(getattr(instance, name, None))
    limits = [each.name for each in fields(Limits)]
    cure = f"Did you mean `{close[0]}`?" if close else None
    if base is Constraint:
        if name in _SIGNATURES:
            return f": `{name}` is not used: {_SIGNATURES[name]}" if is_method else None
        if name == "measure" and is_method:
            return ": `measure` is not used: subclass ExpectationConstraint."
        if name in (*_OF_FORMULATIONS, "parameters", "fix"):
            cure = "Such a setting belongs on a Formulation."
        elif name in (*limits, "price_ladder"):
            cure = f"Declare it as `limits = Limits({name.removeprefix('price_')}=...)`."
    elif hasattr(base, "discount_multiples"):  # a formulation
        if name == "static_discount":
            cure = "Set `discount_multiples = (0, 1)` for one coupon, or `(1,)` to give it always."
        elif name in (*dir(Constraint), *HOOKS, "measure", *limits):
            cure = "It belongs on a Constraint, which the formulation lists in `constraints`."
    return cure and f" defines `{name}`, which is never used. {cure}"


def _mentioned(members: list[Any]) -> set[Any]:
    """The names and strings in some classes and functions, and in the helpers that they name.

    Without them, a rule's own setting `max_discount` could not be told from a misplaced limit.
    They come from the compiled code, since a class in a notebook has no source to search.
    """
    names: set[Any] = set()
    seen = set()
    for value in members:  # the list grows
        if id(value) in seen:
            continue
        seen.add(id(value))
        if inspect.isclass(value):
            members += [x for name, x in vars(value).items() if name not in _GENERATED]
        elif inspect.iscode(value):
            names.update(value.co_names)
            if "getattr" in value.co_names:  # a name may then be a string, or in a tuple of them
                for each in value.co_consts:
                    names.update(each if isinstance(each, tuple) else [each])
            members += filter(inspect.iscode, value.co_consts)
        elif inspect.isfunction(value):
            members.append(value.__code__)
            for helper in map(value.__globals__.get, _mentioned([value.__code__])):
                if getattr(helper, "__module__", None) == value.__module__:
                    members.append(helper)
            with suppress(ValueError):  # a cell may be empty
                members += [cell.cell_contents for cell in value.__closure__ or ()]
        else:
            wrapped = (getattr(value, key, None) for key in _WRAPPED)
            members += filter(inspect.isroutine, wrapped)
    return names
