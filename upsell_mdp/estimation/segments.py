"""A product's segments as functions of coordinates, with distributions given or free.

Coordinates `x` have a row for each of many points, which are evaluated together.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.families import FITTED_FAMILIES, Family
from upsell_mdp.estimation.tails import log_chances
from upsell_mdp.estimation.terms import Seen, Sightings
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.problem import Segment

_FAINT = 1e-100  # a chance whose product with another may underflow
_CANCELLED = 1e-8  # a chance of refusal that has lost half its digits, as 1 less the survival
_FARTHEST = 100.0  # anchors and spreads, in typical prices
_NARROWEST = 0.05  # spreads, in that of the prices in the data
_STEEPEST = 0.1  # spreads over anchors, in that ratio of the prices in the data
_FLATTEST = 10.0  # spreads over anchors


class GivenSegments:
    """Distributions as the template states them. They have no coordinates."""

    is_informed = True
    """Whether the data have enough distinct prices for the unknowns."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.given = [segment.curve for segment in segments]
        self.limits: Floats = np.empty((0, 2))

    def curves(self, x: Floats) -> list[Distribution]:
        """Each segment's distribution, with parameters of shape (points, 1) where they vary."""
        return self.given

    def parameters(self, x: Floats) -> list[dict[str, Floats]]:
        """The parameters that vary, for each segment."""
        return [{} for _ in self.given]

    def centres(self, x: Floats) -> Floats:
        """(points, segments): about what each segment would pay on average."""
        quantiles = np.linspace(0.005, 0.995, 100)
        means = [curve.price_at(quantiles).mean() for curve in self.given]
        return np.broadcast_to(means, (len(x), len(means)))

    def start(self, attempt: int, rng: np.random.Generator) -> Floats:
        """Coordinates to search from. Attempt 0 is the template."""
        return np.empty(0)

    def chances(self, x: Floats, sightings: Sightings) -> tuple[Floats, Any]:
        """The chance, or density, of what each term saw, in a form that does not underflow.

        Returns:
            (points or 1, segments, terms): the chances, each term's divided by a factor.
            (points or 1, terms): the logs of those factors, or 0.0 if they are all 1.
        """
        seen, price, curves = sightings.seen, sightings.price, self.curves(x)
        chances = np.ones((len(x) if x.size else 1, len(curves), len(seen)))
        exact, refused = seen == Seen.EQUAL, seen == Seen.BELOW
        bounded: Any = refused | (seen == Seen.ABOVE)
        bounded = slice(None) if bounded.all() else bounded  # quicker, for a long log
        answers, offers, refused = price[exact], price[bounded], refused[bounded]
        with np.errstate(all="ignore"):
            for place, curve in enumerate(curves):
                if len(answers):
                    chances[:, place, exact] = curve.curves(answers)[1]
                if len(offers):
                    chances[:, place, bounded] = np.abs(refused - curve.survival(offers))
            lost = ~(chances.max(axis=1) > np.where(seen == Seen.BELOW, _CANCELLED, _FAINT))
            if not len(far := np.flatnonzero(lost.any(axis=0))):
                return chances[..., sightings.index], 0.0
            logs = np.empty((len(chances), len(curves), len(far)))
            for place, curve in enumerate(curves):
                logs[:, place] = log_chances(curve, seen[far], price[far])
            log_factor = np.zeros(lost.shape)
            log_factor[:, far] = np.nan_to_num(logs.max(axis=1), neginf=0.0)
            chances[..., far] = np.exp(logs - log_factor[:, None, far])
        return chances[..., sightings.index], log_factor[:, sightings.index]


class FreeSegments(GivenSegments):
    """Distributions whose parameters are fitted, under a flat prior within wide limits.

    With prices in units of the typical one, a segment's coordinates are log(anchor) and
    log(spread / anchor), or asinh(anchor) and log(spread) if the anchor need not be positive.
    The lower limits keep a segment from collapsing onto one price.
    """

    def __init__(self, segments: Sequence[Segment], prices: Floats, weights: Floats) -> None:
        super().__init__(segments)
        self.unit = float(np.average(prices, weights=weights)) or 1.0
        self.prices, self.weights = prices / self.unit, weights
        self.spread = max(float(np.ptp(self._quantiles([0.1, 0.9]))) / 2.5, 0.01)
        self.families = [FITTED_FAMILIES[segment.distribution] for segment in segments]
        self.template = [
            np.array(family.summary(**vars(curve))) / self.unit
            for family, curve in zip(self.families, self.given, strict=True)
        ]
        self.firsts = np.cumsum([0, *map(len, self.template)])
        self.limits = self._joined([self._limits(family) for family in self.families])
        self.is_informed = len(np.unique(prices)) >= len(self.limits) + len(segments) - 1

    def curves(self, x: Floats) -> list[Distribution]:
        pairs = zip(self.families, self.parameters(x[..., None]), strict=True)
        return [family.curve(**parameters) for family, parameters in pairs]

    def parameters(self, x: Floats) -> list[dict[str, Floats]]:
        return [family.parameters(anchor, spread) for family, anchor, spread in self._summaries(x)]

    def centres(self, x: Floats) -> Floats:
        return np.column_stack([at + f.offset * spread for f, at, spread in self._summaries(x)])

    def start(self, attempt: int, rng: np.random.Generator) -> Floats:
        summaries = self.template if attempt == 0 else self._guess(attempt > 1, rng)
        coordinates = list(map(_coordinates, self.families, summaries))
        return np.clip(self._joined(coordinates), *self.limits.T)

    def _summaries(self, x: Floats) -> Iterator[tuple[Family, Floats, Floats]]:
        """Each segment's family, anchor and spread."""
        for family, (first, stop) in zip(self.families, pairwise(self.firsts), strict=True):
            if family.lowest_anchor is None:
                anchor = self.unit * np.exp(x[:, first])
                yield family, anchor, anchor * np.exp(x[:, stop - 1])
            else:
                yield family, self.unit * np.sinh(x[:, first]), self.unit * np.exp(x[:, stop - 1])

    def _guess(self, at_random: bool, rng: np.random.Generator) -> list[Floats]:
        """Segments centred on prices in the data, the dearest first."""
        count = len(self.families)
        levels = np.sort(rng.random(count)) if at_random else (np.arange(count) + 0.5) / count
        widths = np.exp(rng.uniform(-1, 0.7, count)) if at_random else np.full(count, 2.0)
        spreads = max(self.spread, 0.1) * widths
        offsets = [family.offset for family in self.families] * spreads
        return list(np.column_stack([self._quantiles(levels)[::-1] - offsets, spreads]))

    def _limits(self, family: Family) -> Floats:
        farthest, narrowest = max(_FARTHEST, 2 * self.prices.max()), _NARROWEST * self.spread
        if family.lowest_anchor is not None:
            anchors = np.arcsinh([family.lowest_anchor, farthest])
            return np.array([anchors, np.log([narrowest, farthest])])
        cheapest = min(narrowest, self._quantiles(0.1) / 2) or narrowest
        return np.log([[cheapest, farthest], [_STEEPEST * min(self.spread, 1), _FLATTEST]])

    def _quantiles(self, levels: Any) -> Any:
        return np.quantile(self.prices, levels, weights=self.weights, method="inverted_cdf")

    def _joined(self, pairs: Sequence[Floats]) -> Floats:
        """One array of a pair for each segment, less the spreads of families that have none."""
        sizes = np.diff(self.firsts)
        return np.concatenate([pair[:size] for pair, size in zip(pairs, sizes, strict=True)])


def can_be_fitted(segments: Sequence[Segment]) -> bool:
    """Whether all of a product's distributions are of families whose parameters can be fitted."""
    return all(
        isinstance(s.distribution, str) and s.distribution in FITTED_FAMILIES for s in segments
    )


def _coordinates(family: Family, summary: Floats) -> Floats:
    anchor, spread = summary[0], summary[-1]
    if family.lowest_anchor is not None:
        return np.array([np.arcsinh(anchor), np.log(spread)])
    anchor = max(anchor, 1e-9)
    return np.log([anchor, spread / anchor])
