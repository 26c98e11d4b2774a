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
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.dates import Clock, day_text, in_zone, named_zone, read_clock, read_dates
from upsell_mdp.tables.headers import name_key, quoted
from upsell_mdp.tables.histories import Request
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


class Grid(NamedTuple):
    """Numbers for cells: key = (product * stores + store) * periods + period.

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

    def key(self, product: Any, store: Any, day: Any) -> Any:
        """The keys of cells."""
        period = (day - self.first).astype(int) // self.span
        return (product * self.stores + store) * self.periods + period

    def cells(self, key: Any) -> pd.DataFrame:
        """The product, store and day of each key, indexed by it."""
        series, period = np.divmod(np.asarray(key), self.periods)
        product, store = np.divmod(series, self.stores)
        day = self.first + self.span * period
        return pd.DataFrame({"product": product, "store": store, "day": day}, index=key)


def means(columns: dict[str, Floats], rows: Any, key: Any, wanted: Any) -> dict[str, Floats]:
    """The mean of each column in the `wanted` cells, or 0, from some `rows` with these keys."""
    if not columns:
        return {}
    cell, keys = pd.factorize(np.asarray(key))
    place, sizes = pd.Index(keys).get_indexer(wanted), np.bincount(cell)
    return {
        name: np.append(np.bincount(cell, each[rows]) / sizes, 0.0)[place]
        for name, each in columns.items()
    }


def open_cells(table: Table, grid: Grid, listed: Ints, traffic: Ints, under_way: bool) -> Ints:
    """The cells in which products may have been on sale, in order.

    A series runs from its first cell to the last one that any product has in its store, or, in a
    season that is under way, to the table's end.

    Args:
        table: The table, in whose account the days are counted.
        grid: Its grid.
        listed: The cells that the table has, in order.
        traffic: The slot of each order or row. A busy store without any was shut.
        under_way: Whether the season is under way.
    """
    series, period = np.divmod(listed, grid.periods)
    last = np.full(grid.stores, grid.periods - 1 if under_way else 0)
    np.maximum.at(last, series % grid.stores, period)
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    lengths = last[series[starts] % grid.stores] - period[starts] + 1
    keys = np.repeat(listed[starts] - lengths.cumsum() + lengths, lengths) + np.arange(
        lengths.sum()
    )

    slot = keys % grid.slots
    is_wanted = np.bincount(slot, minlength=grid.slots).reshape(grid.stores, -1) > 0
    visits = np.bincount(traffic, minlength=grid.slots).reshape(grid.stores, -1) * is_wanted
    is_busy = visits.sum(axis=1) > BUSY * is_wanted.sum(axis=1)
    is_shut = is_wanted & (visits == 0) & is_busy[:, None]
    if is_shut.any():
        shut = count(is_shut.sum(), grid.noun)
        table.note(f"{shut} without any order left out: the shop seems shut.")
    return keys[~is_shut.ravel()[slot]]


def on_sale(
    table: Table,
    grid: Grid,
    known: pd.DataFrame,
    keys: Ints,
    request: Request,
    names: Sequence[str],
) -> pd.DataFrame:
    """The product, store, day and price of the cells in which a product seems to have been on sale.

    Args:
        table: The table, in whose account the periods are counted.
        grid: Its grid.
        known: By key, the "price" and "units" of the cells that have them, and perhaps "orders".
        keys: The cells in which it may have been on sale, in order.
        request: The request.
        names: The promotional products.
    """
    known = known.dropna(subset="price")
    keys = keys[np.isin(keys // grid.periods, known.index // grid.periods)]
    known = known.reindex(keys)
    cells = grid.cells(keys).assign(series=keys // grid.periods, price=known["price"])
    sales = known.get("orders", known["units"])
    if request.is_range:
        # Order lines and their sums must agree, so both go by the units. Units that come in
        # batches vary more than counts of buyers, by about the size of a batch.
        units = known["units"].groupby(cells["series"])
        batch = units.transform("var") / units.transform("mean")
        sales = known["units"] / batch.fillna(1).clip(1)
    cells["sales"] = sales.clip(1)
    if cells["price"].hasnans:
        cells = _with_silent_cells(table, grid, cells)
    _warn_of_silent_products(table, grid, cells, names)
    return cells[["product", "store", "day", "price"]]


def _with_silent_cells(table: Table, grid: Grid, cells: pd.DataFrame) -> pd.DataFrame:
    """The cells, where those without a price have got one or are left out."""
    is_silent = cells["price"].isna()
    options = _chances_of_no_sale(cells)
    by_cell = options["chance"].groupby(level=0)
    total = by_cell.sum()

    # The prices are shared out by their chances, since the likeliest alone would get too many.
    quantile = (0.5 + _GOLDEN * np.arange(len(total))) % 1
    is_reached = by_cell.cumsum() >= (quantile * total).reindex(options.index)
    drawn = options["price"][is_reached.to_numpy()].groupby(level=0).first()

    run = (~is_silent | (cells["series"].diff() != 0)).cumsum()[is_silent]
    is_absent = (-np.log(total)).groupby(run).transform("sum") > IMPLAUSIBLE
    weekday_sells = (~is_silent).groupby(7 * cells["series"] + cells["day"] % 7).transform("any")
    is_long = (~is_silent).groupby(cells["series"]).transform("sum") >= _ENOUGH_DAYS
    is_absent |= (is_long & ~weekday_sells)[is_silent]

    noun = grid.noun
    if is_absent.any():
        first = day_text(cells["day"][is_absent.idxmax()])
        text = (
            f"{count(is_absent.sum(), noun)} left out, the first {first}: no sale where many were "
            "due, so the product seems not to have been on sale."
        )
        table.note(text)
        if 2 * is_absent.sum() > len(cells):
            table.warn(f"{text} That is most of them, so check the dates.")
    if not is_absent.all():
        text = f"{count((~is_absent).sum(), noun)} without a sale got a price from the {noun}s "
        table.note(f"{text}around.")
        doubt = 1 - by_cell.max() / total
        if doubt[~is_absent].sum() > NOTABLE * len(cells):
            table.warn(
                f"{text}around. That is often a guess. --sales with every day's price needs none."
            )
    return cells.fillna({"price": drawn[~is_absent]}).dropna(subset="price")


def _chances_of_no_sale(cells: pd.DataFrame) -> pd.DataFrame:
    """For each silent cell, by key, each "price" of its series and the "chance" of it with no sale.

    At price p a period's sales are Poisson with rate r(p), which is found from their mean m in the
    periods that sold: m = r / (1 - exp(-r)). From one period to the next, the price holds with
    chance h, and is otherwise drawn anew with its usual frequency u(p). So a price q that was seen
    d periods away multiplies the odds of p by 1 - h^d + h^d [p = q] / u(p).
    """
    series = cells["series"]
    level = np.round(100 * np.log(cells["price"]))  # prices within 1% count as one
    levels = cells.groupby([series, level.rename("level")]).agg(
        price=("price", "max"), size=("price", "size"), mean=("sales", "mean")
    )
    levels = levels.reset_index()
    # Sales fall as the price rises. An offset keeps the series apart in one regression for all.
    offset = levels["mean"].max() * pd.factorize(levels["series"])[0]
    falling = optimize.isotonic_regression(
        levels["mean"] - offset, weights=levels["size"], increasing=False
    )
    mean = (falling.x + offset).clip(1.02)
    levels["rate"] = mean + special.lambertw(-mean * np.exp(-mean)).real
    periods = levels["size"] / -np.expm1(-levels["rate"])
    levels["usual"] = periods / periods.groupby(levels["series"]).transform("sum")

    steps = level.groupby(series).diff()
    changes = ((steps.abs() > 0).groupby(series).sum() + 0.5) / (steps.groupby(series).count() + 1)
    differs = 1 - (levels["usual"] ** 2).groupby(levels["series"]).sum()
    holding = series.map(1 - changes / differs.clip(0.01)).clip(0)

    place = pd.Series(np.arange(len(cells)), cells.index)
    seen = pd.DataFrame({"level": level, "place": place.where(level.notna())}).groupby(series)
    silent = cells[["series"]].assign(key=cells.index)
    for side, near in ("before", seen.ffill()), ("after", seen.bfill()):
        silent[side] = near["level"]
        silent[f"held {side}"] = (holding ** (place - near["place"]).abs()).fillna(0)
    options = silent[level.isna()].merge(levels, on="series").set_index("key").rename_axis(None)
    prior = options["usual"].to_numpy()
    for side in "before", "after":
        held, is_same = options[f"held {side}"], options[side] == options["level"]
        prior = prior * (1 - held + held * is_same / options["usual"])
    prior /= prior.groupby(level=0).transform("sum")
    return options[["price"]].assign(chance=prior * np.exp(-options["rate"].clip(upper=500)))


def _warn_of_silent_products(
    table: Table, grid: Grid, cells: pd.DataFrame, names: Sequence[str]
) -> None:
    """Name the products that have no cell, and those whose cells stop well before the table."""
    products = cells.groupby("product").agg(
        first=("day", "min"), last=("day", "max"), sales=("sales", "sum")
    )
    if unsold := [names[each] for each in np.setdiff1d(range(len(names)), products.index)]:
        table.warn(f"has no sale of {count(len(unsold), 'product')}: {quoted(unsold)}.")
    end = grid.first + grid.span * (grid.periods - 1)
    silence = end - products["last"]
    due = silence * products["sales"] / (products["last"] - products["first"] + grid.span)
    stale = products["last"][(silence >= 7) & (due > IMPLAUSIBLE)]
    if len(stale):
        listed = [f'"{names[each]}" on {day_text(day)}' for each, day in stale.head(3).items()]
        table.warn(
            f"runs to {day_text(end)}, but the sales of {count(len(stale), 'product')} stop "
            f"earlier: {', '.join(listed)}. The time since counts as out of stock. If it was on "
            "sale, demand is now far lower than the fit has it."
        )
