"""`plan`: what a simulated shop loses by following it for a season, and its speed."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import upsell_mdp as um
from tests.benchmarks.clearance_world import MARKDOWNS, World, cover
from tests.benchmarks.measure import Figure
from tests.benchmarks.seasons import unit


def planner(sales, products, days):
    return um.plan(sales=sales, products=products, days=days, markdowns=MARKDOWNS).prices


def clearance(seeds=range(3)):
    """Eight weekly plans for 200 products, against a policy that knows the demand."""
    for label, rule, most in ("weeks of cover", cover, None), ("plan", planner, 3.0):
        loss = np.mean([World(seed).loss(rule) for seed in seeds])
        yield Figure(f"revenue lost by {label}", loss, "%", at_most=most)


def catalogue(sizes=(2000, 20_000)):
    """The whole command with its sheet and its page, for a season of 8 weeks."""
    (few, peak), (many, most) = map(whole_command, sizes)
    yield Figure(f"{sizes[0]:,} products, in units of time", few / unit(), at_most=15)
    yield Figure("their peak memory, with the workers", peak / 1e9, "GB", at_most=2)
    yield Figure(f"{sizes[1]:,} products, over that time", many / few, "x", at_most=12)
    yield Figure("their peak memory, with the workers", most / 1e9, "GB")


def whole_command(size):
    """Its seconds, and the most memory that it and its workers hold at once."""
    world = World(3, size)
    line = "plan --sales sales.csv --products stock.csv --days 56 --markdowns 20,30,50,70"
    line += " --ending .99 --out prices.csv --report plan.html"
    with tempfile.TemporaryDirectory() as folder:
        world.history().to_csv(Path(folder, "sales.csv"), index=False)
        world.products(world.stock, 0).to_csv(Path(folder, "stock.csv"), index=False)
        start, peak = time.perf_counter(), 0
        command = psutil.Popen(
            [sys.executable, "-m", "upsell_mdp", *line.split()],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        while command.poll() is None:
            try:
                processes = [command, *command.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in processes))
            except psutil.NoSuchProcess:  # it has just ended
                continue
            time.sleep(0.2)
        assert command.returncode == 0
        return time.perf_counter() - start, peak
