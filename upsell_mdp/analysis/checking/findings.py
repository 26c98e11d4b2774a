"""A solver's answer for `review_days`, held against the direct recursion."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.analysis.checking.agreement import Answer
from upsell_mdp.analysis.checking.optimum import best_revenue, ladder_commitments, least_measures
from upsell_mdp.analysis.checking.recursion import (
    AdmissibleActions,
    Choice,
    Recursion,
    transform_length,
)
from upsell_mdp.checks import QUICK, work_seconds
from upsell_mdp.display import NOT_APPLICABLE, Finding, count, finding
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError, UnsupportedError
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait, grouped, policy_traits
from upsell_mdp.model.formulation import StaticDecision, deepest_multiple, is_static
from upsell_mdp.model.market import landmarks
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.solver import SolverResult, Task

# Which actions the direct recursion tries: all if the work allows, and otherwise many.


# A search tries each price at so many marginal values. Fewer would skip whole rungs of discounts.
_FEWEST_MARGINAL_VALUES, _MOST_MARGINAL_VALUES = 12, 3000


class Prices(NamedTuple):
    """The prices to choose among. With `caps`, also each price less its deepest discount."""

    levels: Floats
    caps: bool = False


def admissible_actions(task: Task, commitment: StaticDecision) -> AdmissibleActions:
    """What the task's formulation and limits leave open under a commitment."""
    multiples = task.formulation.discount_multiples
    amounts = None if multiples is None else [m * (commitment.discount or 0) for m in multiples]
    return AdmissibleActions(task.market, task.limits, commitment.price, amounts)


def widest(
    task: Task,
    admissible: AdmissibleActions,
    prices: Prices,
    seconds: float,
    also: Callable[[int], list[Choice]] = lambda periods_left: [],
) -> tuple[Recursion, bool]:
    """The recursion over as many actions as `seconds` allow, and whether those are all of them.

    If not all fit, it takes every k-th price (on a ladder, every rung). Each comes with the
    discount vectors that are best at some marginal value of stock or, under a rule that sees all
    the discounts together, with every vector. It has the choices `also` in any case.
    """
    market, seconds = task.market, seconds / task.market.periods
    nets = {}
    for price in prices.levels.tolist() if admissible.price is None else [admissible.price]:
        cap = [price - task.limits.deepest_discount(price)] * prices.caps
        if found := admissible.nets(price, np.append(prices.levels, cap)):
            nets[price] = found
    affordable = seconds / _seconds_per_action(task, list(nets))
    actions = sum(map(admissible.count, nets.values()))

    def recursion(chosen: list[Choice], *search: int) -> Recursion:
        return Recursion(market, task.constraints, lambda left: chosen + also(left), *search)

    def sampled(share: float) -> list[float]:
        stride = 1 if task.limits.ladder else math.ceil(len(nets) / max(share * len(nets), 1))
        return list(nets)[stride // 2 :: stride]

    if actions <= affordable or Trait.DECISION_RULE in task.traits:
        listed = list(nets) if actions <= affordable else sampled(affordable / actions)
        return recursion(
            [admissible.every_vector(p, nets[p]) for p in listed]
        ), actions <= affordable

    # The search gets half the time. Reviews with the same valuations share one.
    searches = min(len(set(market.valuation_factors)), market.periods)
    offers = sum(map(len, nets.values())) * max(len(market.products), 1)
    trials = seconds * market.periods / searches / 2 / work_seconds(operations=offers)
    setting_up = work_seconds(steps=240 * len(nets))
    listed = sampled(min(trials / _FEWEST_MARGINAL_VALUES, seconds / 2 / setting_up))
    trials = min(trials * len(nets) / len(listed), _MOST_MARGINAL_VALUES)
    if not task.limits.ladder:  # every trial then finds a vector of its own, which has to be valued
        trials = min(trials, seconds / work_seconds(40 * len(listed) * len(market.offer_costs)))
    chosen = [Choice(price, nets[price], None) for price in listed]
    return recursion(chosen, int(max(trials, _FEWEST_MARGINAL_VALUES)), int(affordable)), False


def _seconds_per_action(task: Task, prices: list[float]) -> float:
    """Some twenty passes over the points of its transform, the stock levels and the audiences."""
    market = task.market
    middle = prices[len(prices) // 2] if prices else 0.0
    demand = market.acceptance(middle) @ market.expected_offers / market.periods
    points = transform_length(float(demand), market.stock)[0] / 2 * market.duration / market.periods
    return work_seconds(operations=20 * (points + market.stock + 2 * len(market.offer_costs)))


DIRECT_RECURSION = FastPath(
    "The direct recursion",
    {Trait.REVIEWS, *MARKET, *LIMITS, *RULES} - {Trait.EXPECTATIONS},
    is_optional=True,
)
_AGREES = "Direct recursion agrees"
_NO_BETTER, _NO_BETTER_STATIC = "No other terms earn more", "No other static terms earn more"
_DUALITY_GAP = 1e-4  # of the revenue: what pruning afresh for each multiplier may leave
_MOST_LOST = 5e-4  # of the revenue: what an array solver may lose, however loose its own bound
_MOST_COMMITMENTS = 60  # more would leave each too little of the search
_SOLVES_PER_TARGET = 8  # about how many multipliers `best_revenue` tries
_STEPS = (-0.2, -0.03, -0.004, 0.0, 0.004, 0.03, 0.2)  # from a static price, as shares of it


def direct_findings(task: Task, answer: Answer) -> Iterator[Finding]:
    """On the solver's own actions the values must be the same. Others must not earn more."""
    names = [_AGREES, _NO_BETTER, _NO_BETTER_STATIC]
    try:
        DIRECT_RECURSION.require({**grouped(policy_traits(answer.result.policy)), **task.traits})
        for each in _findings(task, answer):
            names.remove(each.name)
            yield each
    except (TooLargeError, UnsupportedError) as error:
        yield Finding(names[0], NOT_APPLICABLE, str(error))


def _findings(task: Task, answer: Answer) -> Iterator[Finding]:
    result, market = answer.result, task.market
    if not market.stock:
        yield Finding(_AGREES, NOT_APPLICABLE, "There is no stock.")
        return
    admissible, prices = admissible_actions(task, result.commitment), _prices(task, answer)

    @cache
    def own(periods_left: int) -> list[Choice]:
        feasible = result.values.at(periods_left) > -np.inf
        state = np.flatnonzero(feasible & (result.policy.states.stocks > 0))
        return list(
            admissible.among(np.unique(result.policy.shared_offers(periods_left, state)[0], axis=0))
        )

    narrow = Recursion(market, task.constraints, own)
    gaps, _, rounding = _gaps(task, answer, narrow)
    where, slack = count(len(gaps), "state"), 0.0
    if "target" in result.details:
        where, slack = (
            "the Lagrangian",
            min(np.max(result.loss), _DUALITY_GAP * abs(result.revenue)),
        )
    yield finding(
        _AGREES,
        -rounding <= gaps.min() and gaps.max() <= rounding + slack,
        f"to {np.abs(gaps).max():.2g} in {where}, on the solver's own terms",
    )

    wide, complete = widest(task, admissible, prices, QUICK, own)
    gaps, periods_left, rounding = _gaps(task, answer, wide)
    bounds = _declared_loss(task, answer, prices) + rounding
    allowed = bounds[-1]
    if isinstance(answer.solver, ArraySolver):
        allowed = min(allowed, _MOST_LOST * _size(task, result) + rounding)
    tried = "all of them" if complete else f"{wide.actions - narrow.actions:,} more a review"
    yield finding(
        _NO_BETTER,
        (gaps <= bounds[periods_left]).all() and gaps[-1] <= allowed,
        f"{tried} add {max(gaps[-1], 0):.2g}; allowed {allowed:.2g}",
    )
    if is_static(task.formulation):
        yield _no_better_commitment(task, answer, prices, allowed)


def _declared_loss(task: Task, answer: Answer, prices: Prices) -> Floats:
    """By periods left: what the solver says that it may lose against `prices`."""
    loss = np.zeros(task.market.periods + 1) + answer.result.loss
    if answer.grid is not None and not np.array_equal(answer.grid, prices.levels):
        per_period = answer.solver.grid_loss(replace(task, commitment=answer.result.commitment))
        loss[1:] += np.cumsum(per_period[::-1])
    return loss


def _size(task: Task, result: SolverResult) -> float:
    """The largest opening value in size: a scale for money, even where costs cancel the revenue."""
    values = result.values.at(task.market.periods)
    return float(np.abs(values[np.isfinite(values)]).max())


def _prices(task: Task, answer: Answer) -> Prices:
    """The solver's prices. Where it chose them itself, also those halfway between them."""
    if task.limits.ladder:
        return Prices(np.array(task.limits.ladder))
    if answer.grid is None:
        return Prices(landmarks(task.market.faded_reservation_prices, task.limits), caps=True)
    grid, given = answer.grid, task.price_step is not None
    between = grid if given or task.rules else (grid[1:] + grid[:-1]) / 2
    return Prices(np.union1d(grid, between), caps=not given)


def _gaps(task: Task, answer: Answer, recursion: Recursion) -> tuple[Floats, Ints, float]:
    """The recursion's values less the solver's, the periods left at each, and a rounding error.

    The last entry is for the start of the season. Under a constraint E[measure] >= b with shadow
    price m it is the only one: max E[revenue + m * measure] - m * b, less the solver's revenue.
    """
    result, market, accuracy = answer.result, task.market, answer.solver.accuracy
    periods = np.array([market.periods])
    for least in least_measures(task):
        price = result.details.get("target_shadow_price")
        if price is None:
            gap = best_revenue(task, recursion.opening) - result.revenue
            return np.array([gap]), periods, accuracy * abs(result.revenue)
        gap = recursion.opening(price)[0] - price * least - result.revenue
        return (
            np.array([gap]),
            periods,
            accuracy * (abs(result.revenue) + 1e-4 * price * abs(least)),
        )
    theirs, ours, left = _paired(task, result, recursion)
    with np.errstate(invalid="ignore"):  # both are -inf where the constraints cannot be kept
        gaps = np.where(ours == theirs, 0.0, ours - theirs)
    return gaps, left, accuracy * np.abs(theirs[np.isfinite(theirs)]).max() + 1e-100


def _paired(task: Task, result: SolverResult, recursion: Recursion) -> tuple[Floats, Floats, Ints]:
    """The solver's and the recursion's values where both have the state, and the periods left."""
    market, states, values = task.market, result.policy.states, recursion.values()
    names = recursion.rules.names
    parts: list[tuple[Any, ...]] = []
    theirs = {frozenset(memory.items()): number for number, memory in enumerate(states.memories)}
    for left, by_memory in values.items():
        table = result.values.at(left).reshape(len(states.memories), -1)[:, 1:]
        discounting = market.discount_factor ** market.season.elapsed(left)
        for memory, ours in by_memory.items():
            changed = zip(names, memory, recursion.rules.opening, strict=True)
            key = frozenset(
                (k, v) for k, v, first in changed if k in states.memories[0] or v != first
            )
            if key in theirs and discounting:
                parts.append(
                    (discounting * table[theirs[key]], ours[0], np.full(market.stock, left))
                )
    opening = values[market.periods][recursion.rules.opening][0, -1]
    if frozenset(states.memories[0]) - frozenset(names):  # a memory of the policy's own
        parts.append(([result.revenue], [opening], [market.periods]))
    first, second, third = map(np.concatenate, zip(*parts, strict=True))
    return first, second, third


def _no_better_commitment(task: Task, answer: Answer, prices: Prices, loss: float) -> Finding:
    others, complete = _other_commitments(task, answer.result.commitment)
    solves = max(len(others), 1) * (_SOLVES_PER_TARGET if least_measures(task) else 1)
    best = revenue = answer.result.revenue
    for each in others:
        recursion = widest(task, admissible_actions(task, each), prices, QUICK / solves)[0]
        best = max(best, best_revenue(task, recursion.opening, above=best))
    allowed = loss + answer.solver.search_accuracy * abs(revenue)
    tried = f"{'all' if complete else 'the nearby'} {len(others)} others"
    detail = f"{tried} add {best - revenue:.2g}; allowed {allowed:.2g}"
    return finding(_NO_BETTER_STATIC, best - revenue <= allowed, detail)


def _other_commitments(task: Task, own: StaticDecision) -> tuple[list[StaticDecision], bool]:
    """Some or all of them, and whether they are all."""
    if task.limits.ladder:
        others = [each for each in ladder_commitments(task) if _distance(each, own) > 1e-9]
        others.sort(key=lambda each: _distance(each, own))
        return others[:_MOST_COMMITMENTS], len(others) <= _MOST_COMMITMENTS
    deepest = deepest_multiple(task.formulation)
    size = own.price or own.discount or 1.0
    prices = [None] if own.price is None else [own.price * (1 + step) for step in _STEPS]
    discounts: Sequence[float | None] = [own.discount]
    if deepest and task.problem.regular:
        discounts = sorted({max((own.discount or 0) + step * size / deepest, 0) for step in _STEPS})
    pairs = itertools.starmap(StaticDecision, itertools.product(prices, discounts))
    return [each for each in pairs if _distance(each, own)], False


def _distance(one: StaticDecision, other: StaticDecision) -> float:
    return math.dist([each or 0.0 for each in one], [each or 0.0 for each in other])
