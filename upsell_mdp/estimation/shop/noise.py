"""How sales stray from their mean, and simulated errors that stray in the same way.

A relative error has three parts: the chance in counting, a shock of that day alone, and a shock
that lasts. The last fades, or holds for a week, or holds while the price does. Each mix on a grid
is weighed by its restricted likelihood, which a Kalman filter gives, and the overall scale is
integrated out. So doubt about the noise itself widens the intervals, as Student's t does.
"""

from itertools import product

import numpy as np
from scipy import special

from upsell_mdp.model.distributions import Floats, Ints

_SHOCK_SHARES = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)  # of the variance
_LASTING_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)  # of the shocks' variance
_MEMORIES = (0.5, 0.75, 0.9)  # the correlation of a fading shock from one period to the next
_NO_SHOCK, _NONE_LASTS = 8, 5  # the prior weights of these simple cases, against 1 for the others
_QUIETEST = 0.85


def simulated_errors(
    errors: Floats,
    counting: Floats,
    period: Ints,
    blocks: list[Ints],
    fitted: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """(count, rows): relative errors like `errors`, under the posterior of the noise.

    Args:
        errors: Each row's outcome over its fitted mean, less 1. The rows are in order of time.
        counting: The variance that chance alone would give each. No draw is much quieter.
        period: The number of each row's period.
        blocks: Labellings of the rows, such as by week, within which a shock may hold.
        fitted: (rows, unknowns): what the fit could absorb of the errors.
        count: How many to simulate.
        rng: The source of chance.
    """
    basis = _basis(fitted)
    if (freedom := len(errors) - basis.shape[1]) < 2 or not np.ptp(period):
        return rng.normal(size=(count, len(errors))) * np.sqrt(counting)
    carries = [memory ** np.diff(period) for memory in _MEMORIES]
    carries += [np.diff(block) == 0 for block in blocks]
    shock, share, kind = np.array([*product(_SHOCK_SHARES, _LASTING_SHARES, range(len(carries)))]).T
    carry = np.pad(np.array(carries, dtype=float), ((0, 0), (1, 0)))[kind.astype(int)].T
    typical = 1 / np.mean(1 / counting)
    lasting = typical * shock * share
    passing = np.outer(counting, 1 - shock) + typical * shock * (1 - share)

    products, log_determinant = _whitened(np.column_stack([basis, errors]), carry, lasting, passing)
    diagonal = np.linalg.cholesky(products + 1e-9 * np.eye(basis.shape[1] + 1)).diagonal(0, 1, 2)
    squares = diagonal[:, -1] ** 2
    prior = np.where(shock == 0, _NO_SHOCK, 1) * np.where(share == 0, _NONE_LASTS, 1)
    evidence = -log_determinant / 2 - np.log(diagonal[:, :-1]).sum(axis=1)
    evidence += -freedom / 2 * np.log(squares) + np.log(prior)
    drawn = rng.choice(len(shock), count, p=special.softmax(evidence))
    scale = np.sqrt(np.maximum(squares[drawn] / rng.chisquare(freedom, count), _QUIETEST))

    noise = rng.normal(size=(len(errors), count)) * np.sqrt(passing[:, drawn])
    state, size = np.zeros(count), np.sqrt(lasting[drawn])
    for row, kept in enumerate(carry[:, drawn]):
        state = kept * state + np.sqrt(1 - kept**2) * size * rng.normal(size=count)
        noise[row] += state
    return (noise * scale).T


def _basis(columns: Floats) -> Floats:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes[0]]


def _whitened(
    columns: Floats, carry: Floats, lasting: Floats, passing: Floats
) -> tuple[Floats, Floats]:
    """X' inv(C) X and log det C for the `columns` X, under each mix's covariance C."""
    state, doubt = np.zeros((len(lasting), columns.shape[1])), lasting
    products, log_determinant = 0.0 * state[:, :, None] * state[:, None], 0.0 * lasting
    for values, kept, own in zip(columns, carry, passing, strict=True):
        state *= kept[:, None]
        doubt = lasting + kept**2 * (doubt - lasting)
        surprise, variance = values - state, doubt + own
        products += (surprise / variance[:, None])[:, :, None] * surprise[:, None]
        log_determinant += np.log(variance)
        state += (doubt / variance)[:, None] * surprise
        doubt = doubt * own / variance
    return products, log_determinant
