"""The paper's whole study: its speed against QuantEcon, its memory, and its figures."""

import json
import threading
import time

import numpy as np
import psutil

import upsell_mdp as um
from tests.benchmarks.measure import Figure, in_fresh_process
from tests.benchmarks.peers import quantecon_value
from tests.markets import REFERENCE
from upsell_mdp.analysis.study import base_problem, value_lists
from upsell_mdp.analysis.sweeps.grid import Grid, changed

STUDY = json.loads((REFERENCE / "study.json").read_text())
PEER_SAMPLE = 200
# Half a step from a best price p, a Weibull of shape 3 loses 1.5 (0.5 / p)^2 of its revenue. The
# study's lowest best price is that for scale 50 alone.
GRID_LOSS = 1.5 * (0.5 / (50 * 3 ** (-1 / 3))) ** 2
WORKERS = 2  # on any machine, so that the figures compare


def _resident_bytes():
    """Of this process and its workers together."""
    total, own = 0, psutil.Process()
    for process in (own, *own.children(recursive=True)):
        try:
            total += process.memory_info().rss
        except psutil.NoSuchProcess:
            continue
    return total


def _watched(function, *arguments):
    """The result, and the most memory seen in ten looks a second."""
    seen, done = [], threading.Event()

    def watch():
        while not done.wait(0.1):
            seen.append(_resident_bytes())

    threading.Thread(target=watch, daemon=True).start()
    try:
        return function(*arguments), max(seen)
    finally:
        done.set()


def _replicate(step):
    return um.replicate(static_price_step=step, cross_check=0, workers=WORKERS)


def _table_bytes(copies):
    """FS alone on the study's grid, taken `copies` times with a salvage value each."""
    vary = {"promotional.salvage": range(copies)} | value_lists()
    return um.sweep(base_problem(), vary, "fs", workers=WORKERS).memory_usage(deep=True).sum()


def _memory_beside_table(copies):
    (table, peak), _, _ = in_fresh_process(_watched, _table_bytes, copies)
    return peak - table


def _peer(table):
    """QuantEcon's seconds for all instances, from a sample, and its relative shortfalls."""
    base = base_problem()
    grid = Grid(base, value_lists())
    sample = np.random.default_rng(0).choice(grid.size, PEER_SAMPLE, replace=False)
    problems = [changed(base, grid.paths, values) for values in grid.values_of(sample)]
    quantecon_value(problems[0])  # Numba compiles on the first call
    start = time.perf_counter()
    values = [quantecon_value(problem) for problem in problems]
    seconds = (time.perf_counter() - start) * grid.size / PEER_SAMPLE
    ours = table.query("formulation == 'dpdd' and purchase_info")["expected_revenue"].to_numpy()
    return seconds, 1 - values / ours[sample]


def _distance(label, result, source, table, figure, at_most):
    found = getattr(result, table)
    gap = max(
        abs(found[name][figure] - each[figure]) for name, each in STUDY[source][table].items()
    )
    return Figure(label, gap, "points", at_most=at_most)


def study():
    """All 24,300 instances in all eight variants, in both price modes."""
    (continuous, peak), seconds, _ = in_fresh_process(_watched, _replicate, None)
    peer_seconds, shortfall = _peer(continuous.table)
    whole, whole_seconds, _ = in_fresh_process(_replicate, 1)
    once, tenfold = _memory_beside_table(1), _memory_beside_table(10)
    revenue = continuous.table.query("purchase_info")["expected_revenue"].to_numpy().reshape(-1, 4)
    disordered = (revenue[:, :-1] > revenue[:, 1:] * (1 + 1e-9)).any(axis=1).sum()
    recomputed, smooth = "recomputed_whole_number_static_prices", "recomputed_continuous_prices"
    return [
        Figure("Continuous study, two workers", seconds, "s"),
        Figure("Whole-number study, two workers", whole_seconds, "s"),
        Figure("QuantEcon, DPDD alone, extrapolated", peer_seconds, "s"),
        Figure("QuantEcon's time over the study's", peer_seconds / seconds, "x", at_least=5),
        Figure("QuantEcon's smallest relative shortfall", shortfall.min(), at_least=0),
        Figure("QuantEcon's largest relative shortfall", shortfall.max(), at_most=GRID_LOSS),
        Figure("Peak memory, workers included", peak / 1e6, "MB", at_most=1000),
        Figure("Memory beside the table, 24,300 instances", once / 1e6, "MB"),
        Figure("Memory beside the table, 243,000 instances", tenfold / 1e6, "MB"),
        Figure("Growth with ten times the instances", tenfold / once, "x", at_most=1.1),
        Figure("Instances that break FS <= SPSD <= SPDD <= DPDD", disordered, at_most=0),
        *(
            _distance(*each)
            for each in [
                ("Table 3 averages from published", whole, "published", "table3", "average", 0.002),
                ("Table 3 maxima from recomputed", whole, recomputed, "table3", "max", 0.005),
                ("Table 2 averages from recomputed", whole, recomputed, "table2", "average", 0.002),
                ("Continuous Table 3 averages", continuous, smooth, "table3", "average", 0.003),
                ("Continuous Table 3 maxima", continuous, smooth, "table3", "max", 0.003),
                ("Continuous Table 3 minima", continuous, smooth, "table3", "min", 0.003),
            ]
        ),
    ]
