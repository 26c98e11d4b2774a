"""Which actions a review period has: all where they are few, and otherwise a pruned set.

    keep = actions_per_price(size)      # from the size of the arrays alone
    actions = frontier(points, keep)    # those that lose least, as `pruning_bound` measures it

An action is a point (q, r): its sales and payoff. The corners of the points' upper concave hull
maximise r - c q at some opportunity cost c. But the value of held terms is not linear in q, so an
action below the hull can be best. Actions along the hull's edges are therefore candidates too, and
a ladder keeps every price. Where an action is no more than its point, all prices are *pooled*, and
pruned together.
"""

import heapq
import math
from functools import partial

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.arrays import Chosen, fixed_loss
from upsell_mdp.mdp.discrete import DiscreteProblem, Points
from upsell_mdp.mdp.grid import ReviewGrid
from upsell_mdp.mdp.laws import day_weights, discount_factor
from upsell_mdp.mdp.pruning_bound import Gaps, Tolerance, timing_loss
from upsell_mdp.mdp.sales import entries_per_action, likely_demands
from upsell_mdp.mdp.states import MEMORY
from upsell_mdp.mdp.traits import MARKET, RULES, UNCERTAINTY, FastPath, Trait

_BOUNDED = MARKET | RULES | {Trait.REVIEWS}  # the traits under which the bound holds
_PRUNING = FastPath(
    "Pruning",
    {
        *(_BOUNDED - {Trait.DECISION_RULE, Trait.DISCOUNTS_BY_STOCK}),
        *UNCERTAINTY,
        Trait.DELIVERIES,
        Trait.DEMAND,
        Trait.RANDOM_MEMORY,
        Trait.COUNTS_UNITS,
        Trait.RISK,
        Trait.RISKY_OFFERS,
    },
)

# How many actions are kept. Sizes are in entries of the transition matrices.
_LISTED_ACTIONS, _LISTED_ENTRIES = 6000, 2e7  # up to these, none is dropped
_PERIOD_ENTRIES, _SEASON_ENTRIES = 3e7, 1.3e9  # the room for pruned actions; a period's is 0.4 GB
_BELIEF_ROWS, _BELIEF_PERIODS = 1e5, 10  # the same with a belief, where no two rows are alike
_FEWEST, _FEWEST_WITH_BELIEF = (16, 256), (3, 30)  # for one price, and for pooled prices
_HEIGHT = 6e-5  # of a period's revenue: within this no more are kept. The grid adds 4e-5.

# How many candidates are tried. The bound holds whatever these are.
_LISTED_CANDIDATES = 20_000  # up to this, all actions are candidates
_COSTS = 80  # opportunity costs evenly spaced, and as many again where the best offers change
_STEPS = 16  # the most candidates along one edge of the hull
_EDGES = 600  # the most edges of a pooled hull to fill in, times products
# An edge's best interior actions are often at prices near those of its ends: so many places away.
_NEARBY = np.array([-12, -8, -5, -3, -1, 0, 1, 3, 5, 8, 12])


class ReviewActions:
    """The actions for each group of states.

    Args:
        problem: One with terms that are held between reviews.
        memory: (groups,): each group's memory.
        prices: (groups, n): the price indices that each group chooses from.

    Attributes:
        keep: The most actions that one price keeps, or all pooled prices; None if all are kept.
        counts: About how many actions each group has.
        entries: About how many transitions they make in all.
    """

    def __init__(self, problem: DiscreteProblem, memory: Ints, prices: Ints) -> None:
        self._problem, self._memory, self._prices = problem, memory, prices
        judged = problem.rules.those(lambda rule: rule.judges_announcement)
        pooled = prices.shape[1] > 1 and not (problem.grid.limits.ladder or judged)
        self._sets = prices[:, None] if pooled else prices[..., None]  # each is pruned by itself
        counts = problem.action_set.combinations[self._sets].sum(axis=2)  # (groups, sets)
        entries = _entries_per_action(problem, prices)
        size = _share_of_room(problem, entries)

        self.keep: int | None = None
        if not _can_be_listed(problem, counts, entries, size):
            if reason := _PRUNING.refusal(problem.traits):
                raise TooLargeError(
                    f"{reason} So every combination of a price and discounts must be an action, "
                    f"and {counts.sum():.3g} are too many.\n"
                    f"Use {problem.grid.coarser}, a cap on discounts, or fewer regular products."
                )
            fewest = _FEWEST_WITH_BELIEF if problem.states.belief else _FEWEST
            self.keep = actions_per_price(size * counts.size, fewest[pooled])
            usual = 2 * _FEWEST[pooled]  # the tolerance is mostly met with fewer
            counts = np.minimum(counts, min(self.keep, usual))
        self.counts, self.entries = counts.sum(axis=1).tolist(), float(counts.sum() * entries)

    def choose(self, periods_left: int) -> Chosen:
        """The actions for one period."""
        problem = self._problem
        if self.keep is None:
            return Chosen([problem.action_set.actions(each) for each in self._prices])
        lists, bounds, once = [], [], 0.0
        for memory, sets in zip(self._memory, self._sets, strict=True):
            state, kept, gaps = problem.states.by_memory[memory], [], []
            for prices in sets:
                points = Points(problem, periods_left, state[-1], prices)
                actions, between = frontier(points, self.keep)
                kept.append(actions)
                gaps.append(between)
                once = max(once, _timing_loss(points, actions))
            lists.append(np.unique(np.vstack(kept), axis=0).astype(int))
            after = problem.rules.effects(periods_left, state, actions[:1]).get(MEMORY, 0)
            bounds.append((Gaps(*map(np.concatenate, zip(*gaps, strict=True))), np.unique(after)))
        if not _BOUNDED.issuperset(problem.traits):
            return Chosen(lists, partial(fixed_loss, math.inf))
        return Chosen(lists, partial(_loss, problem, periods_left, bounds), once)


def _entries_per_action(problem: DiscreteProblem, prices: Ints) -> float:
    """About how many transitions an action has in one group, on average over `prices`."""
    market, states = problem.market, problem.states
    sales = _review_grid(problem).sales(problem.action_set.prices)[prices]
    if problem.aversion:  # its rows have every number of sales from 0, however unlikely
        width = np.minimum(likely_demands(sales, 0)[1], states.stock)
        return states.most_branches * np.mean((width + 2) * (states.stock + 1 - width / 2))
    dispersion = max(problem.demand_factors[:, 2].max(), market.demand_noise) ** 2
    if states.belief:  # by mid-season, it has seen half the stock sell
        dispersion += 1 / (market.forecast_error**-2 + market.stock / 2)
    return entries_per_action(sales, states, dispersion)


def _share_of_room(problem: DiscreteProblem, entries: float) -> float:
    """The share of the room for pruned actions that one of them takes, with so many entries."""
    states, periods = problem.states, problem.market.periods
    if states.belief:
        return states.inventories / _BELIEF_ROWS * max(periods / _BELIEF_PERIODS, 1)
    return entries * problem.copies / min(_PERIOD_ENTRIES, _SEASON_ENTRIES / periods)


def _can_be_listed(problem: DiscreteProblem, counts: Floats, entries: float, size: float) -> bool:
    """Whether no action need be dropped. With a belief, they may take twice the room."""
    if counts.max() <= 1:
        return True
    total = counts.sum()
    if problem.states.belief and total * size > 2:
        return False
    return counts.sum(axis=1).max() <= _LISTED_ACTIONS and total * entries <= _LISTED_ENTRIES


def actions_per_price(size: float, fewest: int) -> int:
    """As many as there is room for, if one for each price takes this share of the room."""
    return max(int(1 / size), fewest)


def frontier(points: Points, keep: int) -> tuple[Ints, Gaps]:
    """At most `keep` of the actions, and the gaps between them where others were dropped."""
    problem, tolerance = points.problem, _review_grid(points.problem).tolerance
    envelopes: list[Floats] = []
    count = problem.action_set.combinations[points.prices].sum()
    if count <= max(_LISTED_CANDIDATES, len(points.prices)):
        candidates = problem.action_set.actions(points.prices)
    else:
        candidates, envelopes = _near_the_hull(points, tolerance)
    at = points.of(candidates)
    q, r = at.T
    order = np.lexsort((-r, q))
    order = order[np.isfinite(r[order])] if np.isfinite(r).any() else order[:1]
    order = order[np.unique(q[order], return_index=True)[1]]  # the highest r at each q
    at = at[order]

    height = _HEIGHT * problem.period_revenue(points.periods_left) + 1e-100
    chosen = _split_worst_gaps(at, keep, tolerance, height)
    kept = at[chosen]
    dropped = np.diff(chosen) > 1
    for each in envelopes:  # actions that were never candidates lie under these
        least, most = each[0, [0, -1]]
        if least < most:
            dropped |= (least < kept[1:, 0]) & (most > kept[:-1, 0])
    heights = _heights(kept, at, envelopes)
    return candidates[order[chosen]], Gaps(kept[:-1][dropped], kept[1:][dropped], heights[dropped])


def _split_worst_gaps(at: Floats, keep: int, tolerance: Tolerance, most: float) -> Ints:
    """Of points in rising q, keep both ends, then one in the gap most over tolerance, and so on.

    A gap is over it if a point stands more than `most` above its chord, or if it is too wide.
    """
    (q, r), last = at.T, len(at) - 1
    kept, queue = {0, last}, list[tuple[float, int, int, int]]()

    def consider(left: int, right: int) -> None:
        if right - left < 2:
            return
        inner, ends = slice(left + 1, right), [left, right]
        x, (q1, q2) = q[inner], q[ends]
        height = r[inner] - np.interp(x, [q1, q2], r[ends])
        curvature = tolerance.curvature(q1) * (x - q1) * (q2 - x) / 2
        curvature[height < -curvature] = 0.0  # too far below the chord ever to be the best
        widest = curvature.max()
        high, wide = height.max() / most, widest / tolerance.curvature_loss
        if high <= wide:  # too wide, more than too high: take the highest point near the middle
            height = np.where(curvature >= 0.7 * widest, height, -np.inf)
        if (excess := max(high, wide)) > 1:
            heapq.heappush(queue, (-excess, left, inner.start + int(height.argmax()), right))

    consider(0, last)
    while queue and len(kept) < keep:
        _, left, middle, right = heapq.heappop(queue)
        kept.add(middle)
        consider(left, middle)
        consider(middle, right)
    return np.array(sorted(kept))


def _near_the_hull(points: Points, tolerance: Tolerance) -> tuple[Ints, list[Floats]]:
    """Candidates, and for each price a polyline that none of its actions is above.

    They are each price's best actions at many opportunity costs, and actions between neighbours.
    """
    costs = _opportunity_costs(points)
    corners = points.best_at_each_price(costs)
    count, prices, columns = corners.shape
    listed = corners.reshape(-1, columns)
    q, r = points.of(listed).T.reshape(2, count, prices)
    intercepts = r - costs[:, None] * q
    allowed = np.flatnonzero(np.isfinite(r[0]))
    envelopes = [_envelope(q[:, price], intercepts[:, price], costs) for price in allowed]

    if prices == 1:
        hull = corners[:, 0]
        edges = np.vstack([_between(points, hull[:-1], hull[1:], tolerance), hull[-1]])
        return np.vstack([listed, edges, *_other_rungs(points, edges)]), envelopes
    # The hull of all prices: fill in its widest edges, at prices near those of their ends.
    best = intercepts.argmax(axis=1)
    losses = tolerance.curvature_losses(q[np.arange(count), best])
    most = min(np.sum(losses > tolerance.curvature_loss), max(_EDGES // (columns - 1), 2))
    edge = np.argsort(-losses)[:most, None]
    near = np.zeros((count - 1, prices), dtype=bool)
    near[edge, np.clip(best[[edge, edge + 1]] + _NEARBY, 0, prices - 1)] = True
    edges = _between(points, corners[:-1][near], corners[1:][near], tolerance)
    return np.vstack([listed, edges]), envelopes


def _opportunity_costs(points: Points) -> Floats:
    """Rising costs c at which to find the hull's corners."""
    problem, market, (sales, payoffs) = points.problem, points.problem.market, points.upsells
    high = problem.action_set.prices[-1] + sum(problem.multipliers.values()) or 1.0
    low = market.lowest_opportunity_cost - 2 * market.unit_cost
    if problem.rules.pay or problem.aversion or Trait.COUNTS_UNITS in problem.traits:
        low = -1e6 * high  # a sale can then be worth anything
    with np.errstate(all="ignore"):  # the costs at which neighbouring discounts are equally good
        slopes = np.diff(payoffs) / np.diff(sales)
        if problem.action_set.optional.any():  # and at which one is as good as no offer
            slopes = np.append(slopes, payoffs / sales)
    switches = np.unique(np.clip(slopes[np.isfinite(slopes)], low, 1e6 * high))
    ends = [max(low, switches.min(initial=0) - high), switches.max(initial=0) + high]
    between = (switches[1:] + switches[:-1]) / 2
    some = between[np.linspace(0, len(between) - 1, min(len(between), _COSTS)).astype(int)]
    costs = np.unique([*ends, *some, *np.linspace(max(low, -high), high, _COSTS)])
    return costs[np.diff(costs, prepend=-np.inf) > 1e-6 * high]


def _between(points: Points, first: Ints, last: Ints, tolerance: Tolerance) -> Ints:
    """Actions on the way from each of `first` to, but without, that of `last` at the same price.

    Products switch from one discount to the other in the order of the payoff that they give up per
    sale, which follows the hull. Where one product's switch is by itself too wide a step for the
    tolerance, each action also comes with that product switched out of turn.
    """
    with np.errstate(all="ignore"):
        sales, payoffs = points.by_product(first) - points.by_product(last)
        switches = (sales > 0) & np.isfinite(payoffs)
        slopes = np.where(switches, payoffs / sales, np.inf)
    turn, count = slopes.argsort(axis=1).argsort(axis=1), switches.sum(axis=1, keepdims=True)
    steps = np.arange(_STEPS) * (count // _STEPS + 1)
    pair, step = np.nonzero(steps < count)
    switched = turn[pair] < steps[pair, step, None]

    sales = sales * switches
    wide = tolerance.curvature(points.of(last)[:, :1]) * sales**2 / 8 > tolerance.curvature_loss
    wide &= sales > sales.sum(axis=1, keepdims=True) / _STEPS
    row, product = np.nonzero(wide[pair])
    out_of_turn = switched[row] ^ np.eye(sales.shape[1], dtype=bool)[product]
    pair, switched = np.append(pair, pair[row]), np.vstack([switched, out_of_turn])
    return np.where(np.insert(switched, 0, False, axis=1), last[pair], first[pair])


def _other_rungs(points: Points, hull: Ints) -> list[Ints]:
    """At a single price: some actions of the `hull`, with every other discount for one product.

    On a coarse ladder (up to 30 rungs), a product with over a tenth of the sales that discounts
    can move leaves wide gaps in the hull. A rung below the hull can be best there.
    """
    (sales, payoffs), found = points.upsells[:, :, 0], []
    spans = np.ptp(sales, axis=1)
    for product in np.flatnonzero(spans > 0.1 * spans.sum()):
        discounts = np.flatnonzero(np.isfinite(payoffs[product]))
        if len(discounts) <= 30:
            varied = np.repeat(hull[:: len(hull) // 40 + 1], len(discounts), axis=0)
            varied[:, 1 + product] = np.resize(discounts, len(varied))
            found.append(varied)
    return found


def _envelope(q: Floats, intercepts: Floats, costs: Floats) -> Floats:
    """(2, vertices): a polyline, in rising q, that no point of one price is above.

    The best point at cost c has all others under the line of slope c through it. The polyline runs
    from the last of those points to the first, through the crossings of neighbouring lines.
    """
    crossings = np.clip(-np.diff(intercepts) / np.diff(costs), q[1:], q[:-1])
    x, line = np.concatenate([q[:1], crossings, q[-1:]]), np.append(0, np.arange(len(q)))
    return np.array([x, intercepts[line] + costs[line] * x])[:, ::-1]


def _heights(kept: Floats, at: Floats, envelopes: list[Floats]) -> Floats:
    """For each chord between `kept` points: the most that `at` or an envelope is above it.

    Two polylines are furthest apart at a vertex of one of them.
    """
    (q, r), nowhere = kept.T, -np.inf
    if len(q) == 1:
        return np.zeros(0)
    ceiling = np.max([r, *(np.interp(q, x, y, nowhere, nowhere) for x, y in envelopes)], axis=0)
    above = ceiling - r
    heights = np.maximum(above[:-1], above[1:])
    x, y = np.hstack([at.T, *envelopes])
    np.maximum.at(heights, np.searchsorted(q[1:-1], x), y - np.interp(x, q, r))
    return heights


def _loss(
    problem: DiscreteProblem, periods_left: int, bounds: list[tuple[Gaps, Ints]], later: Floats
) -> float:
    """The most that any group loses. `bounds` has each one's gaps, and its next memories."""
    market = problem.market
    values = discount_factor(market, periods_left) * later.reshape(len(problem.states.memories), -1)
    holding = market.holding_cost * len(market.intervals(periods_left))
    return max(gaps.loss(values[after], holding) for gaps, after in bounds)


def _timing_loss(points: Points, kept: Ints) -> float:
    """`timing_loss`, over the mean prices of the kept actions and of the deepest discount."""
    market, action_set = points.problem.market, points.problem.action_set
    if points.direct_by_day.shape[1] == 1:
        return 0.0
    means = [r / q for q, r in points.of(kept).tolist() if q > 0 and r > -np.inf] or [0.0]
    deepest = action_set.net_prices[action_set.top + 1 - action_set.width]
    lowest = deepest[points.prices].min() - market.unit_cost
    means += [lowest, lowest * day_weights(market, points.periods_left)[-1]]
    holding = market.holding_cost * market.duration
    mean_prices = min(means) - holding, max(means) + holding
    return timing_loss(points.direct_by_day, points.upsells_by_day, mean_prices)


def _review_grid(problem: DiscreteProblem) -> ReviewGrid:
    assert isinstance(problem.grid, ReviewGrid)
    return problem.grid
