"""What the dual of the fluid LP spares the static search over arrays."""

from unittest import mock

import upsell_mdp as um
from tests.benchmarks.measure import Figure
from tests.markets import REFERENCE, reference
from upsell_mdp.solvers.static import search


def _evaluations(problem, formulation):
    return um.solve(problem, formulation, solver="toolbox").details["evaluations"]


def static_search():
    weekly = um.load_problem(REFERENCE / "seasons" / "shop-60-days-weekly.toml")
    cases = [
        ("weekly season on a ladder", weekly, "spsd", 2),
        ("weekly season on a ladder", weekly, "spdd", 2),
        ("weekly season", weekly.replace(constraints=()), "fs", None),
        ("5 units", reference("dissimilar"), "spsd", None),
    ]
    figures = []
    for name, problem, formulation, least in cases:
        solves = _evaluations(problem, formulation)
        with mock.patch.object(search, "shadow_price", return_value=0.0):
            zeroed = _evaluations(problem, formulation)
        label = f"{name}, {formulation.upper()}"
        figures += [
            Figure(f"{label}: solves", solves),
            Figure(f"{label}: with the dual zeroed", zeroed / solves, "x", at_least=least),
        ]
    return figures
