"""The fit: its speed on a long log, and how often its intervals hold the truth."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import upsell_mdp as um
from tests.benchmarks.measure import Figure, best_time, in_fresh_process
from tests.estimation import shoppers
from tests.estimation.shoppers import DISSIMILAR, EVEN, SIMILAR, UNRELATED, shop

_ROWS = 1_000_000
_REPLICATIONS = 200


def million_rows():
    """Start-up is the same command on the log's first thousand rows."""
    prices = {
        "6 prices": shoppers.PRICES,
        "distinct prices": lambda rng, count: rng.uniform(10, 150, count).round(6),
    }
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        um.save_problem(shop(EVEN), template := Path(folder, "shop.toml"))
        for kind, offered in prices.items():
            log = shoppers.offer_log(shop(DISSIMILAR), _ROWS, 0, prices=offered, regular_rows=False)
            log = log.sample(_ROWS, random_state=0)
            log.to_csv(long := Path(folder, "long.csv"), index=False)
            log.head(1000).to_csv(short := Path(folder, "short.csv"), index=False)
            figures += _speed(kind, template, long, short)
    return figures


def _speed(kind, template, long, short):
    def command(log):
        line = [sys.executable, "-m", "upsell_mdp", "fit", template, "--offers", log]
        return best_time(lambda: subprocess.run(line, check=True, capture_output=True), 5)

    reading = best_time(lambda: pd.read_csv(long), 5)
    return [
        Figure(
            f"{kind}: fit, over read_csv", best_time(lambda: _fit(template, long)) / reading, "x"
        ),
        Figure(
            f"{kind}: command less start-up, over read_csv",
            (command(long) - command(short)) / reading,
            "x",
            at_most=5,
        ),
        Figure(
            f"{kind}: peak memory", in_fresh_process(_fit, template, long)[2] / 1e9, "GB", at_most=1
        ),
    ]


def _fit(template, log):
    um.fit(um.load_problem(template), offers=log)


def coverage():
    """The share of 90% intervals that hold the truth, in logs of 3,000 shoppers a product."""
    markets = {
        "one product": shop(DISSIMILAR),
        "three products": shop(DISSIMILAR, SIMILAR, UNRELATED),
        "overlaps of 0 and 1": shop([[0, 1], [1, 0]]),
    }
    figures = []
    for label, truth in markets.items():
        hits = [shoppers.intervals_hold(truth, 3000, seed) for seed in range(_REPLICATIONS)]
        for key in hits[0]:
            covered = 100 * float(np.mean([each[key] for each in hits]))
            figures.append(Figure(f"{label}: {key}", covered, "%", at_least=85, at_most=95))
    return figures
