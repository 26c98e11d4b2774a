"""Dates as people save them. A time or a zone is dropped: the date counts as it is written."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from upsell_mdp.errors import InputError
from upsell_mdp.files.headers import cell_text, name_key
from upsell_mdp.files.tables import Table
from upsell_mdp.model.distributions import Floats, Ints

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_AFTER_THE_DAY = re.compile(
    r"""(?: (?:T|,?\s+(?:at\s+|-\s+)?) \d{1,2} (?: : | \s?[ap]m\b | \d{4}(?:Z|[-+]\d+)?$ )  # a time
    | (?<=\S{8}) \s \d{1,2}[.h]\d\d  # a time without a colon
    | (?<=.{8}) (?: \s(?:-|\u2013|to)\s.{5} | /\d{4}- )  # the end of a week
    | \s?\(\D+\)$  # the weekday
    ).*""",
    re.IGNORECASE | re.VERBOSE,
)
_THREE_NUMBERS = re.compile(r"(\d{1,4}) ?[-/. 年] ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?")
_ISO_WEEK = re.compile(r"(?i)(\d{4})[- ]?W(\d{1,2})")
_NUMBER = re.compile(r"(?i)(?:(?:day|week|wk|w) ?)?(-?\d+(?:[.,]\d+)?)")
_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_EXCEL, _UNIX = dt.date(1899, 12, 30).toordinal(), dt.date(1970, 1, 1).toordinal()
_SERIALS = 20_000, 80_000  # of Excel, from 1954 to 2119. Smaller numbers count days or weeks.


class Dates(NamedTuple):
    """A column of dates.

    Attributes:
        days: Each row's ordinal, as from `date.toordinal`, or NaN for a blank or a fault.
        is_dated: False if the column has plain numbers, such as of days or weeks, which stay.
    """

    days: Floats
    is_dated: bool


def read_dates(table: Table, name: str, order: str | None = None) -> Dates:
    """The dates in a column: ISO, day first, month first, in words, Excel serials or Unix times.

    Args:
        table: The table, in which faults are noted.
        name: The column.
        order: A key of `ORDERS`. By default it is the one order that can read the column.

    Raises:
        InputError: If the order of day and month is in doubt.
    """
    if order is not None and order not in ORDERS:
        raise InputError(f"date_order must be one of {', '.join(ORDERS)}, not {order!r}.")
    codes, cells = table.codes(name, _to_the_hour)
    places, texts = _without_times(cells)
    rows = np.append(places, -1)[codes]
    texts = [*map(cell_text, texts), ""]
    if "week" not in name_key(table.heading(name)) and _are_months(texts):
        raise InputError(
            f'{table.source}: "{texts[0]}" in the column "{table.heading(name)}" seems to be a '
            'month. Export days or weeks. If it is a week, give that column the heading "week".'
        )
    readings = {each: np.array([_day(text, each) for text in texts]) for each in ORDERS}
    order = order or _proven_order(table, name, texts, readings)
    days, filled = readings[order], np.array([bool(text) for text in texts])
    is_dated = bool(np.sum(days >= _EXCEL) >= np.sum(days < _EXCEL))
    wrong = filled & (np.isnan(days) | ((days >= _EXCEL) != is_dated))

    def cause(place: int) -> str:
        text = texts[rows[place]]
        if any(_day(text, each) >= _EXCEL for each in ORDERS) and is_dated:
            return f'"{text}" is not a date with the {ORDERS[order]}, as the others are.'
        return f'"{text[:40]}" is not a {"date" if is_dated else "number"}. Write it as ' + (
            "2026-03-31." if is_dated else "the others are."
        )

    table.reject(wrong[rows], name, cause)
    return Dates(np.where(wrong, np.nan, days)[rows], is_dated)


def one_date(value: Any, name: str) -> int:
    """The ordinal of a date that is given as an option, or the number of a day.

    Raises:
        InputError: If it is neither, or could be read in two ways.
    """
    _, (text,) = _without_times([value])
    days = {day for each in ORDERS if not np.isnan(day := _day(text.strip(), each))}
    if len(days) != 1:
        raise InputError(f"{name} must be a date such as 2026-03-31, not {value!r}.")
    return int(days.pop())


def day_text(day: float) -> str:
    """A day for messages: its date, or its number."""
    return str(dt.date.fromordinal(int(day))) if day >= _EXCEL else f"day {day:g}"


def _to_the_hour(cells: pd.Series) -> pd.Series:
    """The cells without their minutes, so that few of a million differ and have to be read."""
    if cells.dtype.kind in "iuf":
        day = np.select([cells >= 1e10, cells >= 2e8], [86_400_000, 86_400], 1)
        return cells.where(~cells.between(_SERIALS[0], 1e13), cells // day * day)
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).dt.normalize()
    if not pd.api.types.is_string_dtype(cells.dropna()) or cells.isna().all():
        return cells
    colon = cells.str.find(":")
    cut = cells.str.slice(0, int(colon.max()) + 1)
    return cut if colon.min() >= 0 else cells.where(colon.fillna(-1) < 0, cut)


def _without_times(cells: Any) -> tuple[Ints, list[str]]:
    """Each cell's place among the different texts that are left without times, and those texts."""
    texts = [_AFTER_THE_DAY.sub("", str(each)) for each in cells]
    places, distinct = pd.factorize(np.array(texts, object))
    return places, list(distinct)


def _are_months(texts: list[str]) -> bool:
    return any(texts) and all(_MONTH.fullmatch(text) for text in texts if text)


def _day(text: str, order: str) -> float:
    """The day in `text`, or NaN. `order` matters only to three numbers without a leading year."""
    with suppress(ValueError, OverflowError):
        if match := _THREE_NUMBERS.fullmatch(_WEEKDAY.sub("", text)):
            order = "ymd" if len(match[1]) == 4 else order
            parts = dict(zip(order, match.groups(), strict=True))
            kind = "%Y" if len(parts["y"]) == 4 else "%y"
            return dt.datetime.strptime("{y} {m} {d}".format(**parts), f"{kind} %m %d").toordinal()
        if match := _ISO_WEEK.fullmatch(text):
            return dt.date.fromisocalendar(int(match[1]), int(match[2]), 1).toordinal()
        if match := _NUMBER.fullmatch(text):
            return _numbered(float(match[1].replace(",", ".")))
        if re.search("(?i)[a-z]{3}", text):  # two defaults show whether it leaves anything unsaid
            defaults = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3)
            one, other = (parser.parse(text, default=each, ignoretz=True) for each in defaults)
            return one.toordinal() if one == other else np.nan
    return np.nan


def _numbered(number: float) -> float:
    if abs(number) < _SERIALS[0]:
        return number if number.is_integer() else np.nan
    if _SERIALS[0] <= number < _SERIALS[1]:
        return _EXCEL + int(number)
    if 1e8 < number < 1e13:  # seconds, or thousandths of them
        return _UNIX + number // (86_400 if number < 1e10 else 86_400_000)
    digits = f"{number:.0f}"
    if re.fullmatch(r"(19|20)\d{4}", digits):  # a year and a week
        return dt.date.fromisocalendar(int(digits[:4]), int(digits[4:]), 1).toordinal()
    return dt.date.fromisoformat(digits[:8]).toordinal()


def _proven_order(table: Table, name: str, texts: list[str], readings: dict[str, Floats]) -> str:
    """The order that reads the most cells, if every other such order agrees with it."""
    read = {order: np.isfinite(days).sum() for order, days in readings.items()}
    best = [order for order in ORDERS if read[order] == max(read.values())]
    if max(read.values()) and len(best) > 1:
        # 31/03/26 could be in 2031. The order that scatters the days over the years is not meant.
        spans = {each: np.nanmax(readings[each]) - np.nanmin(readings[each]) for each in best}
        best = [order for order in best if spans[order] <= min(spans.values()) + 730]
    first = readings[best[0]]
    for other in best[1:]:
        if len(differing := np.flatnonzero(np.abs(first - readings[other]) > 0)):
            at = differing[0]
            raise InputError(
                f'{table.source}: in the column "{table.heading(name)}", the date "{texts[at]}" is '
                f"ambiguous: it could be {day_text(first[at])} or {day_text(readings[other][at])}. "
                f"Give --date-order {best[0]} for the {ORDERS[best[0]]}, or --date-order {other} "
                f"for the {ORDERS[other]}."
            )
    return best[0]
