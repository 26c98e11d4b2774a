"""The periods of a shop's table, and when and at what price each product was on sale in them.

`read_periods` finds each row's day or week, and whether that period is whole.

An export shows no price for a period in which nothing sold. Leaving such periods out would
overstate demand, most of all at high prices, and carrying the last price forward would blame them
on low prices. So each gets a price by Bayes' rule, from the prices on either side, from how long
prices tend to hold, and from each price's chance of selling nothing. A run of them that no price
would explain is left out: the product was out of stock, or the shop was shut.

A *series* is one product in one store, and a *cell* one period of a series. All series are worked
on at once, by the cells' keys in a `Grid`.
"""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.dates import Clock, day_text, in_zone, named_zone, read_clock, read_dates
from upsell_mdp.tables.headers import name_key, quoted
from upsell_mdp.tables.histories import Request, largest
from upsell_mdp.tables.tables import NOTABLE, Table

TIMES = ("date", "day", "week")
CYCLES = ("month", "year")
"""Further columns, within which the numbers of days or weeks may start again."""
BUSY = 10
"""Orders or offers a day, at which a day without any is no matter of chance."""

_MOST = 0.75  # of the dates, or of the steps between them
_SAMPLE = 400  # rows that are enough to show the busy hours
_NIGHT = 4  # hours after midnight, when a shop should be about as quiet as it gets
_SURE, _LIKELY = 7, 3  # orders that were due and are absent: a chance of e^-7, or of e^-3

IMPLAUSIBLE = 10.0
"""So many sales were due, or such is the negative logarithm of a chance, that none is no chance."""

_ENOUGH_DAYS = 40  # with a sale, to tell that a weekday never has one
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the interval from 0 to 1

_Hours = Callable[[Ints], Floats]  # the times of day of some rows, which are read only on demand


class Periods(NamedTuple):
    """The period of each row.

    Attributes:
        days: The first day of each row's period, or NaN for a blank.
        is_dated: Whether the days count in the calendar.
        span: The days in a period: 1 or 7.
        partial: Those of the `days` whose period the table has only in part.
        today: The first day that the table does not have whole.
        unfinished: The last of the `days` if it is `partial`, and else NaN.
    """

    days: Floats
    is_dated: bool
    span: int
    partial: list[int]
    today: int
    unfinished: float

    def sold_since(self, rows: pd.DataFrame) -> pd.Series:
        """By item, the units of the unfinished period. It is left out, but they left the stock."""
        return rows[rows.day == self.unfinished].groupby("item").units.sum()


def read_periods(table: Table, request: Request, units: Floats | None = None) -> Periods:
    """The rows' periods. Those that are not whole are named in the table's account.

    Args:
        table: The table, in which faults are noted.
        request: Gives the order of dates, the time zone, and whether the season is under way.
        units: Each row's sales. Two busy dates a week apart are weeks, and quiet ones are days.

    Raises:
        InputError: If a date has a fault, or the rows stand for more than a week.
    """
    name = table.preferred(TIMES)
    days, is_dated = read_dates(table, name, request.date_order)
    table.check()
    heading = table.heading(name)
    if np.isnan(days).all():
        raise table.error(f'the column "{heading}" is empty.')
    unused = {*TIMES, *CYCLES} - {name}
    says_end = is_dated and bool(re.search(r"w(ee)?k.?end|^w/?e$", name_key(heading)))
    says_week = says_end or "week" in name_key(f"{name} {heading}")
    if name == "week" and np.nanmax(days) <= 53 and len(table.distinct("year")) > 1:
        days, is_dated = table.read("year", _first_monday, np.nan) + 7 * (days - 1), True
        table.check()
        unused.remove("year")
    elif not is_dated:
        days = _numbered(table, name, days)
    for other in unused:
        table.ignore(other)

    days, hours = _local_times(table, name, days, request.time_zone)
    distinct = _known(pd.unique(days)).astype(int)
    first, last = distinct[[0, -1]].tolist()
    is_busy = units is not None and float(np.nansum(units)) >= BUSY * len(distinct)
    if _is_weekly(table, distinct, says_week, is_busy):
        return _weeks(table, days, distinct, is_dated, says_end)
    # A season that opened at noon has a short first day, which is a fact and not a cut.
    ends = {"ends": last} if request.under_way else {"ends": last, "begins": first}
    partial = []
    for end, day in ends.items():
        if hours and (time := _time_of_cut(table, days, hours, day, end == "ends")):
            partial.append(day)
            text = f"{end} at {time} on {day_text(day)}, so that day is not whole."
            table.note(f"It {text} It is left out.")
            if request.under_way:
                table.warn(f"it {text} It counts as today, and its sales only come off the stock.")
    if last in partial:
        return Periods(days, is_dated, 1, partial, last, last)
    return Periods(days, is_dated, 1, partial, last + 1, np.nan)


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
            codes, _ = table[cycle].factors
            if pd.Series(codes).groupby(numbers).nunique().max() > 1:
                raise table.error(
                    f'"{table.heading(name)}" starts again each {cycle}. Put the whole date in a '
                    'column "date", or number the days through.'
                )
    return numbers


def _is_weekly(table: Table, distinct: Ints, says_week: bool, is_busy: bool) -> bool:
    """Whether the `distinct` days of a table, which are in order, stand for weeks."""
    steps, on_one_weekday = np.diff(distinct), np.bincount(distinct % 7).max() / len(distinct)
    is_long = len(steps) > 2
    usual = np.median(steps) if is_long else 0
    if usual > 12 and np.mean(np.abs(steps - usual) <= usual / 10) >= _MOST:
        apart = "a month" if 28 < usual <= 31 else f"{usual:.0f} days"
        raise table.error(f"its dates are {apart} apart. Export days or weeks.")
    if on_one_weekday == 1:
        return says_week or is_long or (is_busy and bool(len(steps)))
    if len(steps) == 1:
        return says_week and steps.item() > 1
    # The export's start and end may each cut a week, which then has another weekday.
    inner = steps[1:-1] if is_long else steps[1:]
    if (says_week or is_busy or len(inner) > 2) and 7 in inner and not any(inner % 7):
        return True
    return bool(on_one_weekday >= _MOST and usual >= 6)


def _weeks(table: Table, days: Floats, distinct: Ints, is_dated: bool, says_end: bool) -> Periods:
    """Weeks, of which the first and the last may be short, and others shifted or split in two."""
    table.note("Each date stands for a week.")
    first, last = distinct[[0, -1]].tolist()
    votes = np.bincount(distinct % 7, minlength=7).astype(float)
    votes[(first if says_end else last) % 7] += 0.5  # the end that no export cuts
    weekday = votes.argmax()
    short = [d for d in (first, last) if d % 7 != weekday and np.sum(abs(distinct - d) < 7) > 1]
    for day in short:
        table.note(f"The week of {day_text(day)} is not whole. It is left out.")

    # A week that a new month or year splits has two rows, and the second may lie nearer the next.
    nearest = days - (days - weekday + 3) % 7 + 3
    own = days + (weekday - days) % 7 if says_end else days - (days - weekday) % 7
    weeks = np.select([np.isin(days, short), np.isin(nearest, distinct)], [days, own], nearest)
    if moved := (abs(weeks - days) > 0).sum():
        table.note(f"The nearest week is taken for {count(moved, 'row')} on another weekday.")
    back, latest = 6 if says_end else 0, int(np.nanmax(weeks))
    starts, partial = weeks - back, [day - back for day in short]
    if last in short:
        return Periods(starts, is_dated, 7, partial, latest + 1, last - back)
    return Periods(starts, is_dated, 7, partial, latest - back + 7, np.nan)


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


def _local_times(table: Table, name: str, days: Floats, zone: Any) -> tuple[Floats, _Hours | None]:
    """Each row's day in the shop's time `zone`, and its hours if the table has times."""

    def hours(rows: Ints) -> Floats:
        return read_clock(table[name].cells.iloc[rows]).hours

    sample = _sampled(np.isfinite(days))
    if "time" in table and not (hours(sample) > 0).any():  # midnights are dates, and no times
        name = "time"
    else:
        table.ignore("time")
    has_times, heading = (hours(sample) > 0).any(), table.heading(name)
    known_zone = None if zone is None else named_zone(zone)
    if not has_times:
        if known_zone:
            table.warn(f'--time-zone is not used: "{heading}" has no times of day.')
        return days, None

    local_hours: _Hours = hours
    if known_zone:
        written, offsets = read_clock(table[name].cells)
        if np.isinf(offsets).any():
            raise table.error(
                f'the times in "{heading}" name a zone that is not known, or is ambiguous. '
                "Export them with an offset such as +05:30, or leave out --time-zone."
            )
        is_bare = np.isnan(offsets).all()
        clock = Clock(written, np.zeros_like(offsets) if is_bare else offsets)
        local_days, local = in_zone(days, clock, known_zone)
        if is_bare and np.sum(local[sample] < _NIGHT) >= np.sum(written[sample] < _NIGHT):
            table.warn(
                f'--time-zone is not used. The times in "{heading}" state no zone, and are quiet '
                "at night as they stand, so they seem to be the shop's own."
            )
        else:
            moved = np.sum(abs(local_days - days) > 0)
            origin = ", taken to be in UTC," if is_bare else ""
            table.note(
                f"The times{origin} are read in {known_zone}, which moves the day of {moved:,}."
            )
            days, local_hours = local_days, local.take
    _check_night(table, _known(24 * days[sample] + local_hours(sample)), zone)
    return days, local_hours


def _check_night(table: Table, moments: Floats, zone: Any) -> None:
    """Warn if midnight falls in the busy hours, so that it splits the shop's days."""
    counts = np.bincount(moments.astype(int) % 24, minlength=24)
    spans = np.sum([np.roll(counts, -hour) for hour in range(_NIGHT)], axis=0)
    quiet, is_spread = np.argmin(spans), np.count_nonzero(counts) >= 6
    if is_spread and counts[23] and spans[0] > 3 * spans[quiet] + max(len(moments) / 20, 6):
        cure = "Check --time-zone" if zone else "Give the shop's with --time-zone"
        table.warn(
            f"its quietest hours are from {quiet:02}:00 to {(quiet + _NIGHT) % 24:02}:00, and "
            "midnight is busy. The times may be in another zone, which puts orders on the "
            f"wrong day. {cure}, such as America/Los_Angeles."
        )


def _time_of_cut(table: Table, days: Floats, hours: _Hours, day: int, is_last: bool) -> str | None:
    """The time at which the export cuts its first or last `day`, if other days go well past it."""
    own = _known(hours(np.flatnonzero(days == day)))
    if not len(own):
        return None
    edge = own.max() if is_last else own.min()
    time = "{:02}:{:02}".format(*divmod(int(edge * 60 + 1e-6), 60))
    apart = abs(days - day)
    near = _known(pd.unique(apart))[1:]
    others = [7, 14, 21] if 21 in near else near[near <= 21][:7]  # a weekday has its own hours
    usual = [_known(hours(_sampled(apart == each))) for each in others]
    beyond = [np.sum(each > edge if is_last else each < edge) for each in usual]
    due, share = np.median(beyond or 0), sum(beyond) / max(sum(map(len, usual)), 1)
    if (due > _SURE and share > 0.1) or (due > _LIKELY and share > 0.5):
        return time
    if is_last and not usual and edge < 12:
        table.warn(
            f"its only day ends at {time}, and counts as whole. If that is today, leave the table "
            "out and give the units left with --stock."
        )
    return None


def _sampled(is_wanted: Bools) -> Ints:
    rows = np.flatnonzero(is_wanted)
    return rows[:: len(rows) // _SAMPLE + 1]


def _known(values: Floats) -> Floats:
    """The different values in order, without NaN. The lines of an order have one time."""
    return np.unique(values[~np.isnan(values)])


class Grid(NamedTuple):
    """Numbers for cells: key = (item * stores + store) * periods + period.

    Attributes:
        first: The first day of period 0.
        span: The days in a period.
        periods: How many whole periods the table has.
        stores: How many stores it has.
    """

    first: int
    span: int
    periods: int
    stores: int

    @classmethod
    def of(cls, periods: Periods, stores: int) -> "Grid":
        """The grid over a table's whole periods."""
        whole = periods.days[~np.isin(periods.days, periods.partial)]
        first, last = int(np.nanmin(whole)), int(np.nanmax(whole))
        return cls(first, periods.span, (last - first) // periods.span + 1, stores)

    @property
    def slots(self) -> int:
        """The cells of one product. A key modulo this is its *slot*: its store and period."""
        return self.stores * self.periods

    @property
    def noun(self) -> str:
        """What messages call a period."""
        return "day" if self.span == 1 else "week"

    def key(self, item: Any, store: Any, day: Any) -> Ints:
        """The keys of cells."""
        period = np.asarray(day - self.first, np.int64) // self.span
        return (np.asarray(item, np.int64) * self.stores + store) * self.periods + period

    def cells(self, keys: Ints) -> pd.DataFrame:
        """The series, item, store and day of each key, indexed by it."""
        series, period = np.divmod(keys, self.periods)
        item, store = np.divmod(series, self.stores)
        day = self.first + self.span * period
        columns = {"series": series, "item": item, "store": store, "day": day}
        return pd.DataFrame(columns, index=keys, copy=False)


def open_cells(table: Table, grid: Grid, listed: Ints, traffic: Ints, under_way: bool) -> Ints:
    """The cells in which products may have been on sale, in order.

    A series runs from its first cell to the last one that any product has in its store, or, in a
    season that is under way, to the table's end.

    Args:
        table: The table, in whose account the days are counted.
        grid: Its grid.
        listed: The cells that the table has.
        traffic: The slot of each order or row. A busy store without any was shut.
        under_way: Whether the season is under way.
    """
    first = _known(-largest(listed // grid.periods, -listed)).astype(int)
    store, start = np.divmod(first % grid.slots, grid.periods)
    last = largest(*np.divmod(listed % grid.slots, grid.periods))[store].astype(int)
    lengths = (grid.periods if under_way else last + 1) - start
    keys = np.repeat(first + lengths - lengths.cumsum(), lengths) + np.arange(lengths.sum())

    def by_store_and_period(slots: Ints) -> Ints:
        return np.bincount(slots, minlength=grid.slots).reshape(grid.stores, grid.periods)

    slot = keys % grid.slots
    is_wanted = by_store_and_period(slot) > 0
    visits = by_store_and_period(traffic) * is_wanted
    is_busy = visits.sum(axis=1, keepdims=True) > BUSY * is_wanted.sum(axis=1, keepdims=True)
    is_shut = is_wanted & is_busy & (visits == 0)
    if shut := is_shut.sum():
        table.note(f"{count(shut, grid.noun)} without any order left out: the shop seems shut.")
    return keys[~is_shut.take(slot)]


def on_sale(
    table: Table,
    grid: Grid,
    known: pd.DataFrame,
    keys: Ints,
    request: Request,
    names: Sequence[str],
) -> pd.DataFrame:
    """The cells in which a product seems to have been on sale, each with a price.

    They have the columns of `Grid.cells` and of `known`.

    Args:
        table: The table, in whose account the periods are counted.
        grid: Its grid.
        known: By key, the "price" and "units" of the cells that have them, and perhaps "orders".
        keys: The cells in which it may have been on sale, in order.
        request: The request.
        names: The promotional products.
    """
    cells = grid.cells(keys).assign(**known.reindex(keys))
    is_priced = cells.price.notna()
    sales = cells.get("orders", cells.units)
    if request.is_range:
        # Order lines and their sums must agree, so both go by the units. Units that come in
        # batches vary more than counts of buyers, by about the size of a batch.
        units = cells.units.where(is_priced).groupby(cells.series)
        batch = units.transform("var") / units.transform("mean")
        sales = cells.units / batch.fillna(1).clip(1)
    cells["sales"] = sales.clip(1).where(is_priced)
    if not is_priced.all():
        cells = _with_silent_cells(table, grid, cells[cells.series.isin(cells.series[is_priced])])
    _warn_of_silent_products(table, grid, cells, names)
    return cells


def _with_silent_cells(table: Table, grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    """The cells, where those without a price have got one or are left out."""
    is_priced = cells.price.notna()
    if is_priced.all():
        return cells
    options = _chances_of_no_sale(cells)
    by_cell = options.groupby(level=0).chance
    total = by_cell.sum()

    # The prices are shared out by their chances, since the likeliest alone would get too many.
    quantile = (0.5 + _GOLDEN * np.arange(len(total))) % 1
    is_reached = by_cell.cumsum() >= (quantile * total).reindex(options.index)
    drawn = options.price[is_reached].groupby(level=0).first()

    run = (is_priced | (cells.series.diff() != 0)).cumsum()
    is_absent = np.log(total).groupby(run).transform("sum") < -IMPLAUSIBLE
    weekday_sells = is_priced.groupby([cells.series, cells.day % 7]).transform("any")
    is_long = is_priced.groupby(cells.series).transform("sum") >= _ENOUGH_DAYS
    is_absent |= (is_long & ~weekday_sells)[total.index]

    noun, is_present = grid.noun, ~is_absent
    if absent := is_absent.sum():
        text = (
            f"{count(absent, noun)} left out, the first {day_text(cells.day[is_absent.idxmax()])}: "
            "no sale where many were due, so the product seems not to have been on sale."
        )
        table.note(text)
        if 2 * absent > len(cells):
            table.warn(f"{text} That is most of them, so check the dates.")
    if present := is_present.sum():
        text = f"{count(present, noun)} without a sale got a price from the {noun}s around."
        table.note(text)
        doubt = 1 - by_cell.max() / total
        if doubt[is_present].sum() > NOTABLE * len(cells):
            table.warn(f"{text} That is often a guess. --sales with every day's price needs none.")
    return cells.fillna({"price": drawn[is_present]}).dropna(subset="price")


def _chances_of_no_sale(cells: pd.DataFrame) -> pd.DataFrame:
    """For each silent cell, by key, each "price" of its series and the "chance" of it with no sale.

    At price p a period's sales are Poisson with rate r(p), which is found from their mean m in the
    periods that sold: m = r / (1 - exp(-r)). From one period to the next, the price holds with
    chance h, and is otherwise drawn anew with its usual frequency u(p). So a price q that was seen
    d periods away multiplies the odds of p by 1 - h^d + h^d [p = q] / u(p).
    """
    cells = cells.assign(level=np.round(100 * np.log(cells.price)))  # prices within 1% are one
    levels = cells.groupby(["series", "level"]).agg(
        price=("price", "max"), seen=("price", "size"), sales=("sales", "mean")
    )
    # Sales fall as the price rises. An offset keeps the series apart in one regression for all.
    offset = levels.sales.max() * levels.groupby("series").ngroup()
    falling = optimize.isotonic_regression(
        levels.sales - offset, weights=levels.seen, increasing=False
    )
    mean = (falling.x + offset).clip(1.02)
    rate = mean + np.real(special.lambertw(-mean * np.exp(-mean)))
    periods = levels.seen / -np.expm1(-rate)
    usual = periods / periods.groupby("series").transform("sum")

    steps = cells.level.groupby(cells.series).diff().abs().clip(upper=1).groupby(cells.series)
    changes = (steps.sum() + 0.5) / (steps.count() + 1)
    differs = 1 - (usual**2).groupby("series").sum()
    holding = cells.series.map(1 - changes / differs.clip(0.01)).clip(0)

    options = cells.series[cells.level.isna()].reset_index(name="series")
    options = options.merge(levels.assign(rate=rate, usual=usual).reset_index()).set_index("index")
    place = pd.Series(np.arange(len(cells)), cells.index)
    seen = cells.assign(place=place.where(cells.level.notna())).groupby("series")[
        ["level", "place"]
    ]
    prior = options.usual
    for near in seen.ffill(), seen.bfill():
        held = (holding ** abs(place - near.place)).fillna(0).reindex(options.index)
        is_same = near.level.reindex(options.index) == options.level
        prior = prior * (1 - held + held * is_same / options.usual)
    prior /= prior.groupby(level=0).transform("sum")
    return options.assign(chance=prior * np.exp(-options.rate.clip(upper=500)))


def _warn_of_silent_products(
    table: Table, grid: Grid, cells: pd.DataFrame, names: Sequence[str]
) -> None:
    """Name the products that have no cell, and those whose cells stop well before the table."""
    products = cells.groupby("item")
    first, last = products.day.min(), products.day.max()
    if unsold := [name for item, name in enumerate(names) if item not in last]:
        table.warn(f"has no sale of {count(len(unsold), 'product')}: {quoted(unsold)}.")
    end = grid.first + grid.span * (grid.periods - 1)
    silence = end - last
    due = silence * products.sales.sum() / (last - first + grid.span)
    stale = last[(silence >= 7) & (due > IMPLAUSIBLE)]
    if listed := [f'"{names[item]}" on {day_text(day)}' for item, day in stale.items()]:
        table.warn(
            f"runs to {day_text(end)}, but the sales of {count(len(listed), 'product')} stop "
            f"earlier: {', '.join(listed[:3])}. The time since counts as out of stock. If it was "
            "on sale, demand is now far lower than the fit has it."
        )
