"""The benchmarks' problems. All use the market of `dissimilar.toml`."""

import numpy as np

import upsell_mdp as um
from tests.markets import reference


def sized(periods, stock, products=1):
    """With several products, the shirt's shoppers are shared among ever more similar ones."""
    problem = reference("dissimilar", periods, stock=stock)
    shirt = problem.regular[0]
    regular = [
        shirt.replace(
            name=f"product {k}",
            price=65 + 20 * np.sin(k),
            arrival=shirt.arrival / products,
            # Equation 1 gives every one of them the promotional shares (0.7, 0.3).
            overlap=[[alike, 1 - alike], [1 - 3 * alike / 7, 3 * alike / 7]],
        )
        for k, alike in enumerate(np.linspace(0, 1, products))
    ]
    return problem.replace(regular=regular)


def medium(products=1):
    return sized(200, 50, products)


def large():
    return sized(20_000, 2_000)


def season(weekly=False):
    """60 days, 500 visits a day, 1,000 units, 200 products. `weekly` varies the direct visits."""
    base = sized(1, 1_000, 200)
    direct = [100 + 10 * (day % 7 - 3) for day in range(60)] if weekly else 100
    return um.Problem(
        days=60,
        promotional=base.promotional.replace(arrival=None, visits_per_day=direct),
        regular=[each.replace(arrival=None, visits_per_day=2) for each in base.regular],
    )
