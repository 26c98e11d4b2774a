"""A simulated shop that clears a whole catalogue, for judging a weekly pricing loop.

A *planner* gets the sales so far, the stock list and the days left, and returns {product: price}.
`hold`, `calendar` and `cover` are simple ones, and `World.knowing` is the best.
"""

import numpy as np
import pandas as pd
from scipy import stats

MARKDOWNS = [20, 30, 50, 70]
OFF = np.array([0, *MARKDOWNS]) / 100
HISTORY, SEASON, NOISE, SALVAGE = 12, 8, 0.2, 0.05


class World:
    """Weekly demand is level * fading * lift(markdown) * the shop's shock * the product's."""

    def __init__(self, seed, products=200):
        rng = self.rng = np.random.default_rng(seed)
        self.seed, self.names = seed, np.array([f"item-{j:05d}" for j in range(products)])
        self.category = rng.integers(8, size=products)
        self.list = np.round(np.exp(rng.normal(3.6, 0.5, products)))
        self.level = np.exp(rng.normal(1.6, 1.0, products))
        self.elasticity = np.maximum(
            rng.normal(2.2, 0.6, 8)[self.category] + rng.normal(0, 0.4, products), 0.5
        )
        self.fading = rng.normal(0.04, 0.025, 8)[self.category] + rng.normal(0, 0.02, products)
        self.stock = np.ceil(self.level * SEASON * np.exp(rng.normal(0.4, 0.6, products))).astype(
            int
        )
        self.first_week = np.where(rng.random(products) < 0.15, HISTORY - 2, 0)  # new products
        promoted = (rng.random(products) < 0.4) & (rng.random((HISTORY, products)) < 0.15)
        # Rungs. Most products never left their list price.
        self.past = promoted * rng.integers(1, 3, (HISTORY, products))
        weeks = HISTORY + SEASON
        self.shocks = np.exp(rng.normal(0, 0.1, (weeks, 1))) * rng.gamma(
            NOISE**-2, NOISE**2, (weeks, products)
        )
        self.chance, self.coupons = (
            rng.random((weeks, products)),
            rng.beta(1, 40, (weeks, products)),
        )

    def lift(self, off):
        return np.exp(1.15 * self.elasticity * off)

    def mean(self, week, rung):
        return self.level * np.exp(-self.fading * (week - HISTORY)) * self.lift(OFF[rung])

    def rows(self, week, rung, units, listed):
        """An export shows the average price paid, which a few coupons move."""
        price = (self.list * (1 - OFF[rung]) * (1 - self.coupons[week])).round(2)
        date = pd.Timestamp("2026-04-06") + pd.Timedelta(weeks=week)
        return pd.DataFrame({"date": date, "product": self.names, "price": price, "units": units})[
            listed
        ]

    def demand(self, week, rung):
        return stats.poisson.ppf(
            self.chance[week], self.mean(week, rung) * self.shocks[week]
        ).astype(int)

    def history(self):
        """The export before the season."""
        return pd.concat(
            [
                self.rows(w, self.past[w], self.demand(w, self.past[w]), self.first_week <= w)
                for w in range(HISTORY)
            ],
            ignore_index=True,
        )

    def products(self, stock, rung):
        """The stock list."""
        return pd.DataFrame(
            {
                "product": self.names,
                "category": [f"group {c}" for c in self.category],
                "stock": stock,
                "list_price": self.list,
                "current_price": (self.list * (1 - OFF[rung])).round(2),
                "salvage": (SALVAGE * self.list).round(2),
            }
        )

    def play(self, planner):
        """The season's revenue, with salvage."""
        sales = [self.history()]
        stock, rung, revenue = self.stock.copy(), np.zeros(len(self.stock), int), 0.0
        for week in range(HISTORY, HISTORY + SEASON):
            products = self.products(stock, rung)
            prices = pd.Series(
                planner(
                    pd.concat(sales, ignore_index=True), products, 7 * (HISTORY + SEASON - week)
                )
            ).reindex(self.names)
            off = (
                1
                - prices.where(stock > 0, products.current_price.to_numpy()).to_numpy(float)
                / self.list
            )
            chosen = abs(off[:, None] - OFF).argmin(axis=1)
            assert np.allclose(OFF[chosen], off, atol=0.002) and (chosen >= rung).all(), (
                "a price is missing, off the ladder, or has risen"
            )
            rung, units = chosen, np.minimum(self.demand(week, chosen), stock)
            sales.append(self.rows(week, rung, units, stock > 0))
            stock, revenue = stock - units, revenue + units @ (self.list * (1 - OFF[rung]))
        return revenue + SALVAGE * stock @ self.list

    def knowing(self, sales, products, days):
        """The optimal policy for the true demand, short of its shocks."""
        weeks = range(HISTORY + SEASON - days // 7, HISTORY + SEASON)
        return best_prices(
            np.array([[self.mean(w, r) for r in range(len(OFF))] for w in weeks]),
            products,
            np.hypot(NOISE, 0.1),
        )

    def loss(self, planner):
        """In percent of what `knowing` earns from the same shoppers."""
        return 100 * (1 - self.play(planner) / self.play(self.knowing))


def rungs(products):
    return abs((1 - products.current_price / products.list_price).to_numpy()[:, None] - OFF).argmin(
        axis=1
    )


def best_prices(means, products, noise):
    """Backward induction for each product. `means` is (weeks, rungs, products)."""
    chosen, k = rungs(products), noise**-2
    for j, stock in enumerate(products.stock):
        y = np.arange(stock + 1)
        value = np.tile(SALVAGE * y, (len(OFF), 1))
        for mean in means[::-1, :, j, None]:
            chances = stats.nbinom.pmf(y, k, k / (k + mean))
            sold = np.cumsum(1 - chances.cumsum(axis=1) + chances, axis=1) - 1
            held = (1 - OFF[:, None]) * sold + [
                np.convolve(c, v)[: stock + 1] for c, v in zip(chances, value, strict=True)
            ]
            value = np.maximum.accumulate(held[::-1])[::-1]
        chosen[j] += held[chosen[j] :, stock].argmax()
    return dict(zip(products["product"], products.list_price * (1 - OFF[chosen]), strict=True))


def hold(sales, products, days):
    return dict(zip(products["product"], products.current_price, strict=True))


def calendar(sales, products, days):
    return dict(
        zip(
            products["product"],
            products.list_price * (1 - OFF[[0, 0, 1, 1, 2, 2, 3, 3][SEASON - days // 7]]),
            strict=True,
        )
    )


def cover(sales, products, days):
    """One step down when the last two weeks' rate would not clear the stock."""
    rate = (
        sales[sales.date >= sales.date.max() - pd.Timedelta(days=7)]
        .groupby("product")
        .units.mean()
        .reindex(products["product"])
        .fillna(0)
        .to_numpy()
    )
    rung = np.minimum(rungs(products) + (products.stock.to_numpy() > 1.2 * rate * days / 7), 3)
    return dict(zip(products["product"], products.list_price * (1 - OFF[rung]), strict=True))
