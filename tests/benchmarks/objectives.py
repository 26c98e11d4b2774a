"""What constraints in expectation and risk aversion cost, on a season of real size."""

import math
import time

import upsell_mdp as um
from tests.benchmarks.measure import Figure
from upsell_formulations import DiscountBudget, MinSellThrough
from upsell_mdp.solvers.risk import certainty_equivalent


def _timed(problem):
    start = time.process_time()
    return um.solve(problem), time.process_time() - start


def objectives():
    weekly = um.load_example("weekly-markdowns")
    _timed(weekly.replace(risk_aversion=1e-4))  # its imports are not to count
    plain = min(_timed(weekly)[1] for _ in range(2))
    solution, seconds = _timed(weekly.constrained(MinSellThrough(0.999), DiscountBudget(2000)))
    yield Figure("a target and a budget, against a plain solve", seconds / plain, "x", at_most=30)
    for name, price in solution.details["shadow_prices"].items():
        yield Figure(f"shadow price of {name}", price, at_least=1e-6)
    for aversion in 1e-3, 1e-2, 1e-1:
        solution, seconds = _timed(problem := weekly.replace(risk_aversion=aversion))
        found = solution.details["certainty_equivalent"]
        exact = certainty_equivalent(solution.plan.policy, um.Market.of(problem), found)
        label = f"risk_aversion {aversion:g}"
        yield Figure(f"{label}, against a plain solve", seconds / plain, "x", at_most=5)
        yield Figure(f"{label}: log10 of E[exp(-g X)]", -aversion * found / math.log(10))
        yield Figure(f"{label}: error against evaluation", abs(found / exact - 1), at_most=1e-9)
