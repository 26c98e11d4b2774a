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

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables.cells import Column
from upsell_mdp.tables.headers import cell_text, name_key
from upsell_mdp.tables.tables import Table

EXCEL, UNIX = dt.date(1899, 12, 30).toordinal(), dt.date(1970, 1, 1).toordinal()
FIRST_SERIAL, LAST_SERIAL = 20_000, 80_000  # Excel's 1954 and 2119. Less counts days or weeks.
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
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)(?:$|[T ]\d\d:)")
_ISO_WEEK = re.compile(r"(?i)(\d{4})[- ]?W(\d{1,2})")
_NUMBER = re.compile(r"(?i)(?:(?:day|week|wk|w) ?)?(-?\d+(?:[.,]\d+)?)")
_MONTH = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])")
_DAY = 86_400  # seconds
_TIME = re.compile(
    r"""(?=\d\d?: | (?<=T)\d{4} | (?<=\S{8}\s)\d\d?[.h] | \d\d?\s?[ap]m\b)
    (?<!\d)(\d\d?) (?:[:.h]?(\d\d) | (?=\s?[ap]m\b)) [\d:.,]*  # the hour and the minute
    \s?(?:([ap])\.?m\b\.?)? \s?([a-z]{1,4}\b)?  # the half of the day, and the zone
    \s?(?:([-+])(\d\d?):?(\d\d)?)?  # the offset""",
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
    if order not in (None, *ORDERS):
        raise InputError(f"date_order must be one of {', '.join(ORDERS)}, not {order!r}.")
    heading = table.heading(name)
    rows, cells = Column(_to_the_hour(table[name].cells)).factors
    places, texts = pd.factorize(pd.Series(map(_without_time, cells), dtype=object))
    rows, filled = places[rows], texts[texts != ""]
    if "week" not in name_key(heading) and len(filled) and all(map(_MONTH.fullmatch, filled)):
        raise table.error(
            f'"{filled[0]}" in the column "{heading}" seems to be a month. Export days or weeks. '
            'If it is a week, give that column the heading "week".'
        )
    readings = pd.DataFrame(map(_days, texts), texts, list(ORDERS), float)
    order = order or _proven_order(table, heading, readings.loc[filled])
    days = readings[order].to_numpy()
    is_dated = bool(np.sum(days >= EXCEL) >= np.sum(days < EXCEL))
    is_right = days >= EXCEL if is_dated else days < EXCEL
    is_wrong = ~is_right & (texts != "")
    if is_wrong.any():
        cause = '"{:.40}" is not a number. Write it as the others are.'
        if is_dated:
            in_another_order = is_wrong & (readings.max(axis=1).to_numpy() >= EXCEL)
            cause = f'"{{}}" is not a date with the {ORDERS[order]}, as the others are.'
            table.reject(in_another_order[rows], name, cause, texts[rows])
            is_wrong &= ~in_another_order
            cause = '"{:.40}" is not a date. Write it as 2026-03-31.'
        table.reject(is_wrong[rows], name, cause, texts[rows])
    return Dates(np.where(is_right, days, np.nan)[rows], is_dated)


def one_date(value: Any, name: str) -> int:
    """The ordinal of a date that is given as an option, or the number of a day.

    Raises:
        InputError: If it is neither, or could be read in two ways.
    """
    text = _without_time(value)
    days = {_day(text, "dmy") if _has_month_name(text) else day for day in _days(text)} - {None}
    if len(days) != 1:
        raise InputError(f"{name} must be a date such as 2026-03-31, not {value!r}.")
    return int(days.pop())  # type: ignore[arg-type]


def day_text(day: float) -> str:
    """A day for messages: its date, or its number."""
    return str(dt.date.fromordinal(int(day))) if day >= EXCEL else f"day {day:g}"


def _to_the_hour(cells: pd.Series) -> pd.Series:
    """The cells without their minutes, so that few of a million differ and have to be read."""
    if cells.dtype.kind in "iuf":
        days, _ = _split_numbers(Column(cells).floats())
        return pd.Series(days, copy=False)
    if cells.dtype.kind == "M":
        return cells.dt.tz_localize(None).dt.normalize()
    if cells.dtype == "category":
        codes, distinct = pd.factorize(_to_the_hour(pd.Series(cells.cat.categories)))
        return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[cells.cat.codes], distinct))
    if not _is_text(cells):
        return cells
    first = cells[cells.first_valid_index()].strip()
    if _BEFORE_THE_DAY.search(first):
        return cells.str.replace(r":[\d:.]+", ":00", regex=True)
    if ":" not in first:
        return cells
    colon = cells.str.find(":")
    cut = cells.str.slice(0, int(colon.max()) + 1)
    return cut if colon.min() >= 0 else cut.where(colon.fillna(-1) >= 0, cells)


def _is_text(cells: pd.Series) -> bool:
    return pd.api.types.infer_dtype(cells) == "string" and cells.count() > 0


def _without_time(cell: Any) -> str:
    text = cell_text(cell)
    if iso := _ISO.match(text):  # the usual case, which needs no search
        return iso.group(1)
    return _AFTER_THE_DAY.sub("", _BEFORE_THE_DAY.sub("", text))


def _has_month_name(text: str) -> bool:
    return bool(_MONTH_NAME.search(text)) and not _THREE_NUMBERS.fullmatch(text)


def _days(text: str) -> list[int | None]:
    """The day in `text` under each of the `ORDERS`."""
    if _ISO.match(text):
        with suppress(ValueError):
            return [dt.date.fromisoformat(text).toordinal()] * len(ORDERS)
    return [_day(text, order) for order in ORDERS]


def _day(text: str, order: str) -> int | None:
    """The day in `text`, if any. `order` matters only where the text leaves it open."""
    with suppress(ValueError, OverflowError):
        if match := _THREE_NUMBERS.fullmatch(text):
            numbers = "-".join(match.groups())
            if len(match[1]) == 4:
                return dt.datetime.strptime(numbers, "%Y-%m-%d").toordinal()
            form = "-".join(f"%{part}" for part in order)
            has_century = len(match[3]) == 4
            return dt.datetime.strptime(
                numbers, form.replace("y", "Y") if has_century else form
            ).toordinal()
        if match := _ISO_WEEK.fullmatch(text):
            return dt.date.fromisocalendar(int(match[1]), int(match[2]), 1).toordinal()
        if match := _NUMBER.fullmatch(text):
            return _numbered(float(match[1].replace(",", ".")))
        if _MONTH_NAME.search(text) or re.search(r"(?i)^(?=.*[a-z]{3}).*\b\d{8}\b", text):
            return _in_words(text, order == "ymd")
    return None


@lru_cache(maxsize=4)
def _in_words(text: str, year_first: bool) -> int | None:
    """dateutil fills in what the text leaves unsaid, so two defaults must give the same day."""
    one, other = (
        parser.parse(text, default=each, ignoretz=True, yearfirst=year_first)
        for each in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
    )
    return one.toordinal() if one == other else None


@lru_cache(maxsize=4)
def _numbered(number: float) -> int | None:
    """The day for which a number stands: itself if it is small."""
    if abs(number) < FIRST_SERIAL:
        return int(number) if number.is_integer() else None
    if number >= 1e8:
        (number,), _ = _split_numbers(np.array([number]))
    if FIRST_SERIAL <= number < LAST_SERIAL:
        return EXCEL + int(number)
    digits = f"{number:.0f}"
    if year_and_week := re.fullmatch(r"((?:19|20)\d\d)(\d\d)", digits):
        digits = year_and_week.expand(r"\1W\2")
    return dt.date.fromisoformat(digits).toordinal()


def _proven_order(table: Table, heading: str, readings: pd.DataFrame) -> str:
    """The order that reads the most cells, if every other such order agrees with it.

    `readings` has the days by text and by order.
    """
    read = readings.count()
    best = readings.loc[:, read == read.max()]
    # 31/03/26 could be in 2031. The order that scatters the days over the years is not meant.
    spans = (best.max() - best.min()).fillna(0)
    if all(map(_has_month_name, best.index)):
        return str(spans.idxmin())  # in a tie, 02-Mar-26 has the day first
    order, *others = spans.index[spans <= spans.min() + 730]
    for other in others:
        differing = best.loc[(best[order] - best[other]).abs() > 0, [order, other]]
        for text, one, another in differing.itertuples():
            raise table.error(
                f'in the column "{heading}", the date "{text}" is ambiguous: it could be '
                f"{day_text(one)} or {day_text(another)}. Give --date-order {order} for the "
                f"{ORDERS[order]}, or --date-order {other} for the {ORDERS[other]}."
            )
    return str(order)


class Clock(NamedTuple):
    """Each row's time of day and its offset from UTC, both in hours, or NaN if it is not given.

    The offset of a zone whose abbreviation is not known is infinite.
    """

    hours: Floats
    offsets: Floats


def read_clock(cells: pd.Series) -> Clock:
    """The times in cells that have a time, with or without a date."""
    if cells.dtype.kind in "iuf":
        return _split_numbers(Column(cells).floats())[1]
    if cells.dtype.kind == "M":
        local = cells.dt.tz_localize(None)
        utc = cells.dt.tz_convert(None) if cells.dt.tz else local.where(local.isna())
        spans = local - local.dt.normalize(), local - utc
        return Clock(*(each.dt.total_seconds().to_numpy() / 3600 for each in spans))
    if cells.dtype == "category":
        cells = cells.astype(object)
    if _is_text(cells):  # without their dates, few of a million cells differ and have to be read
        cells = cells.str.slice(max(int(cells.str.find(":").min()) - 2, 0))
    codes, distinct = Column(cells).factors
    texts = pd.Series(map(str, distinct), dtype=object)
    times = np.array(list(map(_time, texts)))
    lacking = np.isnan(times[:, 0])
    numbers = pd.to_numeric(texts[lacking].str.replace(",", "."), errors="coerce")
    times[lacking] = np.transpose(_split_numbers(numbers.to_numpy(dtype=float))[1])
    return Clock(*times[codes].T)


def _time(text: str) -> tuple[float, float]:
    """The hour of the day and the offset in a text."""
    if not (found := _TIME.search(text.upper())):
        return np.nan, np.nan
    hour, minute, half, zone, sign, zone_hours, zone_minutes = found.groups("")
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half == "P" else 0)
    if sign:
        offset = int(f"{sign}{zone_hours}") + int(f"{sign}0{zone_minutes}") / 60
    else:
        offset = _ZONES.get(zone, np.inf if re.fullmatch("..+T", zone) else np.nan)
    return hours + int(f"0{minute}") / 60, offset


def _split_numbers(numbers: Floats) -> tuple[Floats, Clock]:
    """Numbers that stand for a moment, as their date and their time. Other numbers stay.

    The date of an Excel serial or a Unix time (in seconds, or down to nanoseconds) is a whole
    serial. That of 2026030210, 202603021015 or 20260302101500 is 20260302.
    """

    def within(low: float, high: float) -> Any:
        return (low <= days) & (days < high)

    days = numbers
    at = within(FIRST_SERIAL, LAST_SERIAL)
    days = np.where(at, np.floor(numbers), numbers)
    hours = np.where(at, np.round((numbers - days) * _DAY) / 3600, np.nan)
    offsets = np.full(len(numbers), np.nan)
    if not (numbers >= 1e8).any():
        return days, Clock(hours, offsets)
    for scale in 1e2, 1e4, 1e6:
        at = within(2000_01_01 * scale, 2100_00_00 * scale)
        days[at], time = np.divmod(numbers[at], scale)
        hour, minute = np.divmod(time * 1e4 // scale, 100)
        hours[at] = hour + minute / 60
    for scale in 1, 1e3, 1e6, 1e9:
        at = within(2e8 * scale, 4e9 * scale)
        whole, seconds = np.divmod(numbers[at] // scale, _DAY)
        days[at], hours[at], offsets[at] = whole + UNIX - EXCEL, seconds / 3600, 0
    return days, Clock(hours, offsets)


def in_zone(days: Floats, clock: Clock, zone: dt.tzinfo) -> tuple[Floats, Floats]:
    """Each row's day and hour in `zone`. A row without a time or an offset stays as it is."""
    seconds = np.round((days - UNIX) * _DAY + (clock.hours - clock.offsets) * 3600)
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    whole, rest = np.divmod(local.as_unit("s").asi8, _DAY)
    known = local.notna()
    return np.where(known, UNIX + whole, days), np.where(known, rest / 3600, clock.hours)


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
    cities = {re.sub(".*/", "", each): known[each] for each in sorted(known) if "/" in each}
    hint = "Give the shop's by its name, such as America/Los_Angeles or Europe/Berlin."
    for city in get_close_matches(re.sub(".*/", "", key), cities, 1, 0.8):
        if len(key) > 4 and not re.search(r"\d", city):
            hint = f'Did you mean "{cities[city]}"?'
    raise InputError(f'The time zone "{name}" is not known. {hint}')
