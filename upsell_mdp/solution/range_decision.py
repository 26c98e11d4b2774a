"""A range's decision for one period, and the look-up of the state that a user asks about."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.checks import name_key
from upsell_mdp.display import Listing, money, situation
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InfeasibleError, InputError, suggestion
from upsell_mdp.mdp.states import States
from upsell_mdp.model.decision import NO_OFFER, amount_off
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class RangeDecision(Listing):
    """The prices, offers and discounts of a range for one period.

    Attributes:
        prices: Each promotional product's announced price; NaN without stock.
        offers: By regular product, the product that its buyers are offered; None for no offer.
        discounts: By regular product, the amount off that product's price; None for no offer.
        regular_prices: The price of each regular product that has a ladder.
        stock: The units on hand, by product.
        periods_left: The periods left, this one included.
        days_left: The same in days; None for a season in periods.
        value: The expected revenue from here; NaN for the decomposition.
    """

    prices: Mapping[str, float]
    offers: Mapping[str, str | None]
    discounts: Mapping[str, float | None]
    regular_prices: Mapping[str, float]
    stock: Mapping[str, int]
    periods_left: int
    days_left: float | None
    value: float
    _objective: str = "revenue"

    @classmethod
    def of(
        cls, problem: Problem, policy: AssortmentPolicy, periods_left: int, state: Ints
    ) -> "RangeDecision":
        """The decision of a policy in one state.

        Args:
            problem: The range.
            policy: A solution's `policy`.
            periods_left: The period.
            state: Each product's own state.
        """
        if (value := policy.value(periods_left, state)) == -math.inf:
            raise InfeasibleError(
                "The constraints cannot be kept from that state. The policy never gets there."
            )
        rungs, products = policy.actions(periods_left, state[None], exact=True)
        names = [each.name for each in problem.regular]
        offers, discounts = dict.fromkeys(names), dict.fromkeys(names)
        prices, stock = {}, {}
        for j, (item, actions) in enumerate(zip(problem.items, products, strict=True)):
            stock[item.name] = units = int(policy.states[j].stock_in(state[j]))
            price, *upsell = actions.offers[actions.choice[0]].tolist()
            prices[item.name] = price if units else math.nan
            for k, net in zip(problem.audiences(j), upsell, strict=True):
                if units and net != NO_OFFER:
                    offers[names[k]], discounts[names[k]] = item.name, amount_off(price, net)
        pairs = zip(problem.regular, rungs[0], strict=True)
        regular = {each.name: each.rungs[rung] for each, rung in pairs if each.price_ladder}
        days = float(problem.season.time_left(periods_left)) if problem.days else None
        return cls(
            prices, offers, discounts, regular, stock, periods_left, days, value, objective(problem)
        )

    def terms(self) -> dict[str, Any]:
        """The prices, offers and discounts as plain data."""
        keys = "prices", "offers", "discounts", "regular_prices"
        return {key: dict(getattr(self, key)) for key in keys}

    def to_dict(self) -> dict[str, Any]:
        """What `decide --json` prints."""
        return {name: value for name, value in vars(self).items() if name != "_objective"}

    def upsell_price(self, regular: str) -> float:
        """What the buyers of a regular product are asked to pay; NaN for no offer.

        Args:
            regular: That product's name.
        """
        product, discount = self.offers[regular], self.discounts[regular]
        return math.nan if product is None else round(self.prices[product] - (discount or 0), 10)

    def to_frame(self) -> "pd.DataFrame":
        """The sheet: a row for each promotional product, then one for each regular product."""
        import pandas as pd

        rows: list[dict[str, Any]] = [
            {"Product": name, "Stock": self.stock[name], "Price": price}
            for name, price in self.prices.items()
        ]
        rows += [
            {"Product": name, "Price": self.regular_prices.get(name), "Offer": offer or "no offer"}
            | {"Discount": self.discounts[name], "Offer price": self.upsell_price(name)}
            for name, offer in self.offers.items()
        ]
        table = pd.DataFrame(rows).astype({"Stock": "Int64", "Price": float})
        if self.days_left is None:
            table.insert(0, "Periods left", self.periods_left)
        else:
            table.insert(0, "Days left", math.ceil(self.days_left))
        return table

    def lines(self, most: int | None = None) -> list[tuple[str, str]]:
        """A label and a text for each price, and for each audience.

        Args:
            most: How many audiences to list. By default all.
        """
        rows = [
            (f"Price of {name}", "sold out" if math.isnan(price) else money(price))
            for name, price in {**self.prices, **self.regular_prices}.items()
        ]
        for name, offer in list(self.offers.items())[:most]:
            off = f" ({money(self.discounts[name])} off)" if self.discounts[name] else ""
            text = f"{offer} at {money(self.upsell_price(name))}{off}" if offer else "no offer"
            rows.append((f"After {name}", text))
        if most and len(self.offers) > most:
            rows.append(("", f"and {len(self.offers) - most:,} more, which the price sheet has"))
        return rows

    def _title(self) -> str:
        return situation(sum(self.stock.values()), self.periods_left, self.days_left)

    def _rows(self) -> list[tuple[str, str]]:
        known = not math.isnan(self.value)
        return self.lines() + [(f"Expected {self._objective} from here", money(self.value))] * known


def look_up(
    problem: Problem,
    policy: AssortmentPolicy,
    periods_left: Any,
    days_left: Any,
    stock: Any,
    memory: Any,
    price: Any,
) -> tuple[int, Ints, list[str]]:
    """From the arguments of `decide`: the periods left, the state, and warnings."""
    from upsell_mdp.solvers.assortment.products import merged_warnings

    names = [each.name for each in problem.items]
    if len(names) == 1 and memory and not all(isinstance(x, Mapping) for x in memory.values()):
        memory = {names[0]: memory}
    given = {"stock": stock, "memory": memory, "price": price}
    stocks, memories, prices = (_by_product(key, value, names) for key, value in given.items())
    if stock is not None and (missing := [name for name in names if stocks.get(name) is None]):
        raise InputError(*(f'The stock of "{name}" is missing.' for name in missing))
    period, _, notes = Question(periods_left, days_left).answer(problem.alone(0), States(0, {}))
    state, own_notes = [], []
    for j, (name, states) in enumerate(zip(names, policy.states, strict=True)):
        asked = Question(period, None, stocks.get(name), None, memories.get(name), prices.get(name))
        try:
            _, number, own = asked.answer(problem.alone(j), states)
        except InputError as error:
            raise error.within(f'promotional "{name}"') from None
        state.append(number)
        own_notes.append(own if states.stock_in(number) else [])
    return period, np.array(state), [*notes, *merged_warnings(problem, own_notes)]


def _by_product(what: str, given: Any, names: list[str]) -> dict[str, Any]:
    given = given.to_dict() if hasattr(given, "to_dict") else given
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise InputError(
                f"{what} must be by product, as in {names[0]}=..., not {checks.shown(given)}."
            )
        return {names[0]: given}
    known, found = {name_key(name): name for name in names}, {}
    for name, value in given.items():
        if name_key(name) not in known:
            raise InputError(f'There is no promotional product "{name}". {suggestion(name, names)}')
        if known[name_key(name)] in found:
            raise InputError(f'The {what} of "{name}" is given twice.')
        found[known[name_key(name)]] = value
    return found
