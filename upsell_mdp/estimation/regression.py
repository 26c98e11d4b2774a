"""A regression of counts, whose coefficients come in blocks that each have a normal prior.

    E[y_i] = mu_i = exposure_i * exp(x_i . theta),        Var[y_i] = phi * mu_i + alpha * mu_i^2.

phi allows for shoppers who take several units, and alpha for shocks to a row's demand. The
coefficients of block b are independent and N(m_b, sigma_b^2). Each round of the fit takes

1. a Newton step toward the posterior mode of theta, with the Hessian H = X'WX + diag(sigma^-2);
2. a step toward the sigma_b of highest marginal likelihood, in MacKay's quick form of EM;
3. the phi and alpha that match the squared residuals.

The posterior of theta is then about normal, with the covariance inv(H). No row touches two
products, so their own coefficients make a block-diagonal part of H. That part is eliminated first,
and the time is linear in the number of products. Nothing here knows of prices or dates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from upsell_mdp.dtypes import Bools, Floats, Ints

_ROUNDS = 40  # the most; the means usually settle in 10 to 20
_SETTLED = 0.003  # the root mean square change in log mu at which they have
_BELIEF = 0.5  # k: the prior on a sigma weighs as much as so many coefficients
_STRIDE = 2.0  # the most that a round may change a row's log mu, so that Newton cannot overshoot
_STALE = 0.1  # X'WX is worked out again if weights move by so much. The mode does not depend on it.
_SAMPLE = 400  # rows that are enough to tell the mean leverage
_CHUNK = 5000  # rows whose variances are worked out at once


class Block(NamedTuple):
    """Coefficients of one kind, such as the stores' levels, and what each row takes of them.

    Attributes:
        name: What the coefficients are.
        size: How many there are.
        index: (rows,) or (rows, k): the coefficients that each row takes.
        values: What it multiplies them by. It broadcasts with `index`.
        scale: sigma or, if that is learned, its likeliest value before any data are seen.
        mean: The prior mean m.
        is_learned: Whether the data choose sigma.
        owner: "product", say, if each product has `width` adjacent coefficients to itself.
        width: That number.
    """

    name: str
    size: int
    index: Any
    values: Any
    scale: float
    mean: float = 0.0
    is_learned: bool = True
    owner: str = ""
    width: int = 1


class Counts(NamedTuple):
    """The data, by row. Where `sold_out`, y was at least `units`.

    Each `kind` of row has its own phi and alpha, unless the counts are known to be `poisson`.
    """

    units: Floats
    exposure: Floats
    sold_out: Bools
    kind: Ints
    poisson: bool = False


class Layout:
    """The blocks' places among the columns of X.

    Of the kinds of owner, the one with the most coefficients is to be eliminated. Its columns come
    first, owner by owner, and are called local. The others are shared.

    Attributes:
        places: By block, its columns.
        width: The local columns of one owner.
        local: The number of local columns.
        size: The number of all columns.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        owners = dict.fromkeys(each.owner for each in blocks if each.owner)
        owner = max(owners, key=lambda name: sum(b.size for b in blocks if b.owner == name))
        owned = [each for each in blocks if each.owner == owner]
        self.width = sum(each.width for each in owned)
        self.local = self.size = sum(each.size for each in owned)
        by_owner = np.arange(self.local).reshape(-1, self.width)
        self.places: dict[str, Ints] = {}
        for block in blocks:
            if block.owner == owner:
                own, by_owner = np.hsplit(by_owner, [block.width])
                self.places[block.name] = own.ravel()
            else:
                self.places[block.name] = self.size + np.arange(block.size)
                self.size += block.size

    def matrix(self, blocks: Sequence[Block]) -> sparse.csr_array:
        """The rows of X, with zeros in the columns of any block that is not among `blocks`."""
        index = [self.places[each.name][each.index] for each in blocks]
        values = [np.broadcast_to(b.values, k.shape) for b, k in zip(blocks, index, strict=True)]
        columns, entries = np.column_stack(index), np.column_stack(values).astype(float)
        starts = np.arange(len(columns) + 1) * columns.shape[1]
        shape = len(columns), self.size
        matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)
        matrix.eliminate_zeros()
        return matrix


class Covariance:
    """The inverse of H = [[A, B], [B', D]], where A is block-diagonal. It is never formed.

    With M = inv(A) B and the Schur complement S = D - B'M, a row c = [l, s] has

        c inv(H) c' = l inv(A) l' + g inv(S) g',      where g = s - l M.
    """

    def __init__(self, hessian: sparse.csr_array, layout: Layout) -> None:
        self._local = n = layout.local
        own = hessian[:n, :n].tobsr((layout.width, layout.width))
        own.data = np.linalg.inv(own.data)  # block by block
        between: Any = hessian[:n, n:]
        if between.nnz > np.prod(between.shape) / 10:  # dense products are far quicker
            between = between.toarray()
        self._own = own.tocsr()  # inv(A)
        self._following = self._own @ between  # M
        self._shared = np.linalg.inv(hessian[n:, n:].toarray() - between.T @ self._following)

    def times(self, vector: Floats) -> Floats:
        """inv(H) times a vector."""
        local, shared = np.split(vector, [self._local])
        shared = self._shared @ (shared - local @ self._following)
        return np.append(self._own @ local - self._following @ shared, shared)

    def variances(self, rows: sparse.csr_array) -> Floats:
        """The variance of c . theta, for each of the `rows` c."""
        found = [np.zeros(0)]
        for first in range(0, rows.shape[0], _CHUNK):
            some = rows[first : first + _CHUNK]
            local = some[:, : self._local]
            g = some[:, self._local :].toarray() - local @ self._following
            found.append(
                (local @ self._own * local).sum(axis=1) + (g @ self._shared * g).sum(axis=1)
            )
        return np.maximum(np.concatenate(found), 1e-12)

    def between(self, rows: sparse.csr_array) -> Floats:
        """The covariance matrix of c . theta, for a few `rows` c."""
        return rows @ np.column_stack([self.times(each) for each in rows.toarray()])

    def trace(self, columns: Ints) -> float:
        """The sum of the variances of one block's coefficients."""
        if columns[0] >= self._local:
            return self._shared.diagonal()[columns - self._local].sum()
        following = self._following[columns]
        shared = (following.T @ following * self._shared).sum()
        return self._own.diagonal()[columns].sum() + shared


@dataclass(frozen=True, eq=False)
class Regression:
    """The posterior of a regression.

    Attributes:
        layout: Where the blocks are.
        coefficients: The mode of theta.
        covariance: Its covariance.
        deviations: sigma, by block.
        noise: (kinds, 2): phi and alpha for each kind of row.
        means: mu, by row.
        demand: y, by row. Where it sold out, that is its expectation.
        x: X.
        weights: W, by row.
        scores: The slope of each row's log-likelihood in log mu.
    """

    layout: Layout
    coefficients: Floats
    covariance: Covariance
    deviations: Mapping[str, float]
    noise: Floats
    means: Floats
    demand: Floats
    x: sparse.csr_array
    weights: Floats
    scores: Floats

    def estimate(self, rows: sparse.csr_array) -> tuple[Floats, Floats]:
        """c . theta for each of the `rows` c, and its standard deviation."""
        return rows @ self.coefficients, np.sqrt(self.covariance.variances(rows))

    def evidence(self, column: Floats) -> float:
        """The score test for a further column of X: chi-squared, if it has no effect.

        The column is 0 in any rows beyond its length.
        """
        column = np.pad(column, (0, len(self.means) - len(column)))
        shared = (self.weights * column) @ self.x
        information = self.weights @ column**2 - shared @ self.covariance.times(shared)
        return float((column @ self.scores) ** 2 / max(information, 1e-9))


def regress(
    blocks: Sequence[Block], counts: Counts, like: Regression | None = None, guess: Any = ()
) -> Regression:
    """Fit `counts`.

    Args:
        blocks: The model.
        counts: The data.
        like: An earlier fit, whose sigma, phi and alpha are held, which is quick.
        guess: mu for the first rows, to start from. It saves rounds, and does not move the mode.
    """
    layout = Layout(blocks)
    x = layout.matrix(blocks)
    transposed = x.T.tocsr()
    deviations = {each.name: each.scale for each in blocks}
    noise = np.tile([1.0, 0.0 if counts.poisson else 0.1], (counts.kind.max() + 1, 1))
    if like:
        deviations.update(like.deviations)
        noise = like.noise
    learned = [] if like else [each for each in blocks if each.is_learned]
    noisy_kinds = range(0 if like or counts.poisson else len(noise))
    prior, precision = np.zeros((2, layout.size))
    offset = np.log(counts.exposure)
    usual = (np.median(counts.units) + 0.2) / counts.exposure.mean()
    logs = np.log((counts.units + usual * counts.exposure) / 2)
    logs[: len(guess)] = np.log(guess)
    weights = np.zeros(len(logs))
    for _ in range(_ROUNDS):
        for block in blocks:
            prior[layout.places[block.name]] = block.mean
            precision[layout.places[block.name]] = deviations[block.name] ** -2

        # 1. Newton's step, as weighted least squares.
        means = np.exp(logs)
        phi, alpha = noise[counts.kind].T
        variances = phi * means + alpha * means**2
        demand, doubt = uncensored(counts.units, counts.sold_out, means, variances)
        told = share_told(doubt, variances)
        latest = told * means**2 / variances
        moves = abs(latest - weights) / latest
        if np.quantile(moves, 0.99) > _STALE or moves.max() > 5 * _STALE:
            weights = latest
            information = transposed @ (sparse.diags_array(weights) @ x)
        scores = (demand - means) * means / variances
        covariance = Covariance(information + sparse.diags_array(precision), layout)
        working = weights * (logs - offset) + scores
        theta = covariance.times(transposed @ working + precision * prior)
        step = np.clip(offset + x @ theta - logs, -_STRIDE, _STRIDE)
        logs = logs + step
        typical_step = np.sqrt(np.average(step**2, weights=weights))
        is_settled = typical_step < _SETTLED and abs(step).max() < 30 * _SETTLED

        # 2. The blocks' sigma.
        for block in learned:
            own, sigma = layout.places[block.name], deviations[block.name]
            deviations[block.name] = _deviation(block, sigma, theta[own], covariance.trace(own))
            is_settled &= abs(deviations[block.name] / sigma - 1) <= 0.05

        # 3. phi and alpha.
        squares = (demand - np.where(counts.sold_out, means, np.exp(logs))) ** 2 + doubt
        for kind in noisy_kinds:
            rows = np.flatnonzero(counts.kind == kind)
            leverage = told[rows] * _leverage(rows, x, weights, covariance)
            noise[kind] = _noise(squares[rows], means[rows], variances[rows], leverage)
        if is_settled:
            break
    scores -= weights * step
    return Regression(
        layout, theta, covariance, deviations, noise, np.exp(logs), demand, x, weights, scores
    )


def _deviation(block: Block, sigma: float, theta: Floats, trace: float) -> float:
    """The next sigma of a block, whose coefficients `theta` have variances that sum to `trace`.

    The data determine gamma = size - trace / sigma^2 of the coefficients, and the marginal
    likelihood is highest where sigma^2 = sum (theta - m)^2 / gamma. sigma has the prior density
    (sigma * exp(-sigma / scale))^k, which adds a term above and one below. So a few quiet periods
    never prove that sigma is 0.
    """
    determined = max(block.size - trace / sigma**2, 0.0)
    squares = np.sum((theta - block.mean) ** 2)
    return float(
        np.sqrt((squares + _BELIEF * sigma**2) / (determined + _BELIEF * sigma / block.scale))
    )


def _leverage(rows: Ints, x: sparse.csr_array, weights: Floats, covariance: Covariance) -> Any:
    """The share of each row's own noise that its fit takes up. For many rows, the mean share."""
    if len(rows) <= _SAMPLE:
        return weights[rows] * covariance.variances(x[rows])
    some = np.random.default_rng(0).choice(rows, _SAMPLE)
    return _leverage(some, x, weights, covariance).mean()


def _noise(squares: Floats, means: Floats, variances: Floats, leverage: Floats) -> Floats:
    """phi >= 1 and alpha >= 0. A squared residual has the mean Var[y] * (1 - leverage)."""
    kept = np.clip(1 - leverage, 0.01, 1)
    weights = 1 / np.sqrt(variances * (variances + 0.5))  # over the square's own deviation
    columns = np.column_stack([means, means**2]) * (kept * weights)[:, None]
    excess = optimize.nnls(columns, (squares - kept * means) * weights)[0]
    return np.add(excess, [1, 0])


def uncensored(
    units: Floats, sold_out: Bools, means: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """The mean and the variance of each row's demand y, given its sales c.

    They are c and 0, unless it sold out and so y >= c. For a negative binomial y of size k, let
    T(n) be the chance of c - n or more at size k + n. Then E[y] = mu T(1) / T(0), and
    E[y (y - 1)] = mu^2 (1 + 1 / k) T(2) / T(0).
    """
    least, mu = units[sold_out], means[sold_out]
    size = mu**2 / np.maximum(variances[sold_out] - mu, 1e-6 * mu**2)
    tails = [
        special.betainc(np.maximum(least - n, 1e-12), size + n, mu / (size + mu)) for n in range(3)
    ]
    possible = np.maximum(tails[0], 1e-300)
    mean = np.maximum(mu * tails[1] / possible, least)
    pairs = mu**2 * (1 + 1 / size) * tails[2] / possible
    demand, doubt = units.astype(float), np.zeros(len(units))
    demand[sold_out], doubt[sold_out] = mean, np.maximum(pairs + mean - mean**2, 0)
    return demand, doubt


def share_told(doubt: Floats, variances: Floats) -> Floats:
    """The share of a row's information that is left, given the `doubt` from `uncensored`."""
    return np.clip(1 - doubt / variances, 0.02, 1)
