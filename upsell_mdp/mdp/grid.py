"""The price grid, a bound on the revenue that it gives up, and the actions on it.

Round every price of a continuous policy to one end of its cell, using one random number for all of
them. That keeps each upsell price at or below the announced one, and the expected gain is the
chord across the cell. So a grid loses, per offer, at most the gap between gain and chord.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from upsell_mdp.checks import require_memory
from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InputError, TooLargeError
from upsell_mdp.mdp.pruning_bound import Tolerance
from upsell_mdp.mdp.states import ranges
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.decision import NO_OFFER
from upsell_mdp.model.distributions import Distribution
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.market import (
    Market,
    kinks,
    landmarks,
    opportunity_cost_range,
    quantiles,
    useful_range,
)

ACCURACY = 4e-5
"""The default grid's largest chord gap, as a share of the revenue per offer at that price."""
MAX_PRICES = 200_000  # each is at least one action, and the toolbox loops over those in Python
_CURVATURE_LOSS = 1e-4  # of the season's revenue; it is near its bound only as stock runs out
_FAR_ABOVE = np.array([3.0, 5.0, 10.0])  # times the useful prices, for a rule that forbids those
_WITHIN_CELL = np.linspace(0, 1, 9)  # where the gain is held against a cell's chord


class Grid:
    """The prices that the arrays choose from: a ladder, a step's multiples, or adapted ones.

    Attributes:
        prices: Rising.
        adaptive: Whether the package chose the prices, and so may add some.
        is_shortened: Whether it has fewer than its accuracy asks for.
    """

    is_shortened = False

    def __init__(
        self, market: Market, limits: Limits, step: float | None, wide: bool, paid: bool = False
    ) -> None:
        """`wide` is for rules, which may rule out all useful prices, and `paid` for their money."""
        self._market, self.limits, self._paid = market, limits, paid
        self.adaptive = limits.ladder is None and step is None
        self._unlisted = replace(limits, announced=None)  # upsell prices are on the grid too
        if limits.ladder is not None:
            prices = np.array(limits.ladder)
        elif step is not None:
            prices = self._multiples(step, wide)
        else:
            prices = self._own_prices(wide)
        self.prices: Floats = prices[self._unlisted.admit(prices, prices)]

    @cached_property
    def _marks(self) -> Floats:
        return landmarks(self._market.faded_reservation_prices, self.limits)

    @cached_property
    def opportunity_costs(self) -> tuple[float, float]:
        """Bounds on what a sale gives up, where no rule pays."""
        return opportunity_cost_range([self._market], self._marks)

    @cached_property
    def useful(self) -> tuple[float, float]:
        """Without a rule that forces it, no price outside this range is needed."""
        curves = self._market.faded_reservation_prices
        low, high = useful_range(curves, self._marks, self.opportunity_costs)
        if self._paid or self.limits.names_discounts:
            return self.limits.min_price, min(2 * high, self._marks[-1])
        return low, high

    @property
    def coarser(self) -> str:
        """What would give fewer prices, for advice."""
        if self.limits.ladder:
            return "a shorter price ladder"
        return "a larger --price-step or a price ladder"

    def announced(self, limits: Limits, static_price: float | None = None) -> Floats:
        """The prices that may be announced under `limits`."""
        prices = self.prices if limits.announced is None else np.array(limits.announced)
        if static_price is not None:
            prices = np.array([static_price])
        return prices[limits.admit(prices, prices)]

    def _multiples(self, step: float, wide: bool) -> Floats:
        limits, high = self.limits, self.useful[1]
        top, beyond = (2 * high, high * _FAR_ABOVE) if wide else (high, np.zeros(0))
        first, last = limits.min_price / step, min(top, limits.max_price) / step
        if last - first > MAX_PRICES:
            raise TooLargeError(
                f"A price step of {step:g} makes a grid of {last - first:.3g} prices up to "
                f"{top:.4g}, and the limit is {MAX_PRICES:,}.\n"
                "Use a larger --price-step, or leave it out."
            )
        counts = np.union1d(
            np.arange(math.floor(first), math.ceil(last) + 1), np.ceil(beyond / step)
        )
        prices = np.array([float(f"{price:.14g}") for price in counts * step])  # not 0.3000...04
        if limits.min_price <= limits.max_price and not self._unlisted.admit(prices, prices).any():
            raise InputError(
                f"No multiple of the price step {step:g} lies between min_price and max_price. "
                "Use a smaller step, or leave it out."
            )
        return prices

    def _own_prices(self, wide: bool) -> Floats:
        """The default grid: adapted prices, and the edges of the bounds and caps."""
        limits, (low, high), prices = self.limits, self.useful, self._default_prices()
        bounds = [limits.min_price, *prices[prices == limits.max_price]]
        if wide:
            below, above = np.linspace(0, low, 20), high * np.geomspace(1, 2, 20)
            prices = np.concatenate([prices, below[:-1], above[1:], high * _FAR_ABOVE])
        return np.union1d(self.on_ticks(prices), [*bounds, *self._capped_to_atoms()])

    def adapted(self, accuracy: float) -> Floats:
        """Prices across the useful range whose chord gaps are within `accuracy` for every segment.

        The cells come from the distributions alone, so limits that do not bind change none of them.
        """
        market, span, marks = self._market, self.useful, self._marks
        curves = market.faded_reservation_prices
        # A smooth segment's other valuation factors need no cells of their own.
        factors = len(curves) // len(market.reservation_prices)
        seeds = [quantiles(curve)[::10] for curve in curves[::factors]]
        prices = np.unique(np.concatenate([[0.0], kinks(curves), *seeds]))
        top = max(2 * span[1], prices[-1] * 2)
        prices = _spanning(np.append(prices, top), span)
        offers = max(float(market.expected_offers.sum()), 1.0)
        # Far in a segment's tail, errors count against what a single unit would earn from it.
        floors = {
            c: 0.3 * (marks * c.survival(marks)).max() / offers for c in curves if not c.atoms
        }
        lowest = market.lowest_opportunity_cost
        for _ in range(6 if floors else 0):
            excess = np.max([_relative_gap(c, prices, lowest, f) for c, f in floors.items()], 0)
            parts = _parts(excess / accuracy)
            if (parts == 1).all():
                break
            prices = _spanning(_split_cells(prices, parts), span)
        return np.unique(np.clip(prices, self.limits.min_price, self.limits.max_price))

    def _capped_to_atoms(self) -> Floats:
        """The prices from which the deepest discount just reaches an atom."""
        limits, curves = self.limits, self._market.faded_reservation_prices
        atoms = np.array([atom for curve in curves for atom in curve.atoms])
        with np.errstate(all="ignore"):
            prices = np.minimum(
                atoms + limits.max_discount, atoms / (1 - limits.max_discount_fraction)
            )
            named = [atoms + each for each in limits.discounts or ()]
            named += [atoms / (1 - each) for each in limits.discount_fractions or ()]
        prices = np.concatenate([prices, *named])
        return prices[prices < self.useful[1]]

    def _default_prices(self) -> Floats:
        return self.adapted(ACCURACY)

    @cached_property
    def tick(self) -> float | None:
        """What the package's own prices are rounded to, if anything."""
        return None

    def on_ticks(self, prices: Floats, rounding: Any = np.rint) -> Floats:
        """`prices`, rounded to the tick if there is one."""
        if self.tick is None:
            return prices
        ticks = rounding(np.round(prices / self.tick, 6))
        return ticks / round(1 / self.tick)  # a division gives the float nearest to the decimal

    @property
    def _discrete(self) -> bool:
        return all(curve.atoms for curve in self._market.reservation_prices)

    @cached_property
    def _season_revenues(self) -> Floats:
        """What each landmark earns all season at its mean sales, at the middle valuation."""
        market = self._market
        middle = np.argsort(market.valuation_factors)[len(market.valuation_factors) // 2]
        sales = market.acceptance(self._marks[:, None], interval=middle) @ market.expected_offers
        margins = np.maximum(self._marks - market.unit_cost, self._marks / 4)
        return margins * np.minimum(sales, market.supply)

    @property
    def best_single_price(self) -> float:
        """Roughly the best one price for the season."""
        return float(self._marks[self._season_revenues.argmax()])

    @property
    def revenue(self) -> float:
        """The size of the season's revenue: that of `best_single_price`."""
        return float(self._season_revenues.max())

    def loss_per_period(self, static_price: float | None = None) -> Floats:
        """The most that each period, the first one first, loses against continuous prices."""
        market = self._market
        has_every_atom = self.adaptive and self._discrete and not self.is_shortened
        if self.limits.ladder is not None or has_every_atom:
            return np.zeros(market.periods)
        prices = self.prices if static_price is None else np.union1d(self.prices, [static_price])
        (low, high), curves = self.useful, market.faded_reservation_prices
        within = (prices[:-1, None] + np.diff(prices)[:, None] * _WITHIN_CELL).ravel()
        marks = np.concatenate([within, [low, high], kinks(curves), *map(quantiles, curves)])
        marks = marks[(marks >= low) & (marks <= high)]
        factors, factor = np.unique(market.valuation_factors, return_inverse=True)
        gaps = np.array([self._chord_gaps(prices, marks, each) for each in factors])
        # The margin covers peaks between the sampled points.
        losses = np.repeat(1.05 * (market.rates * gaps[factor]).sum(axis=1), market.interval_length)
        losses = np.add.reduceat(losses, market.season.starts)
        return losses + self._curvature_loss(_spanning(prices, self.useful))

    def _curvature_loss(self, prices: Floats) -> float:
        """What a period loses besides, if its value is not linear in the probability of a sale."""
        return 0.0

    def _chord_gaps(self, prices: Floats, marks: Floats, factor: float) -> Floats:
        """(audiences,): the largest gap between an offer's gain and its chord."""
        curves, mix = self._market.reservation_prices, self._market.segment_probabilities
        at_marks, at_prices = (
            np.array([curve.survival(x / factor) for curve in curves]) for x in (marks, prices)
        )
        gaps = np.zeros(len(mix))
        for cost in self.opportunity_costs:  # the gap is linear in it, so largest at an end
            chords = [np.interp(marks, prices, gain) for gain in at_prices * (prices - cost)]
            gaps = np.maximum(gaps, (mix @ (at_marks * (marks - cost) - chords)).max(axis=1))
        return gaps


def _parts(excess: Floats) -> Floats:
    """Into how many to cut cells that lose so many times too much: a loss goes by width squared."""
    return np.clip(np.ceil(np.sqrt(excess) - 1e-6), 1, 40)


def _split_cells(prices: Floats, parts: Floats) -> Floats:
    """`prices`, with each cell cut into equal `parts`."""
    places = np.append(0, np.cumsum(parts))  # of the given prices, among the new ones
    return np.interp(np.arange(places[-1] + 1), places, prices)


def _spanning(prices: Floats, span: tuple[float, float]) -> Floats:
    """The ends of the cells that meet `span`; at least one cell."""
    first = max(int(np.searchsorted(prices, span[0] * (1 - 1e-9), side="right")) - 1, 0)
    return prices[first : max(int(np.searchsorted(prices, span[1] * (1 + 1e-9))), first + 1) + 1]


def _relative_gap(curve: Distribution, prices: Floats, lowest: float, floor: float) -> Floats:
    """Each cell's largest chord gap for one segment, as a share of the revenue per offer."""
    within = prices[:-1, None] + np.diff(prices)[:, None] * _WITHIN_CELL
    survival = curve.survival(within)
    gap = np.zeros(len(within))
    for marginal in (lowest, within[:, :1]):
        gain = survival * (within - marginal)
        chord = gain[:, :1] + (gain[:, -1:] - gain[:, :1]) * _WITHIN_CELL
        gap = np.maximum(gap, (gain - chord).max(axis=1))
    size = (survival * (within - lowest / 4)).max(axis=1)
    return gap / np.maximum(size, max(floor, 1e-200))


def price_grid(
    market: Market,
    limits: Limits,
    step: float | None = None,
    wide: bool = False,
    paid: bool = False,
) -> Grid:
    """The grid that a market's periods need. The arguments are those of `Grid`."""
    return (ReviewGrid if market.season.reviews else Grid)(market, limits, step, wide, paid)


class ReviewGrid(Grid):
    """The grid for terms that are held between reviews.

    A held price sets a whole period's sales q, and the value is concave in those. So the grid loses
    up to K (q1 - q2)^2 / 8 more between two prices (see `pruning_bound`), and needs finer steps.
    Its default prices are whole cents, since a shop is to post them.
    """

    @cached_property
    def tick(self) -> float | None:
        """A cent, or less for small prices. None where prices come from the user or from atoms."""
        curves, (low, high) = self._market.reservation_prices, self.useful
        if not (self.adaptive and high) or any(curve.atoms for curve in curves):
            return None
        return min(10.0 ** math.floor(math.log10(max(low, high / 4) / 200)), 0.01)

    def _default_prices(self) -> Floats:
        prices = super()._default_prices()
        if self._discrete or len(prices) < 2:
            return prices
        excess = self.tolerance.curvature_losses(self.sales(prices)) / self.tolerance.curvature_loss
        return _split_cells(prices, _parts(excess))

    def _curvature_loss(self, prices: Floats) -> float:
        return float(self.tolerance.curvature_losses(self.sales(prices)).max(initial=0))

    def shortened(self, most: int) -> Self:
        """With at `most` so many prices, closest together near the best one for the season."""
        prices = self.prices
        if len(prices) <= most:
            return self
        centre = self.best_single_price or prices[-1]
        place = np.arcsinh((prices / centre - 1) * math.sqrt(self._market.supply))
        low, high = np.interp(self.useful, prices, place)
        wanted = np.linspace(low, high, most - 2)
        kept = np.rint(np.interp(wanted, place, range(len(prices)))).astype(int)
        short = copy.copy(self)
        short.prices, short.is_shortened = np.unique(prices[[0, *kept, -1]]), True
        return short

    def sales(self, prices: Floats) -> Floats:
        """The demand at each price in the busiest period, when valuations are highest."""
        market = self._market
        best = market.valuation_factors.argmax()
        return market.acceptance(prices[:, None], interval=best) @ self._busiest_offers

    @cached_property
    def _busiest_offers(self) -> Floats:
        market = self._market
        daily = market.rates.sum(axis=1).repeat(market.interval_length)
        by_period = np.add.reduceat(daily, market.season.starts)
        return market.offer_rates(1 + int(by_period[::-1].argmax()))

    @cached_property
    def tolerance(self) -> Tolerance:
        """How close together a period's actions must be."""
        (low, high), market = self.opportunity_costs, self._market
        top = min(max(high, self.useful[1]), max(self.limits.highest_price, market.salvage))
        spread = top - min(low, 0) + market.holding_cost * market.duration
        return Tolerance(market.supply, spread, _CURVATURE_LOSS * self.revenue + 1e-100)


@dataclass(frozen=True, eq=False)
class ActionSet:
    """Announced prices, lowest first, each with its discounts, smallest first.

    An *action* is a row of indices: a price index, then a discount index for each regular product.
    Both orders make the first of equally good actions the one with the lowest price and the least
    discount. Where an offer may be withheld, that is the discount index after the price's last.
    """

    prices: Floats
    net_prices: Floats
    """Each announced price has a rising run of them. The last entry is `NO_OFFER`."""
    top: Ints
    """Where each price's run ends."""
    width: Ints
    """The length of each price's run."""
    optional: Bools
    """For each product, whether its offer may be withheld."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        limits: Limits,
        multiples: Sequence[float] | None,
        static: StaticDecision,
        optional: Bools,
    ) -> Self:
        """The actions under a static decision. Prices without an upsell price are left out."""
        prices = grid.announced(limits, static.price)
        if not len(optional):  # without regular products there is no discount to limit
            multiples, limits = (0,), replace(limits, discounts=None, discount_fractions=None)
        if multiples is not None:
            net = prices[:, None] - np.unique(np.multiply(multiples, static.discount or 0.0))[::-1]
        elif limits.names_discounts:
            net = limits.upsell_prices(prices)
        else:
            levels, deepest = np.union1d(grid.prices, prices), limits.deepest_discount(prices)
            if (deepest >= prices - levels[:1]).all():  # then all prices share one run
                top = np.searchsorted(levels, prices)
                return cls(prices, np.append(levels, NO_OFFER), top, top + 1, optional)
            require_memory(
                40.0 * len(prices) * len(levels),
                "A grid this fine with a discount cap",
                f"Use {grid.coarser}.",
            )
            net = np.tile(levels, (len(prices), 1))
            if grid.adaptive:  # a cap that binds is met exactly
                net = np.sort(np.column_stack([net, grid.on_ticks(prices - deepest, np.ceil)]))

        # `net` has a rising row of upsell prices for each price. Keep each admitted one once.
        admitted = limits.admit_upsell(prices[:, None], net) & (np.diff(net, prepend=np.nan) != 0)
        width = admitted.sum(axis=1)
        levels, kept = np.maximum(net[admitted], limits.min_price), width > 0
        if limits.ladder and not limits.names_discounts:  # rounding may have missed a rung
            rungs = np.array(limits.ladder)
            levels = rungs[np.searchsorted((rungs[1:] + rungs[:-1]) / 2, levels)]
        top = np.cumsum(width[kept]) - 1
        return cls(prices[kept], np.append(levels, NO_OFFER), top, width[kept], optional)

    @cached_property
    def depth(self) -> int:
        """The most discounts that any price has."""
        return int(self.width.max(initial=1))

    @property
    def discounts(self) -> int:
        """The number of discount indices: `depth`, and one more if an offer may be withheld."""
        return self.depth + bool(self.optional.any())

    @property
    def nested(self) -> bool:
        """Whether every price's run starts at the lowest net price."""
        return bool((self.top + 1 == self.width).all())

    def place(self, price: Any, discount: Any) -> Ints:
        """A discount's place in `net_prices`. Past the price's run it is that of `NO_OFFER`."""
        last = len(self.net_prices) - 1
        return np.where(discount < self.width[price], self.top[price] - discount, last)

    def has(self, audience: Any, price: Any, discount: Any) -> Bools:
        """Whether the buyers of a product have this discount index."""
        return discount < self.width[price] + self.optional[audience - 1]

    @cached_property
    def combinations(self) -> Floats:
        """How many actions each price has."""
        optional = int(self.optional.sum())
        with np.errstate(over="ignore"):
            counts = (self.width + 1.0) ** optional
            counts *= self.width.astype(float) ** (len(self.optional) - optional)
        return np.minimum(counts, 1e200)

    def actions(self, prices: Any = slice(None)) -> Ints:
        """Every action with one of `prices`, in the order of ties."""
        counts = self.combinations[prices].astype(int)
        price = np.repeat(np.arange(len(self.prices))[prices], counts)
        rank = ranges(0, counts)
        discounts = []
        for optional in self.optional[::-1]:
            rank, discount = np.divmod(rank, self.width[price] + optional)
            discounts.append(discount)
        return np.column_stack([price, *discounts[::-1]])

    def number(self, actions: Ints) -> Ints:
        """The place of each action among all `actions()`."""
        price, rank = actions[..., 0], 0
        for product, optional in enumerate(self.optional, 1):
            rank = rank * (self.width[price] + optional) + actions[..., product]
        return (np.cumsum(self.combinations) - self.combinations).astype(int)[price] + rank

    def offers(self, actions: Ints) -> Floats:
        """The announced and upsell prices of `actions`."""
        price = actions[..., :1]
        net_prices = self.net_prices[self.place(price, actions[..., 1:])]
        return np.concatenate([self.prices[price], net_prices], axis=-1)

    def labels(self, actions: Ints, products: Sequence[str]) -> dict[str, Floats]:
        """The price and discounts of `actions`, as columns. A withheld offer's is NaN."""
        offers = self.offers(actions).T
        amounts = np.where(offers == NO_OFFER, np.nan, offers[0] - offers)[1:]
        names = (f"discount_{name}" for name in products)
        return {"price": offers[0], **dict(zip(names, amounts, strict=True))}
