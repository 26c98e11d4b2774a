"""One product's problem, reduced to the numbers that pricing depends on.

`Market` holds the rates of offers and the chances that they are accepted. The functions after it
find where in the range of prices anything happens, which both kinds of solver need to know. All
of that scales with the currency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import expit

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InputError
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Distribution, FromScipy, Scaled
from upsell_mdp.model.problem import Problem, Promotional, Regular, one_product
from upsell_mdp.model.season import Season, by_time

_TRACED_FACTORS = 6  # a fading curve at so many factors shows where its prices lie


@dataclass(frozen=True, eq=False)
class Market:
    """Who is offered the promotional product, how often, and what they would pay. Read-only.

    An *audience* is a stream of people who get an offer: audience 0 is the direct shoppers, and
    audience k the buyers of regular product k. An *interval* is a stretch of time with constant
    rates: the whole season or, if anything varies, each of the problem's periods or days.

    Attributes:
        season: How periods, days and reviews relate.
        stock: The opening units of the promotional product, with any delivery on the first day.
        products: The regular products' names.
        reservation_prices: Each promotional segment's distribution, at a valuation factor of 1.
        segment_probabilities: (audiences, segments). Row k is the segment mix after buying product
            k, by Bayes' rule (the paper's equation 3).
        rates: (intervals, audiences): the probability of an offer in a period or, where terms are
            held between reviews, the expected offers in a day.
        valuation_factors: (intervals,): what every reservation price is multiplied by.
        salvage: Money for each unit left at the end.
        holding_cost: Money per unit on hand, for the same length of time as `rates`.
        unit_cost: Money paid on each sale.
        offer_costs: (audiences,): money paid for each offer made; 0 for direct shoppers.
        discount_factor: What money counts for one day, or period, later.
        deliveries: The units that arrive later, by the periods left when they do.
        arrivals: (intervals,): the shoppers for all products together, like `rates`.
        forecast_error: The standard deviation of the season's unknown level of traffic.
        demand_noise: That of each review period's own factor on traffic.
        risk_aversion: The seller's, per unit of money.

    Example:
        >>> from upsell_mdp import load_example
        >>> market = Market.of(load_example("dissimilar"))
        >>> market.offer_rates().round(3), market.acceptance(60).round(3)
        (array([0.2  , 0.163]), array([0.52 , 0.397]))
    """

    season: Season
    stock: int
    products: tuple[str, ...]
    reservation_prices: tuple[Distribution, ...]
    segment_probabilities: Floats
    rates: Floats
    valuation_factors: Floats
    salvage: float
    holding_cost: float
    unit_cost: float
    offer_costs: Floats
    discount_factor: float
    deliveries: Mapping[int, int] = field(default_factory=dict)
    arrivals: Floats = field(default_factory=lambda: np.zeros(1))
    forecast_error: float = 0.0
    demand_noise: float = 0.0
    risk_aversion: float = 0.0

    def __post_init__(self) -> None:
        for each in self.segment_probabilities, self.rates, self.valuation_factors:
            each.flags.writeable = False
        self.offer_costs.flags.writeable = False

    @classmethod
    def of(cls, problem: Problem) -> "Market":
        """The market of a problem (the paper's equations 1 and 3).

        Args:
            problem: The problem as its user states it.

        Returns:
            Its market, with purchase information.

        Raises:
            InputError: If `problem` is not a `Problem`.
            UnsupportedError: If it has several promotional products, or a regular price that moves.
        """
        problem = one_product(problem)
        season, promotional = problem.season, problem.promotional
        mix, reach = [direct_shares(problem)], [1.0]
        for product in problem.regular:
            buyers = shares(product) * [s.curve.survival(product.price) for s in product.segments]
            reach.append(total := buyers.sum())
            mix.append(buyers @ overlap(product) / total if total > 0 else mix[0])
        shoppers, later = arrivals(problem), deliveries(problem)
        rates = shoppers * reach
        factors = np.array(promotional.valuation_factor, ndmin=1)
        intervals = max(len(rates), len(factors))
        return cls(
            season=season,
            stock=promotional.stock + later.pop(season.periods, 0),
            products=tuple(product.name for product in problem.regular),
            reservation_prices=tuple(segment.curve for segment in promotional.segments),
            segment_probabilities=np.array(mix),
            rates=rates.repeat(intervals // len(rates), axis=0),
            valuation_factors=factors.repeat(intervals // len(factors)),
            salvage=promotional.salvage,
            holding_cost=promotional.holding_cost / (season.periods_per_day or 1),
            unit_cost=promotional.unit_cost,
            offer_costs=np.array([0.0, *(product.offer_cost for product in problem.regular)]),
            discount_factor=problem.discount_factor,
            deliveries=later,
            # Its inverse square is a gamma's shape, which must stay within floating point.
            forecast_error=problem.forecast_error and max(problem.forecast_error, 1e-6),
            demand_noise=problem.demand_noise,
            risk_aversion=problem.risk_aversion,
            arrivals=shoppers.sum(axis=1).repeat(intervals // len(rates)),
        )

    def without_purchase_info(self) -> "Market":
        """The market as seen by someone who takes every buyer for a random shopper."""
        known = self.segment_probabilities
        return replace(self, segment_probabilities=np.broadcast_to(known[0], known.shape))

    @property
    def periods(self) -> int:
        """The number of decisions in the season."""
        return self.season.periods

    @property
    def supply(self) -> int:
        """The units of the whole season: the opening ones, and those delivered."""
        return self.stock + sum(self.deliveries.values())

    def most_stock(self, periods_left: int) -> int:
        """The stock at the start of a period if nothing has sold.

        Args:
            periods_left: The periods left, that one included.
        """
        return self.stock + sum(n for left, n in self.deliveries.items() if left >= periods_left)

    @property
    def duration(self) -> int:
        """The season's length in the unit of `rates`: periods, or days between reviews."""
        return self.season.steps

    @property
    def interval_length(self) -> int:
        """How long each row of `rates` is in force, in the unit of `rates`."""
        return self.duration // len(self.rates)

    def interval(self, periods_left: Any) -> Any:
        """The row of `rates` in force at the start of a period.

        Args:
            periods_left: The periods left, that one included: a number, or an array.
        """
        return self.season.elapsed(periods_left) % len(self.rates)

    def intervals(self, periods_left: int) -> Ints:
        """The rows of `rates` that a period goes through: one, or one for each of its days.

        Args:
            periods_left: The periods left, that one included.
        """
        return np.array(self.season.span(periods_left)) % len(self.rates)

    def is_steady(self, periods_left: int) -> bool:
        """Whether a period's days differ in nothing but the amount of traffic.

        Args:
            periods_left: The periods left, that one included.
        """
        rates = self.rates[days := self.intervals(periods_left)]
        in_proportion = np.outer(rates.sum(axis=1), rates.sum(axis=0))
        alike = (np.abs(in_proportion - rates * rates.sum()) <= 1e-12 * in_proportion).all()
        return bool(
            alike and self.discount_factor == 1 and not np.ptp(self.valuation_factors[days])
        )

    def offer_rates(self, periods_left: int | None = None) -> Floats:
        """Each audience's expected offers in one period, if nothing runs out.

        Args:
            periods_left: The period, this one included. By default the first.

        Returns:
            An array (audiences,).
        """
        days = self.intervals(self.periods if periods_left is None else periods_left)
        return self.rates[days].sum(axis=0)

    @property
    def expected_offers(self) -> Floats:
        """(audiences,): the offers over the whole season, if nothing runs out."""
        return self.rates.mean(axis=0) * self.duration

    def acceptance(self, prices: Any, audiences: Any = slice(None), interval: Any = 0) -> Floats:
        """The probability that an offer is accepted: the paper's beta_P(p) and alpha_k(p).

        Args:
            prices: A net price, or an array of them whose last axis goes with `audiences`.
            audiences: A number, slice or array that picks audiences. By default all.
            interval: The time, as `interval` gives it. It matters only if valuations vary.

        Returns:
            The probabilities, broadcast over `prices` and `audiences`.
        """
        prices = np.asarray(prices, dtype=float) / self.valuation_factors[interval]
        mix = self.segment_probabilities[audiences]
        parts = (mix[..., j] * c.survival(prices) for j, c in enumerate(self.reservation_prices))
        return np.minimum(sum(parts), 1.0)

    @property
    def lowest_opportunity_cost(self) -> float:
        """A sale gives up at least the unit cost, less holding and disposing of the unit."""
        return self.unit_cost + min(self.salvage, 0.0) - self.holding_cost * self.duration

    @cached_property
    def faded_reservation_prices(self) -> tuple[Distribution, ...]:
        """Distributions that between them trace every segment at every time of the season.

        A smooth one stands at a few of the valuation factors, and one with kinks at all of them.
        """
        if (self.valuation_factors == 1).all():
            return self.reservation_prices
        factors = np.unique(self.valuation_factors)
        few = factors[np.unique(np.linspace(0, len(factors) - 1, _TRACED_FACTORS).astype(int))]
        return tuple(
            curve if factor == 1 else Scaled(curve, factor)
            for curve in self.reservation_prices
            for factor in (few if curve.is_smooth else factors).tolist()
        )


def arrivals(problem: Problem) -> Floats:
    """(intervals, 1 + regular products): the shoppers for each product, as in `Market.rates`."""
    key = "visits_per_day" if problem.days else "arrival"
    season = problem.season
    rates = by_time([getattr(x, key) for x in problem.products]) / (season.periods_per_day or 1)
    # Probabilities that are a rounding above 1 are scaled down to it.
    return rates / np.maximum(rates.sum(axis=1, keepdims=True) / season.most_shoppers, 1.0)


def deliveries(problem: Problem) -> dict[int, int]:
    """The units that arrive at the start of a period, by the periods left."""
    season, units = problem.season, dict[int, int]()
    for each in problem.promotional.deliveries:
        left = season.period_at(season.length + 1 - (each.day or each.period or 1))
        units[left] = units.get(left, 0) + each.units
    return {left: count for left, count in units.items() if count}


def shares(product: Promotional | Regular) -> Floats:
    """The shares that `product` states for its segments."""
    stated = np.array([1.0 if each.share is None else each.share for each in product.segments])
    return stated / stated.sum()


def overlap(product: Regular) -> Floats:
    """(regular segments, promotional segments): the paper's delta."""
    rows = np.array(product.overlap or [[1.0]] * len(product.segments))
    return rows / rows.sum(axis=1, keepdims=True)


def implied_shares(product: Regular) -> Floats:
    """The promotional segments' shares among the shoppers for `product` (equation 1)."""
    return shares(product) @ overlap(product)


def direct_shares(problem: Problem) -> Floats:
    """The promotional segments' shares among direct shoppers."""
    if problem.regular and problem.promotional.segments[0].share is None:
        return implied_shares(problem.regular[0])
    return shares(problem.promotional)


# Probabilities of acceptance from 1 - 1e-10 down to 1e-16, closest together around one half.
_SURVIVALS = expit(-4 * np.sinh(np.arange(-2.45, 2.93, 0.025)))
_FAR_TAIL = np.exp(-40 * 1.25 ** np.arange(13))  # survivals, to see whether revenue ever falls


@lru_cache(maxsize=1024)
def quantiles(curve: Distribution) -> Floats:
    """Rising positive prices that trace the whole of one distribution, however narrow.

    For a discrete one they are its atoms, and a last price that nobody accepts.
    """
    if atoms := curve.atoms:
        return np.array([*(atom for atom in atoms if atom > 0), 1.05 * atoms[-1] or 1.0])
    with np.errstate(all="ignore"):
        body, tail = curve.price_at(_SURVIVALS), curve.price_at(_FAR_TAIL)
    body = body[(body > 0) & (body < 1e90)]
    return np.unique(np.append(body, tail[(tail > 0) & (tail < 30 * body.max(initial=0))]))


def kinks(curves: tuple[Distribution, ...]) -> list[float]:
    """The positive prices at which some segment has an atom, or its density may jump."""
    return sorted({price for curve in curves for price in _jumps(curve) if 0 < price < math.inf})


@lru_cache(maxsize=1024)
def _jumps(curve: Distribution) -> tuple[float, ...]:
    """Atoms, or the ends of the support and, for a histogram or the like, jumps within."""
    if isinstance(curve, Scaled):
        return tuple(curve.factor * price for price in _jumps(curve.base))
    if not isinstance(curve, FromScipy) or len(body := quantiles(curve)) < 2:
        return curve.atoms or curve.support
    edges = np.union1d(body, np.linspace(body[0], body[len(body) * 3 // 4], 2000))
    low, high = edges[:-1], edges[1:]
    left, right = curve.curves(low)[1], curve.curves(high)[1]
    for _ in range(60):  # keep the half over which the density changes more
        middle = (low + high) / 2
        centre = curve.curves(middle)[1]
        lower = np.abs(centre - left) > np.abs(right - centre)
        low, left = np.where(lower, low, middle), np.where(lower, left, centre)
        high, right = np.where(lower, middle, high), np.where(lower, centre, right)
    jumps = (np.abs(right - left) > 1e-4 * (left + right)) & (curve.survival(high) > 1e-9)
    return *curve.support, *high[jumps & (high > curve.support[0] * (1 + 1e-9))].tolist()


@lru_cache(maxsize=64)
def landmarks(curves: tuple[Distribution, ...], limits: Limits, every: int = 1) -> Floats:
    """Rising prices within the bounds, between which every segment's demand is nearly straight.

    They include the bounds and the kinks. `every` thins out the rest.
    """
    low, high = limits.min_price, limits.highest_price
    if high == math.inf:
        _require_best_price(curves)
    ends = np.array([low, *kinks(curves), *(quantiles(curve).max(initial=0) for curve in curves)])
    ends = np.unique(np.clip(ends, min(low, high), high))
    rest = np.unique(np.concatenate([quantiles(curve)[::every] for curve in curves]))
    # Prices that nearly coincide would only compare rounding errors.
    rest = rest[(rest > ends[0]) & (rest < ends[-1]) & (np.diff(rest, prepend=0) > 1e-9 * rest)]
    apart = np.searchsorted(ends, rest * (1 - 1e-9)) == np.searchsorted(ends, rest * (1 + 1e-9))
    prices = np.union1d(ends, rest[apart])
    prices.flags.writeable = False
    return prices


def _require_best_price(curves: tuple[Distribution, ...]) -> None:
    rare = np.array([1e-9, 1e-12])
    for place, curve in enumerate(curves, 1):
        with np.errstate(all="ignore"):
            near, far = rare * curve.price_at(rare)
        if near > 0 and not far < near * 0.999:
            raise InputError(
                f"promotional: segment {place} has no finite best price: its tail is so heavy "
                "that revenue is still not falling where one shopper in a trillion would buy.\n"
                "Set constraints.max_price to the highest price you would consider."
            )


def opportunity_cost_range(markets: Sequence[Market], prices: Floats) -> tuple[float, float]:
    """Bounds on what a sale gives up, unit cost included, in any state of any of `markets`.

    The markets share their distributions, and `prices` are the landmarks of those. A unit is worth
    no more than a lone one, and for any m >= salvage a lone unit earns at most m plus the expected
    sum of (price - m) over the offers that are accepted above m.
    """
    floor = max(max(market.salvage, 0.0) + market.unit_cost for market in markets)
    factor = max(market.valuation_factors.max() for market in markets)
    lowest = min(market.lowest_opportunity_cost for market in markets)
    offers = np.max(
        [market.expected_offers @ market.segment_probabilities for market in markets], axis=0
    )
    reserves = np.append(floor, prices[prices > floor][:: max(6, len(prices) // 40)])
    margins = np.append(prices[1:], prices[-1]) - reserves[:, None]  # at the top of each cell
    bounds = reserves.copy()
    for count, curve in zip(offers, markets[0].reservation_prices, strict=True):
        bounds += count * (curve.survival(prices / factor) * margins).max(axis=1, initial=0.0)
    return lowest, float(bounds.min())


def useful_range(
    curves: tuple[Distribution, ...], prices: Floats, marginal_values: tuple[float, float]
) -> tuple[float, float]:
    """A price outside this range is worse, for every segment and state, than its nearer end."""
    lowest, highest = marginal_values
    survival = np.array([curve.survival(prices) for curve in curves])
    falls = (np.diff(survival * (prices - lowest)) < 0).any(axis=0)
    rises = (np.diff(survival * (prices - highest)) > 0).any(axis=0)
    last = len(prices) - 1
    first_fall = int(falls.argmax()) if falls.any() else last
    last_rise = int(np.flatnonzero(rises).max(initial=-1))
    low, high = prices[max(first_fall - 2, 0)], prices[min(last_rise + 3, last)]
    return float(min(low, high)), float(high)
