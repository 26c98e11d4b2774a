"""Which actions the direct recursion tries: all if the work allows, and otherwise many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from upsell_mdp.checking.direct.choices import AdmissibleActions, Choice
from upsell_mdp.checking.direct.death_process import transform_length
from upsell_mdp.checking.direct.recursion import Recursion
from upsell_mdp.model.capacity import work_seconds
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.model.traits import Trait
from upsell_mdp.solvers.task import Task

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
