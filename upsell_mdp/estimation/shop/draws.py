"""What a history's demand may truly be: the dictionary, fitted to sales with simulated errors."""

import numpy as np
import pandas as pd
from scipy import optimize

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.demand_curve import DemandCurve
from upsell_mdp.estimation.shop import curves as dictionary
from upsell_mdp.estimation.shop import noise
from upsell_mdp.estimation.shop.curves import TINY, survivals
from upsell_mdp.estimation.shop.demand import Demand, level_dispersion
from upsell_mdp.estimation.shop.outlook import Outlook
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.tables.history import sums

DRAWS = noise.DRAWS


def _errors(outlook: Outlook, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The errors to which the season's demand is liable, with a row for each draw.

    Returns:
        Those in the units sold at each price level, in Poisson's standard deviations. Those in
        the log demand at each level that come from the other effects. And those in the log of the
        season's traffic.
    """
    effects, history = outlook.sales.effects, outlook.history
    design, errors = effects.design, effects.errors
    sizes = np.maximum(sums(history.level, effects.fit.means), 1e-3)
    moves, kind = -errors.absorbed, design.row_class(history)
    for number, places in enumerate(design.prices):
        own = sums(history.level, effects.fit.means * (kind == number))
        centre = errors.centre[places] / outlook.sales.shares[number]
        moves[:, places] += (own / sizes)[:, None] * (design.price_columns(history.levels) - centre)
    shifts, traffic = errors.coefficients @ moves.T, outlook.sales.errors(rng)
    if outlook.visits:
        overall = (errors.levels.sum(axis=1) + shifts @ sizes) / sizes.sum() + traffic
        traffic += outlook.visits_elasticity * _visit_errors(outlook, overall, rng)
    if history.chosen_store is not None:
        traffic += store_errors(outlook)[history.chosen_store] * rng.standard_normal(len(traffic))
    return errors.levels / np.sqrt(sizes), shifts, traffic


def _visit_errors(outlook: Outlook, overall: Floats, rng: np.random.Generator) -> Floats:
    """Errors in the log of the season's counted visits.

    They go with the `overall` errors in sales as far as the two residuals went together.
    """
    assert outlook.visits is not None
    visits = outlook.visits.effects
    own = visits.errors.levels[:, 0] / visits.units.sum() + outlook.visits.errors(rng)
    run = 7 if len(visits.history.days) >= 70 else 1
    x, y = (
        sums(each.history.period // run, each.units - each.fit.means)
        for each in (visits, outlook.sales.effects)
    )
    together = np.clip(x @ y / (np.linalg.norm(x) * np.linalg.norm(y) + TINY), -1, 1)
    return together * overall * own.std() / overall.std() + np.sqrt(1 - together**2) * own


def store_errors(outlook: Outlook) -> Floats:
    """The standard error of each store's log share of sales, from its residuals in each period."""
    effects, history = outlook.sales.effects, outlook.history
    ratios = history.by_period(effects.units) / np.maximum(
        history.by_period(effects.fit.means), TINY
    )
    residuals = effects.units - effects.fit.means * ratios[history.period]
    squares = sums(history.store, residuals**2, len(history.stores))
    units = np.maximum(sums(history.store, effects.units, len(history.stores)), 1)
    return np.sqrt(np.maximum(squares, units * (1 - units / units.sum()))) / units


class DrawnDemand(DemandCurve):
    """A fit's curve and its draws. Each draw chooses its own segments, so shape is in doubt too.

    Args:
        demand: The fit.
        shoppers: Those of each segment on a mean day of the season.
        rng: The source of chance.
        most: The number of draws, if fewer than usual will do.

    Attributes:
        draws: For each, its segments and their shoppers a day.
    """

    def __init__(
        self, demand: Demand, shoppers: Floats, rng: np.random.Generator, most: int = DRAWS
    ) -> None:
        self._demand, self._shoppers = demand, shoppers
        history, levels = demand.history, demand.history.levels
        units, means = (history.by_cell(each).sum(axis=0) for each in (demand.units, demand.means))
        days, means = means / np.maximum(self.best(levels), TINY), np.maximum(means, 1e-3)
        errors, shifts, traffics = (
            each[: min(most, DRAWS)] for each in _errors(demand.outlook, rng)
        )
        roots = (np.sqrt(units + 0.25) + errors / 2) * np.exp(shifts / 2)  # steadies the variance
        scale = 1 / np.sqrt((means + 0.25) * level_dispersion(demand.outlook))
        sets = list(dictionary.dictionaries(levels))
        designs = [survivals(each, levels) * (days * scale)[:, None] for each in sets]
        penalties = [2 * dictionary.sharpness(each) for each in sets]  # a draw has twice the noise
        tried = rng.random((len(roots), len(sets))).argsort()[:, : len(sets) // 3]
        # Where several weightings fit alike, stretching the columns lets chance pick one.
        stretches = rng.lognormal(size=(len(roots), max(map(len, sets))))
        targets = np.maximum(roots, 0) ** 2 * scale
        self.draws: list[tuple[list[Distribution], Floats]] = []
        for target, places, stretch, traffic in zip(
            targets, tried.tolist(), stretches, np.exp(traffics), strict=True
        ):
            least = np.inf
            for place in sorted(places, key=penalties.__getitem__):  # ties stay shuffled
                if penalties[place] >= least:  # and the later sets are sharper still
                    break
                own = stretch[: len(sets[place])]
                weights, misfit = optimize.nnls(designs[place] * own, target, maxiter=1000)
                if (score := misfit**2 + penalties[place]) < least - 1e-6:
                    least, draw = score, (sets[place], weights * own * traffic)
            self.draws.append(draw)

    def best(self, prices: Floats) -> Floats:
        return survivals(self._demand.curves, prices) @ self._shoppers

    def drawn(self, prices: Floats) -> Floats:
        sets = {id(curves): curves for curves, _ in self.draws}  # draws share a few dozen
        accepted = {key: survivals(curves, prices) for key, curves in sets.items()}
        return np.array([accepted[id(curves)] @ weights for curves, weights in self.draws])

    @property
    def sales(self) -> pd.DataFrame:
        demand, history = self._demand, self._demand.history
        if not history.span:
            return super().sales
        prices = pd.Series(history.price).groupby(history.period)
        price = prices.agg("mean" if len(history.stores) > 1 else "max").to_numpy()
        fitted = self.best(price)
        ratio = history.by_period(history.units) / np.maximum(history.by_period(demand.means), TINY)
        return pd.DataFrame(
            {
                "day": history.labels(history.days),
                "price": price,
                "units_per_day": fitted * ratio,
                "fitted": fitted,
                "sold_out": history.by_period(history.sold_out) > 0,
            }
        )
