"""Sales on fixed terms: min(stock, N), where the demand N is Poisson.

The arrays for a reviewed season, and its exact evaluation, both take their transitions from here.
"""

import numpy as np
from scipy import special

from upsell_mdp.model.distributions import Floats, Ints

_BRIEF = 1e-6  # a share of the demand so far, below which a difference would be rounding


def _probabilities(mean: Floats, counts: Ints) -> Floats:
    logs: Floats = np.log(np.maximum(mean, 1e-300))[..., None] * counts
    logs -= mean[..., None]
    logs -= special.gammaln(counts + 1)
    return np.exp(logs, out=logs)


def reach(mean: float) -> float:
    """How far from its mean the demand can be, in all but a negligible share of cases."""
    return 7.2 * np.sqrt(mean) + 9


def demand(mean: float, stock: int, tail: float = 1e-12) -> tuple[Ints, Floats]:
    """The demands up to `stock`, in rising order, and their probabilities.

    At either end, demands whose probabilities add up to less than `tail` are left out.
    """
    first = min(max(int(mean - reach(mean)), 0), stock)
    counts = np.arange(first, min(int(mean + reach(mean)), stock) + 1, dtype=np.int32)
    chances = _probabilities(np.array(mean), counts)
    chances[-1] = special.pdtrc(counts[-1] - 1, mean) if counts[-1] else 1.0
    low, high = np.searchsorted(np.cumsum(chances), [tail, chances.sum() - tail])
    kept = chances[low : high + 1]
    return counts[low : high + 1], kept / kept.sum()


def time_in_stock(daily: Floats, stock: int) -> Floats:
    """The expected share of each day for which some stock is left.

    Args:
        daily: (..., days): the mean demand on each day.
        stock: The highest opening stock.

    Returns:
        An array (..., days, stock + 1), by opening stock. Its running sum along that axis is the
        mean stock on hand during the day.
    """
    so_far = np.cumsum(daily, axis=-1)
    top = min(int(so_far.max(initial=0) + reach(so_far.max(initial=0))), stock)
    shares = np.ones((*daily.shape, stock + 1))
    shares[..., 0] = 0.0
    if not top:
        return shares
    terms = _probabilities(so_far, np.arange(top, 0, -1))
    terms[..., 0] = special.pdtrc(top - 1, so_far)
    sold_out = np.cumsum(terms, axis=-1)[..., ::-1]  # P(N >= y), by each day's end
    sales = np.diff(np.cumsum(sold_out, axis=-1), axis=-2, prepend=0.0)
    brief = daily <= _BRIEF * so_far + 1e-100
    shares[..., 1 : top + 1] = sales / np.where(brief, 1.0, daily)[..., None]
    shares[brief, 1 : top + 1] = 1 - sold_out[brief]
    return shares
