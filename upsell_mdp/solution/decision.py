"""A range's terms by product name: for one state as a `RangeDecision`, and for all as a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp import checks
from upsell_mdp.checks import name_key, require_memory
from upsell_mdp.display import Listing, money, situation
from upsell_mdp.dtypes import Ints
from upsell_mdp.errors import InfeasibleError, InputError, suggestion
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.lookup import Question, Record, dict_of
from upsell_mdp.solution.summary import merged_warnings, objective
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Terms, state_columns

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
        cls,
        problem: Problem,
        policy: AssortmentPolicy,
        periods_left: int,
        state: Ints,
        stock: Sequence[int] | None = None,
    ) -> "RangeDecision":
        """The decision of a policy in one state.

        Args:
            problem: The range.
            policy: A solution's `policy`.
            periods_left: The period.
            state: Each product's own state.
            stock: Each product's units, if they may lie between the levels of a stock grid.
        """
        stock = stock or [int(x.stock_in(own)) for x, own in zip(policy.states, state, strict=True)]
        value = policy.value(periods_left, state, stock)
        if value == -math.inf:
            raise InfeasibleError(
                "The constraints cannot be kept from that state. The policy never gets there."
            )
        terms = Terms.in_states(policy, periods_left, state[None])
        prices, offers, discounts, regular = ({k: x.item() for k, x in t.items()} for t in terms)
        units = dict(zip(prices, stock, strict=True))
        days = float(problem.season.time_left(periods_left)) if problem.days else None
        return cls(
            prices, offers, discounts, regular, units, periods_left, days, value, objective(problem)
        )

    @property
    def price(self) -> float:
        """The announced price, where there is only one promotional product."""
        price, *others = self.prices.values()
        if others:
            raise AttributeError("There are several products: use `prices`.")
        return price

    def terms(self) -> dict[str, Any]:
        """The prices, offers and discounts as plain data."""
        return {key: dict(getattr(self, key)) for key in Terms._fields}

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
            most: How many prices, and how many audiences, to list. By default all.
        """
        prices, rows = {**self.prices, **self.regular_prices}, []
        for name, price in list(prices.items())[:most]:
            rows.append((f"Price of {name}", "sold out" if math.isnan(price) else money(price)))
        for name, offer in list(self.offers.items())[:most]:
            off = f" ({money(discount)} off)" if (discount := self.discounts[name]) else ""
            text = f"{offer} at {money(self.upsell_price(name))}{off}" if offer else "no offer"
            rows.append((f"After {name}", text))
        if hidden := len(prices) + len(self.offers) - len(rows):
            rows.append(("", f"and {hidden:,} more, which the price sheet has"))
        return rows

    def _title(self) -> str:
        return situation(sum(self.stock.values()), self.periods_left, self.days_left)

    def _rows(self) -> list[tuple[str, str]]:
        if math.isnan(self.value):
            return self.lines()
        return [*self.lines(), (f"Expected {self._objective} from here", money(self.value))]


def joint_table(policy: AssortmentPolicy) -> "pd.DataFrame":
    """A row for each period, and each joint state from which the constraints can be kept."""
    import pandas as pd

    problem, tables = policy.problem, []
    states = min(math.prod(each.size for each in policy.states), 1e150)
    cells = states * (problem.periods + 1) * (4 * len(problem.products) + 2)
    require_memory(40.0 * cells, "The policy table", "Use the price sheet, or `decide`.")
    for periods_left in range(problem.periods, 0, -1):
        values = policy.table(periods_left)
        state = np.argwhere(feasible := np.isfinite(values))
        table: dict[str, Any] = {"periods_left": np.full(len(state), periods_left)}
        table |= state_columns(problem, policy.states, state)
        table |= Terms.in_states(policy, periods_left, state).columns()
        tables.append({**table, "value": values[feasible]})
    return pd.DataFrame({key: np.concatenate([x[key] for x in tables]) for key in tables[0]})


def look_up(
    policy: AssortmentPolicy, parts: Sequence[Record | None], asked: Question
) -> tuple[int, Ints, list[int], list[str]]:
    """`Question.answer` for every product: the periods left, the state, the stocks, and warnings.

    Args:
        policy: A range's policy.
        parts: For each product, its own solution if it has one.
        asked: The arguments of `RangeSolution.decide`, which go by product.
    """
    problem, memory = policy.problem, dict_of("memory", asked.memory)
    names = [each.name for each in problem.items]
    if len(names) == 1 and not all(isinstance(each, Mapping) for each in memory.values()):
        asked = asked._replace(memory={names[0]: memory})
    fields = "stock", "memory", "price", "forecast_so_far"
    given = {field: by_product(field, getattr(asked, field), names) for field in fields}
    missing = [name for name in names if given["stock"].get(name) is None]
    if missing and asked.stock is not None:
        raise InputError(*(f'The stock of "{name}" is missing.' for name in missing))
    regular = dict_of("regular_stock", asked.regular_stock)
    known = [each.name for each in problem.regular]
    for name in regular.keys() - known:
        raise InputError(f'There is no regular product "{name}". {suggestion(name, known)}')

    period, notes = asked.period(problem)
    state, stock, own_notes = [], [], []
    for j, (name, states) in enumerate(zip(names, policy.states, strict=True)):
        part = parts[j]
        alone, chances = (part.problem, part._chances) if part else (problem.alone(j), None)
        own = {field: each.get(name) for field, each in given.items()}
        on_hand = {each.name: regular[each.name] for each in alone.regular if each.name in regular}
        question = Question(period, regular_stock=on_hand, least=asked.least, **own)
        try:
            _, number, found = question.answer(alone, states, chances)
        except InputError as error:
            raise error.within(f'promotional "{name}"') from None
        units = states.opening_stock if missing else int(question.stock)
        state.append(number)
        stock.append(units)
        own_notes.append(found if units else [])
    return period, np.array(state), stock, notes + merged_warnings(problem, own_notes)


def by_product(what: str, given: Any, names: list[str]) -> dict[str, Any]:
    """An argument by the products' own names. With one product it may be a bare value."""
    if not (isinstance(given, Mapping | None) or hasattr(given, "to_dict")):
        if len(names) > 1:
            raise InputError(
                f"{what} must be by product, as in {names[0]}=..., not {checks.shown(given)}."
            )
        return {names[0]: given}
    known, found = {name_key(name): name for name in names}, {}
    for typed, value in dict_of(what, given).items():
        name = known.get(name_key(typed))
        if name is None:
            raise InputError(
                f'There is no promotional product "{typed}". {suggestion(typed, names)}'
            )
        if name in found:
            raise InputError(f'The {what} of "{typed}" is given twice.')
        found[name] = value
    return found
