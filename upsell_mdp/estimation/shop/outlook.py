"""A history's effects, carried into the season ahead.

Every multiplier here is relative to a mean day of that season, in the stores that are priced for,
with every control at 0. Where shoppers were counted, a second regression gives their traffic.
If others were not, how far that traffic strayed on a day is a control for their sales, since
a busy day tends to be busy for all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.estimation.shop.effects import Effects, fit_effects
from upsell_mdp.estimation.shop.noise import (
    DRAWS,
    Noise,
    carries_of,
    fit_noise,
    poisson_noise,
    relative_errors,
)
from upsell_mdp.tables.history import History, sums

_TINY = 1e-300  # keeps divisions finite
_BUSY = ""  # the name of that control, which no heading can have


class Season(NamedTuple):
    """The season ahead: its `first` day, its `days`, and whether it `repeats` the history."""

    first: int
    days: int
    repeats: bool = False

    @property
    def dates(self) -> Ints:
        return self.first + np.arange(self.days)


@dataclass(frozen=True, eq=False)
class Carried:
    """One regression's effects in a season."""

    effects: Effects
    season: Season

    @cached_property
    def time(self) -> Floats:
        """The time u of the season's days, where the history runs from 0 to 1."""
        elapsed = (np.arange(self.season.days) + 0.5) / self.effects.design.length
        return np.minimum(elapsed, 1) if self.season.repeats else 1 + elapsed

    @cached_property
    def _columns(self) -> Floats:
        return self.effects.design.day_columns(self.season.dates, self.time)

    @cached_property
    def daily(self) -> Floats:
        """(classes, days): the multipliers of the season's days, on the regression's own scale."""
        design = self.effects.design  # on a closed day, counted shoppers are missing as visits
        is_open = design.is_open[self.season.dates % 7] | design.classes[:, None]
        return np.exp(self._columns @ self.effects.fit.coefficients) * is_open

    @cached_property
    def shares(self) -> Floats:
        """(classes,): each one's share of the sales."""
        effects = self.effects
        return sums(effects.design.row_class(effects.history), effects.units) / effects.units.sum()

    def course(self, time: Floats) -> Floats:
        """The course of all sales at each `time`, over its mean in the season."""
        design, coefficients = self.effects.design, self.effects.fit.coefficients
        at, usual = (
            np.exp(design.course_columns(each) @ coefficients[design.courses].T)
            for each in (time, self.time)
        )
        return at / usual.mean(axis=0) @ self.shares

    def factors(self, history: History) -> Floats:
        """Each row's multiplier, for the fitted history or a later one, without its store's."""
        effects, design = self.effects, self.effects.design
        factors = effects.factors
        if history is not effects.history:
            own = effects.fit.coefficients.copy()
            own[design.prices] = 0
            factors = np.exp(design.columns(history) @ own)
        is_open = design.is_open[history.day % 7]
        usual = np.where(self.daily.any(axis=1), self.daily.mean(axis=1), 1)
        return factors * is_open / usual[design.row_class(history)]

    def errors(self, rng: np.random.Generator) -> Floats:
        """(draws,): errors in the log sales of the season, relative to those of the history.

        Besides the coefficients', these are the random walk's steps in the season, the terms cut
        from its cosine series, and the doubt whether its trend goes on.
        """
        effects, design = self.effects, self.effects.design
        weights = self.daily / np.maximum(self.daily.sum(axis=1, keepdims=True), _TINY)
        mean = np.einsum("c,cd,cdk->k", self.shares, weights, self._columns) - effects.errors.centre
        mean[design.prices] = 0
        variance = 0.0
        if not self.season.repeats and design.courses.size:
            walks = effects.deviations[:, design.courses[:, 1:2]].sum(axis=2) @ self.shares
            carried = np.log(self.course(np.ones(1))[0])
            # In units of var(c_k): the walk has a variance of pi^2 / 2 for each unit of time, and a
            # third of that in its mean. The terms beyond the last add about 1 / (K + 1/2).
            steps = np.pi**2 / 2 * (self.time[-1] - 1) / 3 + 1 / (design.courses.shape[1] - 0.5)
            variance = walks**2 * steps + (carried / 2) ** 2
        return effects.errors.coefficients @ mean + np.sqrt(variance) * rng.standard_normal(DRAWS)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The effects on a history's `sales` and on its counted `visits`, if it has any by date."""

    history: History
    sales: Carried
    visits: Carried | None

    @classmethod
    def of(cls, history: History, season: Season, rng: np.random.Generator) -> "Outlook":
        visits = None
        if history.span and np.nansum(history.offers):
            visits = Carried(fit_effects(history.counted, rng), season)
        return cls(history, Carried(fit_effects(_with_busy(history, visits), rng), season), visits)

    @cached_property
    def priced(self) -> Bools:
        """The stores to price for: the chosen one, or all that were still open near the end."""
        history = self.history
        if history.chosen_store is not None:
            return np.arange(len(history.stores)) == history.chosen_store
        is_late = history.period >= (0 if self.sales.season.repeats else len(history.days) * 3 // 4)
        return sums(history.store, is_late, len(history.stores)) > 0

    @cached_property
    def _store_traffic(self) -> Floats:
        """(stores, audiences): the counted offers on a mean day of the season, and else 1."""
        history, size = self.history, self.sales.effects.store_levels.shape
        pair = history.store * size[1] + history.audience
        offers = sums(pair, np.nan_to_num(history.offers), size[0] * size[1]).reshape(size)
        if self.visits:
            visits = self.visits.effects.store_levels * self.visits.daily.mean()
            offers *= visits / np.maximum(offers.sum(axis=1, keepdims=True), _TINY)
        return np.where(history.is_counted, offers, 1)

    @cached_property
    def _store_factors(self) -> Floats:
        """(stores, audiences): the sales for each unit of exposure, over the priced stores'."""
        levels = self.sales.effects.store_levels
        if len(levels) == 1:
            return np.ones_like(levels)
        weights = self._store_traffic[self.priced] + 1e-12  # an audience may be absent from them
        usual = (levels[self.priced] * weights).sum(axis=0)
        usual /= np.where(self.history.is_counted, weights.sum(axis=0), 1)
        return np.divide(levels, usual, out=np.ones_like(levels), where=usual > 0)

    @cached_property
    def store_shares(self) -> Floats:
        """Each store's sales at one price, over those of the stores that are priced for."""
        history, sales = self.history, self._store_factors * self._store_traffic
        units, exposure = map(history.by_audience, (history.units, self.own_exposure))
        visits = np.where(history.is_counted, 1, history.visits or 1)
        sales = sales @ (visits * units / np.maximum(exposure, _TINY))
        return sales / max(sales[self.priced].sum(), _TINY)

    @cached_property
    def counted_share(self) -> float:
        """The share of the sales that went to counted shoppers."""
        return float(self.sales.shares @ self.sales.effects.design.classes)

    @cached_property
    def visits_elasticity(self) -> float:
        """The share of an error in the log of the counted visits that passes into sales."""
        effects = self.sales.effects
        if _BUSY not in effects.history.controls:
            return self.counted_share
        following = effects.design.control_step(-1)[0] @ effects.fit.coefficients
        return self.counted_share + (1 - self.counted_share) * float(following.clip(0, 1))

    @cached_property
    def traffic(self) -> Floats:
        """Each audience's exposure on a mean day of the season. Without dates, that in all."""
        offers = self._store_traffic[self.priced].sum(axis=0)
        return np.where(self.history.is_counted, offers, self.history.visits or 1)

    @cached_property
    def profiles(self) -> Floats:
        """(audiences, days): the traffic on each day of the season, over that of its mean day."""
        classes = len(self.sales.effects.design.classes)
        daily = self.sales.daily[(classes - 1) * self.history.is_counted]
        if self.visits:
            daily[self.history.is_counted] *= self.visits.daily[0]
        return daily / np.maximum(daily.mean(axis=1, keepdims=True), _TINY)

    @cached_property
    def own_exposure(self) -> Floats:
        """The `exposure` of the fitted history."""
        return self.exposure(self.history)

    def exposure(self, history: History) -> Floats:
        """Each row's offers, or else its days, times all that moves sales besides the price."""
        days = max(history.span, 1) * (history.visits or 1)
        offers = np.where(np.isnan(history.offers), days, history.offers)
        is_own = history is self.history
        rows = self.sales.effects.history if is_own else _with_busy(history, self.visits)
        stores = self._store_factors[history.store, history.audience]
        return offers * stores * self.sales.factors(rows)

    def expected(self, history: History) -> History:
        """`history` with the counted offers that were to be expected, in the place of the true."""
        if self.visits is None:
            return history
        due = _expected_visits(history, self.visits)
        ratio = (due / np.maximum(history.counted.units, _TINY))[history.store_period]
        return replace(history, offers=history.offers * ratio)

    def course(self, days: Ints | None = None) -> Floats:
        """The course of all sales in the history's periods on `days`, or else in the season."""
        design = self.sales.effects.design
        time = self.sales.time if days is None else design.time(days, self.history.span)
        visits = self.visits.course(time) if self.visits else 1.0
        return self.sales.course(time) * (1 + self.counted_share * (visits - 1))

    def total_noise(self, rng: np.random.Generator) -> Noise:
        """How the priced stores' sales stray from a forecast that does not know their visits."""
        effects, history = self.sales.effects, self.history
        if self.visits is None and self.priced.all():
            return effects.noise
        rows, basis = self.priced[history.store], effects.basis
        if self.visits:
            basis = np.c_[basis[:, 1 + effects.design.prices[0]], self.visits.effects.basis]
        ratio = self.exposure(self.expected(history)) / np.maximum(self.own_exposure, _TINY)
        units, means = map(
            history.by_period, (rows * effects.units, rows * effects.fit.means * ratio)
        )
        if not (seen := means > 1e-3).any():
            return poisson_noise()
        carries = carries_of(history.days[seen], history.span, history.spells[seen])
        errors = relative_errors(units[seen], means[seen])
        return fit_noise(errors, 1 / means[seen], basis[seen], carries, rng)


def _expected_visits(history: History, visits: Carried) -> Floats:
    """The fitted counterpart of `history.counted.units`."""
    counted = history.counted
    usual = visits.effects.store_levels[:, 0] * visits.daily.mean() * history.span
    return usual[counted.store] * visits.factors(counted)


def _with_busy(history: History, visits: Carried | None) -> History:
    """`history`, with the log of the counted visits over those expected as a last control."""
    if visits is None or history.is_counted.all():
        return history
    busy = np.log((history.counted.units + 1) / (_expected_visits(history, visits) + 1))
    values = busy[history.store_period] * np.isnan(history.offers)
    return replace(history, controls={**history.controls, _BUSY: values})
