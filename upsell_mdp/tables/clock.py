"""The time of day in a column of dates, and its conversion to another time zone."""

import datetime as dt
import re
import zoneinfo
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables.cells import distinct_cells

EXCEL, UNIX = dt.date(1899, 12, 30).toordinal(), dt.date(1970, 1, 1).toordinal()
SERIALS = 20_000, 80_000  # of Excel, from 1954 to 2119. Smaller numbers count days or weeks.

_DAY = 86_400  # seconds
_TIME = re.compile(
    r"""(?: (?<!\d)(\d\d?):(\d\d) | T(\d\d)(\d\d) | (?<=\S{8}\s)(\d\d?)[.h](\d\d)
    | (?<!\d)(\d\d?)(?=\s?[ap]m\b) ) [\d:.,]*
    \s?(?:(?P<half>[ap])\.?m\b\.?)? \s?(?P<utc>Z\b|UTC|GMT)?
    \s?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?""",
    re.IGNORECASE | re.VERBOSE,
)


class Clock(NamedTuple):
    """Each row's time of day and its offset from UTC, both in hours, or NaN if it is not given."""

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
    offset = 0.0 if found["utc"] else np.nan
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
