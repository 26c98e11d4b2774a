"""Why rules leave no policy, and where the price grid and not a rule may set the answer.

A rule such as "10 off or nothing" allows isolated values, which a grid meets only by chance. It is
asked about round amounts that lie between two neighbours on the grid, both of which it forbids.
One that it allows is proof. The search is in a few states only, so finding none proves nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from upsell_mdp.dtypes import Bools, Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.asking import offer_fields
from upsell_mdp.mdp.discrete import DiscreteProblem
from upsell_mdp.mdp.grid import Grid
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.constraint import Constraint, Offer, by_name, overrides
from upsell_mdp.model.decision import amount_off, decision_of
from upsell_mdp.solvers.solver import Task, Values

_PRICE_CURE = "Declare the prices that it wants as its `limits`, such as Limits(ladder=[49, 59])."
_DISCOUNT_CURE = (
    "Declare the discounts that it wants as its `limits`, such as Limits(discounts=[0, 10]) or "
    "Limits(discount_fractions=[0.15]); or set constraints.discount_fractions."
)
_SHARES = np.append(np.arange(1, 200) / 200, [1 / 3, 2 / 3])  # the coupons that people write
_MOST_PRODUCTS = 4  # each takes thousands of calls, and a rule seldom treats them apart


def dead_end(problem: DiscreteProblem, values: Values) -> InfeasibleError:
    """The error that names a state without an allowed action, and the constraints to blame.

    It follows allowed actions from the start through states of value -inf, until none is allowed.
    """
    action_set, rules, state = problem.action_set, problem.rules, np.array([problem.states.start])
    price, discount = np.indices((len(action_set.prices), action_set.discounts), sparse=True)
    for periods_left in range(problem.market.periods, 0, -1):
        buyers = 1 + np.flatnonzero(problem.can_come(periods_left, state))
        actions: Ints
        if Trait.DECISION_RULE in problem.traits:
            actions = action_set.actions()
        else:  # each price, with each product's first allowed discount
            actions = np.pad(price, [(0, 0), (0, len(action_set.optional))])
            for k in buyers:
                actions[:, k] = rules.allow(periods_left, state, k, price, discount).argmax(1)
        allowed = rules.allow(periods_left, state, 0, actions[:, 0])
        allowed = allowed & problem.allows_discounts(periods_left, state, actions)
        if not np.any(allowed):
            break
        first = problem.actions(periods_left, state, actions[[np.argmax(allowed)]])
        probability, target, *_ = problem.law.step(periods_left, state, first).transitions
        reached = target[probability > 0]
        state = reached[[values.at(periods_left - 1)[reached].argmin()]]

    exists = discount < action_set.width[:, None]
    objecting = [
        name
        for k in (0, *buyers)
        for name, allowed in rules.verdicts(periods_left, state, k, price, discount).items()
        if (exists & ~allowed).any()
    ]
    names = dict.fromkeys(
        [*problem.limiting, *objecting, *problem.traits.get(Trait.DECISION_RULE, ())]
    )
    return problem.dead_end(list(names), problem.states.describe(state.item(), periods_left))


def with_grid_to_blame(error: InfeasibleError, task: Task, grid: Grid) -> InfeasibleError:
    """`error`, which now says so if the grid may be why no policy was found."""
    if missed := missed_offers(task, grid):
        cause, *_ = str(error).splitlines()
        error.args = ("\n".join([cause, *missed.values()]),)
    elif task.limits.ladder is None and Trait.OFFER_RULE in task.traits:
        hint = "If a rule wants exact prices or discounts, the grid may lack them."
        error.args = (f"{error}\n{hint} Declare them as its `limits`.",)
    return error


def grid_warnings(task: Task, problem: DiscreteProblem) -> list[str]:
    """Where the grid may not have what the task's rules call for."""
    grid, rules = problem.grid, problem.rules
    missed = missed_offers(task, grid)
    notes = list(missed.values())
    if not grid.adaptive:
        return notes

    restricting = rules.restricting_discounts()
    for name, rule in by_name(task.rules).items():
        if name in missed or rule.limits.names_discounts or rule.limits.announced:
            continue
        if name in restricting or not allows_opening(task, rule, grid.prices).all():
            notes.append(
                f"{name} allows only some prices or discounts, and the default grid may lack the "
                "best of those. Give a --price-step that has them, or declare them as the rule's "
                "`limits`."
            )
    for probed in () if task.limits.names_discounts else rules.probed:
        discounted = probed.allowed.upsell[..., 1:]
        if discounted.size and not discounted.any() and probed.name not in missed:
            notes.append(
                f"{probed.name} allows none of the default grid's discounts. {_DISCOUNT_CURE} If "
                "it wants none, declare Limits(max_discount=0)."
            )
    if moved := rules.those(lambda rule: rule.demand_reads_price):
        notes.append(
            f"{moved} makes demand depend on the price, so the default grid may lose more than "
            "1e-4 of the revenue. A price_ladder or a --price-step sets your own."
        )
    if grid.is_shortened:
        notes.append(
            f"{rules.remembering_price} makes every price a state, so the default grid "
            f"has only {len(grid.prices)} prices, and may lose more than 1e-4 of the "
            "revenue. A price_ladder or a --price-step sets your own."
        )
    return notes


def allows_opening(task: Task, rule: Constraint, prices: Floats) -> Bools:
    """For each of `prices`, whether the rule lets it be announced at the start."""
    offer = _offers_in(task, task.market.periods, task.market.stock)
    verdicts = [
        rule.allows(rule.initial_memory, offer(price, price, None)) for price in prices.tolist()
    ]
    return np.array(verdicts, dtype=bool)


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
    announced = np.array(limits.announced or prices)
    rounded = _round_amounts(min(grid.useful[1], prices[-1]))
    rounded = rounded[limits.admit(rounded, rounded)]
    places = np.searchsorted(announced, np.multiply(grid.best_single_price, [1, 1.4, 0.7]))
    around = dict.fromkeys(filter(None, announced.take(places, mode="clip").tolist()))
    products = market.products[:_MOST_PRODUCTS]
    if limits.names_discounts or not any(task.formulation.discount_multiples or [1]):
        products = ()  # every discount that may be offered is on the grid
    sees_all = overrides(rule, "allows_decision")

    def allows(price: float | None, product: str | None, net: float) -> bool:
        """Whether it allows a net price to a product's buyers, or else as the announced one."""
        price, memory = price or net, rule.initial_memory
        try:
            allowed = rule.allows(memory, offer(price, net, product))
            if allowed and sees_all:
                decision = decision_of([price] + [net] * len(market.products), market.products)
                allowed = rule.allows_decision(memory, offer(price, price, None), decision)
            return bool(allowed)
        except Exception:  # it may look its answers up in a table of the grid's values
            return False

    times = (market.periods, market.stock), (market.periods // 2 + 1, market.stock // 2), (1, 1)
    for periods_left, stock in dict.fromkeys(times):
        offer = _offers_in(task, periods_left, stock)
        for price in _isolated(partial(allows, None, None), announced, rounded):
            yield f"the price {price:g}", _PRICE_CURE
        for price, product in itertools.product(around, products):
            amounts, by_share = _round_amounts(price), price - price * _SHARES
            nets = np.concatenate([price - amounts, by_share, by_share.round(2), amounts])
            nets = nets[limits.admit(price, nets)]
            for net in _isolated(partial(allows, price, product), prices[prices <= price], nets):
                yield f"{price - net:.4g} off {price:.4g}", _DISCOUNT_CURE


def _offers_in(
    task: Task, periods_left: int, stock: int
) -> Callable[[float, float, str | None], Offer]:
    """The maker of one state's offers, from the price, the net price and the product."""
    regular = {**task.states.regular_stock, **task.states.ample_stock}
    state = offer_fields(task.market, periods_left, max(stock, 1), regular, 0, 1.0, 1.0)

    def offer(price: float, net: float, product: str | None) -> Offer:
        terms = {"price": price, "discount": amount_off(price, net), "net_price": net}
        return Offer(**{**state, **terms, "product": product})

    return offer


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
