"""Safeguarded Newton ascent on many brackets at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import SolverError
from upsell_mdp.model.distributions import Curves


def local_maxima(
    local: Callable[[Floats, Any], Curves], price: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """A local maximum and its height in each bracket, starting from `price`.

    `local(price, which)` gives the value, slope and curvature of the functions indexed by `which`.
    Each rises at `low` and falls at `high`. A Newton step is taken while it at least halves the
    step before; otherwise the bracket is bisected.
    """
    peak, height = np.empty_like(price), np.empty_like(price)
    which: Any = slice(None)
    closed = 1e-13 * high
    # After a Newton step this short, the error in price is about 1e-9 and in height 1e-14.
    short = np.minimum(1e-3 * (high - low), 2e-5 * price)
    last_move = 2 * (high - low)
    for _ in range(300):  # a safeguard: bisection alone closes a bracket in under 50
        value, slope, curvature = local(price, which)
        rising = slope > 0
        low, high = np.where(rising, price, low), np.where(rising, high, price)
        concave = curvature < 0
        with np.errstate(over="ignore"):
            target = price - slope / np.where(concave, curvature, -1.0)
        move = np.minimum(np.maximum(target, low), high) - price
        length = np.abs(move)
        converged = concave & (length <= short)
        peak[which] = price + move * converged
        height[which] = value + slope * move * converged / 2
        open_ = (~converged & (high - low > closed)).nonzero()[0]
        if not len(open_):
            return peak, height
        which = open_ if isinstance(which, slice) else which[open_]
        move = np.where(concave & (2 * length <= last_move), move, (low + high) / 2 - price)[open_]
        price, last_move = price[open_] + move, np.abs(move)
        low, high, short, closed = low[open_], high[open_], short[open_], closed[open_]
    raise SolverError("Newton's method did not converge. Try --solver toolbox.")
