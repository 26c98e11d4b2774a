"""Offers that a rule allows and the grid lacks, so that the grid and not the rule sets the answer.

A rule such as "10 off or nothing" allows isolated values, which a grid meets only by chance. It is
asked about round amounts that lie between two neighbours on the grid, both of which it forbids.
One that it allows is proof. The search is in a few states only, so finding none proves nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.mdp.asking import offer_fields
from upsell_mdp.mdp.grid import Grid
from upsell_mdp.model.constraint import Constraint, Offer, by_name, overrides
from upsell_mdp.model.decision import amount_off, decision_of
from upsell_mdp.model.formulation import deepest_multiple
from upsell_mdp.solvers.solver import Task

_PRICE_CURE = "Declare the prices that it wants as its `limits`, such as Limits(ladder=[49, 59])."
DISCOUNT_CURE = (
    "Declare the discounts that it wants as its `limits`, such as Limits(discounts=[0, 10]) or "
    "Limits(discount_fractions=[0.15]); or set constraints.discount_fractions."
)
_SHARES = np.append(np.arange(1, 200) / 200, [1 / 3, 2 / 3])  # the coupons that people write
_MOST_PRODUCTS = 4  # each takes thousands of calls, and a rule seldom treats them apart


def missed_offers(task: Task, grid: Grid) -> dict[str, str]:
    """By rule: a message with an offer that it allows and the grid lacks, and the cure."""
    if task.limits.ladder is not None or task.limits.announced == () or len(grid.prices) < 2:
        return {}  # a ladder is part of the problem
    found = {}
    for name, rule in by_name(task.constraints).items():
        if overrides(rule, "allows") or overrides(rule, "allows_decision"):
            for offer, cure in itertools.islice(_missed(task, grid, rule), 1):
                found[name] = (
                    f"{name} allows only some prices or discounts, and the grid lacks one of them: "
                    f"{offer}. So the grid, and not the rule, decides the answer. {cure}"
                )
    return found


def _missed(task: Task, grid: Grid, rule: Constraint) -> Iterator[tuple[str, str]]:
    """In the first, middle and last period, at prices around the best one for the season."""
    market, limits, prices = task.market, task.limits, grid.prices
    announced = prices if limits.announced is None else np.array(limits.announced)
    ends = (market.periods, market.stock), (market.periods // 2 + 1, market.stock // 2), (1, 1)
    places = np.searchsorted(announced, grid.best_single_price * np.array([1, 1.4, 0.7]))
    around = dict.fromkeys(announced[np.minimum(places, len(announced) - 1)].tolist())
    upsells = task.formulation.discount_multiples is None or deepest_multiple(task.formulation)
    upsells = upsells and not limits.names_discounts  # those are all on the grid
    for left, stock in dict.fromkeys(ends):
        announce = _asker(task, rule, left, max(stock, 1))
        rounded = _round_amounts(min(grid.useful[1], prices[-1]))
        for price in _isolated(announce, announced, rounded[limits.admit(rounded, rounded)]):
            yield f"the price {price:g}", _PRICE_CURE
        audiences = range(1, 1 + min(len(market.products), _MOST_PRODUCTS) * bool(upsells))
        for price, audience in itertools.product(filter(None, around), audiences):
            rounded, off = _round_amounts(price), price * _SHARES
            nets = np.concatenate([price - rounded, price - off, (price - off).round(2), rounded])
            ask = _asker(task, rule, left, max(stock, 1), audience, price)
            for net in _isolated(ask, prices[prices <= price], nets[limits.admit(price, nets)]):
                yield f"{price - net:.4g} off {price:.4g}", DISCOUNT_CURE


def _round_amounts(top: float) -> Floats:
    """Those of two digits up to `top`, and those that are a cent or five cents less."""
    power = math.floor(math.log10(top or 1))
    whole = np.outer(10.0 ** np.arange(power - 3, power), np.arange(10, 100)).ravel()[::-1]
    amounts = np.concatenate([whole, *(whole[whole % 1 == 0] - less for less in (0.01, 0.05))])
    return amounts[amounts <= top].round(4 - min(power, 0))


def _isolated(
    allows: Callable[[float], bool], points: Floats, candidates: Floats
) -> Iterator[float]:
    """The allowed `candidates` next to which no point is allowed."""
    above = np.searchsorted(points, candidates)
    wanted = np.union1d(above - 1, above)
    allowed = np.zeros(len(points) + 1, dtype=bool)  # the last stands for what is beyond both ends
    for place in wanted[(wanted >= 0) & (wanted < len(points))].tolist():
        allowed[place] = allows(float(points[place]))
    return filter(allows, candidates[~(allowed[above] | allowed[above - 1])].tolist())


def _asker(
    task: Task, rule: Constraint, left: int, stock: int, audience: int = 0, price: Any = None
) -> Callable[[float], bool]:
    """Whether the rule allows a net price to `audience`; without one, an announced price."""
    market, memory = task.market, rule.initial_memory
    regular = {**task.states.regular_stock, **task.states.ample_stock}
    state = offer_fields(market, left, stock, regular, 0, 1.0, 1.0)
    product = market.products[audience - 1] if audience else None
    sees_all = overrides(rule, "allows_decision")

    def offer(announced: float, net: float, product: str | None) -> Offer:
        terms = {"price": announced, "discount": amount_off(announced, net), "net_price": net}
        return Offer(**{**state, **terms, "product": product})

    def allows(net: float) -> bool:
        announced = price if audience else net
        try:
            if not rule.allows(memory, offer(announced, net, product)):
                return False
            if not sees_all:
                return True
            decision = decision_of([announced] + [net] * len(market.products), market.products)
            return bool(rule.allows_decision(memory, offer(announced, announced, None), decision))
        except Exception:  # it may look its answers up in a table of the grid's values
            return False

    return allows
