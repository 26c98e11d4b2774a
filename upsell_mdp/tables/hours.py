"""What the times of day in a table tell: its time zone, and the days that it has only in part."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.tables.clock import Clock, in_zone, named_zone, read_clock
from upsell_mdp.tables.tables import Table

_SAMPLE = 400  # rows that are enough to show the busy hours
_NIGHT = 4  # hours after midnight, when a shop should be about as quiet as it gets
_SURE, _LIKELY = 7, 3  # orders that were due and are absent: a chance of e^-7, or of e^-3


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
