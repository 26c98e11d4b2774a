"""A history's demand: its curves, its traffic and its weekly pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from upsell_mdp.convex import Outcome
from upsell_mdp.estimation.shop import curves as dictionary
from upsell_mdp.estimation.shop.counts import expected_demand
from upsell_mdp.estimation.shop.curves import TINY, Cells, survivals
from upsell_mdp.estimation.shop.history import History
from upsell_mdp.estimation.shop.week import weekly_pattern
from upsell_mdp.model.distributions import Distribution, Floats

Chooser = Callable[[Cells], Sequence[Distribution]]
_IMPUTATIONS = 40


@dataclass(frozen=True, eq=False)
class Demand:
    """A fit to a history.

    Attributes:
        history: What was fitted.
        units: Its units, with the expected demand in the place of a sold-out day's.
        pattern: (7,): each weekday's traffic over a mean day's.
        curves: The segments.
        weights: (audiences, segments): shares of those counted, or else shoppers a day.
    """

    history: History
    units: Floats
    pattern: Floats
    curves: Sequence[Distribution] = ()
    weights: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def lengths(self) -> Floats:
        """Each period's length in mean days."""
        return self.pattern[self.history.days % 7] * max(self.history.span, 1)

    @cached_property
    def exposure(self) -> Floats:
        """Each row's offers or, where they were not counted, the stated visits or the mean days."""
        history = self.history
        assumed = self.lengths[history.period] * (history.visits or 1)
        return np.where(np.isnan(history.offers), assumed, history.offers)

    @cached_property
    def traffic(self) -> Floats:
        """Each audience's exposure on a mean day."""
        return self.history.by_audience(self.exposure) / self.lengths.sum()

    @cached_property
    def rates(self) -> Floats:
        """(audiences, levels): the fitted units for each unit of exposure."""
        return np.maximum(self.weights @ survivals(self.curves, self.history.levels).T, TINY)

    @cached_property
    def means(self) -> Floats:
        """Each row's fitted units."""
        return self.exposure * self.rates[self.history.audience, self.history.level]

    def units_per_day(self, prices: Floats) -> Floats:
        """The demand on a mean day without an upsell discount."""
        return survivals(self.curves, prices) @ (self.traffic @ self.weights)

    def cells(self, dispersion: Floats) -> Cells:
        """The history added up by audience and price level."""
        history = self.history
        units, exposure = history.by_cell(self.units), history.by_cell(self.exposure)
        capped = history.has_shares & (units <= 1.05 * exposure + 3).all(axis=1)
        return Cells(history.levels, units, exposure, capped, dispersion)

    def dispersion(self, means: Floats) -> Floats:
        """Each audience's variance about the rows' `means`, over what Poisson would give."""
        history = self.history
        rows = np.maximum(history.by_audience(means > 0), 1)
        freedom = np.maximum(rows - min(len(history.levels), 3), 1)
        pearson = history.by_audience((self.units - means) ** 2 / np.maximum(means, 0.05)) / freedom
        return np.maximum(pearson, 1) if history.span else np.ones(len(rows))


def pilot_fit(history: History, choose: Chooser) -> tuple[Demand, Floats]:
    """A quick fit, and for each row the share of its information that selling out left.

    The demand of sold-out days is filled in by expectation-maximisation.
    """
    units = history.units
    information: Floats = np.ones(len(units))
    dispersion: Floats = np.ones(len(history.names))
    for attempt in range(_IMPUTATIONS):
        demand = Demand(history, units, weekly_pattern(history, units))
        cells = demand.cells(dispersion)
        if attempt % 5 < 2:
            curves = choose(cells)
        weights = dictionary.quick_fit(cells, survivals(curves, cells.prices))[1]
        demand = replace(demand, curves=curves, weights=weights)
        dispersion = demand.dispersion(demand.means)
        if not history.sold_out.any():
            break
        units, information = expected_demand(history.units, history.sold_out, demand.means + 1e-6)
        if attempt > 5 and np.allclose(units, demand.units, rtol=1e-3):
            break
    return demand, information


def final_fit(
    pilot: Demand, dispersion: float, choose: Chooser, complete: bool
) -> tuple[Demand, Cells, Outcome]:
    """The fit on segments that are chosen under the `dispersion` of all sales, and its cells.

    Segments that are said to be `complete` hold everybody, unless the data plainly need a
    further one that never buys.
    """
    own = pilot.dispersion(pilot.means)
    sales = pilot.history.by_audience(pilot.units)
    own_share = min(float(np.average(own, weights=sales)) / dispersion, 1.0)
    cells = pilot.cells(own / own_share)._replace(own_share=own_share)
    curves = choose(cells)
    steadied = dictionary.shrunk(cells, curves)
    weights, outcome = dictionary.best_weights(steadied, curves)
    if complete and cells.capped.any():
        whole = dictionary.best_weights(steadied, curves, whole=True)
        design = survivals(curves, cells.prices)
        without, best = (dictionary.deviance(cells, design, w) for w in (whole[0], weights))
        if without - best < special.chdtri(cells.capped.sum(), 0.001):
            weights, outcome = whole
    return replace(pilot, curves=curves, weights=weights), cells, outcome
