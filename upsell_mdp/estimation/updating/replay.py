"""The rules, taken through the season so far: what they did to demand, and what they remember."""

import copy
import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from upsell_mdp.errors import InputError, UnsupportedError, suggestion, warn
from upsell_mdp.estimation.updating.evidence import Evidence, supply
from upsell_mdp.mdp.asking import Hooks, offer_fields
from upsell_mdp.model.constraint import Constraint, Offer, Outcome, by_name, overrides
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem

_Period = tuple[list[int], Offer, Outcome]
"""Its days, as places in the table's rows of days; its announcement; and its sales."""


def replay(
    constraints: Sequence[Constraint],
    problem: Problem,
    evidence: Evidence,
    passed: int,
    given: Mapping[str, Hashable],
) -> tuple[list[Constraint], Evidence]:
    """The rules, each starting from its `given` memory or today's; and the evidence under them."""
    rules = by_name(constraints)
    remembering = [name for name, rule in rules.items() if overrides(rule, "remember")]
    for name in given.keys() - remembering:
        raise InputError(
            f'No rule with a memory is named "{name}". {suggestion(name, remembering)}'
        )
    periods, factors = list(_periods(problem, evidence)), np.ones((evidence.days.size, 2))
    for name, rule in rules.items():
        hooks, memory, is_known = Hooks(name, rule, many_units=True), rule.initial_memory, True
        changes_demand = overrides(rule, "demand")
        for days, offer, outcome in periods:
            if changes_demand and not is_known:
                raise UnsupportedError(
                    f"{name} changes demand by a memory that it draws at random, and the table "
                    "does not show the draws.\nFor terms at the forecast, leave the table out, and "
                    "give --stock, --days-left and --memory."
                )
            if changes_demand:
                factors[days] *= hooks.demand(memory, offer)[:2]
            if is_known and name in remembering:
                branches = hooks.told("remember", memory, offer, outcome)
                is_known = len(branches) == 1
                memory = branches[0][0] if is_known else rule.initial_memory
        if name not in remembering:
            continue
        if name not in given and memory == rule.initial_memory and passed:
            warn(f"The terms take {name} to be as at the season's start. If not, give --memory.")
        rules[name] = copy.copy(rule)
        object.__setattr__(rules[name], "initial_memory", given.get(name, memory))
    traffic, valuation = factors.T.reshape(2, *evidence.days.shape)
    return list(rules.values()), replace(evidence, traffic=traffic, valuation=valuation)


def _periods(problem: Problem, evidence: Evidence) -> Iterator[_Period]:
    """A period starts at each review, and wherever the price changed out of turn."""
    market = Market.of(problem) if problem.review_days else evidence.market
    season, days, span = market.season, evidence.days.ravel(), evidence.span
    prices = evidence.prices[:, 0].repeat(span).tolist()
    sold = np.append(0, np.cumsum(evidence.units.repeat(span) / span)).round().astype(int).tolist()
    regular = {each.name: each.stock for each in problem.regular if each.stock is not None}
    terms = [
        (season.period_at(season.length - day), price)
        for day, price in zip(days.tolist(), prices, strict=True)
    ]
    for (left, price), group in itertools.groupby(range(len(days)), terms.__getitem__):
        places = list(group)
        before, units = sold[places[0]], sold[places[-1] + 1] - sold[places[0]]
        stock = max(int(supply(problem, days[places[0]])) - before, 1)
        offer = Offer(**offer_fields(market, left, stock, regular, 0, price, price))
        yield places, offer, Outcome(units > 0, units)
