"""When each row of a shop's table happened, and whether its day or week is whole."""

import datetime as dt
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.tables.dates import Clock, day_text, in_zone, named_zone, read_clock, read_dates
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.tables import Table

TIMES = ("date", "day", "week")
CYCLES = ("month", "year")
"""Further columns, within which the numbers of days or weeks may start again."""
BUSY = 10
"""Orders or offers a day, at which a day without any is no matter of chance."""

_MOST = 0.75  # of the dates, or of the steps between them
_SAMPLE = 400  # rows that are enough to show the busy hours
_NIGHT = 4  # hours after midnight, when a shop should be about as quiet as it gets
_SURE, _LIKELY = 7, 3  # orders that were due and are absent: a chance of e^-7, or of e^-3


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


class Hours:
    """The rows' days in the shop's time zone, and their times, which are read only on demand.

    Attributes:
        days: Each row's day.
    """

    def __init__(self, table: Table, name: str, days: Floats, time_zone: Any) -> None:
        self._table, self._name, self.days = table, name, days
        self._hours: Floats | None = None
        sample = _sampled(np.flatnonzero(~np.isnan(days)))
        self.are_given = self._has_times(sample)
        if "time" in table and not self.are_given:
            self._name = "time"
            self.are_given = self._has_times(sample)
        elif "time" in table:
            table.ignore("time")
        if time_zone is not None:
            self._convert(named_zone(time_zone), sample)
        if self.are_given:
            self._check_night(sample, time_zone)

    def cut_days(self, ends: tuple[int, ...]) -> Iterator[tuple[float, str]]:
        """The days at which the export was cut, each with the time of its first or last row.

        Args:
            ends: Where to look: -1 for the last day, and 1 for the first.
        """
        for inward in ends if self.are_given else ():
            day = np.nanmax(self.days) if inward < 0 else np.nanmin(self.days)
            near = np.flatnonzero(self.days >= day - 21 if inward < 0 else self.days <= day + 21)
            apart = np.abs(self.days[near] - day)
            # The same weekday has the same opening hours.
            others = [7, 14, 21] if (apart == 21).any() else np.unique(apart[apart > 0])[:7]
            rows = [near[apart == 0], *(_sampled(near[apart == each]) for each in others)]
            hours = np.split(self._at(np.concatenate(rows)), np.cumsum([*map(len, rows)])[:-1])
            own, *usual = (np.unique(each[~np.isnan(each)]) for each in hours)  # an order is one
            if not len(own):
                continue
            edge = own[-1] if inward < 0 else own[0]
            beyond = [np.sum(inward * (edge - each) > 0) for each in usual]
            due, share = np.median(beyond or 0), sum(beyond) / max(sum(map(len, usual)), 1)
            if (due > _SURE and share > 0.1) or (due > _LIKELY and share > 0.5):
                yield float(day), _time_text(edge)
            elif not usual and inward < 0 and np.ptp(self.days[near]) == 0 and edge < 12:
                self._table.warn(
                    f"its only day ends at {_time_text(edge)}, and counts as whole. If that is "
                    "today, leave the table out and give the units left with --stock."
                )

    def _clock(self, rows: Any) -> Clock:
        return read_clock(self._table.cells(self._name).iloc[rows])

    def _at(self, rows: Any) -> Floats:
        return self._clock(rows).hours if self._hours is None else self._hours[rows]

    def _has_times(self, sample: Any) -> bool:
        """Dates are often stored as midnights, which are no times."""
        return bool((self._at(sample) > 0).any())

    def _convert(self, zone: Any, sample: Any) -> None:
        heading = self._table.heading(self._name)
        if not self.are_given:
            self._table.warn(f'--time-zone is not used: "{heading}" has no times of day.')
            return
        clock = self._clock(slice(None))
        if np.isinf(clock.offsets).any():
            raise self._table.error(
                f'the times in "{heading}" name a zone that is not known, or is ambiguous. '
                "Export them with an offset such as +05:30, or leave out --time-zone."
            )
        is_bare = bool(np.isnan(clock.offsets).all())
        offsets = np.zeros(len(self.days)) if is_bare else clock.offsets
        days, hours = in_zone(self.days, Clock(clock.hours, offsets), zone)
        if is_bare and np.sum(hours[sample] < _NIGHT) >= np.sum(clock.hours[sample] < _NIGHT):
            self._table.warn(
                f'--time-zone is not used. The times in "{heading}" state no zone, and are quiet '
                "at night as they stand, so they seem to be the shop's own."
            )
            return
        moved = int(np.sum(np.abs(days - self.days) > 0))
        origin = ", taken to be in UTC," if is_bare else ""
        self._table.note(f"The times{origin} are read in {zone}, which moves the day of {moved:,}.")
        self.days, self._hours = days, hours

    def _check_night(self, sample: Any, time_zone: Any) -> None:
        """Warn if midnight falls in the busy hours, so that it splits the shop's days."""
        moments = np.unique(self.days[sample] * 24 + self._at(sample))
        counts = np.bincount((moments[~np.isnan(moments)] % 24).astype(int), minlength=24)
        spans = np.sum([np.roll(counts, -k) for k in range(_NIGHT)], axis=0)
        quiet, is_spread = int(spans.argmin()), np.count_nonzero(counts) >= 6
        if is_spread and counts[23] and spans[0] > 3 * spans[quiet] + max(counts.sum() / 20, 6):
            cure = "Check --time-zone" if time_zone else "Give the shop's with --time-zone"
            self._table.warn(
                f"its quietest hours are from {quiet:02}:00 to {(quiet + _NIGHT) % 24:02}:00, and "
                "midnight is busy. The times may be in another zone, which puts orders on the "
                f"wrong day. {cure}, such as America/Los_Angeles."
            )


def _sampled(rows: Any) -> Any:
    return rows[:: len(rows) // _SAMPLE + 1]


def _time_text(hour: float) -> str:
    return "{:02}:{:02}".format(*divmod(int(hour * 60 + 1e-6), 60))
