"""Policy evaluation: what a given policy earns, exactly. Nothing is optimised here."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.model import payoff, poisson
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.market import Market
from upsell_mdp.model.policy import Policy
from upsell_mdp.progress import progress
from upsell_mdp.solvers.result import Values

RULE = "rule:"
"""What the key of a constraint's payments starts with."""
MEASURED = "measured"
"""The key of what a constraint in expectation measures. It and the units are not money."""


class Period(NamedTuple):
    """One period from some states with stock."""

    items: dict[str, Any]
    """Expected amounts by state: money in this period's terms, units, and what is measured."""
    moves: list[tuple[Any, Ints, Floats]]
    """Some of the states, with arrays (states, outcomes) of next states and their probabilities."""

    @property
    def payoff(self) -> Any:
        return sum(each for key, each in self.items.items() if is_money(key))


def is_money(item: str) -> bool:
    """Whether an item of `season_totals` is part of the payoff."""
    return item not in (MEASURED, "direct_units", "upsell_units")


def _offer_items(
    market: Market, prices: Floats, chance: Floats, rates: Floats, itemised: bool
) -> dict[str, Any]:
    """What the offers (..., audiences) bring, at `rates`."""
    if not itemised:
        return {"offers": np.einsum("...a,...a", payoff.offer(market, prices, chance), rates)}
    items = {"units": chance, **payoff.offer_items(market, prices, chance)}
    split: dict[str, Any] = {}
    for key, each in items.items():
        if key in ("units", "revenue"):
            each = each * rates
            split |= {f"direct_{key}": each[..., 0], f"upsell_{key}": each[..., 1:].sum(axis=-1)}
        else:
            split[key] = (each * rates).sum(axis=-1)
    return split


def _rule_key(hook: str, name: str) -> str:
    return MEASURED if hook == "measure" else RULE + name


def _one_shopper(
    policy: Policy, market: Market, periods_left: int, state: Ints, itemised: bool
) -> Period:
    states, interval = policy.states, market.interval(periods_left)
    on_sale, inventory = states.after_regular_sale(state[:, None], market.products)
    prices, rates = policy.offers(periods_left, state), market.rates[interval][None]
    rates = rates * on_sale if states.regular_stock else rates
    chance = market.acceptance(prices, interval=interval)
    items = _offer_items(market, prices, chance, rates, itemised)
    if market.holding_cost:
        items["holding_cost"] = payoff.holding(market, states.stock_in(state))
    for key, amounts in policy.amounts(periods_left, state).items():
        extras = payoff.rule_extra(amounts[:, :1], amounts, chance)
        items[_rule_key(*key)] = amounts[:, 0, 0] + (rates * extras).sum(axis=1)

    memory = policy.memory_after(periods_left, state)
    memory = np.zeros((1, 1, 2), dtype=int) if memory is None else memory
    targets = states.successor(inventory[..., None], memory, np.arange(2))
    sales = rates * chance
    if targets.shape[1] == 1:  # every audience leads to the same states
        sold = sales @ np.ones(sales.shape[1])
        outcomes = np.array([1 - sold, sold]).T
    else:
        outcomes = np.stack([rates - sales, sales], axis=-1).reshape(len(state), -1)
        outcomes[:, 0] += 1 - rates.sum(axis=1)
    return Period(items, [(slice(None), targets.reshape(len(state), -1), outcomes)])


def _between_reviews(
    policy: Policy, market: Market, periods_left: int, state: Ints, itemised: bool
) -> Period:
    states, stock = policy.states, policy.states.stock_in(state)
    prices, row = policy.shared_offers(periods_left, state)
    intervals = np.array(market.season.span(periods_left)) % len(market.rates)
    rates, weights = market.rates[intervals], payoff.day_weights(market, periods_left)
    chance = market.acceptance(
        prices[:, None], interval=intervals[:, None]
    )  # (rows, days, audiences)
    daily = (chance * rates).sum(axis=-1)
    memory = policy.memory_after(periods_left, state)
    memory = np.zeros(len(state), dtype=int) if memory is None else memory[:, 0, 0]

    in_stock, on_hand, moves = np.empty((len(state), len(rates))), np.empty(len(state)), []
    order = np.argsort(row, kind="stable")
    for each, members in enumerate(np.split(order, np.cumsum(np.bincount(row))[:-1])):
        levels = stock[members]
        shares = poisson.time_in_stock(daily[each], int(levels.max()))
        in_stock[members], on_hand[members] = shares.T[levels], np.cumsum(weights @ shares)[levels]
        sold, chances = poisson.demand(daily[each].sum(), int(levels.max()))
        moves.append(
            (members, states.successor(levels[:, None], memory[members, None], sold), chances)
        )

    def over_days(key: str, by_day: Floats) -> Floats:
        return (by_day * in_stock) @ (weights if is_money(key) else np.ones(len(rates)))

    offered = _offer_items(market, prices[:, None], chance, rates, itemised)
    items = {key: over_days(key, each[row]) for key, each in offered.items()}
    items["holding_cost"] = payoff.holding(market, on_hand)
    for hook_and_name, amounts in policy.amounts(periods_left, state).items():
        if amounts.shape[1] == 1:  # then only sales count, whoever makes them
            extras = payoff.rule_extra(amounts, amounts, daily[row])
        else:
            added = payoff.rule_extra(amounts[:, None, :1], amounts[:, None], chance[row])
            extras = (added * rates).sum(axis=-1)
        key = _rule_key(*hook_and_name)
        items[key] = amounts[:, 0, 0] + over_days(key, extras)
    return Period(items, moves)


def one_period(
    policy: Policy, market: Market, periods_left: int, state: Ints, itemised: bool = False
) -> Period:
    """What a period of `policy` brings in each of some states with stock, and where it leads."""
    kind = _between_reviews if market.season.reviews else _one_shopper
    return kind(policy, market, periods_left, state, itemised)


class PolicyStep:
    """One step of the recursion for a policy's value function."""

    def __init__(self, policy: Policy, market: Market) -> None:
        self._policy, self._market = policy, market
        self._state = np.flatnonzero(policy.states.stocks)

    def __call__(self, periods_left: int, later: Floats) -> Floats:
        values, market = np.zeros(len(later)), self._market
        if len(self._state):
            period = one_period(self._policy, market, periods_left, self._state)
            total, carry = period.payoff, payoff.discount_factor(market, periods_left)
            for members, targets, chances in period.moves:
                total[members] += carry * np.einsum("...n,...n", later[targets], chances)
            values[self._state] = total
        return values


def policy_values(policy: Policy, market: Market) -> Values:
    """The value of following `policy` from every state."""
    terminal = 1.0 * payoff.salvage(market, policy.states.stocks)
    return Values.by_induction(PolicyStep(policy, market), terminal, market.periods, "Evaluating")


def season_totals(policy: Policy, market: Market) -> dict[str, float]:
    """The expected sum of each item over the season. Money is in the terms of its start."""
    states, totals = policy.states, defaultdict[str, float](float)
    mass = np.bincount(states.openings, states.opening_probabilities, states.size)
    with progress("Adding up", market.periods) as advance:
        for periods_left in range(market.periods, 0, -1):
            state = np.flatnonzero((mass > 1e-20) & (states.stocks > 0))
            if not len(state):
                break
            period, weights = one_period(policy, market, periods_left, state, True), mass[state]
            worth = payoff.present_value(market, periods_left)
            for key, amounts in period.items.items():
                totals[key] += float(weights @ amounts) * (worth if is_money(key) else 1)
            reached = [(t.ravel(), (weights[m, None] * p).ravel()) for m, t, p in period.moves]
            targets, chances = map(np.concatenate, zip(*reached, strict=True))
            mass = np.bincount(targets, chances, states.size)
            advance(1)
    left = float(mass @ payoff.salvage(market, states.stocks))
    return {**totals, "salvage": float(left * payoff.present_value(market, 0))}
