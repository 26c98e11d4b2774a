"""What a shop sold to whom, when and at what price: the one form that all its tables take."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.tables.dates import day_text

POOL = "other products"
"""The name under which regular products with few orders count as one."""
_LEVELS = 30  # the curve is smooth, so finer bins would only cost time


@dataclass(frozen=True, eq=False)
class History:
    """Sales of the promotional product, with a row for each store, period, audience and price.

    Audience 0 is the direct shoppers, and audience k the buyers of regular product k.

    Attributes:
        day: The first day of each row's period: a date's ordinal, or the table's own number.
        audience: Each row's audience.
        price: The price that it was offered.
        units: The units that it bought.
        offers: How many were offered the product, in units if each had bought. It is NaN for
            direct shoppers whom nobody counted.
        sold_out: Whether stock ran out, so that demand was at least `units`.
        names: The promotional product's name, then the regular products'.
        regular_prices: The regular products' usual prices.
        span: The days in a period, or 0 if the table does not say when anything happened.
        is_dated: Whether `day` counts in the calendar.
        from_baskets: Whether the offers to buyers were inferred from their orders.
        visits: The direct shoppers on a mean day, if the user states them.
        extent: The table's first and last day, those left out included.
        last_stock: The last stock that the table gives, before or after that period's sales.
        partial_units: By its first day, the units sold in a period that is left out as not whole.
        store: Each row's place among `stores`. It may be left out if there is only one.
        stores: The stores' names.
        chosen_store: The place of the store to price for, or None for all of them together.
        controls: By heading, each row's value of a column that shifts demand.
        ignored: The same for the columns that could have been controls, and were not named.
    """

    day: Ints
    audience: Ints
    price: Floats
    units: Floats
    offers: Floats
    sold_out: Bools
    names: tuple[str, ...]
    regular_prices: tuple[float, ...] = ()
    span: int = 1
    _: KW_ONLY
    is_dated: bool = False
    from_baskets: bool = False
    visits: float | None = None
    extent: tuple[int, int] = (0, 0)
    last_stock: float = np.nan
    partial_units: Mapping[int, float] = field(default_factory=dict)
    store: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    stores: tuple[str, ...] = ("",)
    chosen_store: int | None = None
    controls: Mapping[str, Floats] = field(default_factory=dict)
    ignored: Mapping[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not len(self.store):
            object.__setattr__(self, "store", np.zeros(len(self.day), dtype=int))

    @cached_property
    def days(self) -> Ints:
        """The first days of the periods, in order."""
        return np.flatnonzero(np.bincount(self.day - self.day.min())) + self.day.min()

    @cached_property
    def period(self) -> Ints:
        """Each row's place among `days`."""
        places = np.zeros(np.ptp(self.days) + 1, dtype=int)
        places[self.days - self.days[0]] = np.arange(len(self.days))
        return places[self.day - self.days[0]]

    @cached_property
    def store_period(self) -> Ints:
        """Each row's place among the pairs of a store and a period that occur."""
        key = self.store * len(self.days) + self.period
        return (np.cumsum(np.bincount(key) > 0) - 1)[key]

    @cached_property
    def counted(self) -> "History":
        """The counted offers of each store and period, as if they were sales at one price."""
        row = _a_row_of_each(pair := self.store_period)
        return replace(
            self.rows(row),
            audience=0 * row,
            price=np.ones(len(row)),
            units=sums(pair, np.nan_to_num(self.offers)),
            offers=np.full(len(row), np.nan),
            sold_out=np.zeros(len(row), dtype=bool),
            names=self.names[:1],
        )

    @cached_property
    def spells(self) -> Ints:
        """For each period, the number of price changes so far."""
        mean = self.by_period(self.level) / np.bincount(self.period)
        return np.cumsum(np.abs(np.diff(mean, prepend=mean[0])) > 1e-9)

    @cached_property
    def distinct_prices(self) -> tuple[Floats, Ints]:
        """The different prices in rising order, and each row's place among them."""
        return pd.factorize(self.price, sort=True)[::-1]

    @cached_property
    def is_counted(self) -> Bools:
        """For each audience, whether its offers were counted."""
        return self.by_audience(np.isnan(self.offers)) == 0

    @cached_property
    def has_shares(self) -> Bools:
        """For each audience, whether its size is known, and so the share of it that buys."""
        return np.append(self.is_counted[0] or bool(self.visits), self.is_counted[1:])

    @cached_property
    def level(self) -> Ints:
        """Each row's place among `levels`. Where prices are many, close ones share a level."""
        prices, level = self.distinct_prices
        if len(prices) <= _LEVELS:
            return level
        logs = np.log(prices + 1e-3 * prices[-1])
        bins = np.round((logs - logs[0]) / np.ptp(logs) * (_LEVELS - 1))
        return np.unique(bins, return_inverse=True)[1][level]

    @cached_property
    def levels(self) -> Floats:
        """The mean price of each level, in rising order."""
        return sums(self.level, self.price) / np.bincount(self.level)

    def rows(self, kept: Bools | Ints) -> "History":
        """The history of some rows, without its ignored columns."""
        names = "day", "audience", "price", "units", "offers", "sold_out", "store"
        controls = {name: values[kept] for name, values in self.controls.items()}
        columns = {name: getattr(self, name)[kept] for name in names}
        return replace(self, **columns, controls=controls, ignored={})

    def pooled(self) -> "History":
        """The history with the buyers of all regular products as one audience."""
        if len(self.names) <= 2:
            return self
        prices, price = self.distinct_prices
        is_buyer = self.audience > 0
        cell = pd.factorize((2 * self.store_period + is_buyer) * len(prices) + price)[0]
        row = _a_row_of_each(cell)
        return replace(
            self.rows(row),
            audience=1 * is_buyer[row],
            units=sums(cell, self.units),
            offers=sums(cell, self.offers),
            names=(self.names[0], POOL),
        )

    def labels(self, days: Ints) -> np.ndarray:
        """`days` as dates, or as the table's own numbers."""
        return np.datetime64("0000-12-31") + days if self.is_dated else days

    def check_start(self, start: int) -> None:
        """Raise `InputError` unless the season's first day is in the table's own terms."""
        if self.span and self.is_dated == day_text(start).startswith("day"):
            kind = "date" if self.is_dated else "number"
            raise InputError(f"start must be a {kind}, as in the table.")

    def by_audience(self, values: Floats | Bools) -> Floats:
        """The sums of the rows' `values`, by audience."""
        return sums(self.audience, values, len(self.names))

    def by_period(self, values: Floats | Bools | Ints) -> Floats:
        """The sums of the rows' `values`, by period."""
        return sums(self.period, values)

    def by_cell(self, values: Floats | Bools) -> Floats:
        """(audiences, levels): the sums of the rows' `values`."""
        shape = len(self.names), len(self.levels)
        cell = self.audience * shape[1] + self.level
        return sums(cell, values, shape[0] * shape[1]).reshape(shape)


def _a_row_of_each(groups: Ints) -> Ints:
    row = np.zeros(groups.max() + 1, dtype=int)
    row[groups] = np.arange(len(groups))
    return row


def sums(groups: Ints, values: Floats | Bools | Ints, count: int = 0) -> Floats:
    """The sums of `values` in each of at least `count` numbered `groups`."""
    return np.bincount(groups, values, count).astype(float, copy=False)
