"""The decomposition of a real range: its revenue, its bound, its time and its scaling."""

import json
import time

import joblib

import upsell_mdp as um
from tests.assortment.ranges import scaled
from tests.benchmarks.measure import Figure
from tests.benchmarks.seasons import command, unit


def _copies(problem, count):
    """So many ranges side by side, with a chain of shared buyers from each to the next."""
    items = [x.replace(name=f"{x.name}/{n}") for n in range(count) for x in problem.items]
    regular = [
        x.replace(
            name=f"{x.name}/{n}",
            overlap={f"{k}/{(n + i % 2) % count}": v for i, (k, v) in enumerate(x.overlap.items())},
        )
        for n in range(count)
        for x in problem.regular
    ]
    return problem.replace(promotional=items, regular=regular)


def _timed(problem):
    start = time.process_time()
    with joblib.parallel_config(n_jobs=1):
        return um.solve(problem), time.process_time() - start


def ranges():
    run = command("solve", "--example", "clearance-20", repeats=1)
    solved, small = json.loads(run.printed), scaled(um.load_example("clearance-20"), 0.155)
    (few, once), (_, tenfold) = _timed(small), _timed(_copies(small, 10))
    gap = 100 * (1 - solved["expected_revenue"] / solved["upper_bound"])
    few_gap = 100 * (1 - few.expected_revenue / few.upper_bound)
    return [
        Figure(
            "clearance-20, revenue over 125,600", solved["expected_revenue"] - 125_600, at_least=0
        ),
        Figure("clearance-20, below its bound", gap, "%", at_most=1),
        Figure("clearance-20, time", run.seconds / unit(), "x", at_most=15),
        Figure("clearance-20, peak", run.gigabytes, "GB", at_most=2),
        Figure("stocks of 4 to 60, below its bound", few_gap, "%", at_most=1),
        Figure("ten times the products, processor time", tenfold / once, "x", at_most=15),
    ]
