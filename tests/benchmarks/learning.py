"""An uncertain forecast, and a large stock. Times are in the unit of `seasons`."""

import json
import tempfile
from pathlib import Path

import upsell_mdp as um
from tests.benchmarks.measure import Figure
from tests.benchmarks.seasons import SEASONS, command, figures, unit
from tests.markets import scaled
from upsell_mdp.solvers.static.fluid import fluid_bound

WEEKLY = um.load_example("weekly-markdowns")


def _solved(problem):
    with tempfile.TemporaryDirectory() as folder:
        um.save_problem(problem, path := Path(folder, "problem.toml"))
        run = command("solve", path)
    return run, json.loads(run.printed)["expected_revenue"]


def learning():
    problem = WEEKLY.replace(forecast_error=0.4)
    run, revenue = _solved(problem)
    simulation = um.simulate(um.solve(problem), runs=20_000)
    misses = abs(simulation.mean - revenue) / simulation.standard_error
    policies = um.compare(problem, ["dpdd"]).learning.itertuples()
    return [
        Figure("the unit", unit(), "s"),
        *figures("solve, forecast_error = 0.4", run, 5),
        Figure("its revenue, in thousands", revenue / 1000, at_least=98.4),
        Figure("its simulation, in thousands", simulation.mean / 1000),
        Figure("standard errors between the two", misses, at_most=3),
        *(Figure(f"{x.policy}, in thousands", x.expected_revenue / 1000) for x in policies),
    ]


def large_stock():
    shop = scaled(um.load_problem(SEASONS / "shop-28-days.toml").replace(review_days=7), 400)
    run, revenue = _solved(shop)
    gap = 1 - revenue / fluid_bound(um.Task(shop, um.Formulation()))
    double = scaled(WEEKLY.replace(regular=WEEKLY.regular[:1]), 2)  # so that nothing is pruned
    exact, coarse = (um.solve(double, stock_levels=count) for count in (2001, 400))
    seconds = [_solved(scaled(WEEKLY, times))[0].seconds for times in (1, 10, 100)]
    return [
        *figures("solve, 400 times the 28-day shop", run, 3),
        Figure("its gap to the fluid bound", gap, at_least=0, at_most=0.005),
        Figure(
            "loss of 400 levels for 1,400 units",
            1 - um.evaluate(coarse) / exact.expected_revenue,
            at_most=1e-4,
        ),
        Figure("7,000 units / 700 units: time", seconds[1] / seconds[0], "x", at_most=2),
        Figure("70,000 units / 7,000 units: time", seconds[2] / seconds[1], "x", at_most=2),
    ]
