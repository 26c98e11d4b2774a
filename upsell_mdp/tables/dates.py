"""Dates and times of day as people save them. A date counts as it is written, in its own zone."""

import datetime as dt
import re
import zoneinfo
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.cells import distinct_cells
from upsell_mdp.tables.headers import cell_text, name_key
from upsell_mdp.tables.tables import Table

EXCEL, UNIX = dt.date(1899, 12, 30).toordinal(), dt.date(1970, 1, 1).toordinal()
SERIALS = 20_000, 80_000  # of Excel, from 1954 to 2119. Smaller numbers count days or weeks.
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_AFTER_THE_DAY = re.compile(
    r"""(?: (?:T|,?\s+(?:at\s+|-\s+)?) \d{1,2} (?: : | \s?[ap]m\b | \d{4}(?:Z|[-+]\d+)?$ )  # a time
    | (?<=\S{8}) \s \d{1,2}[.h]\d\d  # a time without a colon
    | (?<=.{8}) (?: \s(?:-|\u2013|to)\s.{5} | /\d{4}- )  # the end of a week
    | \s?\(\D+\)$  # the weekday
    ).*""",
    re.IGNORECASE | re.VERBOSE,
)
_BEFORE_THE_DAY = re.compile(  # a time that opens the cell, or stands before the year as in ctime
    r"""^\d\d?:[\d:.]+ (?:\s?[ap]m)? ,?\s (?=\S.{5})
    | (?<=\d) \s\d\d?:[\d:.]+ (?:\s[a-z]{2,5})? (?:\s?[-+][\d:]+)? (?=\s(?:19|20)\d\d$)""",
    re.IGNORECASE | re.VERBOSE,
)
_THREE_NUMBERS = re.compile(  # a word before or after them is a weekday or a zone
    r"(?:[^\W\d]+\.?,? )?(\d{1,4}) ?[-/. 年] ?(\d{1,2}) ?[-/. 月] ?(\d{1,4})[.日]?"
    r"(?:,? ?[^\W\d]+\.?)?"
)
_MONTH_NAME = re.compile("(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_ISO_WEEK = re.compile(r"(?i)(\d{4})[- ]?W(\d{1,2})")
_NUMBER = re.compile(r"(?i)(?:(?:day|week|wk|w) ?)?(-?\d+(?:[.,]\d+)?)")
_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
_DAY = 86_400  # seconds
_TIME = re.compile(
    r"""(?: (?<!\d)(\d\d?):(\d\d) | T(\d\d)(\d\d) | (?<=\S{8}\s)(\d\d?)[.h](\d\d)
    | (?<!\d)(\d\d?)(?=\s?[ap]m\b) ) [\d:.,]*
    \s?(?:(?P<half>[ap])\.?m\b\.?)? \s?(?P<zone>[a-z]{1,4}\b)?
    \s?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?""",
    re.IGNORECASE | re.VERBOSE,
)
_ZONES = {  # the hours from UTC of the abbreviations that seldom mean anything else
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    **{"PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "JST": 9, "KST": 9, "SGT": 8, "HKT": 8},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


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
    if all(map(_ISO.fullmatch, filter(None, texts))):  # the order does not matter
        readings = dict.fromkeys(ORDERS, np.array([_day(text, "ymd") for text in texts]))
    else:
        readings = {each: np.array([_day(text, each) for text in texts]) for each in ORDERS}
    order = order or _proven_order(table, name, texts, readings)
    days, filled = readings[order], np.array([bool(text) for text in texts])
    is_dated = bool(np.sum(days >= EXCEL) >= np.sum(days < EXCEL))
    wrong = filled & (np.isnan(days) | ((days >= EXCEL) != is_dated))

    def cause(place: int) -> str:
        text = texts[rows[place]]
        if any(_day(text, each) >= EXCEL for each in ORDERS) and is_dated:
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
    orders = ["dmy"] if _has_month_name(text) else ORDERS
    days = {day for each in orders if not np.isnan(day := _day(text, each))}
    if len(days) != 1:
        raise InputError(f"{name} must be a date such as 2026-03-31, not {value!r}.")
    return int(days.pop())


def day_text(day: float) -> str:
    """A day for messages: its date, or its number."""
    return str(dt.date.fromordinal(int(day))) if day >= EXCEL else f"day {day:g}"


def _to_the_hour(cells: pd.Series) -> pd.Series:
    """The cells without their minutes, so that few of a million differ and have to be read."""
    if cells.dtype.kind in "iuf":
        return pd.Series(split_numbers(cells.to_numpy(dtype=float, na_value=np.nan))[0])
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).dt.normalize()
    if (filled := cells.dropna()).empty or not pd.api.types.is_string_dtype(filled):
        return cells
    if _BEFORE_THE_DAY.search(filled.iloc[0].strip()):
        return cells.str.replace(r":[\d:.]+", ":00", regex=True)
    colon = cells.str.find(":")
    cut = cells.str.slice(0, int(colon.max()) + 1)
    return cut if colon.min() >= 0 else cells.where(colon.fillna(-1) < 0, cut)


def _without_times(cells: Any) -> tuple[Ints, list[str]]:
    """Each cell's place among the different texts that are left without times, and those texts."""
    texts = [_AFTER_THE_DAY.sub("", _BEFORE_THE_DAY.sub("", cell_text(each))) for each in cells]
    places, distinct = pd.factorize(np.array(texts, object))
    return places, list(distinct)


def _has_month_name(text: str) -> bool:
    return bool(_MONTH_NAME.search(text)) and not _THREE_NUMBERS.fullmatch(text)


def _are_months(texts: list[str]) -> bool:
    return any(texts) and all(_MONTH.fullmatch(text) for text in texts if text)


def _day(text: str, order: str) -> float:
    """The day in `text`, or NaN. `order` matters only where the text leaves it open."""
    with suppress(ValueError, OverflowError):
        if match := _THREE_NUMBERS.fullmatch(text):
            order = "ymd" if len(match[1]) == 4 else order
            year, month, day = (match[1 + order.index(part)] for part in "ymd")
            if len(year) not in (2, 4) or len(day) > 2:
                return np.nan
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as in POSIX
            return dt.date(century + int(year), int(month), int(day)).toordinal()
        if match := _ISO_WEEK.fullmatch(text):
            return dt.date.fromisocalendar(int(match[1]), int(match[2]), 1).toordinal()
        if match := _NUMBER.fullmatch(text):
            return _numbered(float(match[1].replace(",", ".")))
        if _MONTH_NAME.search(text) or re.search(r"(?i)^(?=.*[a-z]{3}).*\b\d{8}\b", text):
            return _in_words(text, order == "ymd")
    return np.nan


@lru_cache(maxsize=4096)
def _in_words(text: str, year_first: bool) -> float:
    """dateutil fills in what the text leaves unsaid, so two defaults must give the same day."""
    one, other = (
        parser.parse(text, default=each, ignoretz=True, yearfirst=year_first)
        for each in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
    )
    return one.toordinal() if one == other else np.nan


@lru_cache(maxsize=4096)
def _numbered(number: float) -> float:
    if abs(number) < SERIALS[0]:
        return number if number.is_integer() else np.nan
    if number >= 1e8:
        number = split_numbers(np.array([number]))[0].item()
    if SERIALS[0] <= number < SERIALS[1]:
        return EXCEL + int(number)
    digits = f"{number:.0f}"
    if re.fullmatch(r"(19|20)\d{4}", digits):  # a year and a week
        return dt.date.fromisocalendar(int(digits[:4]), int(digits[4:]), 1).toordinal()
    return dt.date.fromisoformat(digits).toordinal()


def _proven_order(table: Table, name: str, texts: list[str], readings: dict[str, Floats]) -> str:
    """The order that reads the most cells, if every other such order agrees with it."""
    read = {order: np.isfinite(days).sum() for order, days in readings.items()}
    best = [order for order in ORDERS if read[order] == max(read.values())]
    if max(read.values()) and len(best) > 1:
        # 31/03/26 could be in 2031. The order that scatters the days over the years is not meant.
        spans = {each: np.nanmax(readings[each]) - np.nanmin(readings[each]) for each in best}
        best = [order for order in best if spans[order] <= min(spans.values()) + 730]
        if len(best) > 1 and all(_has_month_name(text) for text in texts if text):
            return min(best, key=spans.__getitem__)  # in a tie, 02-Mar-26 has the day first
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


class Clock(NamedTuple):
    """Each row's time of day and its offset from UTC, both in hours, or NaN if it is not given.

    The offset of a zone whose abbreviation is not known is infinite.
    """

    hours: Floats
    offsets: Floats


def read_clock(cells: pd.Series) -> Clock:
    """The times in cells that have a time, with or without a date."""
    if cells.dtype.kind in "iuf":
        return split_numbers(cells.to_numpy(dtype=float, na_value=np.nan))[1]
    if cells.dtype.kind == "M":
        local = cells.dt.tz_localize(None)
        utc = cells.dt.tz_convert(None) if cells.dt.tz else local.where(local.isna())
        spans = local - local.dt.normalize(), local - utc
        return Clock(*(each.dt.total_seconds().to_numpy() / 3600 for each in spans))
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if pd.api.types.is_string_dtype(filled := cells.dropna()) and len(filled):
        # Without their dates, few of a million cells differ and have to be read.
        cells = cells.str.slice(max(int(filled.str.find(":").min()) - 2, 0))
    codes, distinct = distinct_cells(cells)
    texts = pd.Series(map(str, distinct), dtype=object)
    times = np.array([_time(text) for text in texts])
    if (lacking := np.isnan(times[:, 0])).any():
        numbers = pd.to_numeric(texts[lacking].str.replace(",", "."), errors="coerce")
        times[lacking] = np.transpose(split_numbers(numbers.to_numpy(dtype=float))[1])
    return Clock(*times[codes].T)


def _time(text: str) -> tuple[float, float]:
    if not (found := _TIME.search(text)):
        return np.nan, np.nan
    hour, minute, *_ = *(int(each) for each in found.groups()[:7] if each), 0
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    zone = (found["zone"] or "").upper()
    offset = _ZONES.get(zone, np.inf if len(zone) > 2 and zone.endswith("T") else np.nan)
    if found["sign"]:
        offset = int(f"{found['sign']}1") * (int(found["hours"]) + int(found["minutes"] or 0) / 60)
    return hour + minute / 60, offset


def split_numbers(numbers: Floats) -> tuple[Floats, Clock]:
    """Numbers that stand for a moment, as their date and their time. Other numbers stay.

    The date of an Excel serial or a Unix time (in seconds, or down to nanoseconds) is a whole
    serial. That of 2026030210, 202603021015 or 20260302101500 is 20260302.
    """
    days, (hours, offsets) = numbers.copy(), np.full((2, len(numbers)), np.nan)

    def within(low: float, high: float) -> Any:
        return np.flatnonzero((low <= days) & (days < high))

    at = within(*SERIALS)
    days[at] = np.floor(numbers[at])
    hours[at] = np.round((numbers[at] - days[at]) * _DAY) / 3600
    for scale in (1e2, 1e4, 1e6) if (days >= 1e8).any() else ():
        at = within(2000_01_01 * scale, 2100_00_00 * scale)
        days[at], time = np.divmod(numbers[at], scale)
        hour, minute = np.divmod(time * 1e4 // scale, 100)
        hours[at] = hour + minute / 60
    for scale in (1, 1e3, 1e6, 1e9) if (days >= 1e8).any() else ():
        at = within(2e8 * scale, 4e9 * scale)
        whole, seconds = np.divmod(numbers[at] // scale, _DAY)
        days[at], hours[at], offsets[at] = whole + UNIX - EXCEL, seconds / 3600, 0
    return days, Clock(hours, offsets)


def in_zone(days: Floats, clock: Clock, zone: dt.tzinfo) -> tuple[Floats, Floats]:
    """Each row's day and hour in `zone`. A row without a time or an offset stays as it is."""
    seconds = np.round((days - UNIX) * _DAY + (clock.hours - clock.offsets) * 3600)
    known, days, hours = np.isfinite(seconds), days.copy(), clock.hours.copy()
    utc = pd.DatetimeIndex(seconds[known].astype(np.int64).view("M8[s]"), tz="UTC")
    whole, rest = np.divmod(utc.tz_convert(zone).tz_localize(None).asi8, _DAY)
    days[known], hours[known] = UNIX + whole, rest / 3600
    return days, hours


def named_zone(name: Any) -> dt.tzinfo:
    """The time zone with an IANA name, in any letter case.

    Raises:
        InputError: If there is none.
    """
    if isinstance(name, dt.tzinfo):
        return name
    known = {each.casefold(): each for each in zoneinfo.available_timezones()}
    if (key := str(name).strip().casefold().replace(" ", "_")) in known:
        return zoneinfo.ZoneInfo(known[key])
    cities = {each.rpartition("/")[2]: each for each in sorted(known) if not re.search(r"\d", each)}
    close = get_close_matches(key.rpartition("/")[2], cities, 1, 0.8) if len(key) > 4 else []
    hint = f'Did you mean "{known[cities[close[0]]]}"?' if close else ""
    hint = hint or "Give the shop's by its name, such as America/Los_Angeles or Europe/Berlin."
    raise InputError(f'The time zone "{name}" is not known. {hint}')
