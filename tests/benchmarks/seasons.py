"""Whole commands on a real season, in units of one first-order solve by release 1.0.0."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

import upsell_formulations as uf
import upsell_mdp as um
from tests.benchmarks.measure import Figure, best_time, in_fresh_process
from tests.markets import REFERENCE

ROOT, SEASONS = Path(__file__).parents[2], REFERENCE / "seasons"
RELEASE = "0aa1858"
REAL, WEEKLY = SEASONS / "shop-60-days.toml", SEASONS / "shop-60-days-weekly.toml"
FIRST_ORDER = "--solver", "first-order"
# A small process in between, since a child's peak memory starts from its parent's.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak, file=sys.stderr)
"""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    printed: bytes


def command(*arguments, source=None, repeats=2):
    """The quickest of a few runs, each in a new process. `source` holds another release."""
    words = [sys.executable, "-m", "upsell_mdp", *map(str, arguments), "--json"]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    runs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            launch = [sys.executable, "-c", _LAUNCHER, *words]
            ended = subprocess.run(launch, cwd=folder, env=environment, capture_output=True)
        assert ended.returncode == 0, (words, ended.stderr)
        seconds, peak = map(float, ended.stderr.split())
        runs.append(
            Run(seconds, peak * (1e-9 if sys.platform == "darwin" else 1024e-9), ended.stdout)
        )
    return min(runs)


@cache
def unit():
    """The seconds that the release takes for DPDD on the real season. It needs the git history."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        Path(folder, "formulations").rename(Path(folder, "upsell_formulations"))
        return command("solve", REAL, *FIRST_ORDER, source=folder, repeats=3).seconds


def figures(name, run, most, against=None):
    return [
        Figure(name, run.seconds / (against or unit()), "x", at_most=most),
        Figure(f"{name}, peak", run.gigabytes, "GB", at_most=2),
    ]


def seasons():
    ladder = f"price_ladder={list(um.load_problem(WEEKLY).constraints[0].prices)}"
    small = command("solve", SEASONS / "shop-28-days.toml", "--solver", "toolbox")
    exact = command("solve", SEASONS / "shop-28-days.toml", *FIRST_ORDER, repeats=1)
    revenues = [json.loads(each.printed)["expected_revenue"] for each in (small, exact)]
    report = command("report", WEEKLY, repeats=1)
    made = json.loads(report.printed)
    whole = made["check"] == "passed" and "compare" not in made["omissions"]
    return [
        Figure("the unit", unit(), "s"),
        *figures("solve, weekly reviews", command("solve", WEEKLY), 2),
        *figures("solve, daily reviews", command("solve", SEASONS / "shop-60-days-daily.toml"), 3),
        *figures("solve 28 days, toolbox", small, 3),
        Figure("its loss against first-order", 1 - revenues[0] / revenues[1], at_most=1e-4),
        *figures("first-order DPDD", command("solve", REAL, *FIRST_ORDER), None),
        *figures(
            "first-order SPSD", command("solve", REAL, *FIRST_ORDER, "--formulation", "spsd"), 4
        ),
        *figures(
            "first-order, no purchase info",
            command("solve", REAL, *FIRST_ORDER, "--ignore-purchase-info"),
            4,
        ),
        *figures(
            "first-order, ladder", command("solve", REAL, *FIRST_ORDER, "--constraint", ladder), 4
        ),
        *figures("compare, first-order", command("compare", REAL, *FIRST_ORDER, repeats=1), 15),
        *figures("report, weekly reviews", report, 15),
        Figure("its comparison and cross-check are whole", float(whole), at_least=1),
    ]


def wider():
    weekly = um.load_problem(WEEKLY)
    fading = np.linspace(1, 0.7, weekly.days)
    promotional = weekly.promotional.replace(valuation_factor=fading, unit_cost=20)
    costly = weekly.replace(promotional=promotional).constrained(uf.PriceChangeCost(100))
    variants = {
        "fading, unit cost and change cost": (costly, 3),
        "those and a sell-through target": (costly.constrained(uf.MinSellThrough(0.9996)), 15),
        "a sell-through target alone": (weekly.constrained(uf.MinSellThrough(0.9995)), 15),
    }
    plain, found = command("solve", WEEKLY, repeats=3).seconds, []
    with tempfile.TemporaryDirectory() as folder:
        for name, (problem, most) in variants.items():
            um.save_problem(problem, path := Path(folder, "wider.toml"))
            run = command("solve", path, repeats=2 if most < 10 else 1)
            found += figures(f"{name} / plain", run, most, plain)
            if (price := json.loads(run.printed).get("target_shadow_price")) is not None:
                found.append(Figure("its shadow price, so it binds", price, at_least=1e-3))
    return found


def _reviewed(days=28, stock=100, products=20):
    """The real season, cut down. Its traffic grows with the stock, so that the stock can sell."""
    weekly = um.load_problem(WEEKLY)
    direct = 100 * (stock / 1000) * (60 / days)
    regular = weekly.regular[:: len(weekly.regular) // products]
    return weekly.replace(
        days=days,
        promotional=weekly.promotional.replace(stock=stock, visits_per_day=direct),
        regular=[each.replace(visits_per_day=4 * direct / products) for each in regular],
    )


def _solved(sizes):
    problem = _reviewed(**sizes)
    return best_time(lambda: um.solve(problem), 2)


def review_scaling():
    base, _, memory = in_fresh_process(_solved, {})
    found = []
    for name, size in {"days": 280, "stock": 1000, "products": 200}.items():
        seconds, _, peak = in_fresh_process(_solved, {name: size})
        found += [
            Figure(f"ten times the {name}: time", seconds / base, "x", at_most=15),
            Figure(f"ten times the {name}: peak memory", peak / memory, "x", at_most=15),
        ]
    return found
