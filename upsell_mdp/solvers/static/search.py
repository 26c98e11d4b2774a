"""The array solvers' search for the static price and discount.

1. The fluid LP bounds each candidate. Those that cannot beat the best so far are skipped.
2. The MDP values the rest of a coarse scan, or of all candidates if there is a ladder.
3. Trust-region steps climb the scan's best peaks. The discount is then scanned finely at the best
   price, since a coupon that is never used makes a flat edge that hides small gains.

A point is (announced price, deepest amount off). With a dynamic price, the first coordinate stands
at the highest price of the grid.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import Commitment, deepest_multiple
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.static.fluid import FluidBound
from upsell_mdp.solvers.static.record import ConvexSolves
from upsell_mdp.solvers.static.trust_region import TrustRegion

_SCAN_ACCURACY = 4e-3
_MARGIN = 3 * _SCAN_ACCURACY  # a scanned point this far below the best may lead to a better one
_MOST_PEAKS = 3
_TIE = 1e-12
_FINE_SCAN = np.concatenate([[0, 0.015, 0.04], np.linspace(0.08, 1, 13)])

Point = tuple[float, float]


class StaticSearch:
    """`evaluate` gives the MDP's value under a commitment, or -inf if it cannot be kept."""

    def __init__(self, encoder: Encoder, evaluate: Callable[[Commitment], float]) -> None:
        task, grid = encoder.task, encoder.grid
        market, states, limits, formulation = (
            task.market,
            task.states,
            task.limits,
            task.formulation,
        )
        self._market, self._limits, self._grid, self._evaluate = market, limits, grid, evaluate
        self._formulation, self._encoder = formulation, encoder
        self._deepest = deepest_multiple(formulation) if market.products else 0.0
        self._axes = [0] * formulation.static_price + [1] * bool(self._deepest)
        self._solves = ConvexSolves()
        self._fluid = FluidBound(market, states, limits, grid, self._solves)
        self._seen: dict[Point, float] = {}
        self._ruled_out = 0

    def run(self) -> tuple[Commitment, dict[str, Any]]:
        """The best commitment, and the search's record.

        If the rules allow only some prices at the start, all those of the grid are scanned.
        """
        step, openings = self._encoder.task.static_price_step, self._encoder.openings
        finite = self._limits.ladder is not None
        prices = self._grid.prices if finite else self._scan_prices()
        allowed = openings(known := np.union1d(prices, self._grid.prices))
        announced = allowed if 0 < len(allowed) < len(known) else prices
        scan = self._scan(announced if self._formulation.static_price else prices[-1:], prices)
        if not finite and self._axes:
            self._climb_peaks(scan, prices)
            if not self._market.rates[:, 0].any() and self._formulation.static_price:
                self._lower_idle_price()
        best = self._on_lattice(step) if step else self._best(self._seen)
        details = {
            "upper_bound": self._fluid.overall,
            "shadow_price": self._fluid.shadow_price,
            "evaluations": len(self._seen),
            "ruled_out": self._ruled_out,
            **self._solves.details(),
        }
        return self._commitment(best), details

    def _scan_prices(self) -> Floats:
        prices = self._grid.adapted(_SCAN_ACCURACY)
        if self._formulation.static_price:  # a static price is not tied to the grid
            return prices
        return np.unique(np.minimum(prices, self._grid.prices[-1]))

    def _commitment(self, point: Point) -> Commitment:
        price = point[0] if self._formulation.static_price else None
        return Commitment(
            price, point[1] / (self._deepest or 1) if deepest_multiple(self._formulation) else None
        )

    def _revenue(self, point: Iterable[float]) -> float:
        price, amount = map(float, point)
        key = price, amount if amount > 1e-9 * price else 0.0
        if key not in self._seen:
            self._seen[key] = self._evaluate(self._commitment(key))
        return self._seen[key]

    def _best(self, points: Iterable[Point]) -> Point:
        """The best of `points`. Ties go to no discount, then to the lowest price."""
        values = {point: self._revenue(point) for point in list(points)}
        top = max(values.values())
        tied = (point for point, value in values.items() if value >= top - _TIE * abs(top))
        return min(tied, key=lambda point: (point[1] > 0, point))

    def _bound(self, point: Point) -> float:
        if not self._formulation.static_price:
            return self._fluid.overall
        multiples = self._formulation.discount_multiples
        net = (
            None
            if multiples is None
            else point[0] - point[1] * np.array(multiples) / (self._deepest or 1)
        )
        return self._fluid.at(point[0], net)

    def _scan(self, announced: Floats, levels: Floats) -> list[Point]:
        """Value the candidates, most promising first, until the bound rules out the rest."""
        candidates = {(float(price), 0.0) for price in announced}
        if self._deepest:
            tops = (
                announced
                if self._formulation.static_price or self._limits.ladder is None
                else levels
            )
            for top, level in itertools.product(tops.tolist(), levels.tolist()):
                price = top if self._formulation.static_price else float(announced[0])
                if (amount := top - level) > 0 and self._limits.admit(top, level):
                    candidates.add((price, amount))
                elif amount > 0 and self._limits.ladder is None:
                    candidates.add((price, float(self._limits.deepest_discount(top))))
        ranked = sorted(((self._bound(point), point) for point in candidates), reverse=True)
        best = -math.inf
        for count, (bound, point) in enumerate(ranked):
            if bound < best - _MARGIN * abs(best):
                self._ruled_out = len(ranked) - count
                break
            best = max(best, self._revenue(point))
        return list(self._seen)

    def _climb_peaks(self, scan: list[Point], levels: Floats) -> None:
        top = max(float(levels[-1]), *(price for price, _ in scan))
        gaps = np.diff(levels, prepend=levels[0], append=levels[-1])

        def spacing(price: float) -> float:
            return float(np.interp(price, levels, np.maximum(gaps[:-1], gaps[1:]))) or 0.01 * top

        def climber(axes: list[int]) -> TrustRegion:
            return TrustRegion(self._limits, top, axes, self._revenue, self._solves)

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
        reach = min(price - levels[0], float(self._limits.deepest_discount(price)))
        line = [
            (price, each) for each in np.unique([amount, *(max(reach, 0) * _FINE_SCAN)]).tolist()
        ]
        for point in self._peaks(line, 1, 3e-4):
            if point[1] not in (0, amount):
                region.climb(np.array(point), min(spacing(price) / 6, point[1] / 2))

    def _lower_idle_price(self) -> None:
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
        """The best few local maxima along `axis`, each with its best other coordinate."""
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
        return sorted(peaks, key=self._revenue, reverse=True)[:_MOST_PEAKS]

    def _on_lattice(self, step: float) -> Point:
        """The best multiples of `step`, by a walk from each good peak."""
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
