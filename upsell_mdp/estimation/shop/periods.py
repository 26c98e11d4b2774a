"""When each row of a shop's table happened, and whether it stands for a day or a week."""

import datetime as dt

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import InputError
from upsell_mdp.estimation.shop.tables import BUSY, preferred
from upsell_mdp.files.dates import Dates, read_dates
from upsell_mdp.files.headers import name_key
from upsell_mdp.files.tables import Table
from upsell_mdp.model.distributions import Floats

TIMES = ("date", "day", "week")
CYCLES = ("month", "year")
"""Further columns, within which the numbers of days or weeks may start again."""
_MOST = 0.75  # of the dates, or of the steps between them


def read_days(table: Table, order: str | None, units: Floats | None = None) -> tuple[Dates, int]:
    """Each row's day, and the days that a row stands for: 1 or 7.

    Args:
        table: The table, in which faults are noted.
        order: As for `read_dates`.
        units: Each row's sales. Two busy rows a week apart are weeks, and two quiet ones are days.

    Raises:
        InputError: If a date has a fault, or the rows stand for more than a week.
    """
    name = preferred(table, TIMES)
    days, is_dated = read_dates(table, name, order)
    table.check()
    if np.isnan(days).all():
        raise InputError(f'{table.source}: the column "{table.heading(name)}" is empty.')
    unused = {*TIMES, *CYCLES} - {name}
    if name == "week" and np.nanmax(days) <= 53 and _varies(table, "year"):
        days, is_dated = table.read("year", _first_monday, np.nan) + 7 * (days - 1), True
        table.check()
        unused.remove("year")
    elif not is_dated:
        days = _numbered(table, name, days)
    for other in unused & {*table}:
        table.ignore(other)
    is_busy = units is not None and bool(np.nansum(units) >= BUSY * len(units))
    days, span = _spaced(table, days, "week" in name_key(f"{name} {table.heading(name)}"), is_busy)
    return Dates(days, is_dated), span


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


def _spaced(table: Table, days: Floats, says_week: bool, is_busy: bool) -> tuple[Floats, int]:
    """The days, and their span. A week that a holiday or the export's start shifted is put back."""
    distinct = np.sort(pd.unique(days[~np.isnan(days)]))
    steps, weekdays = np.diff(distinct), np.bincount(distinct.astype(int) % 7)
    usual = np.median(steps) if len(steps) > 2 else 0
    if usual > 12 and np.mean(np.abs(steps - usual) <= usual / 10) >= _MOST:
        apart = "a month" if 28 < usual <= 31 else f"{usual:.0f} days"
        raise InputError(f"{table.source}: its dates are {apart} apart. Export days or weeks.")
    if weekdays.max() == len(distinct):
        is_weekly = says_week or len(steps) > 2 or (is_busy and len(steps) > 0)
    else:
        is_weekly = weekdays.max() >= _MOST * len(distinct) and usual >= 6
    if not is_weekly:
        return days, 1
    table.note("Each date stands for a week.")
    shift = (days - weekdays.argmax() + 3) % 7 - 3
    if moved := int(np.sum(np.abs(shift) > 0)):
        table.note(f"The nearest week is taken for {count(moved, 'row')} on another weekday.")
    return days - shift, 7
