"""What a fitted problem remembers of its data."""

import datetime as dt
from typing import Annotated, Any

from pydantic import PlainValidator

from upsell_mdp import checks
from upsell_mdp.errors import InputError
from upsell_mdp.model.schema import Part

BASKETS = "Baskets show association"
"""How the caution on a fit to order lines opens. Released files have no other mark of that."""
_BAD_MISS = 0.25  # of the forecast. A smaller miss of a narrow interval is not worth a warning.

_Units = Annotated[float, PlainValidator(lambda value: checks.number(value, 0))]


def _price_range(value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if len(ends := checks.numbers(value, 0)) != 2 or ends[0] > ends[1]:
        raise InputError(f"must be the lowest price and then the highest, not {list(ends)}.")
    return ends


def _sentences(value: Any) -> tuple[str, ...]:
    if checks.is_list(value) and all(isinstance(each, str) for each in value):
        return tuple(map(str, value))
    raise InputError(f"must be a list of sentences in quotes, not {checks.shown(value)}.")


def _date(value: Any) -> str | None:
    try:
        return None if value is None else dt.date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise InputError(f"must be a date such as 2026-03-31, not {checks.shown(value)}.") from None


class HeldOut(Part):
    """The fit's test of itself: the end of the history, against a forecast from the rest.

    Attributes:
        days: The length of that end.
        sold: The units sold in it.
        forecast: The units forecast.
        low: The lower end of the forecast's interval.
        high: Its upper end.
        product: In a range, the product whose test went worst, and is the one recorded.
    """

    days: Annotated[int, PlainValidator(lambda value: checks.whole(value, 1))]
    sold: _Units
    forecast: _Units
    low: _Units
    high: _Units
    product: str | None = None

    @property
    def is_missed(self) -> bool:
        """Whether the sales fell outside the interval, and far from the forecast."""
        is_far = abs(self.sold - self.forecast) > _BAD_MISS * self.forecast
        return is_far and not self.low <= self.sold <= self.high

    def __str__(self) -> str:
        subject = f"of {self.product} " if self.product else ""
        return (
            f"Fitted without the last {self.days:,} days, the forecast {subject}for them was "
            f"{self.forecast:,.0f} units, and {self.sold:,.0f} sold."
        )


class Fitted(Part):
    """The `[fitted]` table of a problem file: the limits of the data behind its numbers.

    It changes no result. Whatever advises a price repeats it as warnings.

    Attributes:
        prices: The lowest and the highest price of the promotional product in the data.
        cautions: What the fit warned of.
        held_out: How its forecast of the end of a history fared.
        weekly: Whether the data came by the week, so that `update` does not take a row for a day.
        first_day: The date of the season's day 1, as in "2026-03-31", if the data had dates.
    """

    prices: Annotated[tuple[float, float] | None, PlainValidator(_price_range)] = None
    cautions: Annotated[tuple[str, ...], PlainValidator(_sentences)] = ()
    held_out: HeldOut | None = None
    weekly: Annotated[bool, PlainValidator(lambda value: checks.flag(value))] = False
    first_day: Annotated[str | None, PlainValidator(_date)] = None

    @property
    def start(self) -> dt.date | None:
        """`first_day` as a date."""
        return dt.date.fromisoformat(self.first_day) if self.first_day else None
