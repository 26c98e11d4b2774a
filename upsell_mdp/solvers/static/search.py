"""The array solvers' search for the static price and discount.

1. The fluid bound, where it applies, ranks the candidates and rules out those that cannot win.
2. The MDP values the rest: all the rungs of a ladder, all the corners that discrete reservation
   prices make, or else a coarse scan.
3. Trust-region steps climb the scan's best peaks. The discount is then scanned finely at the best
   price, since a coupon that is never used makes a flat edge that hides small gains.

A point is (announced price, deepest amount off). With a dynamic price, the first coordinate stands
at the highest price of the grid.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.static.bound import StaticBound, shadow_price
from upsell_mdp.solvers.static.corners import corners
from upsell_mdp.solvers.static.fluid import FAST_PATH, Fluid, may_be_paid
from upsell_mdp.solvers.static.record import ConvexSolves
from upsell_mdp.solvers.static.trust_region import TrustRegion

# Shares of the revenue.
_SCAN_ACCURACY = 4e-3  # the scan need only find the peaks: the climb does the rest
_MARGIN = 3 * _SCAN_ACCURACY  # a scanned point this far below the best may lead to a better one
_FINE_MARGIN = 3e-4  # the same, for the fine scan of discounts
_TIE = 1e-12  # revenues this close differ by rounding
_ROUNDING = 1e-9  # a bound this close to the best rules nothing out

# Each corner may cost a solve. Up to _FEW_CORNERS, they replace the scan. Beyond, they follow the
# climb: at most _MOST_CORNERS, from the _NEAR_ATOMS nearest to each of the best point's prices.
_FEW_CORNERS, _MOST_CORNERS, _NEAR_ATOMS = 300, 2000, 150

Point = tuple[float, float]


class StaticSearch:
    """`evaluate` gives the MDP's value under a static decision, or -inf if it cannot be kept."""

    def __init__(self, encoder: Encoder, evaluate: Callable[[StaticDecision], float]) -> None:
        task, market = encoder.task, encoder.task.market
        self._market, self._limits, self._grid = market, task.limits, encoder.grid
        self._formulation, self._encoder, self._evaluate = task.formulation, encoder, evaluate
        self._deepest = deepest_multiple(task.formulation) if market.products else 0.0
        self._depths = np.unique(task.formulation.discount_multiples or [0]) / (self._deepest or 1)
        self._axes = [0] * task.formulation.static_price + [1] * bool(self._deepest)
        self._solves = ConvexSolves()
        self._bounds: StaticBound | None = None
        self._fluid_details: dict[str, float] = {}
        if not FAST_PATH.refusal(task.traits):
            fluid = Fluid(market, task.states, task.limits)
            shadow = shadow_price(fluid, self._solves)
            if not may_be_paid(task):
                self._bounds = StaticBound(fluid, shadow)
                self._fluid_details["upper_bound"] = fluid.bound
            self._fluid_details["shadow_price"] = shadow
        self._seen: dict[Point, float] = {}
        self._ruled_out: set[Point] = set()
        self._warnings: list[str] = []

    def run(self) -> tuple[StaticDecision, dict[str, Any]]:
        """The best static decision, and the search's record."""
        limits = self._limits
        # Named discounts leave nothing to climb between, so every price of the grid is valued.
        listed = limits.ladder is not None or limits.announced is not None
        if listed := listed or bool(self._deepest and limits.names_discounts):
            self._scan(self._candidates(self._grid.prices))
        else:
            self._search_continuum()
        best = self._best(self._seen)
        if step := self._encoder.task.static_price_step:
            best = self._on_lattice(step)
        elif not listed and (tick := self._grid.tick):
            best = self._on_ticks(best, tick)
        details = {
            **self._fluid_details,
            "evaluations": len(self._seen),
            "ruled_out": len(self._ruled_out - self._seen.keys()),
            **self._solves.details(),
        }
        details["warnings"] += self._warnings
        return self._decision(best), details

    def _search_continuum(self) -> None:
        curves, static = self._market.faded_reservation_prices, self._formulation.static_price
        atoms = np.unique([atom for curve in curves for atom in curve.atoms])
        exact = static and all(curve.atoms for curve in curves)
        few = len(atoms) ** len(self._axes) <= _FEW_CORNERS
        if exact and few and not self._encoder.task.rules:  # a rule can make any price the best
            self._scan(self._corners(atoms))
        if not self._seen:
            prices = self._scan_prices()
            self._scan(self._candidates(prices), prices)
            if self._axes:
                self._climb_peaks(list(self._seen), prices)
            if static and len(atoms):
                self._try_nearest_corners(atoms, exact)
        if static and not self._market.rates[:, 0].any():
            self._try_lowest_tied_price()

    def _corners(self, atoms: Floats, near: Point | None = None) -> list[Point]:
        """All corners or, nearest first, those of the atoms close to the prices of `near`."""
        depths = np.union1d([0], self._depths if self._deepest else []).tolist()
        price, amount = near or (0.0, 0.0)
        most = _NEAR_ATOMS if near and self._deepest else None
        lines = [atoms[np.argsort(np.abs(atoms - price + d * amount))[:most]] for d in depths]
        found = corners(lines, depths, self._limits)
        order = np.argsort(np.abs(found - (price, amount)).sum(axis=1))
        return [(price, amount) for price, amount in found[order].tolist()]

    def _try_nearest_corners(self, atoms: Floats, exact: bool) -> None:
        """Value the corners that may beat the best point, from there outwards."""
        most = len(self._seen) + (_MOST_CORNERS if exact else _FEW_CORNERS // 10)
        complete = len(atoms) <= _NEAR_ATOMS or not self._deepest
        best = self._revenue(centre := self._best(self._seen))
        for point in self._corners(atoms, centre):
            if self._rules_out(point, best):
                self._ruled_out.add(point)
            elif len(self._seen) < most:
                best = max(best, self._revenue(point))
            else:
                complete = False
                break
        if exact and not complete:
            self._warnings.append(
                f"The reservation prices take {len(atoms):,} values, too many to try every static "
                "price and discount. The best found is not proven best; on a price_ladder it is."
            )

    def _scan_prices(self) -> Floats:
        prices = self._grid.adapted(_SCAN_ACCURACY)
        if self._formulation.static_price:  # a static price is not tied to the grid
            return prices
        return np.unique(np.minimum(prices, self._grid.prices[-1]))

    def _decision(self, point: Point) -> StaticDecision:
        price = point[0] if self._formulation.static_price else None
        discount = _tidy(point[1] / (self._deepest or 1))
        return StaticDecision(price, discount if deepest_multiple(self._formulation) else None)

    def _revenue(self, point: Iterable[float]) -> float:
        price, amount = map(float, point)
        key = price, amount if amount > 1e-9 * price else 0.0
        if key not in self._seen:
            self._seen[key] = self._evaluate(self._decision(key))
        return self._seen[key]

    def _best(self, points: Iterable[Point]) -> Point:
        """The best of `points`. Ties go to no discount, then to the lowest price."""
        values = {point: self._revenue(point) for point in list(points)}
        top = max(values.values())
        tied = (point for point, value in values.items() if value >= top - _TIE * abs(top))
        return min(tied, key=lambda point: (point[1] > 0, point))

    def _bound(self, price: float, amount: float | None) -> float:
        """The most that a point can earn. None stands for any amount off."""
        if self._bounds is None or not self._formulation.static_price:
            return math.inf
        if amount is None or self._formulation.discount_multiples is None:
            return self._bounds.at(price, None)
        return self._bounds.at(price, price - amount * self._depths)

    def _rules_out(self, point: Point, best: float, margin: float = _ROUNDING) -> bool:
        """Whether the bound at `point` is below `best` by more than this share of it."""
        return self._bound(*point) < best - margin * abs(best)

    def _candidates(self, levels: Floats) -> set[Point]:
        """Every price of `levels` with every discount that leads to another.

        If the rules allow only some prices at the start, all those of the grid are taken.
        """
        static, limits = self._formulation.static_price, self._limits
        allowed = self._encoder.openings(known := np.union1d(levels, self._grid.prices))
        announced = (
            (allowed if 0 < len(allowed) < len(known) else levels) if static else levels[-1:]
        )
        if limits.announced is not None:
            announced = self._encoder.prices
        candidates = {(float(price), 0.0) for price in announced}
        tops = announced if static or not (limits.ladder or limits.names_discounts) else levels
        for top in tops.tolist() if self._deepest else ():
            price = top if static else float(announced[0])
            nets = limits.upsell_prices(top) if limits.names_discounts else levels
            admitted = limits.admit(top, lower := nets[nets < top])
            candidates.update((price, top - level) for level in lower[admitted].tolist())
            if limits.ladder is None and not admitted.all():
                candidates.add((price, float(limits.deepest_discount(top))))
        return candidates

    def _scan(self, candidates: Iterable[Point], levels: Floats | None = None) -> None:
        """Value the candidates, most promising first, until the bound rules out the rest.

        With `levels`, a candidate is ruled out only if its whole cell of that grid is.
        """
        margin, best = _ROUNDING if levels is None else _MARGIN, -math.inf
        by_price = functools.cache(lambda price: self._bound(price, None))
        queue = sorted((-by_price(point[0]), False, point) for point in candidates)
        while queue and -queue[0][0] >= best - margin * abs(best):
            _, refined, point = heapq.heappop(queue)
            if not refined:
                heapq.heappush(queue, (-self._bound(*point), True, point))
            elif all(self._rules_out(each, best) for each in _cell(point, levels)):
                self._ruled_out.add(point)
            else:
                best = max(best, self._revenue(point))
        self._ruled_out.update(point for *_, point in queue)

    def _climb_peaks(self, scan: list[Point], levels: Floats) -> None:
        """Climb from the peaks without a discount, those with one, and those of the fine scan."""
        top = max(float(levels[-1]), *(price for price, _ in scan))

        noise = self._encoder.typical.noise

        def spacing(price: float) -> float:
            return _spacing(price, levels) or 0.01 * top

        def climber(axes: list[int]) -> TrustRegion:
            finest = 2 * self._grid.tick if self._grid.tick else 1e-8 * top
            smooth = all(curve.is_smooth for curve in self._market.reservation_prices)
            return TrustRegion(
                self._limits, top, axes, self._revenue, self._solves, finest, noise, smooth
            )

        if self._formulation.static_price:
            along_edge = climber([0])
            for point in self._peaks([each for each in scan if each[1] == 0], 0, _MARGIN):
                along_edge.climb(np.array(point), spacing(point[0]) / 2)
        if not self._deepest:
            return
        region = climber(self._axes)
        for point in self._peaks([each for each in scan if each[1] > 0], self._axes[0], _MARGIN):
            region.climb(np.array(point), min(spacing(point[0]), point[1]) / 2)
        price, amount = self._best(self._seen)
        deepest = max(min(price - levels[0], float(self._limits.deepest_discount(price))), 0)
        shares = np.append([0, 0.015, 0.04], np.linspace(0.08, 1, 13))  # closest at the flat edge
        line = [(price, each) for each in np.unique([amount, *(deepest * shares)]).tolist()]
        best = self._seen[price, amount]
        line = [each for each in line if not self._rules_out(each, best, _FINE_MARGIN)]
        for point in self._peaks(line, 1, _FINE_MARGIN):
            if point[1] not in (0, amount):
                region.climb(np.array(point), min(spacing(price) / 6, point[1] / 2))

    def _try_lowest_tied_price(self) -> None:
        """Without direct shoppers a whole range of prices may tie. Bisect for the lowest."""
        high, amount = best = self._best(self._seen)
        low = self._limits.min_price + amount
        least = self._seen[best] - _TIE * abs(self._seen[best]) / 2
        self._revenue((low, amount))
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (
                (low, middle) if self._revenue((middle, amount)) >= least else (middle, high)
            )

    def _peaks(self, points: list[Point], axis: int, margin: float) -> list[Point]:
        """The best three local maxima along `axis`, each with its best other coordinate."""
        groups = itertools.groupby(
            sorted(points, key=lambda point: point[axis]), lambda point: point[axis]
        )
        ridge = [self._best(group) for _, group in groups]
        values = [-math.inf, *map(self._revenue, ridge), -math.inf]
        best = max(self._seen.values())
        noise, least = _TIE * abs(best), best - margin * abs(best)
        peaks = [
            point
            for point, left, value, right in zip(
                ridge, values, values[1:], values[2:], strict=False
            )
            if value > left + noise and value >= max(right - noise, least)
        ]
        return sorted(peaks, key=self._revenue, reverse=True)[:3]

    def _on_ticks(self, point: Point, tick: float) -> Point:
        """The best of the nearest points whose price and discount are whole ticks."""
        sides = [
            {_tidy(whole(round(x / unit, 6)) * unit) for whole in (math.floor, math.ceil)}
            if axis in self._axes
            else {x}
            for axis, (x, unit) in enumerate(zip(point, [tick, tick * self._deepest], strict=True))
        ]
        near = [
            (price, amount)
            for price, amount in itertools.product(*sides)
            if self._limits.admit(price, price - amount) or not self._formulation.static_price
        ]
        return self._best([each for each in near if self._revenue(each) > -math.inf] or [point])

    def _on_lattice(self, step: float) -> Point:
        """The best multiples of `step`, by local search from each peak."""
        units = np.array([step, step * (self._deepest or 1)])

        def around(point: Point) -> list[Point]:
            reach = [range(-2, 3) if axis in self._axes else [None] for axis in (0, 1)]
            near = [
                tuple(
                    x if move is None else float((round(x / unit) + move) * unit)
                    for x, unit, move in zip(point, units, moves, strict=True)
                )
                for moves in itertools.product(*reach)
            ]
            return [
                (p, a)
                for p, a in near
                if a >= 0 and (self._limits.admit(p, p - a) or not self._formulation.static_price)
            ]

        starts = (
            list(self._seen) if self._limits.ladder else self._peaks(list(self._seen), 0, _MARGIN)
        )
        found: list[Point] = []
        for point in dict.fromkeys([self._best(self._seen), *starts]):
            while (near := around(point)) and (better := self._best(near)) not in found:
                found.append(point := better)
        if not found:
            raise InfeasibleError(
                f"The price limits leave no multiple of the static price step {step:g}."
            )
        return self._best(found)


def _tidy(amount: float) -> float:
    """0.3 for 0.30000000000000004."""
    return float(f"{amount:.14g}")


def _spacing(price: float, levels: Floats) -> float:
    """The wider of the gaps between `levels` on either side of a price."""
    gaps = np.diff(levels, prepend=levels[0], append=levels[-1])
    return float(np.interp(price, levels, np.maximum(gaps[:-1], gaps[1:])))


def _cell(point: Point, levels: Floats | None) -> list[Point]:
    """`point`, then the sides and corners of its cell in the grid of `levels`."""
    if levels is None:
        return [point]
    price, net = point[0], point[0] - point[1]
    sides = (x + _spacing(x, levels) * np.array([0, -0.5, 0.5]) for x in (price, net))
    return [(p, max(p - n, 0)) for p, n in itertools.product(*np.maximum(list(sides), 0).tolist())]
