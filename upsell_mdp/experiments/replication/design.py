"""The paper's Table 1 as a sweep: 24,300 instances of 20 periods."""

import math
from itertools import product
from typing import Any

from upsell_mdp.model.problem import Problem

_HORIZON = 20  # this and the lists below are the paper's
_SHARES = (0.3, 0.5, 0.7)  # q_R1
_OVERLAPS = (0.0, 0.3, 0.5, 0.7, 1.0)  # delta_11 and delta_22
_TRAFFIC = (0.3, 0.5, 0.7)  # lambda_R + lambda_P
_REGULAR_PARTS = (0.3, 0.5, 0.7)  # lambda_R / (lambda_R + lambda_P)
_STOCK_LEVELS = (0.2, 0.5, 0.8)  # of the shoppers expected in a season
_REGULAR_SCALES = ((100, 50), (80, 70))
_PROMOTIONAL_SCALES = ((90, 50), (75, 65))


def base_problem() -> Problem:
    """What all instances share. `value_lists` replaces all but the horizon and the shapes."""
    promotional = {"distribution": "weibull", "shape": 3, "scale": 90}
    regular = {"share": 0.5, "distribution": "weibull", "shape": 2, "scale": 100}
    table: dict[str, Any] = {
        "horizon": _HORIZON,
        "promotional": {"stock": 1, "arrival": 0.25, "segments": [promotional] * 2},
        "regular": [
            {
                "name": "regular",
                "price": 75,
                "arrival": 0.25,
                "overlap": [[1, 0], [0, 1]],
                "segments": [regular] * 2,
            }
        ],
    }
    return Problem(**table)


def value_lists() -> dict[Any, list[Any]]:
    """The `vary` of the sweep. Parameters that the paper derives from others move with them."""
    return {
        ("promotional.segments.1.scale", "promotional.segments.2.scale"): [*_PROMOTIONAL_SCALES],
        ("promotional.stock", "regular.1.arrival", "promotional.arrival"): [
            (_stock(level * traffic), round(traffic * part, 9), round(traffic * (1 - part), 9))
            for traffic, level, part in product(_TRAFFIC, _STOCK_LEVELS, _REGULAR_PARTS)
        ],
        (
            "regular.1.segments.1.share",
            "regular.1.segments.2.share",
            "regular.1.segments.1.scale",
            "regular.1.segments.2.scale",
            "regular.1.price",
        ): [
            (share, _complement(share), target, other, price)
            for share, (target, other) in product(_SHARES, _REGULAR_SCALES)
            for price in (other, round(share * target + (1 - share) * other, 9), target)
        ],
        ("regular.1.overlap.1.1", "regular.1.overlap.1.2"): [
            (d, _complement(d)) for d in _OVERLAPS
        ],
        ("regular.1.overlap.2.2", "regular.1.overlap.2.1"): [
            (d, _complement(d)) for d in _OVERLAPS
        ],
    }


def _stock(per_period: float) -> int:
    """Rounded down, which the paper does not say: see docs/replication.md."""
    return math.floor(round(per_period * _HORIZON, 9))


def _complement(probability: float) -> float:
    return round(1 - probability, 9)
