"""Simulated shops whose demand is known, from families that the fit is not told."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import upsell_mdp as um
from upsell_mdp.model.market import Market

WEEK = np.array([0.8, 0.8, 0.85, 0.9, 1.1, 1.45, 1.1])
MONDAY = pd.Timestamp("2025-01-06")
FADINGS = {  # the log or the share of the way from the first traffic to the last, at u from 0 to 1
    "exponential": lambda u, end: end**u,
    "straight": lambda u, end: 1 + (end - 1) * u,
    "late": lambda u, end: 1 + (end - 1) * u**2,
    "early": lambda u, end: 1 + (end - 1) * np.expm1(-2.5 * u) / np.expm1(-2.5),
    "S-shaped": lambda u, end: 1 + (end - 1) * (1 - np.cos(np.pi * u)) / 2,
}


def segment(family, middle, spread):
    """A segment with about this mean and coefficient of variation."""
    return {"distribution": family} | {
        "weibull": {"shape": 1.1 / spread, "scale": 1.1 * middle},
        "gamma": {"shape": spread**-2, "scale": middle * spread**2},
        "lognormal": {"shape": spread, "scale": middle},
        "logistic": {"location": middle, "scale": middle * spread / 1.8},
        "normal": {"location": middle, "scale": middle * spread},
        "uniform": {"low": middle * max(1 - 1.7 * spread, 0), "high": middle * (1 + 1.7 * spread)},
    }[family]


@dataclass
class Shop:
    """A true market on a mean day, the prices that it tries, and its weekly pattern."""

    problem: um.Problem
    prices: np.ndarray
    week: np.ndarray

    @classmethod
    def random(cls, seed, families=("gamma", "lognormal", "logistic"), products=2, visits=100):
        """Two segments of one family, and buyers of each product of whom many never buy."""
        rng = np.random.default_rng([seed, 1])
        family, middle = rng.choice(families), rng.uniform(10, 60)
        segments = [
            segment(family, middle * ratio, rng.uniform(0.2, 0.45))
            for ratio in (rng.uniform(1.1, 1.5), rng.uniform(0.55, 0.9))
        ] + [{"distribution": "uniform", "low": 0, "high": 1e-3}]

        def shares(buying):
            dear = rng.uniform(0.1, 0.9)
            return [buying * dear, buying * (1 - dear), 1 - buying]

        direct = rng.uniform(0.3, 0.6) if products else 1.0
        regular = [
            {
                "name": f"item {k}",
                "price": 5 + k,
                "visits_per_day": visits * (1 - direct) / products,
                "overlap": [shares(rng.uniform(0.2, 0.9))],
                "segments": [{"distribution": "uniform", "low": 1e3, "high": 2e3}],
            }
            for k in range(products)
        ]
        mix = shares(rng.uniform(0.5, 1))
        promotional = {
            "name": "mug",
            "stock": 1,
            "visits_per_day": visits * direct,
            "segments": [each | {"share": w} for each, w in zip(segments, mix, strict=True)],
        }
        problem = um.Problem(days=28, promotional=promotional, regular=regular)
        week = WEEK if rng.random() < 0.5 else np.ones(7)
        shop = cls(problem, np.round(middle * np.linspace(0.55, 1.45, 7), 2), week)
        stock = 28 * shop.demand(middle * rng.uniform(0.7, 1.25))
        shop.problem = problem.replace(promotional=promotional | {"stock": int(stock) + 1})
        return shop

    @property
    def visits(self):
        return np.array([each.visits_per_day for each in self.problem.products])

    def acceptance(self, prices):
        """(prices, audiences)."""
        return Market.of(self.problem).acceptance(np.asarray(prices, float)[..., None])

    def demand(self, prices):
        """True units on a mean day."""
        return self.acceptance(prices) @ self.visits

    def season(self, first_day=0, traffic=1.0, **changes):
        """The true problem, from so many days after `MONDAY`, within the prices tried."""
        week = traffic * self.week[(first_day + np.arange(self.problem.days)) % 7]
        mug, *regular = (
            each.replace(visits_per_day=list(each.visits_per_day * week))
            for each in self.problem.products
        )
        limits = {"min_price": self.prices.min(), "max_price": self.prices.max()}
        return self.problem.replace(promotional=mug, regular=regular, constraints=limits, **changes)

    def days(self, seed, count=200, shocks="none", hold=1, prices=None, course=1.0):
        """Each day's price, and (days, audiences) its visits and purchases.

        The `prices` are shuffled unless they are given, and the `course` multiplies the traffic.
        """
        rng = np.random.default_rng([seed, 2])
        spells = -(-count // hold)
        if prices is None:
            prices = np.repeat(rng.permutation(np.resize(self.prices, spells)), hold)[:count]
        z = rng.normal(size=count)
        if shocks == "weekly":
            z = 0.6 * z + 0.8 * np.repeat(rng.normal(size=count), 7)[:count]
        if shocks == "drifting":
            for day in range(1, count):
                z[day] = 0.8 * z[day - 1] + 0.6 * z[day]
        size = 0.0 if shocks == "none" else 0.3
        traffic = course * self.week[np.arange(count) % 7] * np.exp(size * z - size**2 / 2)
        visits = rng.poisson(np.outer(traffic, self.visits))
        return prices, visits, rng.binomial(visits, self.acceptance(prices))

    def sales(self, seed, count=200, **options):
        """A table of date, price, units and visits."""
        prices, visits, bought = self.days(seed, count, **options)
        table = {"price": prices, "units": bought.sum(axis=1), "visits": visits.sum(axis=1)}
        return pd.DataFrame({"date": pd.date_range(MONDAY, periods=count), **table})

    def orders(self, seed, count=200, **options):
        """A table of order, date, product and price."""
        prices, visits, bought = self.days(seed, count, **options)
        visits[:, 0] = bought[:, 0]
        cell = np.repeat(np.arange(visits.size), visits.ravel())
        order = np.arange(len(cell))
        takes = order - (visits.cumsum() - visits.ravel())[cell] < bought.ravel()[cell]
        day, audience = np.divmod(cell, visits.shape[1])
        order = np.sort(np.append(2 * order[audience > 0], 2 * order[takes] + 1))
        order, product = order // 2, np.where(order % 2, 0, audience[order // 2])
        usual = np.array([0, *(each.price for each in self.problem.regular)])
        return pd.DataFrame(
            {
                "order": order + 1000,
                "date": MONDAY + pd.to_timedelta(day[order], "D"),
                "product": np.array([each.name for each in self.problem.products])[product],
                "price": np.where(product == 0, prices[day[order]], usual[product]),
            }
        )


@dataclass
class Clearance:
    """A simulated catalogue. Weekly demand is level * fading * exp(elasticity * share off)."""

    products: pd.DataFrame
    sales: pd.DataFrame
    level: np.ndarray
    elasticity: np.ndarray
    fading: np.ndarray

    @classmethod
    def random(cls, seed, size=60, weeks=12):
        """In five categories. Half of the products never leave their list price."""
        rng = np.random.default_rng([seed, 4])
        category, listed = rng.integers(5, size=size), rng.integers(10, 90, size) * 1.0
        level = rng.lognormal(1.8 + 0.3 * category, 0.8)
        elasticity = 1 + 0.6 * category + rng.normal(0, 0.3, size)
        fading = rng.normal(0.02, 0.02, size)
        names = [f"item {j}" for j in range(size)]
        stock = np.ceil(8 * level * rng.lognormal(0.3, 0.5, size))
        products = {"product": names, "category": [f"group {k}" for k in category]}
        products |= {"stock": stock, "list_price": listed, "current_price": listed}
        shop = cls(pd.DataFrame(products), None, level, elasticity, fading)
        off = rng.choice([0, 0.2, 0.4], (weeks, size), p=[0.6, 0.2, 0.2]) * (np.arange(size) % 2)
        week = np.arange(-weeks, 0)[:, None]
        shocks = rng.lognormal(0, 0.1, (weeks, 1)) * rng.gamma(25, 1 / 25, (weeks, size))
        shop.sales = pd.DataFrame(
            {
                "date": (MONDAY + pd.to_timedelta(7 * week.ravel(), "D")).repeat(size),
                "product": np.tile(names, weeks),
                "price": (listed * (1 - off)).round(2).ravel(),
                "units": rng.poisson(shop.demand(off, week) * shocks).ravel(),
            }
        )
        return shop

    def demand(self, off, week=0):
        """Each product's mean units in a week, where week 0 is the first after the sales."""
        return self.level * np.exp(self.elasticity * off - self.fading * week)
