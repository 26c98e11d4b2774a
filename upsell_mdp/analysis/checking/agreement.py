"""Whether a solver's answer agrees with another solver's, and with the direct recursion.

Each solver is held to the accuracy that it declares, and to its bound on what its grid loses.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from upsell_mdp.analysis.checking.recursion import Menu, Recursion, ladder_commitments
from upsell_mdp.display import NOT_APPLICABLE, Finding, count, finding
from upsell_mdp.dtypes import Floats
from upsell_mdp.errors import TooLargeError, UnsupportedError
from upsell_mdp.mdp.laws import discount_factor, offer_payoff
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple, is_static
from upsell_mdp.model.market import landmarks
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.solver import Solver, SolverResult, Task
from upsell_mdp.solving import run_solver

# It values each offer by itself, for one shopper, against the marginal value of one unit.
_PRICE_COMPARISON = FastPath(
    "The comparison of prices", {*MARKET, *LIMITS, Trait.REGULAR_STOCK}, is_optional=True
)
DIRECT_RECURSION = FastPath(
    "The direct recursion",
    {*MARKET, *LIMITS, *RULES, Trait.REVIEWS, Trait.NAMED_OFFERS, Trait.REGULAR_STOCK}
    | {Trait.DEMAND, Trait.DELIVERIES, Trait.NOISE},
    is_optional=True,
)
_AGREES = "Direct recursion agrees"
_NO_BETTER, _NO_BETTER_STATIC = "No other terms earn more", "No other static terms earn more"
_MOST_TRIED = 2000  # actions in a period, beside the solver's own
_MOST_ENTRIES = 30_000_000  # that they may add to the recursion's arrays, over the season
_MOST_COMMITMENTS = 60  # other static terms; more would leave each too few actions
_STEPS = (-0.2, -0.03, -0.004, 0.0, 0.004, 0.03, 0.2)  # from a static price, as shares of it
_DUALITY_GAP = 1e-4  # of the revenue: what pruning afresh for each multiplier may leave
_MOST_LOST = 5e-4  # of the revenue: what an array solver may lose, however loose its own bound


@dataclass(frozen=True)
class Answer:
    """A solver's result, with its grid of prices; None if it has none."""

    solver: Solver
    result: SolverResult
    grid: Floats | None

    def loss(self, task: Task, static: SolverResult, other: "Answer") -> Floats:
        """By periods left: how far below `other` it may be, at the static price of `static`."""
        loss = self.grid_loss(task, static, other.grid)
        if np.array_equal(self.result.loss, other.result.loss):  # they are pruned alike
            return loss
        return loss + self.result.loss

    def grid_loss(self, task: Task, static: SolverResult, prices: Floats | None) -> Floats:
        """By periods left: what its grid may lose against other `prices`, or against any."""
        if self.grid is None or (prices is not None and np.array_equal(self.grid, prices)):
            return np.zeros(task.problem.periods + 1)
        per_period = self.solver.grid_loss(replace(task, commitment=static.commitment))
        return np.append(0.0, np.cumsum(per_period[::-1]))


def agreement(task: Task, answer: Answer, reference: Answer) -> Iterator[Finding]:
    """Compare `answer` with `reference`, which has no grid unless both have one."""
    static = is_static(task.formulation)
    if static:
        yield _openings_agree("Static searches agree", task, answer, reference, "search_accuracy")
        if not all("commitment" in each.solver.options for each in (answer, reference)):
            return
        task = replace(task, commitment=answer.result.commitment)
        reference = replace(reference, result=run_solver(task, reference.solver))
    states = [each.result.policy.states for each in (answer, reference)]
    if states[0] != states[1] or "target" in answer.result.details:
        yield _openings_agree("Solvers agree", task, answer, reference, "accuracy")
        return

    ours, theirs = answer.result.values.table(), reference.result.values.table()
    gaps = _excess(theirs, ours)
    rounding = max(answer.solver.accuracy, reference.solver.accuracy) * _largest(theirs)
    loss, where = answer.loss(task, answer.result, reference), count(gaps[1:].size, "state")
    if answer.grid is None or reference.grid is not None:
        above = reference.loss(task, answer.result, answer)
        holds = (gaps <= loss[:, None] + rounding) & (-gaps <= above[:, None] + rounding)
        yield finding("Solvers agree", holds.all(), f"to {np.abs(gaps).max():.2g} in {where}")
        return
    yield finding(
        "Grid is not above continuous",
        gaps.min() >= -rounding,
        f"largest excess {max(0, -gaps.min()):.2g} in {where}",
    )
    yield finding(
        "Grid is within its bound",
        (gaps <= loss[:, None] + rounding).all(),
        f"largest loss {max(0, gaps.max()):.2g}; the grid allows {loss[-1]:.2g}",
    )
    if reason := _PRICE_COMPARISON.refusal(task.traits):
        yield Finding("Prices agree", NOT_APPLICABLE, reason)
    else:
        yield _prices_agree(task, answer.grid, answer.result, reference.result, loss + rounding)


def _excess(values: Floats, others: Floats) -> Floats:
    """`values` less `others`. Both are -inf where the constraints cannot be kept: that is 0."""
    return np.subtract(values, others, out=np.zeros(values.shape), where=values != others)


def _largest(values: Floats) -> float:
    """A scale for money, even where costs cancel the revenue."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=1e-100))


def _openings_agree(
    name: str, task: Task, answer: Answer, reference: Answer, accuracy: str
) -> Finding:
    gap, size = reference.result.revenue - answer.result.revenue, abs(reference.result.revenue)
    below, above = (
        one.loss(task, other.result, other)[-1]
        + size * max(getattr(one.solver, accuracy), one.solver.accuracy, other.solver.accuracy)
        for one, other in ((answer, reference), (reference, answer))
    )
    side, allowed = ("lower", below) if gap >= 0 else ("higher", above)
    detail = f"{answer.solver.name} is {abs(gap):.2g} {side}; allowed {allowed:.2g}"
    return finding(name, -above <= gap <= below, detail)


def _prices_agree(
    task: Task, grid: Floats, coarse: SolverResult, exact: SolverResult, loss: Floats
) -> Finding:
    """Prices must be within two grid steps, unless they earn the same to within the grid's bound.

    Net prices p_a earn the sum over audiences of rate_a * P_a(accept) * (p_a - marginal value).
    Two peaks of nearly equal height, or an audience that hardly ever buys, leave a price open.
    """
    market, states = task.market, exact.policy.states
    state = np.flatnonzero(states.stocks)
    on_sale, inventory = states.after_regular_sale(state[:, None], market.products)
    largest, ties = 0.0, 0
    for periods_left in range(1, market.periods + 1 if len(state) else 0):
        both = np.array([each.policy.offers(periods_left, state) for each in (coarse, exact)])
        interval, later = market.interval(periods_left), exact.values.at(periods_left - 1)
        rates, accepted = (
            market.rates[interval] * on_sale,
            market.acceptance(both, interval=interval),
        )
        marginal = discount_factor(market, periods_left) * (later[inventory] - later[inventory - 1])
        gains = (rates * (offer_payoff(market, both, accepted) - accepted * marginal)).sum(axis=-1)
        places = np.interp(both, grid, np.arange(len(grid)))
        near = ((np.abs(places[0] - places[1]) <= 2) | (rates == 0)).all(axis=1)
        regret = np.abs(gains[1] - gains[0])
        fine = (near & (gains[0] <= gains[1] + loss[0] * 10)) | (regret <= loss[periods_left])
        if not fine.all():
            row = int(fine.argmin())
            where = states.describe(state[row], periods_left)
            detail = f"{both[0, row].round(4)} against {both[1, row].round(4)} with {where}"
            return finding("Prices agree", False, detail)
        both = np.where(np.isfinite(both).all(axis=0) & (rates > 0), both, 0.0)
        largest = max(largest, np.abs(both[0] - both[1])[near].max(initial=0))
        ties += int((~near).sum())
    apart = f", apart from near-ties in {count(ties, 'state')}" * bool(ties)
    return finding("Prices agree", True, f"to {largest:.2g}{apart}")


def direct_findings(task: Task, answer: Answer, seed: int = 0) -> Iterator[Finding]:
    """On the solver's own actions the recursion must find its values. Others must not earn more."""
    names = [_AGREES, _NO_BETTER, _NO_BETTER_STATIC]
    try:
        DIRECT_RECURSION.require(task.traits)
        for each in _against_the_recursion(task, answer, np.random.default_rng(seed)):
            names.remove(each.name)
            yield each
    except (TooLargeError, UnsupportedError) as error:
        yield Finding(names[0], NOT_APPLICABLE, str(error))


def _against_the_recursion(
    task: Task, answer: Answer, rng: np.random.Generator
) -> Iterator[Finding]:
    result, periods, levels = answer.result, task.market.periods, _levels(task, answer)
    if not task.market.supply:
        raise UnsupportedError("There is no stock.")
    menu = Menu(task, result.commitment, levels)

    @cache
    def own(left: int) -> Floats:
        feasible = (result.values.at(left) > -np.inf) & (result.policy.states.stocks > 0)
        offers = result.policy.shared_offers(left, np.flatnonzero(feasible))[0]
        return menu.among(np.unique(offers, axis=0))

    narrow = Recursion(task, own)
    gaps, _, rounding = _gaps(task, answer, narrow)
    where, slack = count(len(gaps), "state"), 0.0
    if len(narrow.least):
        where = "the Lagrangian"
        slack = min(np.max(result.loss), _DUALITY_GAP * abs(result.revenue))
    holds = -rounding <= gaps.min() and gaps.max() <= rounding + slack
    detail = f"to {np.abs(gaps).max():.2g} in {where}, on the solver's own terms"
    yield finding(_AGREES, holds, detail)

    # So many further actions a period keep within the entries, at the rate of the solver's own.
    tried = sum(len(own(left + 1)) for left in range(periods)) / periods
    most = int(np.clip(_MOST_ENTRIES * tried / (narrow.entries + 1), 1, _MOST_TRIED))

    def wider(left: int) -> Floats:
        others = menu.every() if menu.size <= most else menu.near(own(left), most, rng)
        return np.vstack([own(left), others])

    gaps, periods_left, rounding = _gaps(task, answer, Recursion(task, wider))
    bounds = answer.grid_loss(task, result, levels) + result.loss + rounding
    allowed = bounds[-1]
    if isinstance(answer.solver, ArraySolver):
        allowed = min(allowed, _MOST_LOST * _largest(result.values.at(periods)) + rounding)
    which = "all of them" if menu.size <= most else f"a sample of {most:,} more a review"
    holds = (gaps <= bounds[periods_left]).all() and gaps[-1] <= allowed
    yield finding(_NO_BETTER, holds, f"{which} add {max(gaps[-1], 0):.2g}; allowed {allowed:.2g}")
    if not is_static(task.formulation):
        return

    others, which = _other_commitments(task, result.commitment)
    best, share = result.revenue, most // (len(others) + 1) + 1
    good = np.vstack([own(left + 1) for left in range(periods)])
    for static in others:
        other = Menu(task, static, levels)
        actions = other.every() if other.size <= share else other.near(good, share, rng)
        if len(actions) < other.size:
            which = which.replace("all", "samples for")
        best = max(best, Recursion(task, lambda left: actions).optimum(best))  # noqa: B023
    gain = best - result.revenue
    allowed += answer.solver.search_accuracy * abs(result.revenue)
    detail = f"{which} {len(others)} others add {gain:.2g}; allowed {allowed:.2g}"
    yield finding(_NO_BETTER_STATIC, gain <= allowed, detail)


def _levels(task: Task, answer: Answer) -> Floats:
    """The solver's prices. Where it chose them itself, also those halfway between them."""
    grid = answer.grid
    if grid is None:
        return landmarks(task.market.faded_reservation_prices, task.limits)
    if task.limits.ladder or task.price_step or task.rules:
        return grid
    return np.union1d(grid, (grid[1:] + grid[:-1]) / 2)


def _gaps(task: Task, answer: Answer, recursion: Recursion) -> tuple[Floats, list[int], float]:
    """The recursion's values less the solver's, the periods left at each, and a rounding error.

    The last entry is for the start of the season. With targets it is the only one. If the solver
    gives the shadow price m of E[measure] >= b, the value is max E[revenue + m measure] - m b.
    """
    result, market, accuracy = answer.result, task.market, answer.solver.accuracy
    if len(recursion.least):
        price, scale = result.details.get("target_shadow_price"), abs(result.revenue)
        if price is None or len(recursion.least) > 1:
            value = recursion.optimum()
        else:
            (revenue, measure), least = recursion.opening([price]), recursion.least[0]
            value, scale = revenue + price * (measure - least), scale + 1e-4 * price * abs(least)
        return np.array([value - result.revenue]), [market.periods], accuracy * scale

    values, states = recursion.values(), result.policy.states
    memories = states.memories
    numbers = {tuple(each.items()): number for number, each in enumerate(memories)}
    ours, theirs, periods_left = [], [], []
    for left in range(1, market.periods + 1):
        table = result.values.at(left).reshape(len(memories), -1)
        discounting = market.discount_factor ** market.season.elapsed(left) + 1e-300
        stocks = np.arange(market.most_stock(left)) + 1
        for context, (joint, regular, _) in enumerate(recursion.contexts[left]):
            memory = recursion.rules.memory(joint)
            key = tuple((name, memory.get(name)) for name in memories[0])
            if key in numbers and recursion.states.regular_stock == states.regular_stock:
                ours += values[left][context, 0, stocks].tolist()
                theirs += (discounting * table[numbers[key], regular + stocks]).tolist()
                periods_left += [left] * len(stocks)
    found = np.array([*ours, values[market.periods][0, 0, market.stock]])
    claimed = np.array([*theirs, result.revenue])
    return _excess(found, claimed), [*periods_left, market.periods], accuracy * _largest(claimed)


def _other_commitments(task: Task, own: StaticDecision) -> tuple[list[StaticDecision], str]:
    """The static terms nearest to the solver's own, and "all" if there are no more."""

    def distance(other: StaticDecision) -> float:
        return math.dist([each or 0.0 for each in own], [each or 0.0 for each in other])

    if task.limits.ladder:
        others = ladder_commitments(task)
    else:
        deepest, size = deepest_multiple(task.formulation), own.price or own.discount or 1.0
        prices = {own.price and own.price * (1 + step) for step in _STEPS}
        discounts = {own.discount}
        if deepest and task.problem.regular:
            discounts = {max((own.discount or 0) + step * size / deepest, 0) for step in _STEPS}
        others = list(itertools.starmap(StaticDecision, itertools.product(prices, discounts)))
    others = sorted((each for each in others if distance(each) > 1e-9), key=distance)
    are_all = task.limits.ladder and len(others) <= _MOST_COMMITMENTS
    return others[:_MOST_COMMITMENTS], "all" if are_all else "the nearby"
