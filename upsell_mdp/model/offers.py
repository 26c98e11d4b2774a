"""The `Offer` that a rule is shown, and *watched* offers, which note the fields that it reads.

An answer that was given from some fields alone holds for every offer that agrees in them: had
another field been different, the rule would have taken the same path to the same answer. A watched
offer hands out every field, so there is nothing for a rule to catch.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from operator import methodcaller
from typing import Any

from upsell_mdp.model.constraint import Offer, Outcome
from upsell_mdp.model.decision import amount_off
from upsell_mdp.model.market import Market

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
