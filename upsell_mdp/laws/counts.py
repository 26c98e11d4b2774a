"""The demand N of a stretch of time: Poisson, with a mean that is multiplied by a gamma variable.

That variable has mean 1 and variance v, the *dispersion*. So N is negative binomial, with mean Q
and variance Q + v Q^2; or Poisson, if v = 0. Its *repeated sums* are

    F_0(y) = P(N < y),    F_{j+1}(y) = F_j(1) + ... + F_j(y),

of which F_1(y) = E[max(y - N, 0)] is what is left of a stock y.
"""

from typing import Any

import numpy as np
from scipy import special

from upsell_mdp.model.distributions import Floats, Ints


def likely_demands(mean: Any, dispersion: Any, score: float = 7.2) -> tuple[Ints, Ints]:
    """The least and the most demand, but for a probability below exp(-score^2 / 2) (Bernstein)."""
    spread = score * np.sqrt(mean * (1 + dispersion * mean))
    most = mean + spread + score**2 / 2 * (1 / 3 + dispersion * mean)
    return np.maximum(mean - spread, 0).astype(int), np.ceil(most).astype(int)


def probabilities(mean: Floats, dispersion: Floats, count: Ints) -> Floats:
    """A table of P(N = count). `dispersion` has a value for each case, along the first axis."""
    counts, mean = np.arange(count.max(initial=0) + 1), np.maximum(mean, 1e-300)
    if not dispersion.any():
        logs: Floats = np.log(mean) * count
        logs -= mean
        logs -= special.gammaln(counts + 1)[count]
        return np.exp(logs, out=logs)
    # P(n) = (1 + v Q)^(-1/v) (Q / (1 + v Q))^n times the product over i < n of (1 + v i) / (i + 1)
    values, kind = np.unique(np.maximum(dispersion, 1e-30), return_inverse=True)
    kind = kind.reshape(-1, *[1] * (mean.ndim - 1))
    terms = np.log1p(values[:, None] * counts) - np.log(counts + 1)
    growth = np.log1p(values[kind] * mean)
    logs = (np.log(mean) - growth) * count
    logs -= growth / values[kind]
    logs += (np.cumsum(terms, axis=1) - terms)[kind, count]
    return np.exp(logs, out=logs)


def repeated_sum(order: int, mean: Floats, dispersion: Floats, case: Ints, stock: Ints) -> Floats:
    """(rows, times): F_order at each row's stock, for the means (cases, times)."""
    top = max(int(stock.max()), 1)
    if len(mean) * top > 25 * len(case):  # a closed form costs as much as 25 entries of a table
        return _closed_form(order, mean[case], dispersion[case, None], stock[:, None])
    table = probabilities(mean[..., None], dispersion, np.arange(top))
    for _ in range(order + 1):
        np.cumsum(table, axis=-1, out=table)
    return table[case, :, stock - 1] * (stock > 0)[:, None]


def _closed_form(order: int, mean: Floats, dispersion: Floats, stock: Ints) -> Floats:
    """F_0, F_1 or F_2, from the moments A_i = E[(N - Q)^i; N < y].

    By the identity E[(N - Q) g(N)] = E[Q (1 + v N) (g(N + 1) - g(N))], and with d = y - Q,

        A_1 = -(1 + v Q) y P(N = y),    A_2 = Q (1 + v Q) A_0 + (d + v Q) A_1,
        F_1 = d A_0 - A_1,              2 F_2 = d (d + 1) A_0 - (2 d + 1) A_1 + A_2.
    """
    y, mean = np.maximum(stock, 1), np.maximum(mean, 1e-300)
    scale: Floats
    if dispersion.any():
        dispersion = np.maximum(dispersion, 1e-12)
        shape, scale = 1 / dispersion, dispersion * mean
        odds = np.maximum(scale / (1 + scale), 1e-300)
        a_0 = 1 - special.betainc(y, shape, odds)
        log_edge = y * np.log(odds) - (shape - 1) * np.log1p(scale) - special.betaln(shape, y)
    else:
        scale, a_0 = 0 * mean, special.gammaincc(y, mean)
        log_edge = y * np.log(mean) - mean - special.gammaln(y)
    found, a_1, d = a_0, -np.exp(log_edge), y - mean
    if order == 1:
        found = d * a_0 - a_1
    elif order == 2:
        a_2 = mean * (1 + scale) * a_0 + (d + scale) * a_1
        found = (d * (d + 1) * a_0 - (2 * d + 1) * a_1 + a_2) / 2
    return found * (stock > 0)
