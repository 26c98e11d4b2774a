"""Ranges for the tests and the benchmark."""

import numpy as np

import upsell_mdp as um
from tests.markets import REFERENCE


def reference(name):
    return um.load_problem(REFERENCE / "range" / f"{name}.toml")


def scaled(problem, factor):
    """With every stock and all visits multiplied."""
    items = [
        x.replace(stock=round(x.stock * factor), visits_per_day=x.visits_per_day * factor)
        for x in problem.items
    ]
    regular = [x.replace(visits_per_day=x.visits_per_day * factor) for x in problem.regular]
    return problem.replace(promotional=items, regular=regular)


def changed(problem, item, **changes):
    """With some keys of one promotional product changed."""
    items = list(problem.items)
    items[item] = items[item].replace(**changes)
    return problem.replace(promotional=items)


def apart(name="two-products-weekly", **changes):
    """A reference range in which each audience can be offered only one product."""
    problem = reference(name)
    shirt, boots = problem.regular
    shirt = shirt.replace(overlap={"hat": shirt.overlap["hat"]})
    boots = boots.replace(overlap={"coat": boots.overlap["coat"]})
    return problem.replace(regular=[shirt, boots], **changes)


def with_a_stranger(problem, **changes):
    """With a third product between the two, which has an audience of its own."""
    coat, hat = problem.items
    belt = problem.regular[0]
    belt = belt.replace(name="belt", overlap={"scarf": belt.overlap["coat"]})
    scarf = coat.replace(name="scarf", stock=2, deliveries=(), **changes)
    return problem.replace(promotional=[coat, scarf, hat], regular=[belt, *problem.regular])


def random_range(seed):
    """Two products with their own ladders, costs and rules, small enough to solve exactly."""
    rng = np.random.default_rng(seed)

    def visits():
        return rng.uniform(0.1, 1, 9).tolist() if seed % 3 == 0 else rng.uniform(0.1, 1)

    def segments(scale):
        return [
            {"share": 0.5, "distribution": "weibull", "shape": 3, "scale": scale * each}
            for each in (1.3, 0.7)
        ]

    rules = [{"markdown_only": True}, {"price_change_cost": 3}, {"max_discount_fraction": 0.3}]
    items = [
        {
            "name": name,
            "stock": int(rng.integers(1, 7)),
            "visits_per_day": visits(),
            "salvage": rng.uniform(-5, 10),
            "unit_cost": rng.uniform(0, 8),
            "holding_cost": 0.2 * (seed % 4 == 1),
            "valuation_factor": np.linspace(1, 0.7, 9).tolist() if seed % 4 == 2 else 1,
            "segments": segments(scale),
            "constraints": {"price_ladder": [0.6 * scale, 0.8 * scale, 1.2 * scale]}
            | rules[rng.integers(3)],
        }
        for name, scale in (("coat", 70), ("hat", 45))
    ]
    regular = [
        {
            "name": name,
            "price": 60,
            "visits_per_day": visits(),
            "offer_cost": float(rng.choice([0, 2])),
            "segments": segments(70),
            "overlap": {x: rng.dirichlet([1, 1], 2).tolist() for x in offered},
        }
        for name, offered in (("shirt", ["coat", "hat"]), ("boots", ["coat", "hat"][seed % 2 :]))
    ]
    if seed % 2:
        regular[1] |= {"price_ladder": [45, 60], "unit_cost": 20}
    factor = 0.97 if seed % 5 == 0 else 1
    return um.Problem(
        days=9, review_days=3, discount_factor=factor, promotional=items, regular=regular
    )
