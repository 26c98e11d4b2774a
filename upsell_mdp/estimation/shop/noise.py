"""How sales stray from their mean, and simulated errors that stray in the same way.

The sales of period t are y_t = mu_t (1 + u_t + v_t) + e_t. Here e_t is Poisson noise, u_t an
independent shock, and v_t a persistent one: AR(1), constant within a week, or constant between
price changes. Each mix of variances on a grid is weighed by its restricted likelihood, which a
Kalman filter gives, and the overall scale is integrated out. So doubt about the noise itself widens
the intervals, as Student's t does.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Floats, Ints

DRAWS = 500  # 25 of them then lie beyond each end of a 90% interval
_SHOCK_SHARES = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)  # of u + v in the variance
_PERSISTENT_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)  # of v in that of u + v
_MEMORIES = (0.5, 0.75, 0.9)  # the AR(1) coefficients
_KINDS = len(_MEMORIES) + 3  # and weeks from Monday, weeks from the first day, and price spells
_NO_SHOCK, _NONE_PERSISTS = 8, 5  # the prior weights of these simple cases, against 1 for others
_QUIETEST = 0.85  # the least variance, over Poisson's
_SMALL = 20  # units
_LATEST = 750  # periods that are enough to tell the noise


@dataclass(frozen=True, eq=False)
class Noise:
    """Draws from the posterior of the noise. Variances are of sales relative to their mean.

    Attributes:
        counting: (draws,): the variance of e_t, over Poisson's.
        independent: (draws,): the variance of u_t.
        persistent: (draws,): the variance of v_t.
        kind: (draws,): the way in which v_t persists.
        typical: Poisson's variance in a typical period.
    """

    counting: Floats
    independent: Floats
    persistent: Floats
    kind: Ints
    typical: float

    def errors(self, poisson: Floats, carries: Floats, rng: np.random.Generator) -> Floats:
        """(draws, periods): relative errors, given each period's `poisson` variance."""
        return self._simulated(
            np.c_[poisson, np.ones(len(poisson))] @ [self.counting, self.independent], carries, rng
        )

    def shocks(self, carries: Floats, rng: np.random.Generator) -> Floats:
        """(draws, periods): the part of the relative errors that Poisson noise does not explain."""
        excess = np.maximum(self.independent + (self.counting - 1) * self.typical, 0)
        return self._simulated(np.tile(excess, (len(carries), 1)), carries, rng)

    def _simulated(self, variances: Floats, carries: Floats, rng: np.random.Generator) -> Floats:
        errors = rng.standard_normal(variances.shape, np.float32)
        errors *= np.sqrt(variances, dtype=np.float32)
        if len(some := np.flatnonzero(self.persistent)):
            carry = carries[:, self.kind[some]]
            states = rng.standard_normal(carry.shape) * np.sqrt(1 - carry**2)
            for period in range(1, len(states)):
                states[period] += carry[period] * states[period - 1]
            errors[:, some] += states * np.sqrt(self.persistent[some])
        return errors.T


def carries_of(days: Ints, span: int, spells: Ints) -> Floats:
    """(periods, kinds): the correlation of each kind of v_t with that of the period before."""
    fading = [memory ** (np.diff(days) / max(span, 1)) for memory in _MEMORIES]
    blocks = [np.diff(each) == 0 for each in ((days - 1) // 7, (days - days[0]) // 7, spells)]
    return np.pad(np.array([*fading, *blocks], dtype=float).T, ((1, 0), (0, 0)))


def relative_errors(sales: Floats, means: Floats) -> Floats:
    """sales / means - 1 for small counts, and its logarithm for large ones.

    Otherwise one week of ten times the usual sales would hide how the others persist.
    """
    return np.log((sales + _SMALL) / (means + _SMALL)) * (means + _SMALL) / means


def poisson_noise() -> Noise:
    """Noise without shocks, for data that cannot show any."""
    return Noise(np.ones(DRAWS), np.zeros(DRAWS), np.zeros(DRAWS), np.zeros(DRAWS, dtype=int), 0.0)


def fit_noise(
    errors: Floats, poisson: Floats, fitted: Floats, carries: Floats, rng: np.random.Generator
) -> Noise:
    """The posterior of the noise.

    Args:
        errors: From `relative_errors`.
        poisson: The variance that counting alone would give each.
        fitted: (periods, unknowns): what the fit could absorb of the errors.
        carries: From `carries_of`.
        rng: The source of chance.
    """
    errors, poisson, carries, fitted = (x[-_LATEST:] for x in (errors, poisson, carries, fitted))
    vectors, sizes, _ = np.linalg.svd(fitted, full_matrices=False)
    basis = vectors[:, sizes > 1e-6 * sizes[0]]
    if (freedom := len(errors) - basis.shape[1]) < 2:
        return poisson_noise()
    shock, share, kind, prior = _mixes()
    typical, kind = 1 / np.mean(1 / poisson), kind.astype(int)
    persistent, independent = typical * shock * share, typical * shock * (1 - share)
    products, log_determinant = _whitened(
        np.column_stack([basis, errors]),
        carries[:, kind],
        persistent,
        np.outer(poisson, 1 - shock) + independent,
    )
    ridge = 1e-10 * products.diagonal(0, 1, 2).max(axis=1)[:, None, None]
    diagonal = np.linalg.cholesky(products + ridge * np.eye(basis.shape[1] + 1)).diagonal(0, 1, 2)
    squares = diagonal[:, -1] ** 2
    evidence = -log_determinant / 2 - np.log(diagonal[:, :-1]).sum(axis=1)
    evidence += -freedom / 2 * np.log(squares) + np.log(prior)
    drawn = rng.choice(len(shock), DRAWS, p=special.softmax(evidence))
    scale = np.maximum(squares[drawn] / rng.chisquare(freedom, DRAWS), _QUIETEST)
    variances = (scale * each[drawn] for each in (1 - shock, independent, persistent))
    return Noise(next(variances), next(variances), next(variances), kind[drawn], typical)


@cache
def _mixes() -> Floats:
    """Rows for the shocks' share, the persistent share, its kind, and the prior weight."""
    shock, share, kind = np.array([*product(_SHOCK_SHARES, _PERSISTENT_SHARES, range(_KINDS))]).T
    prior = np.where(shock == 0, _NO_SHOCK, 1) * np.where(share == 0, _NONE_PERSISTS, 1)
    share = share * (shock > 0)
    distinct, place = np.unique([shock, share, kind * (share > 0)], axis=1, return_inverse=True)
    return np.vstack([distinct, np.bincount(place.ravel(), prior)])


def _whitened(
    columns: Floats, carries: Floats, persistent: Floats, independent: Floats
) -> tuple[Floats, Floats]:
    """X' inv(C) X and log det C for the `columns` X, under each mix's covariance C."""
    variances, uncertainty = np.empty(carries.shape), persistent
    for period, (kept, own) in enumerate(zip(carries**2, independent, strict=True)):
        variances[period] = variance = persistent + kept * (uncertainty - persistent) + own
        uncertainty = own - own * own / variance
    gains = 1 - independent / variances
    state = np.zeros((columns.shape[1], len(persistent)))
    innovations = np.empty((len(columns), *state.shape))
    for row, carry, gain, innovation in zip(columns, carries, gains, innovations, strict=True):
        state *= carry
        state += gain * np.subtract(row[:, None], state, out=innovation)
    innovations /= np.sqrt(variances)[:, None]
    by_mix = np.ascontiguousarray(innovations.transpose(2, 1, 0))
    return by_mix @ by_mix.transpose(0, 2, 1), np.log(variances).sum(axis=0)
