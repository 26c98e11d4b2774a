from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import and_
from typing import Any

import numpy as np

from upsell_mdp import InfeasibleError, InputError, Limits, Market, Problem, Range


def require_count(value: Any, least: int = 0) -> int:
    """A setting of any numeric type as an int. It must be a whole number of at least `least`."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    with suppress(TypeError, ValueError, ArithmeticError):
        if not isinstance(number, bool) and int(number) == number >= least:
            return int(number)
    raise InputError(f"needs a whole number of at least {least}, not {value!r}.")


def require_amount(value: Any, most: float = 1e30) -> float:
    """A setting of any numeric type as a float. It must lie between 0 and `most`."""
    with suppress(TypeError, ValueError, ArithmeticError):
        if not isinstance(value, bool | str) and 0 <= float(value) <= most:
            return float(value)
    wanted = "of at least 0" if most == 1e30 else f"from 0 to {most:g}"
    raise InputError(f"needs a finite number {wanted}, not {value!r}.")


def limits_of(problem: Problem) -> Limits:
    """The limits of all the problem's constraints together."""
    return reduce(and_, (each.limits for each in problem.constraints), Limits())


def announced_prices(problem: Problem) -> Sequence[float] | Range:
    """The rungs of the ladder. Without one, up to a price that 1 shopper in 1,000 ever accepts."""
    limits, market = limits_of(problem), Market.of(problem)
    if limits.ladder is not None:
        if not (rungs := [price for price in limits.ladder if limits.admit(price, price)]):
            raise InfeasibleError("The limits on prices leave no rung of the ladder.")
        return rungs
    prices, best = np.geomspace(1e-9, 1e15, 1200), market.valuation_factors.argmax()
    accepted = market.acceptance(prices[:, None], interval=best).max(axis=1)
    top = min(prices[np.argmax(accepted <= 1e-3 * accepted[0])], limits.max_price)
    return Range(limits.min_price, max(top, limits.min_price))
