"""The array solvers' search for the static price and discount.

A *point* is (announced price, deepest amount off), and R(point) is the MDP's value with it held.
With a dynamic price, the first coordinate stands at the highest price of the grid.

1. The fluid bound, where it applies, ranks the candidates and rules out those that cannot win.
2. The MDP values the rest. Where prices are listed, as on a ladder, that proves the best.
   Otherwise the candidates are a coarse scan.
3. Trust-region steps climb the scan's best peaks.
4. Where reservation prices are discrete, R peaks at a *corner*, so those are tried too.
5. The best point is moved onto the multiples of a step, or of a cent, if it must be.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from upsell_mdp import convex
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.discrete import Discretisation
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple
from upsell_mdp.solvers.diagnosis import allows_opening
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solvers.static.fluid import FAST_PATH, Fluid, StaticBound, may_be_paid
from upsell_mdp.solvers.static.trust_region import TrustRegion

MAX_EVALUATIONS = 20_100
"""The most points that a search values: every pair on a ladder of 200 rungs."""

# Shares of the revenue.
_SCAN_ACCURACY = 4e-3  # the scan need only find the peaks: the climb does the rest
_MARGIN = 3 * _SCAN_ACCURACY  # a scanned point this far below the best may lead to a better one
_FINE_MARGIN = 3e-4  # the same, for the fine scan of discounts
_ON_LATTICE = 1e-6  # a point of the lattice that is this close to its peak will do
_ROUNDING = 1e-9  # a bound this close to the best rules nothing out
_TIE = 1e-12  # revenues this close differ by rounding

_MOST_SCANNED = 100  # prices; every atom is one, and a sample may have thousands
_NEAR_ATOMS = 150  # corners come from so many atoms around each of the best point's two prices
# The fine scan's shares of the deepest discount. They are closest at the flat edge.
_FINE_SHARES = np.append([0, 0.015, 0.04], np.linspace(0.08, 1, 13))
_LP_PRICES, _LP_GROUPS = 120, 5  # so small an LP is quicker than one solve of the MDP

Point = tuple[float, float]


class StaticSearch:
    """One search.

    Args:
        task: A task whose formulation has a static price or discount.
        discrete: The task on its price grid.
        evaluate: The MDP's value under a static decision, or -inf if it cannot be kept.
        noise: The share of the revenue by which pruning may make R uneven.
        max_evaluations: The most calls of `evaluate` before step 5. A search that needs more
            says so.
    """

    def __init__(
        self,
        task: Task,
        discrete: Discretisation,
        evaluate: Callable[[StaticDecision], float],
        noise: float,
        max_evaluations: int,
    ) -> None:
        self._task, self._announced, self._evaluate = task, discrete.prices, evaluate
        self._noise, self._max_evaluations = noise, max_evaluations
        self._limits, self._grid = task.limits, discrete.grid
        self._static = task.formulation.static_price
        self._deepest = deepest_multiple(task.formulation) if task.market.products else 0.0
        self._has_coupon = self._deepest > 0
        # Each upsell price is the announced one less one of these shares of the amount off.
        self._depths = np.unique(task.formulation.discount_multiples or [0]) / (self._deepest or 1)

        self._seen: dict[Point, float] = {}
        self._ruled_out: set[Point] = set()
        self._is_complete = True
        self._outcomes: list[convex.Outcome] = []
        self._bounds: StaticBound | None = None

    def run(self) -> tuple[StaticDecision, dict[str, Any]]:
        """The best static decision, and the search's record."""
        limits, step, details = self._limits, self._task.static_price_step, self._bound_by_fluid()
        is_listed = limits.ladder is not None or limits.announced is not None
        # Named discounts leave nothing to climb between, so every price of the grid is valued.
        if is_listed or (self._has_coupon and limits.names_discounts):
            self._scan(self._candidates(self._grid.prices), _ROUNDING)
        else:
            self._search_continuum()
            step = step or self._grid.tick
        best = self._best(self._seen)
        if step and self._revenue(best) > -math.inf:
            self._max_evaluations += len(self._seen)  # the step must be kept in any case
            best = self._on_lattice(best, step)

        troubles = dict.fromkeys(text for each in self._outcomes for text in each.troubles)
        status, outcome = cp.OPTIMAL, "A second solver succeeded."
        if any(each.status != cp.OPTIMAL for each in self._outcomes):
            status = cp.OPTIMAL_INACCURATE
            outcome = "The static price may be slightly off; its revenue is still exact."
        warnings = [f"In the static search, {'; '.join(troubles)}. {outcome}"] if troubles else []
        if not self._is_complete:
            warnings.append(
                "There are too many static prices and discounts to try them all, and the search "
                f"stopped after {len(self._seen):,}. The best found is not proven best; on a "
                "price_ladder of at most 200 rungs it is."
            )
        return self._decision(best), {
            **details,
            "evaluations": len(self._seen),
            "ruled_out": len(self._ruled_out.difference(self._seen)),
            "cvxpy_solves": len(self._outcomes),
            "cvxpy_status": status,
            "warnings": warnings,
        }

    def _solve(self, problem: cp.Problem, purpose: str) -> None:
        self._outcomes.append(convex.solve(problem, purpose))

    def _bound_by_fluid(self) -> dict[str, float]:
        """Set up the bound, if it applies, and return what the record says of it."""
        task = self._task
        if FAST_PATH.refusal(task.traits):
            return {}
        fluid = Fluid(task.market, task.states, task.limits)
        shadow = shadow_price(fluid, self._solve)
        if may_be_paid(task):
            return {"shadow_price": shadow}
        if self._static:
            self._bounds = StaticBound(fluid, shadow)
        return {"upper_bound": fluid.bound, "shadow_price": shadow}

    # Valuing and bounding points.

    def _decision(self, point: Point) -> StaticDecision:
        price, amount = point
        discount = None
        if deepest_multiple(self._task.formulation):
            discount = _tidy(amount / (self._deepest or 1))
        return StaticDecision(price if self._static else None, discount)

    def _revenue(self, point: Iterable[float]) -> float:
        """R, worked out once for each point. Past `max_evaluations`, a new one counts as -inf."""
        price, amount = map(float, point)
        key = price, amount if amount > 1e-9 * price else 0.0
        if key not in self._seen:
            if len(self._seen) >= self._max_evaluations:
                self._is_complete = False
                return -math.inf
            self._seen[key] = self._evaluate(self._decision(key))
        return self._seen[key]

    def _best(self, points: Iterable[Point]) -> Point:
        """The best of `points`. Ties go to no discount, then to the lowest price."""
        values = {point: self._revenue(point) for point in list(points)}
        least = _less(max(values.values()), _TIE)
        tied = (point for point, value in values.items() if value >= least)
        return min(tied, key=lambda point: (point[1] > 0, point))

    def _bound(self, price: float, amount: float | None = None) -> float:
        """The most that a point can earn. None stands for any amount off."""
        if self._bounds is None:
            return math.inf
        if amount is None or self._task.formulation.discount_multiples is None:
            return self._bounds.at(price, None)
        return self._bounds.at(price, price - amount * self._depths)

    # Steps 1 and 2.

    def _candidates(self, levels: Floats) -> set[Point]:
        """Every price of `levels`, alone and with every discount that leads to another."""
        limits, announced = self._limits, levels[-1:]
        if limits.announced is not None:
            announced = self._announced
        elif self._static:
            # If the rules allow only some prices at the start, all those of the grid are taken.
            allowed = known = np.union1d(levels, self._grid.prices)
            for rule in self._task.rules:
                allowed = allowed[allows_opening(self._task, rule, allowed)]
            announced = allowed if 0 < len(allowed) < len(known) else levels
        candidates = {(price, 0.0) for price in announced.tolist()}
        if not self._has_coupon:
            return candidates

        # A dynamic price may take its coupon off any listed price, and not just the highest.
        any_top = not self._static and (limits.ladder or limits.names_discounts)
        for top in (levels if any_top else announced).tolist():
            price = top if self._static else float(announced[0])
            nets = limits.upsell_prices(top) if limits.names_discounts else levels
            nets = nets[nets < top]
            admitted = limits.admit(top, nets)
            candidates.update((price, top - net) for net in nets[admitted].tolist())
            if limits.ladder is None and not admitted.all():
                candidates.add((price, float(limits.deepest_discount(top))))
        return candidates

    def _scan(self, candidates: Iterable[Point], margin: float) -> None:
        """Value the candidates by falling bound, until the rest are `margin` below the best.

        Each starts with the bound for its price, and gets its own when it comes to the front.
        """
        by_price, best = functools.cache(self._bound), -math.inf
        queue = sorted((-by_price(price), False, (price, amount)) for price, amount in candidates)
        while queue and self._is_complete and -queue[0][0] >= _less(best, margin):
            _, has_own_bound, point = heapq.heappop(queue)
            if has_own_bound:
                best = max(best, self._revenue(point))
            else:
                heapq.heappush(queue, (-self._bound(*point), True, point))
        if self._is_complete:
            self._ruled_out.update(point for *_, point in queue)

    def _search_continuum(self) -> None:
        """Steps 1 to 4, where prices are not listed."""
        market, levels = self._task.market, self._grid.adapted(_SCAN_ACCURACY)
        curves = market.faded_reservation_prices
        atoms = np.unique([atom for curve in curves for atom in curve.atoms])
        has_corners = self._static and len(atoms) > 0
        if not self._static:
            levels = np.unique(np.minimum(levels, self._grid.prices[-1]))
        if has_corners:
            levels = np.unique(
                np.quantile(levels, np.linspace(0, 1, _MOST_SCANNED), method="lower")
            )
        self._scan(self._candidates(levels), _MARGIN)

        # With discrete demand alone the best point is a corner, unless a rule makes it another.
        is_discrete = all(curve.atoms for curve in curves)
        if self._task.rules or not (has_corners and is_discrete):
            self._climb_peaks(levels)
        if has_corners:
            self._try_corners(atoms)
        if self._static and not market.rates[:, 0].any():
            self._try_lowest_tied_price()

    # Step 3.

    def _climb_peaks(self, levels: Floats) -> None:
        """Climb from the peaks without a discount, those with one, and those of a fine scan."""
        top = max(levels[-1], *(price for price, _ in self._seen))
        finest = 2 * self._grid.tick if self._grid.tick else 1e-8 * top
        region = TrustRegion(self._revenue, self._solve, self._limits, top, finest, self._noise)
        gaps = np.diff(levels, prepend=levels[0], append=levels[-1])
        wider_gaps = np.maximum(gaps[:-1], gaps[1:])

        def spacing(price: float) -> float:
            return float(np.interp(price, levels, wider_gaps)) or 0.01 * top

        plain = [(price, amount) for price, amount in self._seen if not amount]
        discounted = [(price, amount) for price, amount in self._seen if amount]
        if self._static:
            for price, _ in self._peaks(plain, 0, _MARGIN):
                region.climb(np.array([price, 0.0]), spacing(price) / 2, (True, False))
        if not self._has_coupon:
            return
        free = self._static, True
        for price, amount in self._peaks(discounted, 0 if self._static else 1, _MARGIN):
            region.climb(np.array([price, amount]), min(spacing(price), amount) / 2, free)

        # A coupon that is never used makes a flat edge, which hides small gains from the scan.
        price, climbed = best = self._best(self._seen)
        deepest = max(min(price - levels[0], self._limits.deepest_discount(price)), 0)
        amounts = np.union1d([climbed], deepest * _FINE_SHARES).tolist()
        least = _less(self._revenue(best), _FINE_MARGIN)
        line = [(price, amount) for amount in amounts if self._bound(price, amount) >= least]
        for _, amount in self._peaks(line, 1, _FINE_MARGIN):
            if amount not in (0, climbed):
                region.climb(np.array([price, amount]), min(spacing(price) / 6, amount / 2), free)

    def _peaks(self, points: list[Point], axis: int, margin: float) -> list[Point]:
        """The best three local maxima along `axis`, each with its best other coordinate."""
        across: dict[float, list[Point]] = {}
        for point in points:
            across.setdefault(point[axis], []).append(point)
        ridge = [self._best(across[place]) for place in sorted(across)]
        values = [-math.inf, *map(self._revenue, ridge), -math.inf]
        least = _less(max(self._seen.values()), margin)
        peaks = [
            point
            for point, left, value, right in zip(
                ridge, values, values[1:], values[2:], strict=False
            )
            if _less(value, _TIE) > left and value >= max(_less(right, _TIE), least)
        ]
        return sorted(peaks, key=self._revenue, reverse=True)[:3]

    # Step 4.

    def _try_corners(self, atoms: Floats) -> None:
        """Value the corners that may beat the best point, from there outwards."""
        price, amount = centre = self._best(self._seen)
        best, depths, most = self._revenue(centre), [0.0], len(atoms)
        if self._has_coupon:
            depths, most = np.union1d(depths, self._depths).tolist(), _NEAR_ATOMS
        near = [atoms[np.abs(atoms - price + depth * amount).argsort()[:most]] for depth in depths]
        found = corners(near, depths, self._limits)
        for price, amount in found[np.abs(found - centre).sum(axis=1).argsort()].tolist():
            if self._bound(price, amount) < _less(best, _ROUNDING):
                self._ruled_out.add((price, amount))
            else:
                best = max(best, self._revenue((price, amount)))
        if len(atoms) > most:
            self._is_complete = False

    def _try_lowest_tied_price(self) -> None:
        """Without direct shoppers a whole range of prices may tie. Bisect for the lowest."""
        high, amount = best = self._best(self._seen)
        low, least = self._limits.min_price + amount, _less(self._revenue(best), _TIE / 2)
        self._revenue((low, amount))
        for _ in range(24):
            middle = (low + high) / 2
            if self._revenue((middle, amount)) >= least:
                high = middle
            else:
                low = middle

    # Step 5.

    def _on_lattice(self, best: Point, step: float) -> Point:
        """The best point whose price and discount are multiples of `step`.

        It walks uphill on the lattice from `best`, and then from every other point that is still
        clearly better than what the lattice has given.
        """
        found: list[Point] = []
        reached, tolerance = -math.inf, max(self._noise, _ON_LATTICE)
        for start in [best, *sorted(self._seen, key=self._revenue, reverse=True)]:
            point, reach = start, 1
            while _less(self._revenue(start), tolerance) > reached:
                near = self._lattice_near(point, step, reach)
                if not near or (reach > 1 and self._best(near) in found):
                    break
                point, reach = self._best(near), 2
                found.append(point)
                reached = max(reached, self._revenue(point))
        if reached > -math.inf:
            return self._best(found)
        if self._task.static_price_step:
            raise InfeasibleError(
                f"The constraints leave no multiple of the static price step {step:g}."
            )
        return best  # whole cents are only a courtesy

    def _lattice_near(self, point: Point, step: float, reach: int) -> list[Point]:
        """The points of the lattice within the limits, and within `reach` steps of `point`."""

        def multiples(value: float, unit: float) -> list[float]:
            place = round(value / unit, 6)
            counts = range(max(math.ceil(place - reach), 0), math.floor(place + reach) + 1)
            return [_tidy(count * unit) for count in counts]

        price, amount = point
        amounts = multiples(amount, step * self._deepest) if self._has_coupon else [amount]
        if not self._static:
            return [(price, amount) for amount in amounts]
        near = itertools.product(multiples(price, step), amounts)
        return [(price, off) for price, off in near if self._limits.admit(price, price - off)]


def shadow_price(fluid: Fluid, solve: Callable[[cp.Problem, str], None]) -> float:
    """The dual price of stock in the fluid problem, as a linear program.

        maximise    sum of n[b, a] gain[b, a, p] x[b, a, p]
        subject to  sum of n[b, a] W[b, a, p] x[b, a, p] <= y,   sum over p of x[b, a, p] <= 1

    x >= 0 is the share of audience a's offers in block b that are made at price p; `fluid` has the
    other symbols. L(s) is a bound at any s, so a coarse program will do: neighbouring blocks are
    added up, and so are all audiences after the first few.
    """
    prices = fluid.levels[:: len(fluid.levels) // _LP_PRICES + 1]
    offers = fluid.offers * fluid.served / max(fluid.market.stock, 1)
    blocks, audiences = offers.shape
    totals = [
        np.einsum("kpba,ba->kpa", fluid.offer(prices[:, None, None], group), offers[group])
        for group in np.array_split(np.arange(blocks), min(blocks, _LP_GROUPS))
    ]
    first_few = np.arange(min(audiences, 1 + _LP_GROUPS))
    sales, gains = np.concatenate(np.add.reduceat(totals, first_few, axis=-1), axis=-1)

    unit = np.maximum(gains, 0).max(axis=0).sum() or 1.0
    share = cp.Variable(sales.shape, nonneg=True)
    in_stock = cp.sum(cp.multiply(sales, share)) <= 1
    objective = cp.Maximize(cp.sum(cp.multiply(np.maximum(gains / unit, -1), share)))
    solve(cp.Problem(objective, [in_stock, cp.sum(share, axis=0) <= 1]), "the fluid LP")
    return max(float(in_stock.dual_value * unit), 0.0)


def corners(atoms: Sequence[Floats], depths: Sequence[float], limits: Limits) -> Floats:
    """The points within the limits at which R can peak, if reservation prices are discrete.

    While no price on offer crosses an atom, every policy's revenue is linear in the price and the
    amount off, so R, their maximum, is convex. It therefore peaks where two lines cross, on each
    of which a price meets an atom or a limit.

    Args:
        atoms: For each of `depths`, the atoms that its price may meet.
        depths: Each price on offer is the announced one less this share of the amount off.
        limits: The bounds and caps.
    """
    most_off = limits.max_discount if max(depths) else 0.0
    # (normal, values) stands for the lines normal @ point = value.
    lines: list[tuple[tuple[float, float], Any]] = [
        *(((1, -depth), each) for depth, each in zip(depths, atoms, strict=True)),
        ((1, 0), [limits.max_price]),
        ((1, -1), [limits.min_price]),
        ((0, 1), [0, most_off]),
        ((-limits.max_discount_fraction, 1), [0]),
    ]
    found = []
    for ((a, b), first), ((c, d), second) in itertools.combinations(lines, 2):
        if determinant := a * d - b * c:
            pairs = np.array(list(itertools.product(first, second)))
            pairs = pairs[np.isfinite(pairs).all(axis=1)]  # a limit that is not set is infinite
            found.append(pairs @ [[d, -c], [-b, a]] / determinant + 0.0)
    points = np.unique(np.vstack(found), axis=0)
    price, amount = points.T
    return points[limits.admit(price, price - amount) & (amount >= 0) & (amount <= most_off)]


def _less(revenue: float, share: float) -> float:
    """`revenue`, less this share of its size."""
    return revenue - share * abs(revenue)


def _tidy(amount: float) -> float:
    """0.3 for 0.30000000000000004."""
    return float(f"{amount:.14g}")
