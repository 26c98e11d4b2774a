"""How many terms the direct recursion tries: all if there is time, and otherwise many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from upsell_mdp.checking.direct.choices import Choice, Menu
from upsell_mdp.checking.direct.death_process import transform_length
from upsell_mdp.checking.direct.recursion import Recursion
from upsell_mdp.model.constraint import overrides
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.formulation import StaticDecision
from upsell_mdp.solvers.task import Task

# Rough seconds. No clock is read, so a check gives the same findings on every machine.
_PER_POINT, _PER_LEVEL, _PER_OFFER, _PER_GAIN, _PER_PRICE = 1e-7, 6e-8, 2e-7, 6e-9, 1.2e-3
_FEWEST_MARGINAL_VALUES, _MOST_MARGINAL_VALUES = 12, 3000


class Prices(NamedTuple):
    """The prices to choose among. With `caps`, a cap on discounts may also be met exactly."""

    levels: Floats
    caps: bool = False


def menu_of(task: Task, commitment: StaticDecision) -> Menu:
    """What the task's formulation and limits leave open under a commitment."""
    multiples = task.formulation.discount_multiples
    amounts = None if multiples is None else [m * (commitment.discount or 0) for m in multiples]
    return Menu(task.market, task.limits, commitment.price, amounts)


def widest(
    task: Task,
    menu: Menu,
    prices: Prices,
    seconds: float,
    also: Callable[[int], list[Choice]] = lambda periods_left: [],
) -> tuple[Recursion, bool]:
    """The recursion over as many terms as `seconds` allow, and whether those are all of them.

    It has the choices `also` in any case.
    """
    market, seconds = task.market, seconds / task.market.periods
    nets = {}
    for price in prices.levels.tolist() if menu.price is None else [menu.price]:
        cap = [price - task.limits.deepest_discount(price)] * prices.caps
        if found := menu.nets(price, np.append(prices.levels, cap)):
            nets[price] = found
    affordable = seconds / _seconds_per_action(task, list(nets))
    whole = any(overrides(each, "allows_decision") for each in task.rules)
    if complete := sum(map(menu.count, nets.values())) <= affordable:
        chosen = [menu.every_vector(price, each) for price, each in nets.items()]
        return Recursion(market, task.constraints, lambda left: chosen + also(left)), complete

    # A vector that a search finds is kept for as long as the valuations stay the same.
    searching = seconds * market.periods / min(len(set(market.valuation_factors)), market.periods)
    gains = sum(map(len, nets.values())) * max(len(market.products), 1)
    marginal_values = searching / 2 / (_PER_GAIN * gains)
    most = min(len(nets) * marginal_values / _FEWEST_MARGINAL_VALUES, seconds / 2 / _PER_PRICE)
    if whole:
        most = len(nets) * affordable / sum(map(menu.count, nets.values()))
    stride = 1 if task.limits.ladder else math.ceil(len(nets) / max(most, 1))
    chosen = [
        menu.every_vector(price, nets[price]) if whole else Choice(price, nets[price], None)
        for price in list(nets)[stride // 2 :: stride]
    ]
    offers = len(chosen) * (len(market.products) + 1)
    marginal_values = min(marginal_values * stride, _MOST_MARGINAL_VALUES)
    if not task.limits.ladder:  # every marginal value then has a vector of its own
        marginal_values = min(marginal_values, seconds / (_PER_OFFER * offers))
    search = int(max(marginal_values, _FEWEST_MARGINAL_VALUES)), int(affordable)
    return Recursion(market, task.constraints, lambda left: chosen + also(left), *search), False


def _seconds_per_action(task: Task, prices: list[float]) -> float:
    market = task.market
    middle = prices[len(prices) // 2] if prices else 0.0
    demand = market.acceptance(middle) @ market.expected_offers / market.periods
    points = transform_length(float(demand), market.stock)[0] / 2 * market.duration / market.periods
    return _PER_POINT * points + _PER_LEVEL * market.stock + _PER_OFFER * len(market.offer_costs)
