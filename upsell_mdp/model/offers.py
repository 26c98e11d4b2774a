"""The `Offer` that a constraint is shown, and the checks on what it answers."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import fields
from typing import Any

from upsell_mdp.errors import InputError
from upsell_mdp.model import checks
from upsell_mdp.model.constraint import (
    Constraint,
    ExpectationConstraint,
    Offer,
    Outcome,
    overrides,
)
from upsell_mdp.model.decision import amount_off
from upsell_mdp.model.market import Market

OUTCOMES = Outcome(sold=False), Outcome(sold=True)
FIELDS = tuple(each.name for each in fields(Offer))


def offer_fields(
    market: Market,
    periods_left: int,
    stock: int,
    regular_stock: Mapping[str, int],
    audience: int,
    price: float,
    net_price: float,
) -> dict[str, Any]:
    """The fields of the `Offer` to one audience."""
    season = market.season
    return {
        "price": price,
        "discount": amount_off(price, net_price),
        "net_price": net_price,
        "product": market.products[audience - 1] if audience else None,
        "period": season.periods - periods_left + 1,
        "periods_left": periods_left,
        "day": int(season.elapsed(periods_left)) + 1 if season.days else None,
        "days_left": float(season.time_left(periods_left)) if season.days else None,
        "stock": stock,
        "regular_stock": regular_stock,
    }


class Unread(BaseException):
    """A rule read a field that its offer lacks. Not an `Exception`, so that rules let it pass."""


class _Watched(Offer):
    def __getattr__(self, name: str) -> Any:
        if name in FIELDS:
            raise Unread(name)
        raise AttributeError(f"An offer has no {name!r}. Its fields are: {', '.join(FIELDS)}.")


def watched(values: Mapping[str, Any], known: Iterable[str]) -> Offer:
    """An offer with only the `known` fields. Reading another raises `Unread`.

    An answer given without that holds for every offer that agrees in the known fields: had another
    been different, the rule would have taken the same path to the same answer.
    """
    offer = object.__new__(_Watched)
    vars(offer).update({name: values[name] for name in known})
    return offer


def verdict(name: str, hook: str, answer: Any) -> bool:
    """What `allows` or `allows_decision` returned."""
    if answer is None:
        raise InputError(f"{name}: `{hook}` returned None. It must return True or False.")
    return bool(answer)


def hashable(name: str, memory: Any) -> Hashable:
    """What `remember` returned."""
    try:
        hash(memory)
    except TypeError:
        raise InputError(
            f"{name}: its memory must be hashable, such as a number or a tuple, "
            f"and is {checks.shown(memory)}."
        ) from None
    return memory


def amounts(name: str, rule: Constraint) -> dict[str, Callable[[Any, Offer, Outcome], float]]:
    """The rule's "reward" and "measure", if it has them, as functions that check their results."""

    def checked(hook: str, amount: Any) -> float:
        amount = float(amount) if isinstance(amount, bool) else amount
        return checks.number(amount, name=f"{name}: the result of `{hook}`")

    found: dict[str, Callable[[Any, Offer, Outcome], float]] = {}
    if overrides(rule, "reward"):
        found["reward"] = lambda *made: checked("reward", rule.reward(*made))
    if isinstance(rule, ExpectationConstraint):
        found["measure"] = lambda _, *made: checked("measure", rule.measure(*made))
    return found
