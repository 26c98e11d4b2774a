"""Seeded tiny problems that combine costs, fading, reviews and rules at random."""

from dataclasses import dataclass

import numpy as np

import upsell_mdp as um
from tests.markets import random_segment


@dataclass(frozen=True)
class Commission(um.Constraint):
    """Pays for one product's upsell sales, and costs something for each discount shown."""

    product: str

    def reward(self, memory, offer, outcome):
        return 6.0 * (outcome.sold and offer.product == self.product) - 0.05 * offer.discount


class ScarcityFloor(um.Constraint):
    """The last unit is neither discounted nor cheap, and keeping the price high pays."""

    def allows(self, memory, offer):
        return offer.stock > 1 or (offer.discount == 0 and offer.price >= 40)

    def reward(self, memory, offer, outcome):
        return 0.002 * offer.price * offer.stock


class NoLateDiscount(um.Constraint):
    def allows(self, memory, offer):
        return offer.periods_left > 1 or offer.discount <= 10


@dataclass(frozen=True)
class DiscountBudget(um.ExpectationConstraint):
    """The money given away in discounts, on average."""

    most: float

    def measure(self, offer, outcome):
        return -offer.discount * outcome.sold

    def least(self, stock):
        return -self.most


def random_market(seed, reviews, products=None, stock=None):
    """Without constraints. Some rates are 0, some days closed, and a few have no stock."""
    rng = np.random.default_rng([seed, reviews])

    def sometimes(chance, value, otherwise=0.0):
        return value if rng.random() < chance else otherwise

    length, segments = (
        int(rng.integers(2, 7) if reviews else rng.integers(1, 5)),
        rng.integers(1, 3),
    )
    products = int(rng.choice([0, 1, 1, 2, 2])) if products is None else products
    in_days = reviews or rng.random() < 0.25
    length = min(length, 2) if in_days and not reviews else length
    is_open = sometimes(0.3, rng.random(length) > 0.3, 1.0)

    def visits():
        rate = sometimes(0.93, rng.uniform(0.1, 1)) * sometimes(0.4, rng.random(length), 1.0)
        rate = rate * is_open * (2.5 if reviews else (1 + in_days) / (products + 1))
        return {"visits_per_day" if in_days else "arrival": rate}

    def segment():
        prices, accept = 10.0 * np.sort(rng.choice(np.arange(2, 14), 4, False)), rng.random(4)
        table = {"distribution": "table", "prices": prices, "accept": np.sort(accept)[::-1]}
        return sometimes(0.25, table, random_segment(rng, 0.7))

    def mixture(count):
        return [segment() | {"share": share} for share in rng.dirichlet(np.ones(count))]

    regular = [
        {
            "name": f"product {k}",
            "price": rng.uniform(5, 40),
            "stock": sometimes(0.2 * (not reviews), int(rng.integers(0, 3)), None),
            "offer_cost": sometimes(0.4, rng.uniform(0, 20)),
            "segments": mixture(2),
            "overlap": rng.dirichlet(np.full(segments, 0.4), 2),
            **visits(),
        }
        for k in range(1, products + 1)
    ]
    units = sometimes(0.96, int(rng.integers(1, 7 if reviews else 4)), 0)
    fading = sometimes(0.7, rng.choice([1, 0.9, 0.7, 0.5, 1.2], length), 0.8)
    promotional = {
        "stock": units if stock is None else stock,
        "salvage": rng.choice([0, 0, 15, -5]),
        "holding_cost": sometimes(0.4, rng.uniform(0, 3)),
        "unit_cost": sometimes(0.4, rng.uniform(0, 45)),
        "valuation_factor": sometimes(0.5, fading, 1.0),
        "segments": mixture(segments),
        **visits(),
    }
    season = {"days": length, "periods_per_day": 2} if in_days else {"horizon": length}
    if reviews:
        later = [day for day in range(2, length + 1) if rng.random() < 0.45]
        season = {"days": length, "review_days": [1, *later]}
    discounting = sometimes(0.4, rng.uniform(0.7, 1), 1.0)
    return um.Problem(
        **season, discount_factor=discounting, promotional=promotional, regular=regular
    )


def random_problem(seed, reviews, targets=True, **size):
    """A random market on a short ladder, with ready-made rules and some of a user's own."""
    rng = np.random.default_rng([seed, reviews, 1])
    settings = {
        "max_discount": (0.15, float(rng.integers(0, 50))),
        "max_discount_fraction": (0.15, float(rng.choice([0.25, 0.5]))),
        "min_price": (0.1, 30.0),
        "markdown_only": (0.25, True),
        "max_price_changes": (0.2, int(rng.integers(0, 3))),
        "price_change_cost": (0.25, rng.uniform(0, 3)),
        "max_discounted_products": (0.2, int(rng.integers(0, 2))),
        "max_discounted_sales": (0.15 * (not reviews), int(rng.integers(0, 2))),
        "review_periods": (0.08, [2, 4]),
        "min_sell_through": (0.3 * targets, rng.uniform(0.1, 0.9)),
    }
    table = {key: value for key, (chance, value) in settings.items() if rng.random() < chance}
    table["price_ladder"] = [60.0, *(10.0 * rng.choice(np.arange(1, 13), 3, replace=False))]
    own = [Commission("product 1"), ScarcityFloor(), NoLateDiscount()]
    own += [DiscountBudget(rng.uniform(0, 3))] * (targets and "min_sell_through" not in table)
    problem = random_market(seed, reviews, **size).replace(constraints=table)
    return problem.constrained(*(each for each in own if rng.random() < 0.15))
