"""What a problem has beyond the paper's model, and how a fast path declines it.

The general path (transition law, arrays, any array solver) takes every trait. A *fast path* is any
short cut beside it, such as the first-order solver. Each lists the traits that it handles and
declines all others, so a new trait needs no edit there.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import (
    NO_LIMITS,
    Constraint,
    ExpectationConstraint,
    by_name,
    combined_limits,
    overrides,
)
from upsell_mdp.model.formulation import Formulation, has_parameters
from upsell_mdp.model.market import Market


class Trait(Enum):
    """Each value completes "it does not take"."""

    REVIEWS = "terms that are held between reviews"
    REGULAR_STOCK = "a regular product that can run out"
    COSTS = "costs, salvage or discounting"
    FADING = "valuations that vary"
    ATOMS = "discrete reservation prices"
    LIMITS = "a ladder or bounds on prices"
    DISCOUNT_CAP = "a cap on discounts, except along a ladder"
    COUPON = "a static discount on a dynamic price"
    NAMED_OFFERS = "a list of discounts, or of announced prices alone"
    PARAMETERS = "a formulation with parameters"
    OFFER_RULE = "a rule on single offers"
    DECISION_RULE = "a rule that sees all the discounts together"
    MEMORY = "a rule with a memory"
    REWARD = "a rule that pays"
    EXPECTATION = "a constraint in expectation"
    EXPECTATIONS = "several constraints in expectation"
    DEMAND = "a rule that changes demand"
    DELIVERIES = "stock that can rise"
    RISK = "an objective other than the mean"
    RISKY_OFFERS = "risk in what offers cost, or in what rules pay"
    NOISE = "sales that vary more than Poisson ones"
    LEARNING = "an uncertain forecast"
    STOCK_GRID = "a stock on a grid of levels"
    # What a rule reads is known only once it has been asked: see `Rules.traits`.
    READS_STOCK = "a rule that reads the stock"
    DISCOUNTS_BY_STOCK = "a rule on discounts that reads the stock"
    DEMAND_BY_STOCK = "demand that depends on the stock"
    RANDOM_MEMORY = "a random next memory"
    COUNTS_UNITS = "a rule that counts the units sold between reviews"


Traits: TypeAlias = Mapping[Trait, Sequence[str]]
"""A problem's traits, each with the keys or rules that give rise to it."""

MARKET = frozenset({Trait.COSTS, Trait.FADING, Trait.ATOMS})
UNCERTAINTY = frozenset({Trait.NOISE, Trait.LEARNING, Trait.STOCK_GRID})
"""They spread the sales out, and leave their mean as it is."""
LIMITS = frozenset({Trait.LIMITS, Trait.DISCOUNT_CAP, Trait.COUPON})
RULES = frozenset(
    {Trait.OFFER_RULE, Trait.DECISION_RULE, Trait.MEMORY, Trait.REWARD, Trait.EXPECTATION}
    | {Trait.READS_STOCK, Trait.DISCOUNTS_BY_STOCK, Trait.EXPECTATIONS}
)
"""What rules do to the actions and their payoffs. Demand and the stock's course stay the same."""

_OF_HOOKS = {
    "allows": Trait.OFFER_RULE,
    "allows_decision": Trait.DECISION_RULE,
    "demand": Trait.DEMAND,
    "remember": Trait.MEMORY,
    "reward": Trait.REWARD,
}


@dataclass(frozen=True)
class FastPath:
    """A method that is right only for some traits.

    Attributes:
        name: The subject of a sentence, such as "The first-order solver".
        handles: The traits that it takes.
        is_optional: Whether nobody asks for it by name. One reason to decline is then enough.
    """

    name: str
    handles: Collection[Trait]
    is_optional: bool = False

    def refusal(self, traits: Traits) -> str | None:
        """Why it declines a problem with these traits, or None if it does not."""
        if not (declined := [trait for trait in traits if trait not in self.handles]):
            return None
        declined = declined[:1] if self.is_optional else declined
        sources = ", ".join(dict.fromkeys(name for trait in declined for name in traits[trait]))
        what = " or ".join(trait.value for trait in declined)
        return f"{self.name} cannot handle {sources}: it does not take {what}."

    def require(self, traits: Traits) -> None:
        """Raise `UnsupportedError` if it declines."""
        if reason := self.refusal(traits):
            raise UnsupportedError(reason)


def grouped(found: Iterable[tuple[Trait, str]]) -> dict[Trait, list[str]]:
    """Pairs of a trait and its source, as `Traits`."""
    traits: dict[Trait, list[str]] = {}
    for trait, source in found:
        traits.setdefault(trait, []).append(source)
    return traits


def market_traits(market: Market, states: States) -> Iterator[tuple[Trait, str]]:
    """Those that the problem's keys give rise to."""
    present = [
        (Trait.REVIEWS, "review_days", market.season.reviews),
        (Trait.DELIVERIES, "deliveries", market.deliveries),
        (Trait.RISK, "risk_aversion", market.risk_aversion),
        (Trait.RISKY_OFFERS, "offer_cost", market.risk_aversion and market.offer_costs.any()),
        (Trait.NOISE, "demand_noise", market.demand_noise),
        (Trait.LEARNING, "forecast_error", market.forecast_error),
        (Trait.STOCK_GRID, "stock_levels", states.levels),
        (Trait.COSTS, "salvage", market.salvage),
        (Trait.COSTS, "holding_cost", market.holding_cost),
        (Trait.COSTS, "unit_cost", market.unit_cost),
        (Trait.COSTS, "offer_cost", market.offer_costs.any()),
        (Trait.COSTS, "discount_factor", market.discount_factor != 1),
        (Trait.FADING, "valuation_factor", (market.valuation_factors != 1).any()),
        (Trait.ATOMS, "segments", any(each.atoms for each in market.reservation_prices)),
    ]
    yield from ((trait, key) for trait, key, is_used in present if is_used)
    yield from ((Trait.REGULAR_STOCK, f'the stock of "{name}"') for name in states.regular_stock)


def declared_traits(
    constraints: Sequence[Constraint], formulation: Formulation
) -> Iterator[tuple[Trait, str]]:
    """Those that the constraints' classes and the formulation show, before any rule is asked."""
    if formulation.discount_multiples is not None and not formulation.static_price:
        yield Trait.COUPON, formulation.name
    if has_parameters(formulation):
        yield Trait.PARAMETERS, formulation.name
    has_ladder = combined_limits(constraints).ladder is not None
    for name, rule in by_name(constraints).items():
        if (limits := rule.limits).names_discounts or limits.announced is not None:
            yield Trait.NAMED_OFFERS, name
        elif limits != NO_LIMITS:
            caps = limits.max_discount < math.inf or limits.max_discount_fraction < 1
            yield Trait.DISCOUNT_CAP if caps and not has_ladder else Trait.LIMITS, name
        yield from ((trait, name) for hook, trait in _OF_HOOKS.items() if overrides(rule, hook))
        if isinstance(rule, ExpectationConstraint):
            yield Trait.EXPECTATION, name
            if sum(isinstance(each, ExpectationConstraint) for each in constraints) > 1:
                yield Trait.EXPECTATIONS, name
