"""When each product was on sale in each store, and at what price in periods without a sale.

An export shows no price for a period in which nothing sold. Leaving such periods out would
overstate demand, most of all at high prices, and carrying the last price forward would blame them
on low prices. So each gets a price by Bayes' rule, from the prices on either side, from how long
prices tend to hold, and from each price's chance of selling nothing. A run of them that no price
would explain is left out: the product was out of stock, or the shop was shut.

A *series* is one product in one store, and a *cell* one period of a series. All series are worked
on at once, by the cells' keys in a `Grid`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from upsell_mdp.display import count
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.tables.dates import day_text
from upsell_mdp.tables.headers import quoted
from upsell_mdp.tables.histories import Request
from upsell_mdp.tables.periods import BUSY, Periods
from upsell_mdp.tables.tables import NOTABLE, Table

IMPLAUSIBLE = 10.0
"""So many sales were due, or such is the negative logarithm of a chance, that none is no chance."""

_ENOUGH_DAYS = 40  # with a sale, to tell that a weekday never has one
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the interval from 0 to 1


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
