"""From fitted demand to a problem that a person can read, keeping what a template states.

A problem states demand as visits a day times a mix of segments. So each fitted curve is matched by

    units(p) = sum over segments s of weight[s] * S_s(p),      with weights >= 0,

on a grid of prices, by least squares on the relative errors. The segments are the template's, or a
few Weibull distributions. They describe the curve, and need not be real groups of people.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from upsell_mdp import checks
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InputError
from upsell_mdp.estimation import template as templates
from upsell_mdp.estimation.demand import CLEAR, Demand
from upsell_mdp.estimation.segments import FITTED_FAMILIES, FreeSegments, can_be_fitted
from upsell_mdp.estimation.template import Keys
from upsell_mdp.model.distributions import Distribution, Weibull
from upsell_mdp.model.market import shares
from upsell_mdp.model.problem import Regular, Segment
from upsell_mdp.tables.headers import name_key
from upsell_mdp.tables.histories import sums

_SHAPES = 2.0 ** np.arange(0, 4.5, 0.5)  # from exponential to nearly a step
_SPACING = 0.5  # between neighbouring segments, in the log of the cumulative hazard
_RAREST = 3.0  # the most cumulative hazard at the lowest price: rarer buyers would inflate visits
_FLATTEST = 0.05  # the cumulative hazard at the highest price below which curves all look flat
_CLOSE = 0.007  # a root mean square relative error that is not worth another segment
_CROWD = 50_000  # visits in a season, beyond which those who never buy would slow the solvers
_NEGLIGIBLE = 5e-4  # a share of shoppers that needs no segment of its own
# The grid has 12 prices across those that matter, and 3 to either side, which count for less.
_INSIDE = slice(3, 15)
_EMPHASIS = np.pad(np.ones(12), 3, constant_values=0.05)


def price_grid(ends: Floats) -> Floats:
    """(products, 18): the prices at which curves are matched, from each one's two `ends`."""
    middle = np.sqrt(ends.prod(axis=1))
    low, high = np.minimum(ends[:, 0], middle / 1.1), np.maximum(ends[:, 1], middle * 1.1)
    beyond = 1.15 ** np.arange(1, 4)
    inside = np.geomspace(low, high, 12, axis=1)
    return np.hstack([low[:, None] / beyond[::-1], inside, high[:, None] * beyond])


def ladder(
    list_price: float, today: float, least: float, markdowns: Sequence[float], ending: float | None
) -> list[float]:
    """Today's price, and the markdowns from the list price below it, down to the `least`."""
    prices = [ended(list_price * (1 - each / 100), ending) for each in markdowns]
    return sorted({today, *(each for each in prices if least <= each < 0.995 * today and each)})


def ended(price: float, ending: float | None) -> float:
    """The highest price with that `ending` that is at most `price`, or else `price` in cents."""
    if ending is None or price < ending:
        return round(price, 2)
    step = 1 if ending < 1 else 10 ** len(str(int(ending)))
    return round((price - ending + 0.005) // step * step + ending, 2)


def ended_between(low: float, high: float, ending: float) -> list[float]:
    """Up to 40 prices with that `ending` that span those from `low` to `high`."""
    prices = sorted({ended(each, ending) for each in np.linspace(low, high, 40).tolist()})
    return [each for each in prices if each >= low] or prices


class Target(NamedTuple):
    """Curves to be matched.

    Attributes:
        prices: A row of `price_grid`.
        units: (curves, prices).
        caps: (curves,): the most that each one's weights may add up to.
    """

    prices: Floats
    units: Floats
    caps: Floats

    def matched(self, accepted: Floats, whole: bool = False) -> tuple[float, Floats]:
        """The misfit and (curves, segments) the best weights, for (prices, segments) `accepted`.

        With `whole`, the weights add up to their caps, so that nobody is outside the segments.
        """
        weights, misfit = np.zeros((len(self.units), accepted.shape[1])), 0.0
        for own, units, cap in zip(weights, self.units, self.caps, strict=True):
            scale = _EMPHASIS / (units + 0.02 * units[_INSIDE.start])
            columns, wanted = accepted * scale[:, None], np.minimum(units, cap) * scale
            own[:], error = optimize.nnls(columns, wanted, maxiter=1000)
            if own.sum() > cap or (whole and cap < np.inf):  # a heavy row holds the sum
                columns = np.vstack([columns, np.full(len(own), 1e3 / cap)])
                own[:], error = optimize.nnls(columns, np.append(wanted, 1e3), maxiter=1000)
            misfit += error**2
        return np.sqrt(misfit / _EMPHASIS.sum() / len(weights)), weights

    def accepted(self, curves: Sequence[Distribution]) -> Floats:
        """(prices, segments): the share of each segment that accepts each price."""
        return np.column_stack([curve.survival(self.prices) for curve in curves])

    def weibulls(self) -> list[Distribution]:
        """Few segments that come close. One shape keeps the paper's assumptions A1 to A3."""
        low, high = self.prices[_INSIDE][[0, -1]]
        tried, close = [], _CLOSE * len(self.units)  # each of several curves is known less well
        for shape in _SHAPES:
            reach = np.log(_RAREST / _FLATTEST) + shape * np.log(high / low)
            steps = np.linspace(reach, 0, min(int(reach / _SPACING), 40))
            scales = low * np.exp((steps - np.log(_RAREST)) / shape)
            accepted = np.exp(-((self.prices[:, None] / scales) ** shape))
            misfit, weights = self.matched(accepted)
            tried.append((misfit, shape, scales, accepted, np.flatnonzero(weights.any(axis=0))))
            if misfit < close / 2:
                break
        misfit, shape, scales, accepted, kept = min(tried, key=lambda each: each[0])
        while len(kept) > 1:
            fewer = [kept[kept != segment] for segment in kept]
            misfits = [self.matched(accepted[:, each])[0] for each in fewer]
            if min(misfits) > np.hypot(misfit, close):
                break
            kept = fewer[np.argmin(misfits)]
        return [Weibull(_short(shape), _short(scale)) for scale in scales[kept]]

    def stated(self, product: Keys, fit_distributions: bool) -> list[Distribution]:
        """A template's segments. Parameters that are to be fitted come from a simplex search."""
        try:
            segments = [Segment(**x) for x in templates.started(product["segments"], self.prices)]
        except InputError as error:
            raise error.within("promotional: segments") from None
        if not (fit_distributions or templates.lacks_parameters(product)):
            return [each.curve for each in segments]
        if not can_be_fitted(segments):
            raise InputError(f"Only these distributions are fitted: {', '.join(FITTED_FAMILIES)}.")
        free = FreeSegments(segments, self.prices, _EMPHASIS)

        def curves(x: Floats) -> list[Distribution]:
            pairs = zip(free.families, free.parameters(x[None]), strict=True)
            return [f.curve(**{key: float(value[0]) for key, value in p.items()}) for f, p in pairs]

        def misfit(x: Floats) -> float:
            accepted = self.accepted(curves(x))
            rarity = np.maximum(-np.log(accepted[_INSIDE.start] + 1e-12) - _RAREST, 0)
            return self.matched(accepted)[0] + rarity @ rarity

        starts = (free.start(attempt, np.random.default_rng(0)) for attempt in (0, 1))
        options: Keys = {"method": "Nelder-Mead", "bounds": free.limits, "tol": 0.002}
        found = (optimize.minimize(misfit, x, **options) for x in starts)
        return curves(min(found, key=lambda each: each.fun).x)


class Writer:
    """Writes the products of a problem. It scales `demand` to any traffic that the user states.

    Args:
        demand: The fit.
        keys: What is stated of the problem.
        items: What is stated of each promotional product.
        ends: (products, 2): the lowest and the highest price that matters for each.
        fit_distributions: As for `fit`.

    Attributes:
        traffic: (markets,): the shoppers on a mean day of the season, or infinity if unknown.
        grid: From `price_grid`.
        assumed: A caution, if the data and the user both leave the traffic open.
    """

    def __init__(
        self, demand: Demand, keys: Keys, items: list[Keys], ends: Floats, fit_distributions: bool
    ) -> None:
        self._demand, self._items, self._fit_distributions = demand, items, fit_distributions
        history, design = demand.history, demand.design
        stated = {name_key(each["name"]): each for each in keys["regular"]}
        self._regular = [
            _regular({"name": name, "price": price} | stated.get(name_key(name), {}))
            for name, price in zip(history.regular, history.regular_prices, strict=True)
        ]
        given = []  # by market: the shoppers a day that the user states, or NaN
        for j, k in zip(design.product, design.audience, strict=True):
            table, reach = self._regular[k - 1] if k else (items[j], 1.0)
            given.append(reach * _stated_visits(table))
        self._given = np.array(given)
        offers, days = (sums(design.market, x, len(given)) for x in (history.offers, demand.days))
        counted = np.where(offers > 0, offers, np.nan) / np.maximum(days, 1e-12)
        self.assumed = [] if history.span else list(self._without_dates(counted))
        ratio = self._given / counted
        demand.scale = np.where(np.isnan(ratio), demand.scale, ratio)
        known = np.where(np.isnan(counted), self._given, counted * demand.scale)
        self.traffic = np.where(np.isnan(known), np.inf, known)
        self.grid = price_grid(ends)

    def _without_dates(self, offers: Floats) -> Iterator[str]:
        """A log without dates gives only the audiences' proportions, and not their traffic."""
        demand = self._demand
        if "visits_per_day" in self._items[0]:
            direct = offers[0] if demand.design.audience[0] == 0 else np.nansum(offers)
            demand.scale *= _stated_visits(self._items[0]) / direct
            return
        price = np.median(demand.history.price, keepdims=True)
        wanted = max(self._items[0]["stock"], 1) / demand.season.days
        demand.scale *= wanted / demand.total(np.zeros(1, dtype=int), price).totals
        yield templates.assumed_traffic(np.nansum(offers * demand.scale), price[0])

    def on_ladders(self, ladders: Sequence[list[float]]) -> dict[int, Keys]:
        """By number, the products for which a table of the units at each rung says all.

        They are those with no audience, and no segments or traffic that the user states.
        """
        sizes, tables = list(map(len, ladders)), {}
        rungs = np.arange(len(sizes)).repeat(sizes), np.concatenate(ladders)
        curves = np.split(self._demand.total(*rungs).totals, np.cumsum(sizes))
        for j, (item, prices, units) in enumerate(zip(self._items, ladders, curves, strict=False)):
            if len(self._demand.markets[j]) > 1 or item.keys() & {"segments", "visits_per_day"}:
                continue
            most = max(units[0], 1e-9)
            accept = [_short(each) for each in np.minimum.accumulate(units) / most]
            table = {"distribution": "table", "prices": prices, "accept": accept}
            tables[j] = item | {"visits_per_day": self._visits(j, most), "segments": [table]}
        return tables

    @cached_property
    def _units(self) -> Floats:
        """(markets, prices): the fitted curves on the grid."""
        prices = self.grid[self._demand.design.product]
        market = np.arange(len(prices)).repeat(prices.shape[1])
        return self._demand.by_market(market, prices.ravel())[1].reshape(prices.shape)

    def products(
        self, numbers: Sequence[int], factors: Any = 1.0
    ) -> tuple[dict[int, Keys], list[Keys]]:
        """The tables of some promotional products by number, and those of their regular products.

        Their curves are multiplied by `factors`, which go by the prices of the grid. A regular
        product's overlap goes by the names of the promotional ones.
        """
        demand, design = self._demand, self._demand.design
        fits = {j: self._segments(j, self._units[demand.markets[j]] * factors) for j in numbers}
        # A regular product has one number of buyers, whichever product they are offered.
        buyers: dict[int, tuple[float, int]] = {}
        for j, (_, _, sizes) in fits.items():
            for k, size in zip(design.audience[demand.markets[j]], sizes, strict=True):
                buyers[k] = max(buyers.get(k, (size, j)), (size, j))
        regular: dict[int, Keys] = {}
        for k in sorted(buyers.keys() - {0}):
            (table, reach), (size, j) = self._regular[k - 1], buyers[k]
            regular[k] = {"visits_per_day": self._visits(j, size / reach)} | table | {"overlap": {}}

        promotional = {}
        for j, (curves, weights, sizes) in fits.items():
            audiences, item = design.audience[demand.markets[j]], self._items[j]
            sizes = np.where(audiences, [buyers[k][0] for k in audiences], sizes)
            segments = list(map(_segment, item.get("segments", repeat({})), curves))
            rows = _with_non_buyers(weights / sizes[:, None], segments, self.grid[j, 0])
            for k, row in zip(audiences, rows, strict=True):
                if k:
                    regular[k]["overlap"][item["name"]] = [row] * len(regular[k]["segments"])
            visits = self._visits(j, 0.0 if audiences[0] else sizes[0])
            mix = [{"share": share} | each for share, each in zip(rows[0], segments, strict=True)]
            promotional[j] = {"visits_per_day": visits} | item | {"segments": mix}
        return promotional, list(regular.values())

    def _segments(self, product: int, units: Floats) -> tuple[list[Distribution], Floats, Floats]:
        """A product's segments, each market's shoppers of each a day, and its shoppers in all.

        Fitted one by one, noise would make about half of the audiences more elastic than the rest,
        and earn them a discount. So an audience has its own curve only if it clearly differs. The
        others follow the sum of all who pay the announced price.
        """
        demand, item, markets = self._demand, self._items[product], self._demand.markets[product]
        traffic, is_buyer = self.traffic[markets], demand.design.audience[markets] > 0
        if not is_buyer[0] and units[0, _INSIDE.start] > 1.1 * self._given[markets[0]]:
            raise InputError(
                f'visits_per_day is less than the units of "{item["name"]}" sold a day.'
            )
        steeper = demand.steeper(product) * is_buyer
        # The direct shoppers stand apart only if some buyers are clearly less elastic.
        is_apart = np.where(is_buyer, abs(steeper) > CLEAR, steeper.min() < -CLEAR)
        pooled = np.vstack([units[steeper <= CLEAR].sum(axis=0), units[is_apart]])
        group = np.where(is_apart, is_apart.cumsum(), 0)  # each market's row of `pooled`
        members = group == np.arange(len(pooled))[:, None]
        # A market's curve is its `part` of its group's.
        part = units[:, _INSIDE].sum(axis=1) / pooled[group, _INSIDE].sum(axis=1)
        # A group's weights must leave room in each member's traffic, but not at the curve's cost.
        room = np.where(members, traffic / part, np.inf).min(axis=1)
        target = Target(self.grid[product], pooled, np.maximum(room, pooled[:, _INSIDE.start]))
        is_stated = "segments" in item
        curves = target.stated(item, self._fit_distributions) if is_stated else target.weibulls()
        misfit, weights = target.matched(target.accepted(curves))
        if is_stated:  # they hold everybody, unless the curve needs some who never buy
            whole = target.matched(target.accepted(curves), whole=True)
            weights = whole[1] if whole[0] < misfit + 5 * _CLOSE else weights
        weights = weights[group] * part[:, None]
        # Visitors who never buy change no price, so they stay only where they are few or stated.
        is_kept = is_buyer | (traffic * demand.season.days <= _CROWD) | ("visits_per_day" in item)
        sizes = np.maximum(weights.sum(axis=1), np.where(is_kept, traffic, 0))
        return curves, weights, np.maximum(sizes, 1e-12)

    def _visits(self, product: int, mean: float) -> float | list[float]:
        """The visits on each day of the season, or one number if they never change."""
        visits = mean * self._demand.profile[product]
        if np.ptp(visits) <= 1e-6 * mean:
            return _short(visits[0])
        return visits.round(3 - int(np.floor(np.log10(mean)))).tolist()


def _stated_visits(table: Keys) -> Any:
    """The mean of a product's `visits_per_day`, or NaN if it has none."""
    if "visits_per_day" not in table:
        return np.nan
    return np.mean(checks.numbers(np.atleast_1d(table["visits_per_day"]), 0, name="visits_per_day"))


def _regular(table: Keys) -> tuple[Keys, float]:
    """A regular product's keys, and the share of its shoppers who buy it.

    Only buyers are seen, so by default its one segment would pay far more than the price.
    """
    if templates.lacks_parameters(table):
        scale = _short(1e3 * max(checks.number(table["price"], 0, name="regular: price"), 1), 1)
        table["segments"] = [{"distribution": "weibull", "shape": 2.0, "scale": scale}]
        return table, 1.0
    product = Regular(**table)
    buying = [each.curve.survival(product.price) for each in product.segments]
    return table, max(float(shares(product) @ buying), 1e-6)


def _with_non_buyers(mix: Floats, segments: list[Keys], lowest: float) -> list[list[float]]:
    """Rounded shares that add up to 1. If some never buy, they are added to the `segments`."""
    rest = 1 - mix.sum(axis=1)
    if rest.max() > _NEGLIGIBLE:
        shape = max(1.0, *(each.get("shape", 1.0) for each in segments))
        segments.append(
            {"distribution": "weibull", "shape": shape, "scale": _short(lowest / 100, 1)}
        )
        mix = np.column_stack([mix, np.where(rest > 1e-6, rest, 0)])
    rows = [[round(_short(share), 9) for share in row] for row in mix]
    for row in rows:
        row[np.argmax(row)] = round(1 - sum(row) + max(row), 9)
    return rows


def _segment(stated: Keys, curve: Distribution) -> Keys:
    """A segment's keys without its share: those stated, with the numbers that were fitted."""
    kept = {"distribution": "weibull"} | {k: v for k, v in stated.items() if k != "share"}
    return kept | vars(curve) if str(kept["distribution"]).lower() in FITTED_FAMILIES else kept


def _short(value: Any, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")
