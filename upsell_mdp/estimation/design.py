"""The pooled demand model, as the blocks of a regression.

For product j at the price p, let x = -log(p / usual price). Let u be the time, which runs from 0 to
1 over the history. A day's mean sales are mu, where

    log mu = a_j + e_j x + bend(x)            the curve
           + f_j u + drift_j(u)               the course
           + weekday + store + controls
           + shock                            of the day and of the week, to the whole shop

The level a_j, the elasticity e_j and the trend f_j are each a sum of the shop's, the category's and
the product's own. The data tell how much categories and products differ, and so how much each
borrows. The buyers of a regular product add a level, an elasticity and a bend of their own, at the
price that they paid.

Shops cut their slow sellers most, so a comparison between products would understate e_j. Each level
therefore has a term in the product's mean x, its "depth" (Mundlak's device), and e_j is learned
only from changes in a product's own price.

Where the shoppers for one product were counted, those counts are further rows of the regression.
They share the shop's course, weekdays and shocks, so that a busy day is not credited to its price.
Those rows are not `is_sale`, which zeroes their values in every block that only sales have.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.regression import Block, Counts
from upsell_mdp.tables.histories import History, sums

YEAR = 364
"""The days over which a drift has the standard deviation that its block states."""
_KNOTS = 3  # prices at which the curve may bend
_FINEST = 14  # days: the least between the knots of a drift. Quicker changes are shocks.
_CHASE = 1.5  # the trend in log demand that is expected for each unit of trend in the log price
_DAMPING = 0.5  # a trend goes on for the equivalent of this share of the history's length


class Catalogue(NamedTuple):
    """By product: the `usual` price, from which x counts, and the number of its `category`."""

    usual: Floats
    category: Ints


class Design:
    """The blocks of the model, for the rows of a history or for any others.

    A *market* is one product with one audience. Each has its own curve.

    Args:
        history: The data.
        catalogue: What is known of its products.
        end: The first day that is not to be fitted.

    Attributes:
        product, audience: (markets,): those of each market, by product and then audience.
        market: Each row's market.
        exposure: The days' worth of its market's shoppers that each row stands for.
        first, length: The first day, and the days until the `end`.
        resolution: The days between the knots of a drift.
        is_concave: Whether the fit found that cuts in price do less and less. No row of the
            history depends on it.
        price_follows_time: The share of the variance of x that a trend explains.
        base: By control, its value in the season ahead.
    """

    def __init__(self, history: History, catalogue: Catalogue, end: int) -> None:
        self.history, self.catalogue = history, catalogue
        self.products = len(history.products)
        self.first = int(history.day.min())
        self.length = int(end) - self.first
        self._halvings = int(np.clip(np.log2(self.length / _FINEST), 1, 5))
        self.resolution = self.length / 2**self._halvings

        audiences = 1 + len(history.regular)
        keys = history.product * audiences + history.audience
        unsold = np.setdiff1d(np.arange(self.products), history.product)
        markets = np.union1d(keys, unsold * audiences)
        self.product, self.audience = np.divmod(markets, audiences)
        self.market = np.searchsorted(markets, keys)
        listing = history.product * len(history.stores) + history.store
        self._visit = pd.factorize(listing * 10**7 + history.day)[0]  # a listing in one period
        self.exposure = self._exposure(listing)
        self.has_traffic = self.products == 1 and history.span > 0 and np.nansum(history.offers) > 0

        x = -np.log(history.price / catalogue.usual[history.product])
        self._ends = x.min(), x.max()
        self._knots = np.linspace(*self._ends, _KNOTS + 2)[1:-1]
        self._centre = np.median(x)
        rows = np.bincount(history.product, minlength=self.products)
        self._depths = sums(history.product, x, self.products) / np.maximum(rows, 1)
        self.is_concave = False
        # Shops cut prices as demand fades, so the two are expected to have fallen together.
        time = (history.day - history.day.mean()) / self.length
        slope = (time @ x) / max(time @ time, 1e-9)
        self._fading = -_CHASE * slope
        self.price_follows_time = slope**2 * time.var() / max(x.var(), 1e-12)
        self.base = {name: _base(each, history.units) for name, each in history.controls.items()}

    def _exposure(self, listing: Ints) -> Floats:
        """A period's counted shoppers count by their shares. Their number is left to the model.

        Each row's `listing` numbers its product in its store.
        """
        history = self.history
        offers = np.nan_to_num(history.offers)
        shares = offers / np.maximum(sums(self._visit, offers), 1e-12)[self._visit]
        shares[np.isnan(history.offers)] = 1
        # In each store, a market's rows stand for all the periods in which the product was on sale.
        periods = sums(listing, 1 / np.bincount(self._visit)[self._visit])[listing]
        cell = self.market * len(history.stores) + history.store
        shares /= np.maximum(sums(cell, shares), 1e-12)[cell]
        return max(history.span, 1) * periods * shares + 1e-9

    def time(self, day: Ints) -> Floats:
        """u at the middle of the history's periods that start on `day`."""
        return (day - self.first + self.history.span / 2) / self.length

    def curve(self, market: Ints, price: Floats, is_sale: Bools | bool = True) -> list[Block]:
        """The blocks for the level and the response to price.

        Beyond the prices in the data, x goes on as a straight line in the price itself, so demand
        stays finite as the price falls to 0. The slope there is that of the middle of the data, or
        that at their end if the curve `is_concave`: never one that runs away. The block
        "beyond" has no data, and only widens the intervals there.
        """
        product, is_buyer = self.product[market], (self.audience[market] > 0) * is_sale
        ratio = price / self.catalogue.usual[product]
        within = np.clip(-np.log(np.maximum(ratio, 1e-300)), *self._ends)  # x, held to the data's
        beyond = (1 - ratio * np.exp(within)) * is_sale  # the share off the price at that end
        x = within * is_sale + beyond
        bent = (within - self._centre) * is_sale
        curved = bent**2
        if self.is_concave:
            curved = curved + 2 * bent * beyond  # along its tangent at the end
        # Each hinge opens away from the middle of the data, where the slope is then e_j.
        sides = np.where(self._knots > self._centre, 1, -1)
        hinges = np.maximum(sides * (bent[:, None] + self._centre - self._knots), 0) ** 2
        one, knots = np.zeros_like(market), np.broadcast_to(np.arange(_KNOTS), hinges.shape)
        blocks = [
            Block("level", 1, one, is_sale, 10.0, is_learned=False),
            Block("elasticity", 1, one, x, 1.0, mean=2.0, is_learned=False),
            Block("curvature", 1, one, curved, 1.5, mean=-0.5, is_learned=False),
            Block("bends", _KNOTS, knots, hinges, 1.0),
            Block("beyond", 1, one, np.log1p(abs(beyond)), 1.0, is_learned=False),
            *self._by_product("level", product, is_sale, 1.0),
        ]
        if self.products > 1:
            category, depth = self.catalogue.category, self._depths[product]
            blocks += self._by_product("elasticity", product, x, 0.5)
            blocks.append(
                Block("depth", category.max() + 1, category[product], depth, 3.0, is_learned=False)
            )
        if buyers := int(np.count_nonzero(self.audience)):
            own = np.maximum(np.cumsum(self.audience > 0) - 1, 0)[market]
            by_audience = partial(Block, size=buyers, index=own, owner="audience")
            blocks += [
                Block("buyers' elasticity", 1, one, is_buyer * x, 0.5),
                by_audience("audience's level", values=is_buyer, scale=3.0, is_learned=False),
                by_audience("audience's elasticity", values=is_buyer * x, scale=0.5),
                by_audience("audience's curvature", values=is_buyer * bent**2, scale=0.5),
            ]
        return blocks

    def course(self, product: Ints, time: Floats, is_sale: Bools | bool = True) -> list[Block]:
        """The blocks for trend and drift. After the history, the trend goes on and dies away."""
        time = time if self.history.span else np.full(len(time), 0.5)
        carried = np.minimum(time, 1) - _DAMPING * np.expm1(-np.maximum(time - 1, 0) / _DAMPING)
        u = carried - 0.5
        tents, heights = self._tents(np.minimum(time, 1), self._halvings)
        blocks = [
            Block("trend", 1, np.zeros_like(product), u, 0.4, self._fading),
            Block("drift", 2**self._halvings - 1, tents, heights, 0.2),
        ]
        if self.products > 1 or self.has_traffic:
            halvings = min(self._halvings, 3)  # a product's own drift is coarser than the shop's
            width = 2**halvings - 1
            index = product[:, None] * width + tents[:, :halvings]
            values = (heights[:, :halvings].T * is_sale).T
            size = self.products * width
            blocks += self._by_product("trend", product, u * is_sale, 0.2)
            blocks.append(
                Block("product's drift", size, index, values, 0.2, owner="product", width=width)
            )
        return blocks

    def _tents(self, time: Floats, halvings: int) -> tuple[Ints, Floats]:
        """(rows, halvings): the tents that cover each time, and their heights there.

        A random walk is a straight line plus one tent over the whole history, two over its halves,
        and so on, with independent sizes (Levy's construction). A row meets few of them.
        """
        count = 2 ** np.arange(halvings)
        position = np.outer(time, count)
        tent = np.minimum(position.astype(int), count - 1)
        heights = (0.5 - abs(position - tent - 0.5)) * np.sqrt(self.length / YEAR / count)
        return count - 1 + tent, heights

    def week(self, day: Ints, is_sale: Bools | bool = True) -> list[Block]:
        """The blocks for the weekday, which weekly rows take nothing of."""
        weekday, is_daily = day % 7, self.history.span == 1
        blocks = [Block("weekday", 7, weekday, is_daily, 0.2)]
        if self.has_traffic and is_daily:
            blocks.append(Block("sales' weekday", 7, weekday, is_sale, 0.05))
        return blocks

    def setting(
        self, product: Ints, store: Ints, controls: dict[str, Floats], is_sale: Bools | bool = True
    ) -> list[Block]:
        """The blocks for the store, and for those `controls` that are given."""
        history = self.history
        size = len(history.stores)
        blocks = [Block("store", size, store, is_sale * (size > 1), 1.0)]
        if self.products > 1 and history.chosen_store is not None:
            blocks += self._by_product("store", product, store == history.chosen_store, 0.5)
        for name, values in controls.items():
            extent = np.ptp(history.controls[name])
            scaled, label = (values - self.base[name]) / extent, f"control {name}"
            blocks.append(Block(label, 1, np.zeros_like(store), scaled, 3.0, is_learned=False))
            if self.products > 1 or self.has_traffic:
                blocks += self._by_product(label, product, scaled * is_sale, 0.3)
        return blocks

    def shocks(self, day: Ints, is_sale: Bools) -> list[Block]:
        """The blocks for what passes with a day or a week. One that has a row each is alpha's."""
        blocks = []
        periods = {"week": (day - 1) // 7}
        if self.history.span == 1:
            periods["day"] = day
        for name, labels in periods.items():
            index, distinct = pd.factorize(labels)
            if 1 < len(distinct) < len(day):
                blocks.append(Block(name, len(distinct), index, 1.0, 0.1, owner=name))
                if self.has_traffic and name == "week":
                    blocks.append(Block("sales' week", len(distinct), index, is_sale, 0.05))
        return blocks

    def _by_product(self, name: str, product: Ints, values: object, scale: float) -> list[Block]:
        """How products, and their categories, depart from the shop in one respect."""
        category = self.catalogue.category
        blocks = [
            Block(f"product's {name}", self.products, product, values, scale, owner="product")
        ]
        if category.any():
            size = category.max() + 1
            blocks.append(Block(f"category's {name}", size, category[product], values, scale))
        return blocks

    def lasting(self, rows: Ints, is_sale: Bools | bool = True) -> list[Block]:
        """All blocks but the shocks, for some `rows` of the history."""
        history = self.history
        product, day = history.product[rows], history.day[rows]
        controls = {name: values[rows] for name, values in history.controls.items()}
        return [
            *self.curve(self.market[rows], history.price[rows], is_sale),
            *self.course(product, self.time(day), is_sale),
            *self.week(day, is_sale),
            *self.setting(product, history.store[rows], controls, is_sale),
        ]

    def data(self, rows: Ints) -> tuple[list[Block], Counts]:
        """The regression for some `rows` of the history, followed by any rows of traffic."""
        history = self.history
        columns: Any = history.units[rows], self.exposure[rows], history.sold_out[rows], 0 * rows
        if self.has_traffic:
            visits, places = np.unique(self._visit[rows], return_index=True)
            offers = sums(self._visit, np.nan_to_num(history.offers))[visits]
            store = history.store[rows[places]]
            usual = sums(store, offers)[store] / np.bincount(store)[store] + 1e-9
            traffic = offers, usual, np.zeros(len(visits), dtype=bool), np.ones_like(visits)
            columns = tuple(map(np.append, columns, traffic))
            rows = np.append(rows, rows[places])
        counts = Counts(*columns)._replace(poisson=not history.span)  # no shock shows without dates
        is_sale = counts.kind == 0
        blocks = [*self.lasting(rows, is_sale), *self.shocks(history.day[rows], is_sale)]
        if self.has_traffic:
            blocks.append(Block("traffic", 1, np.zeros_like(rows), ~is_sale, 3.0, is_learned=False))
        return blocks, counts


def _base(values: Floats, units: Floats) -> float:
    """0, unless next to nothing sells there, as with a column that says when the shop was open."""
    is_zero = values == 0
    if is_zero.any() and units[is_zero].mean() < 0.02 * units.mean():
        return float(np.median(values[~is_zero]))
    return 0.0
