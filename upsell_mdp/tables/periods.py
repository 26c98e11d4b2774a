"""When each row of a shop's table happened, and whether its day or week is whole."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables.dates import day_text, read_dates
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.hours import Hours
from upsell_mdp.tables.tables import Table

TIMES = ("date", "day", "week")
CYCLES = ("month", "year")
"""Further columns, within which the numbers of days or weeks may start again."""
BUSY = 10
"""Orders or offers a day, at which a day without any is no matter of chance."""

_MOST = 0.75  # of the dates, or of the steps between them


class Periods(NamedTuple):
    """The period of each row.

    Attributes:
        days: The first day of each row's period, or NaN for a blank.
        is_dated: Whether the days count in the calendar.
        span: The days in a period: 1 or 7.
        partial: Those of the `days` whose period the table has only in part.
        today: The first day that the table does not have whole.
    """

    days: Floats
    is_dated: bool
    span: int
    partial: list[float]
    today: int


def read_periods(table: Table, request: Request, units: Floats | None = None) -> Periods:
    """The rows' periods. Those that are not whole are named in the table's account.

    Args:
        table: The table, in which faults are noted.
        request: Gives the order of dates, the time zone, and whether the season is under way.
        units: Each row's sales. Two busy rows a week apart are weeks, and two quiet ones are days.

    Raises:
        InputError: If a date has a fault, or the rows stand for more than a week.
    """
    name = table.preferred(TIMES)
    days, is_dated = read_dates(table, name, request.date_order)
    table.check()
    heading = table.heading(name)
    if np.isnan(days).all():
        raise InputError(f'{table.source}: the column "{heading}" is empty.')
    unused = {*TIMES, *CYCLES} - {name}
    says_week = "week" in name_key(f"{name} {heading}")
    says_end = is_dated and bool(re.search(r"w(ee)?k.?end|^w/?e$", name_key(heading)))
    if name == "week" and np.nanmax(days) <= 53 and _varies(table, "year"):
        days, is_dated = table.read("year", _first_monday, np.nan) + 7 * (days - 1), True
        table.check()
        unused.remove("year")
    elif not is_dated:
        days = _numbered(table, name, days)
    for other in unused & {*table}:
        table.ignore(other)
    hours = Hours(table, name, days, request.time_zone)
    is_busy = units is not None and bool(np.nansum(units) >= BUSY * len(units))
    if _is_weekly(table, days := hours.days, says_week or says_end, is_busy):
        return _weeks(table, days, is_dated, says_end)
    partial, last = [], int(np.nanmax(days))
    # A season that opened at noon has a short first day, which is a fact and not a cut.
    for day, time in hours.cut_days((-1,) if request.under_way else (-1, 1)):
        partial.append(day)
        text = f"it {'ends' if day == last else 'begins'} at {time} on {day_text(day)}"
        _say_partial(table, f"{text}, so that day is not whole.", request.under_way)
    return Periods(days, is_dated, 1, partial, last + (last not in partial))


def _say_partial(table: Table, text: str, is_today: bool = False) -> None:
    if is_today:
        table.warn(f"{text} It counts as today, and its sales only come off the stock.")
    table.note(f"{text[0].upper()}{text[1:]} It is left out.")


def _varies(table: Table, name: str) -> bool:
    return name in table and len(table.distinct(name)) > 1


def _first_monday(cell: object) -> float:
    if not (year := name_key(cell)).isdecimal() or not 1900 <= int(year) < 2200:
        raise InputError(f'"{year[:40]}" is not a year such as 2026.')
    return dt.date.fromisocalendar(int(year), 1, 1).toordinal()


def _numbered(table: Table, name: str, numbers: Floats) -> Floats:
    """The days of a column of plain numbers, which must count on from row to row."""
    if name == "week":
        return 7 * numbers - 6
    for cycle, length in ("week", 7), ("month", 31), ("year", 366):
        if cycle in table and np.nanmax(numbers) <= length:
            cycles = pd.Series(table.codes(cycle)[0]).groupby(numbers).nunique()
            if cycles.max() > 1:
                raise InputError(
                    f'{table.source}: "{table.heading(name)}" starts again each {cycle}. Put the '
                    'whole date in a column "date", or number the days through.'
                )
    return numbers


def _is_weekly(table: Table, days: Floats, says_week: bool, is_busy: bool) -> bool:
    distinct = np.sort(pd.unique(days[~np.isnan(days)]))
    steps, weekdays = np.diff(distinct), np.bincount(distinct.astype(int) % 7)
    usual = np.median(steps) if len(steps) > 2 else 0
    if usual > 12 and np.mean(np.abs(steps - usual) <= usual / 10) >= _MOST:
        apart = "a month" if 28 < usual <= 31 else f"{usual:.0f} days"
        raise InputError(f"{table.source}: its dates are {apart} apart. Export days or weeks.")
    if weekdays.max() == len(distinct):
        return says_week or len(steps) > 2 or (is_busy and len(steps) > 0)
    # The export's start and end may each cut a week, which then has another weekday.
    inner = steps[1:-1] if len(steps) > 2 else steps[1:]
    if (says_week or is_busy or len(inner) > 2) and (inner % 7 == 0).all() and 7 in inner:
        return True
    if says_week and len(steps) == 1 and steps[0] > 1:
        return True
    return bool(weekdays.max() >= _MOST * len(distinct) and usual >= 6)


def _weeks(table: Table, days: Floats, is_dated: bool, says_end: bool) -> Periods:
    """Weeks, of which the first and the last may be short, and others shifted or split in two."""
    table.note("Each date stands for a week.")
    distinct = np.sort(pd.unique(days[~np.isnan(days)]))
    votes = np.bincount(distinct.astype(int) % 7, minlength=7).astype(float)
    votes[int(distinct[0 if says_end else -1]) % 7] += 0.5  # the end that no export cuts
    weekday, steps = votes.argmax(), np.diff(distinct)
    ends = zip(distinct[[0, -1]], steps[[0, -1]], strict=True) if len(steps) else ()
    short = [day for day, step in ends if step < 7 and day % 7 != weekday]
    shift = (days - weekday + 3) % 7 - 3
    # A week that a new month or year splits has two rows, and the second may lie nearer the next.
    within = -((weekday - days) % 7) if says_end else (days - weekday) % 7
    shift = np.where(np.isin(days - shift, distinct), within, shift) * ~np.isin(days, short)
    if moved := int(np.sum(np.abs(shift) > 0)):
        table.note(f"The nearest week is taken for {count(moved, 'row')} on another weekday.")
    for day in short:
        _say_partial(table, f"the week of {day_text(day)} is not whole.")
    starts, back = days - shift, 6 * says_end
    today = np.nanmax(starts) + (1 if distinct[-1] in short else 7 - back)
    return Periods(starts - back, is_dated, 7, [day - back for day in short], int(today))


def warn_of_a_quiet_end(table: Table, sold: pd.Series, noun: str, span: int) -> None:
    """Warn if the last entry of `sold`, indexed by day, is so low that its period seems cut short.

    It is for tables whose dates cannot show a cut. The other entries are the periods like it.
    """
    last, others = sold.iloc[-1], sold.iloc[:-1].tail(14)
    if len(others) >= 2 and others.min() >= BUSY and last < others.min() / 2:
        period = "day" if span == 1 else "week"
        table.warn(
            f"the {period} of {day_text(sold.index[-1])} has {last:,.0f} {noun}, where like "
            f"{period}s have {others.min():,.0f} or more. It counts as a whole {period}. If the "
            "export has only a part of it, take its rows out."
        )
