"""For the enumeration: a stream of shoppers that runs down a small stock, by plain quadrature."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from upsell_mdp.model.distributions import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)  # exact to rounding on a smooth piece


class Stream(NamedTuple):
    """What becomes of a stock over some days."""

    units: list[float]
    """The probability of each number of units sold, from 0 to the stock."""
    in_stock: list[float]
    """By day: the expected share of the shoppers who find stock."""
    on_hand: list[float]
    """By day: the mean stock."""


@lru_cache(maxsize=100_000)
def stream(demand: tuple[float, ...], variance: float, stock: int) -> Stream:
    """Poisson shoppers at these daily rates, times one gamma variable with mean 1."""
    rates, counts = np.array(demand), np.arange(stock)
    times, weights = _quadrature(max(demand))
    so_far = (np.cumsum(rates) - rates)[:, None] + rates[:, None] * times
    at_any_time = _probabilities(so_far, variance, stock)
    # Busy weeks have more of the shoppers, so a shopper finds more gone than a clock does.
    as_shoppers_come = at_any_time * (1 + variance * counts) / (1 + variance * so_far[..., None])
    short_of_stock = _probabilities(rates.sum(), variance, stock).tolist()
    return Stream(
        [*short_of_stock, 1 - sum(short_of_stock)],
        (as_shoppers_come.sum(axis=-1) @ weights).tolist(),
        (at_any_time @ (stock - counts) @ weights).tolist(),
    )


def _quadrature(rate: float) -> tuple[Floats, Floats]:
    """Times of day in (0, 1), and their weights. They crowd early, when a busy day sells out."""
    halvings = int(np.log2(1 + rate / 20))
    edges = np.append(0, 0.5 ** np.arange(halvings, -1, -1))[:, None]
    widths = np.diff(edges, axis=0)
    return (edges[:-1] + widths * (_NODES + 1) / 2).ravel(), (widths * _WEIGHTS / 2).ravel()


def _probabilities(mean: Floats, variance: float, stock: int) -> Floats:
    """(..., stock): P(N = n) for n below the stock, each from the one before."""
    mean, n = np.asarray(mean)[..., None], np.arange(stock - 1)
    none = np.exp(-np.log1p(variance * mean) / variance if variance else -mean)
    ratios = mean * (1 + variance * n) / (1 + variance * mean) / (n + 1)
    return np.cumprod(np.concatenate([none, ratios], axis=-1), axis=-1)
