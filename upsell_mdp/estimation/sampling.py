"""Posterior draws, by Metropolis chains that run side by side as rows of one array.

The chains run in rounds. Each round proposes from a normal approximation to the round before, and
is plain Metropolis-Hastings within itself. Only the last round is kept. Rounds double in length
until the chains agree or the work allowed is spent.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats

CHAINS = 64  # they step together in one array, so many cost little more than one
_WARM_UP = (3,) * 8 + (6, 10, 20)  # sweeps in each round, while the chains spread out
_KEPT = 60  # sweeps kept of a round, and the length of the first that counts
_AGREED = 1.05  # the usual limit on split R-hat
_TAILS = 5  # the degrees of freedom of the independent proposals

LogDensity = Callable[[Floats], Floats]


class Draws(NamedTuple):
    """Points from the posterior, and how far they can be trusted."""

    points: Floats
    r_hat: float
    """The worst split R-hat of any coordinate. It is near 1 when the chains agree."""
    effective: float
    """About how many independent draws they are worth, for the worst coordinate."""


def sample(
    log_density: LogDensity,
    spans: Sequence[slice],
    starts: Floats,
    first_step: float,
    max_sweeps: int,
    rng: np.random.Generator,
) -> Draws:
    """Draws from a density in blocks that are independent given the first.

    `log_density` maps (points, coordinates) to (points, blocks). `spans` are the blocks'
    coordinates, and `starts` are points of positive density.
    """
    x = starts[np.arange(CHAINS) % len(starts)]
    if not x.size:
        return Draws(x, 1.0, float(CHAINS))
    history: Floats = x + first_step * rng.normal(size=(_KEPT, *x.shape))
    with progress("Drawing from the posterior", None) as advance:
        for sweeps in _WARM_UP:
            x = (history := _round(log_density, spans, x, history, sweeps, rng, advance))[-1]
        sweeps = _KEPT
        while True:
            x = (history := _round(log_density, spans, x, history, sweeps, rng, advance))[-1]
            draws = Draws(history.reshape(-1, x.shape[1]), *diagnose(history))
            if draws.r_hat <= _AGREED or (sweeps := 2 * sweeps) > max_sweeps:
                return draws


def diagnose(history: Floats) -> tuple[float, float]:
    """The worst split R-hat and effective size of (sweeps, chains, coordinates)."""
    halves = np.concatenate(np.split(history, 2), axis=1)
    within = halves.var(axis=0).mean(axis=0) + 1e-300
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    ratio = float((between / within).max())
    effective = halves.shape[1] * min(1 + 1 / max(ratio, 1e-300), len(halves))
    return float(np.sqrt((1 + ratio) * (1 - 1 / len(halves)))), effective


def _round(
    log_density: LogDensity,
    spans: Sequence[slice],
    x: Floats,
    earlier: Floats,
    sweeps: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> Floats:
    """(kept sweeps, chains, coordinates): a round from `x`, tuned to the `earlier` one."""
    proposal = _Proposal(earlier.reshape(-1, x.shape[1]), spans, rng)
    owners = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
    parts, history = log_density(x), []
    for sweep in range(1, sweeps + 1):
        for move in proposal.moves:
            moved, odds = move(x)
            moved_parts = log_density(moved)
            gain = moved_parts - parts
            gain = odds + (gain if odds.ndim == 2 else gain.sum(axis=1))
            accepted = (gain > -rng.standard_exponential(gain.shape)).reshape(len(x), -1)
            accepted = np.broadcast_to(accepted, parts.shape)
            x = np.where(accepted[:, owners], moved, x)
            parts = np.where(accepted, moved_parts, parts)
        if sweep % max(sweeps // _KEPT, 1) == 0:
            history.append(x)
        advance(1)
    return np.array(history)


class _Proposal:
    """Moves shaped like the `points`: normal in the first block, and in each other given it.

    A move returns the new points, and the log-odds of the way back over the way there: one for
    each chain, or one for each chain and block if the blocks are to be judged separately.
    """

    def __init__(self, points: Floats, spans: Sequence[slice], rng: np.random.Generator) -> None:
        self.rng, self.spans, self.mean = rng, spans, points.mean(axis=0)
        centred, first = points - self.mean, spans[0]
        root, self.whitener = _roots(centred[:, first])
        scores = centred[:, first] @ self.whitener
        self.slopes = scores.T @ centred / len(points)
        self.slopes[:, first] = root
        rest = centred - scores @ self.slopes
        self.roots = {k: _roots(rest[:, s]) for k, s in enumerate(spans) if k and s.stop > s.start}
        self.moves = [self._move_first] * bool(root.size) + [self._move_rest] * bool(self.roots)

    def _scores(self, x: Floats) -> Floats:
        return (x - self.mean)[:, self.spans[0]] @ self.whitener

    def _move_first(self, x: Floats) -> tuple[Floats, Floats]:
        """Move the first block, and carry the others along."""
        step, odds = self._step(self._scores(x))
        return x + step @ self.slopes, odds

    def _move_rest(self, x: Floats) -> tuple[Floats, Floats]:
        rest = x - self.mean - self._scores(x) @ self.slopes
        moved, odds = x.copy(), np.zeros((len(x), len(self.spans)))
        for block, (root, whitener) in self.roots.items():
            step, odds[:, block] = self._step(rest[:, self.spans[block]] @ whitener)
            moved[:, self.spans[block]] += step @ root
        return moved, odds

    def _step(self, scores: Floats) -> tuple[Floats, Floats]:
        """From standard `scores`, half the chains walk and half jump to a Student's t draw."""
        chains, size = scores.shape
        noise, choice = self.rng.normal(size=scores.shape), self.rng.random((chains,))
        jumps = choice < 0.5
        target = noise / np.sqrt(self.rng.chisquare(_TAILS, (chains, 1)) / _TAILS)
        stride = 3.5 / np.sqrt(size) * 0.01 ** (choice[:, None] - 0.5)
        odds = np.log((_TAILS + (target**2).sum(axis=1)) / (_TAILS + (scores**2).sum(axis=1)))
        step = np.where(jumps[:, None], target - scores, stride * noise)
        return step, jumps * odds * (_TAILS + size) / 2


def _roots(centred: Floats) -> tuple[Floats, Floats]:
    """The matrix that turns standard scores into rows like `centred`, and its inverse."""
    covariance = centred.T @ centred / len(centred)
    covariance += np.diag(1e-8 * np.diag(covariance) + 1e-20)
    root = np.linalg.cholesky(covariance).T
    return root, np.linalg.inv(root)
