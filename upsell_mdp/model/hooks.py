"""A rule's methods, as the package calls them: which it has, and the checks on their answers."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

from upsell_mdp.errors import InputError, UnsupportedError
from upsell_mdp.model import checks
from upsell_mdp.model.constraint import (
    Constraint,
    Demand,
    ExpectationConstraint,
    Offer,
    Outcome,
    overrides,
)
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.offers import PRICE_FIELDS, Unread, WatchedOutcome, unread_fields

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
