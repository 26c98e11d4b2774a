"""Which audiences have a demand curve of their own. The rest share one, and get no discount.

An audience gets a discount when its curve is steeper than that of the shoppers who pay the
announced price. Fitted one by one, noise makes about half of them so. Hence all start in one pool,
and an audience leaves it only if a test shows that its elasticity differs.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.shop.curves import TINY, Cells

_FALSE_DISCOVERIES = 0.05  # the share of discounts that may rest on noise
_TRACE = 0.1  # units


class Pooling(NamedTuple):
    """Audiences in groups that share the shape of their curve.

    Attributes:
        group: (audiences,): each one's group, or -1 for one that follows the `payers` together.
        size: (audiences,): its weights over those of its group.
        payers: (audiences,): whether it is taken to pay the announced price.
        steeper: (audiences,): the probability that it is more elastic than the other payers.
    """

    group: Ints
    size: Floats
    payers: Bools
    steeper: Floats

    def merged(self, cells: Cells) -> Cells:
        """`cells` with a row for each group."""
        members = self.group == np.arange(self.group.max() + 1)[:, None]
        sales = members * (cells.units.sum(axis=1) + TINY)
        return cells._replace(
            units=members @ cells.units,
            exposure=members * self.size @ cells.exposure,
            capped=members @ cells.capped,
            dispersion=sales @ cells.dispersion / sales.sum(axis=1),
        )

    def spread(self, weights: Floats, cells: Cells, design: Floats, traffic: Floats) -> Floats:
        """(audiences, segments): the groups' `weights`, scaled to each audience's own sales."""
        weights = weights[self.group]
        weights[self.group < 0] = (traffic * self.size * self.payers * (self.group >= 0)) @ weights
        expected = np.sum(cells.exposure * (weights @ design.T), axis=1)
        # An audience that never bought keeps a trace of the curve, or any discount would be best.
        scale = np.maximum(cells.units.sum(axis=1), _TRACE) / np.where(
            expected > 0, expected, np.inf
        )
        limit = np.where(cells.capped & (self.group >= 0), 1, np.inf)
        return weights * np.minimum(scale, limit / np.maximum(weights.sum(axis=1), TINY))[:, None]


def pool(cells: Cells) -> Pooling:
    """The groups that the evidence supports.

    The steepest audiences leave the payers one by one, at Benjamini and Hochberg's thresholds.
    Those that remain may still be steeper than direct shoppers as a whole, or flatter one by one.
    """
    count, rate = len(cells.units), np.ones(len(cells.units))
    for _ in range(20):  # iterative proportional fitting of units = exposure * rate * common
        common = cells.units.sum(axis=0) / np.maximum(rate @ cells.exposure, TINY)
        rate = cells.units.sum(axis=1) / np.maximum(cells.exposure @ common, TINY)
    tilt, precision = _tilts(cells, cells.exposure * common * rate[:, None])
    one = np.eye(count, dtype=bool)

    def z(some: Bools, others: Bools) -> Floats:
        """The standard errors by which each set in `some` is steeper than that in `others`."""
        a, b = some @ precision + TINY, others @ precision + TINY
        difference = others @ (precision * tilt) / b - some @ (precision * tilt) / a
        return difference / np.sqrt(1 / a + 1 / b)

    def threshold(found: int) -> float:
        return -special.ndtri(_FALSE_DISCOVERIES / 2 * (found + 1) / max(count - 1, 1))

    group, payers = np.zeros(count, dtype=int), np.ones(count, dtype=bool)
    while (scores := z(one, payers & ~one) * payers * ~one[0]).max() > threshold(group.max()):
        group[scores.argmax()], payers[scores.argmax()] = group.max() + 1, False
    steeper = z(one, payers & ~one)
    flatter = payers & (z(one, one[0]) < -threshold(group.max()))
    rest = payers & ~flatter & ~one[0]
    if (together := z(rest, payers & ~rest)) > threshold(0):
        group[rest], payers[rest], steeper[rest] = group.max() + 1, False, together
    if flatter.any() and precision[rest & payers].sum() < precision[payers & ~rest].sum():
        group[flatter] = group.max() + 1 + np.arange(flatter.sum())
        group[rest & payers] = -1
    # The cap on a group's shares is that of its member who buys most often.
    size = np.ones(count)
    for members in (group == number for number in range(group.max() + 1)):
        capped = members & cells.capped & (rate > 0)
        size[members] = rate[members] / max(rate[capped if capped.any() else members].max(), TINY)
    return Pooling(group, size, payers, special.ndtr(steeper))


def _tilts(cells: Cells, expected: Floats) -> tuple[Floats, Floats]:
    """Each audience's elasticity less that of its `expected` units, and 1 over its variance."""
    logs = np.log(cells.prices + 1e-3 * cells.prices[-1])
    x = logs - (expected @ logs / np.maximum(expected.sum(axis=1), TINY))[:, None]
    information = np.maximum((expected * x**2).sum(axis=1), TINY)
    return (cells.units * x).sum(axis=1) / information, information / cells.dispersion
