"""Problems for the tests: the references, and seeded random markets."""

import json
from pathlib import Path

import numpy as np

import upsell_mdp as um

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
FORMULATIONS = ("dpdd", "spdd", "spsd", "fs")
SOLVERS = ("toolbox", "first-order")


def reference(name, horizon=None, **promotional):
    """A reference problem, perhaps with another horizon and other promotional fields."""
    problem = um.load_problem(REFERENCE / f"{name}.toml")
    return problem.replace(
        horizon=horizon or problem.horizon, promotional=problem.promotional.replace(**promotional)
    )


def weibull(shape, scale, **share):
    return {"distribution": "weibull", "shape": shape, "scale": scale, **share}


def alone(*segments, horizon=10, stock=2, arrival=0.4, constraints=(), **promotional):
    """A problem without regular products."""
    promotional |= {"stock": stock, "arrival": arrival, "segments": segments}
    return um.Problem(horizon=horizon, promotional=promotional, constraints=constraints)


def random_segment(rng, unit=1.0):
    """Any family; some are narrow, so that mixtures have several peaks."""
    size, narrow = unit * rng.uniform(20, 200), rng.random() < 0.35
    spread = rng.uniform(0.01, 0.08) if narrow else rng.uniform(0.15, 0.9)
    families = {
        "weibull": {"shape": 0.8 / spread, "scale": size},
        "gamma": {"shape": 0.7 / spread**2, "scale": size * spread**2},
        "lognormal": {"shape": spread, "scale": size},
        "exponential": {"scale": size / 2},
        "uniform": {"low": size * (1 - spread), "high": size * (1 + spread)},
        "logistic": {"location": size, "scale": size * spread / 2},
        "normal": {"location": size, "scale": size * spread},
    }
    name = str(rng.choice(list(families)))
    return {"distribution": name, **families[name]}


def wild_market(seed, unit=1.0, products=None, horizon=None):
    """A small market with anything that the file format allows, constraints aside."""
    rng = np.random.default_rng(seed)
    periods, segments = int(rng.integers(1, 13)), int(rng.integers(1, 4))
    periods = horizon or periods
    products = int(rng.integers(0, 4)) if products is None else products
    arrivals = (
        rng.dirichlet(np.ones(products + 1))
        * rng.uniform(0.3, 1)
        * (rng.random(products + 1) > 0.05)
    )

    def mixture(count):
        return [
            random_segment(rng, unit) | {"share": share} for share in rng.dirichlet(np.ones(count))
        ]

    regular = [
        {
            "name": f"product {k}",
            "price": unit * rng.uniform(10, 70),
            "arrival": arrivals[k],
            "stock": int(rng.integers(0, 3)) if k == 1 and rng.random() < 0.3 else None,
            "segments": mixture(2),
            "overlap": rng.dirichlet(np.full(segments, 0.4), 2),
        }
        for k in range(1, products + 1)
    ]
    promotional = {
        "stock": int(rng.integers(1, 5)),
        "arrival": arrivals[0] * (rng.random(periods) if rng.random() < 0.2 else 1),
        "salvage": unit * rng.choice([0, 0, 15, -5]),
        "holding_cost": unit * rng.choice([0, 0, 0.4]),
        "segments": mixture(segments),
    }
    return um.Problem(horizon=periods, promotional=promotional, regular=regular)


def papers_market(seed, products=1, regular_stock=None):
    """A market that meets all of the paper's assumptions."""
    rng = np.random.default_rng(seed)

    def pair():
        shape, scale = rng.uniform(1.5, 7), rng.uniform(60, 150)
        return [weibull(shape, scale), weibull(shape, scale * rng.uniform(0.3, 0.9))]

    target, arrivals = rng.uniform(0.2, 0.8), rng.dirichlet(np.full(products + 1, 3)) * 0.9
    regular = []
    for k in range(1, products + 1):
        share = rng.uniform(0.2, 0.8)
        both = rng.uniform(max(0, share + target - 1), min(share, target))
        first, second = both / share, (target - both) / (1 - share)
        segments = [each | {"share": q} for each, q in zip(pair(), (share, 1 - share), strict=True)]
        overlap = [[first, 1 - first], [second, 1 - second]]
        regular.append(
            {
                "name": f"product {k}",
                "price": rng.uniform(40, 70),
                "arrival": arrivals[k],
                "stock": regular_stock,
                "segments": segments,
                "overlap": overlap,
            }
        )
    promotional = {"stock": int(rng.integers(1, 6)), "arrival": arrivals[0], "segments": pair()}
    return um.Problem(horizon=int(rng.integers(4, 16)), promotional=promotional, regular=regular)


def random_constraints(seed):
    """A ladder with a random choice of the other constraints, as the file format's table."""
    rng = np.random.default_rng(seed)
    settings = {
        "min_price": float(rng.integers(10, 60)),
        "max_price": float(rng.integers(70, 160)),
        "max_discount": float(rng.integers(0, 50)),
        "max_discount_fraction": float(rng.choice([0.1, 0.25, 0.5])),
        "markdown_only": True,
        "max_price_changes": int(rng.integers(0, 3)),
        "max_discounted_sales": int(rng.integers(0, 3)),
        "review_periods": [2, 4],
    }
    ladder = [65.0, *(5.0 * rng.choice(np.arange(3, 32), 4, replace=False))]
    return {
        "price_ladder": ladder,
        **{key: value for key, value in settings.items() if rng.random() < 0.35},
    }


def scaled(problem, times):
    """A season in days with so many times the stock and the visits."""
    own, *others = (
        each.replace(visits_per_day=np.multiply(each.visits_per_day, times))
        for each in problem.products
    )
    return problem.replace(promotional=own.replace(stock=own.stock * times), regular=others)
