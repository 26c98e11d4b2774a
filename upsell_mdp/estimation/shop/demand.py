"""A history's demand: its curves by audience, given all else that moved its sales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from upsell_mdp.convex import Outcome
from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.shop import audiences
from upsell_mdp.estimation.shop import curves as dictionary
from upsell_mdp.estimation.shop.curves import TINY, Cells, survivals
from upsell_mdp.estimation.shop.outlook import Outlook
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.tables.history import History, sums

Chooser = Callable[[Cells], Sequence[Distribution]]


@dataclass(frozen=True, eq=False)
class Demand:
    """A fit to a history.

    Attributes:
        outlook: All that moves sales besides the price.
        cells: The history, added up by audience and price level.
        curves: The segments.
        weights: (audiences, segments): shares of those counted, or else shoppers on a mean day.
        steeper: For each audience, the probability that a discount suits it.
        outcome: How the convex solver fared.
    """

    outlook: Outlook
    cells: Cells
    curves: Sequence[Distribution]
    weights: Floats
    steeper: Floats
    outcome: Outcome

    @property
    def history(self) -> History:
        return self.outlook.history

    @property
    def units(self) -> Floats:
        """Each row's units, with the expected demand in the place of a sold-out period's."""
        return self.outlook.sales.effects.units

    @cached_property
    def rates(self) -> Floats:
        """(audiences, levels): the fitted units for each unit of exposure."""
        return np.maximum(self.weights @ survivals(self.curves, self.history.levels).T, TINY)

    @cached_property
    def means(self) -> Floats:
        """Each row's fitted units."""
        return self.predicted(self.history)

    def predicted(self, history: History) -> Floats:
        """The units of each row, at its own price, in the fitted history or a later one."""
        prices, row = history.distinct_prices
        rates = self.weights @ survivals(self.curves, prices).T
        return self.outlook.exposure(history) * rates[history.audience, row]

    def units_per_day(self, prices: Floats) -> Floats:
        """The demand on a mean day of the season, without an upsell discount."""
        return survivals(self.curves, prices) @ (self.outlook.traffic @ self.weights)


def fit_demand(outlook: Outlook, choose: Chooser, complete: bool) -> Demand:
    """The curves that fit best, on the segments that `choose` gives.

    Segments that are said to be `complete` hold everybody, unless the data plainly need a
    further one that never buys.
    """
    cells = _cells(outlook)
    pooling = audiences.pool(cells)
    merged = pooling.merged(cells)
    curves = choose(merged)
    weights, outcome = dictionary.best_weights(merged, curves)
    accepted = survivals(curves, cells.prices)
    weights = pooling.spread(weights, cells, accepted, outlook.traffic)
    if complete and cells.capped.any():
        whole = dictionary.best_weights(cells, curves, whole=True)
        without, best = (dictionary.deviance(cells, accepted, w) for w in (whole[0], weights))
        if without - best < special.chdtri(cells.capped.sum(), 0.001):
            weights, outcome = whole
    return Demand(outlook, cells, curves, weights, pooling.steeper, outcome)


def level_dispersion(outlook: Outlook) -> float:
    """The variance of the differences between the sales at the price levels, over Poisson's."""
    effects = outlook.sales.effects
    sizes = np.maximum(sums(effects.history.level, effects.fit.means), 1e-3)
    errors = effects.errors.levels
    differences = errors - np.outer(errors.sum(axis=1), sizes / sizes.sum())
    return max((differences**2 @ (1 / sizes)).mean() / max(len(sizes) - 1, 1), 1.0)


def _cells(outlook: Outlook) -> Cells:
    """The audiences' own dispersions are scaled up to that of all sales, with its common shocks."""
    history, effects = outlook.history, outlook.sales.effects
    units, exposure = history.by_cell(effects.units), history.by_cell(outlook.own_exposure)
    capped = history.has_shares & (units <= 1.05 * exposure + 3).all(axis=1)
    own, means = np.ones(len(units)), effects.fit.means
    if history.span and len(units) > 1:
        freedom = np.maximum(history.by_audience(means > 0) - min(len(history.levels), 3), 1)
        squares = (effects.units - means) ** 2 / np.maximum(means, 0.05)
        own = np.maximum(history.by_audience(squares) / freedom, 1)
    usual = float(np.average(own, weights=units.sum(axis=1)))
    own_share = min(usual / level_dispersion(outlook), 1.0)
    return Cells(history.levels, units, exposure, capped, own / own_share, own_share)
