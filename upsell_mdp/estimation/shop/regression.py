"""Poisson regression with a free level for each group, such as a store.

    E[y_i] = exposure_i * level[group_i] * exp(x_i . theta)

Given theta, each level is its group's count over its expected count. So the levels are profiled
out, and Newton's method works on theta alone, however many groups there are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.tables.history import sums

BLOCK = 4096  # rows that fit in the processor's cache
_STEPS = 50  # a guard: Newton's method needs far fewer
_SETTLED = 1e-3  # the gain in log-likelihood that a further step promises, for each _SAMPLE rows
_SAMPLE = 20_000  # rows that suffice for a starting value, and for the direction of a step


class Regression(NamedTuple):
    """Theta, each group's level and its size (its count at a level of 1), and each row's mean."""

    coefficients: Floats
    levels: Floats
    sizes: Floats
    means: Floats


class Counts(NamedTuple):
    """The data of a regression: `counts` y, `exposure` and `group` by row, and `columns` x."""

    counts: Floats
    exposure: Floats
    group: Ints
    columns: Floats

    def at(self, coefficients: Floats) -> Regression:
        """The best levels and means for given coefficients."""
        means = self.exposure * np.exp((self.columns @ coefficients).clip(-50, 50))
        sizes = sums(self.group, means)
        levels = sums(self.group, self.counts) / np.maximum(sizes, 1e-300)
        means *= levels[self.group]
        return Regression(coefficients, levels, sizes, means)

    def fit(self, precision: Floats, start: Floats | None = None) -> Regression:
        """The posterior mode, under a normal prior with mean 0 and `precision` on each theta."""

        def objective(fit: Regression) -> float:
            fitted = self.counts @ np.log(fit.means + 1e-300)
            return fitted - precision @ fit.coefficients**2 / 2

        rows, weights = self._sample()
        scaled = self.counts[rows] * weights, self.exposure[rows] * weights
        sample = Counts(*scaled, self.group[rows], self.columns[rows])
        if start is None:
            start = 0 * precision if isinstance(rows, slice) else sample.fit(precision).coefficients
        fit = self.at(start)
        value = objective(fit)
        for _ in range(_STEPS):
            gradient = (self.counts - fit.means) @ self.columns - precision * fit.coefficients
            curvature = sample.information(fit.means[rows] * weights)
            step = np.linalg.solve(curvature + np.diag(precision), gradient)
            if step @ gradient < 2 * _SETTLED * max(len(self.counts) / _SAMPLE, 1):
                break
            for length in 0.5 ** np.arange(30):
                if (
                    reached := objective(trial := self.at(fit.coefficients + length * step))
                ) > value:
                    fit, value = trial, reached
                    break
            else:
                break
        return fit

    def centres(self, means: Floats) -> Floats:
        """(groups, columns): each group's mean x, weighted by the rows' `means`."""
        sizes = np.maximum(sums(self.group, means), 1e-300)
        return weighted_sums(self.group, means, self.columns, len(sizes)) / sizes[:, None]

    def information(self, means: Floats) -> Floats:
        """Fisher's information on theta, given that the levels are fitted too."""
        centres, roots = self.centres(means), np.sqrt(means)[:, None]
        total = np.zeros((self.columns.shape[1],) * 2)
        for first in range(0, len(means), BLOCK):
            rows = slice(first, first + BLOCK)
            centred = (self.columns[rows] - centres[self.group[rows]]) * roots[rows]
            total += centred.T @ centred
        return total

    def _sample(self) -> tuple[Ints | slice, Floats | float]:
        """Rows that stand for all, and their weights. Large counts are the likelier to be drawn."""
        if len(self.counts) <= 2 * _SAMPLE:
            return slice(None), 1.0
        sizes = self.counts + self.counts.mean()
        ends = sizes.cumsum()
        rows = ends.searchsorted(np.sort(np.random.default_rng(0).random(_SAMPLE)) * ends[-1])
        return rows, ends[-1] / _SAMPLE / sizes[rows]


def weighted_sums(labels: Ints, weights: Floats, columns: Floats, size: int) -> Floats:
    """(size, columns): the sums of the rows of `columns` times their `weights`, by label."""
    rows = len(labels)
    return sparse.csc_array((weights, labels, np.arange(rows + 1)), (size, rows)) @ columns
