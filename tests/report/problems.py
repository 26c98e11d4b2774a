"""Problems that are awkward to draw."""

import numpy as np
import pandas as pd

import upsell_mdp as um

DISSIMILAR = um.load_example("dissimilar")
NAMES = [
    "$x^{$ \\frac",
    "<script>alert(1)</script>",
    "=1+1",
    "_hidden",
    "Café 衬衫",
    "Extraordinarily" * 12,
    "a\x07b\"'><img src=x>",
    "{{ 7 * 7 }}",
    "</title></style>&amp;",
]


def changed(problem=DISSIMILAR, shirt=None, **promotional):
    return problem.replace(
        promotional=problem.promotional.replace(**promotional),
        regular=[each.replace(**shirt or {}) for each in problem.regular],
    )


def scaled(factor):
    """The example in another currency."""

    def segments(product):
        return [each.replace(scale=each.scale * factor) for each in product.segments]

    shirt = {"price": 65 * factor, "segments": segments(DISSIMILAR.regular[0])}
    return changed(shirt=shirt, segments=segments(DISSIMILAR.promotional))


def catalogue(names, problem=DISSIMILAR):
    """The later a product, the dearer it is, and the deeper its buyers' discount."""
    shirt, size = problem.regular[0], len(names)
    return problem.replace(
        regular=[
            shirt.replace(name=name, arrival=0.5 / size, price=shirt.price * (1 + k / size / 2))
            for k, name in enumerate(names)
        ]
    )


def in_days(days=60, stock=300, visits=30):
    return um.Problem(
        days=days,
        promotional=DISSIMILAR.promotional.replace(
            stock=stock, arrival=None, visits_per_day=visits
        ),
        regular=[DISSIMILAR.regular[0].replace(arrival=None, visits_per_day=visits)],
    )


def small_shop(names):
    """Ten simulated weeks to 15 March 2026, and a stock list. Later products have more stock."""
    rng, rows = np.random.default_rng(0), []
    for name in names:
        for week in pd.date_range("2026-01-05", periods=10, freq="7D"):
            price = rng.choice([12, 16, 20])
            rows.append((week, name, price, rng.poisson(20 * (20 / price) ** 2.5)))
    stock = {"product": names, "stock": 20 + 60 * np.arange(len(names))}
    return (
        pd.DataFrame(rows, columns=["date", "product", "price", "units"]),
        pd.DataFrame(stock | {"list_price": 20, "current_price": 20}),
    )
