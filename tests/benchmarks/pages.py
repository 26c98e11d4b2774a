"""The report on the mug of docs/shop.md, and the page of a large plan."""

import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import upsell_mdp as um
from tests.benchmarks.measure import Figure
from tests.benchmarks.seasons import ROOT, command, unit
from tests.report.problems import small_shop


def _mug(folder):
    """The fitted problem file, from the page's own simulated export."""
    text = (ROOT / "docs" / "shop.md").read_text("utf-8")
    script = re.search("```python\n(.*?)```", text, re.S)[1]
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
    fit = um.fit(orders=folder / "orders.csv", promotional="mug", stock=300, days=28, review_days=7)
    um.save_problem(fit.problem, folder / "shop.toml")
    return folder / "shop.toml"


def pages():
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", um.UpsellWarning)
        report, page = command("report", _mug(Path(name))), Path(name, "plan.html")
        sales, stock = small_shop([f"product {k}" for k in range(2000)])
        plan = um.plan(sales=sales, products=stock.assign(stock=stock["stock"] % 700), days=56)
        start = time.perf_counter()
        um.write_page(plan, page)
        seconds, size = time.perf_counter() - start, page.stat().st_size
    omissions = json.loads(report.printed)["omissions"]
    return [
        Figure("report on the mug", report.seconds / unit(), "x", at_most=3),
        Figure("report on the mug, sections left out", len(omissions), at_most=0),
        Figure("page of a plan for 2,000 products, time", seconds / unit(), "x", at_most=0.5),
        Figure("page of a plan for 2,000 products, size", size / 1e6, "MB", at_most=0.5),
    ]
