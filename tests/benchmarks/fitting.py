"""The fit: its speed on a long log, and how often its intervals hold the truth."""

import tempfile
from functools import partial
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
    """From the file to all intervals. Start-up is the same fit of the first thousand rows."""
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
    reading = best_time(lambda: pd.read_csv(long), 7)
    whole, start_up = (best_time(partial(_fit, template, log), 7) for log in (long, short))
    peak = in_fresh_process(_fit, template, long)[2]
    return [
        Figure(f"{kind}: whole fit, over read_csv", whole / reading, "x"),
        Figure(f"{kind}: less start-up", (whole - start_up) / reading, "x", at_most=5),
        Figure(f"{kind}: peak memory", peak / 1e9, "GB", at_most=1),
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
