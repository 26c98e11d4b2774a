"""The stock under held prices, as a pure death process, by its generating function.

With demand q_d on day d, the demand up to the end of that day has the generating function

    G_d(z) = G_{d-1}(z) exp(x),  where x = q_d (z - 1),

and the time on that day for which the demand so far is k is the coefficient of z^k in

    G_{d-1}(z) (exp(x) - 1) / x.

A discrete Fourier transform gives the coefficients. No Poisson probability is computed directly.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from upsell_mdp.checking.direct.choices import Flows
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.market import Market

_CELLS = 100_000  # actions times stock levels at once, so that the arrays stay in the cache
_WRAPPED = 1e-13  # how much is left of coefficients that wrap around


def transform_length(demand: float, stock: int) -> tuple[int, float]:
    """The number of points z, and their radius: below 1 where demand can far exceed the stock."""
    reach = math.ceil(demand + 8 * math.sqrt(demand) + 20)
    length = fft.next_fast_len(min(reach, 4 * stock + 4), real=True)
    return length, 1.0 if reach <= length else _WRAPPED ** (1 / length)


def best_values(
    market: Market,
    flows: Flows,
    discounting: Floats,
    multiplier: float | None,
    later: Sequence[Floats],
) -> list[Floats]:
    """For each of the `later` values, those of the best action at every stock.

    Args:
        market: It gives the stock and the holding cost.
        flows: The actions.
        discounting: What money counts for on each day.
        multiplier: What a measured unit pays; None if nothing is measured.
        later: Arrays (1 or 2, stock levels from 1): the objective, then the expected measure.

    Returns:
        Arrays like `later`. The objective is -inf where every action may come to such a state.
    """
    stock = market.stock
    best = [np.zeros_like(each) for each in later]
    for each in best:
        each[0] = -np.inf
    for piece in _pieces(flows, max(_CELLS // stock, 1)):
        earned, probabilities = _sales(market, piece, discounting, multiplier)
        length = fft.next_fast_len(stock + probabilities.shape[1], real=True)
        spectrum, sells = fft.rfft(probabilities, length), piece.demand.any(axis=1, keepdims=True)
        for values, found in zip(later, best, strict=True):
            dead = values[0] == -np.inf
            ahead = fft.rfft(np.where(dead, 0.0, values), length)[:, None]
            totals = earned + fft.irfft(spectrum * ahead, length)[..., :stock]
            if dead.any():
                totals[0][np.where(sells, np.maximum.accumulate(dead), dead)] = -np.inf
            top = totals[:, totals[0].argmax(axis=0), np.arange(stock)]
            np.copyto(found, top, where=top[0] > found[0])
    return best


def _pieces(flows: Flows, size: int) -> Iterator[Flows]:
    order = np.argsort(flows.demand.sum(axis=1))
    for start in range(0, len(order), size):
        yield Flows(*(each[order[start : start + size]] for each in flows))


def _sales(
    market: Market, flows: Flows, discounting: Floats, multiplier: float | None
) -> tuple[Floats, Floats]:
    """What the actions earn (1 or 2, actions, stock levels), and the law of their demand."""
    stock = market.stock
    length, radius = transform_length(float(flows.demand.sum(axis=1).max()), stock)
    step = radius * np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length) - 1
    rates = [discounting * flows.money + (multiplier or 0.0) * flows.measure]
    rates += [flows.measure] * (multiplier is not None)
    kinds = len(rates)
    rates += [np.broadcast_to(discounting, flows.money.shape)] * bool(market.holding_cost)
    series = np.zeros((len(rates) + 1, len(flows.demand), len(step)), dtype=complex)
    so_far = series[-1]
    so_far += 1
    for day, demand in enumerate(flows.demand.T):
        x = demand[:, None] * step
        x[np.abs(x.real) + np.abs(x.imag) < 1e-100] = 1e-100
        growth = so_far * np.expm1(x)
        time = growth / x
        for total, rate in zip(series, rates, strict=False):
            total += rate[:, day, None] * time
        so_far += growth
    kept = min(length, stock)
    coefficients = fft.irfft(series, length)[..., :kept] / radius ** np.arange(kept)
    # With stock s, the shop is open while the demand so far is below s.
    earned = np.pad(coefficients[:-1].cumsum(axis=-1), ((0, 0), (0, 0), (0, stock - kept)), "edge")
    if market.holding_cost:
        earned[0] -= market.holding_cost * earned[-1].cumsum(axis=-1)
    return earned[:kinds], coefficients[-1]
