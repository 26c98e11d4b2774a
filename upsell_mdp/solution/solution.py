"""The one result type of every solver."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from upsell_mdp.display import Listing, count, money
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem, day_length
from upsell_mdp.solution.lookup import find_period, find_state
from upsell_mdp.solvers.plan import Plan, Values

if TYPE_CHECKING:
    import pandas as pd

    from upsell_mdp.files.atomic import PathLike

_SHOWN_PRODUCTS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Listing):
    """An optimal policy and its values.

    `decide`, `value` and `marginal_value` take a state. Whatever is left out of it is as at the
    start of the season. `days_left` replaces `periods_left` for a problem stated in days.
    `regular_stock` is by product name, and `memory` by constraint name.
    """

    problem: Problem
    formulation: Formulation
    solver: str
    ignore_purchase_info: bool
    warnings: tuple[str, ...]
    details: Mapping[str, Any]
    """What the solver reports: its grid, its search, the error of a season's periods."""
    plan: Plan
    values: Values
    """In the true market. They differ from the plan's when purchase information is ignored."""

    @property
    def expected_revenue(self) -> float:
        """Revenue from the promotional product, plus salvage, less holding cost."""
        return self.value()

    @property
    def price(self) -> float:
        """The opening announced price; NaN without stock."""
        return self.decide().price

    @property
    def discounts(self) -> Mapping[str, float | None]:
        """The opening discounts, by product."""
        return self.decide().discounts

    @property
    def static_discount(self) -> float | None:
        """The discount chosen for the whole season, if the formulation has one."""
        return self.plan.commitment.discount

    def decide(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
    ) -> Decision:
        """The price to announce and the discounts to offer."""
        period, state = self._find(periods_left, days_left, stock, regular_stock, memory, least=1)
        states = self.plan.policy.states
        if self.plan.values.at(period)[state] == -math.inf:
            raise InfeasibleError(
                f"The constraints cannot be kept from {states.describe(state, period)}. "
                "The policy never gets there."
            )
        price, *discounts = self._decisions(period, np.array([state]))[0].tolist()
        return Decision(
            price, {r.name: d for r, d in zip(self.problem.regular, discounts, strict=True)}
        )

    def value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
    ) -> float:
        """The expected revenue from here to the end of the season: the paper's V_t(y)."""
        period, state = self._find(periods_left, days_left, stock, regular_stock, memory, least=0)
        return float(self.values.at(period)[state]) + 0.0

    def marginal_value(
        self,
        periods_left: int | None = None,
        stock: int | None = None,
        regular_stock: Mapping[str, int] | None = None,
        *,
        days_left: float | None = None,
        memory: Mapping[str, Hashable] | None = None,
    ) -> float:
        """What a sale in this period gives up: V_{t-1}(y) - V_{t-1}(y-1). NaN without stock."""
        period, state = self._find(periods_left, days_left, stock, regular_stock, memory, least=1)
        return float(self._marginal_values(period, np.array([state]))[0])

    def _find(
        self,
        periods_left: Any,
        days_left: Any,
        stock: Any,
        regular_stock: Any,
        memory: Any,
        least: int,
    ) -> tuple[int, int]:
        period = find_period(self.problem, self.values.periods, periods_left, days_left, least)
        return period, find_state(
            self.problem, self.plan.policy.states, period, stock, regular_stock, memory
        )

    def _decisions(self, period: int, state: Ints) -> Floats:
        """(states, audiences): the price, then the discounts."""
        policy = self.plan.policy
        offers = policy.exact_offers(period, state)
        decisions = offers[:, :1] - offers
        for k, product in enumerate(self.problem.regular, 1):
            decisions[:, k] *= policy.states.on_sale(state, product.name)
        decisions[:, 0] = offers[:, 0]
        decisions[policy.states.stock_in(state) == 0] = [np.nan, *[0.0] * len(self.problem.regular)]
        return decisions

    def _marginal_values(self, period: int, state: Ints) -> Floats:
        later = self.values.at(period - 1)
        with np.errstate(invalid="ignore"):  # both are -inf where constraints cannot be kept
            difference = later[state] - later[state - 1]
        return np.where(self.plan.policy.states.stock_in(state) > 0, difference, np.nan)

    def to_frame(
        self, periods_left: Iterable[int] | None = None, stock: Iterable[int] | None = None
    ) -> "pd.DataFrame":
        """The policy table: a row for each period and state with stock, or for the given ones."""
        from upsell_mdp.solution.tables import policy_table

        return policy_table(self, periods_left, stock)

    def price_sheet(self) -> "pd.DataFrame":
        """A compact table for the shop: a row per day (or period), a column per stock level."""
        from upsell_mdp.solution.tables import price_sheet

        return price_sheet(self)

    def to_dict(self) -> dict[str, Any]:
        """The summary that `solve --json` prints."""
        opening = self.decide()
        static = {} if self.static_discount is None else {"static_discount": self.static_discount}
        return {
            "expected_revenue": self.expected_revenue,
            "price": opening.price,
            "discounts": dict(opening.discounts),
            **static,
            "formulation": self.formulation.name,
            "solver": self.solver,
            "ignore_purchase_info": self.ignore_purchase_info,
            "periods": self.values.periods,
            **self.details,
            "warnings": list(self.warnings),
        }

    def save(self, path: "PathLike") -> None:
        """Write the solution as an `.npz` file for `load_solution`."""
        from upsell_mdp.solution.saving import save_solution

        save_solution(self, path)

    def _title(self) -> str:
        problem = self.problem
        season = count(problem.days, "day") if problem.days else count(problem.periods, "period")
        blind = " without purchase information" if self.ignore_purchase_info else ""
        units = count(problem.promotional.stock, "unit")
        return f"{self.formulation.name.upper()}{blind}, {self.solver} solver: {units}, {season}"

    def _rows(self) -> list[tuple[str, str]]:
        details, opening = self.details, self.decide()
        kind = "Static" if self.formulation.static_price else "Opening"
        rows = [
            ("Expected revenue", money(self.expected_revenue)),
            *decision_rows(opening, f"{kind} price"),
        ]
        if self.static_discount is not None:
            rows.append(("Static discount", money(self.static_discount)))
        if self.problem.constraints:
            rows.append(("Constraints", ", ".join(each.name for each in self.problem.constraints)))
        if "upper_bound" in details:
            search = (
                f"{count(details['evaluations'], 'evaluation')}; cvxpy {details['cvxpy_status']}"
            )
            rows += [
                ("Fluid upper bound", money(details["upper_bound"])),
                ("Static search", search),
            ]
        if "encoding" in details:
            rows.append(
                (
                    "Grid",
                    f"{count(details['grid_prices'], 'price')}; {details['encoding']} encoding",
                )
            )
        if per_day := day_length(self.problem):
            periods = f"{per_day:,} a day"
            if (error := details.get("period_error")) is not None:
                verb = "overstate" if error >= 0 else "understate"
                periods += f"; they {verb} revenue by about {money(abs(error))}"
            rows.append(("Periods", periods))
        return rows


def decision_rows(
    decision: Decision, label: str, most: int | None = _SHOWN_PRODUCTS
) -> list[tuple[str, str]]:
    """A decision as labelled lines. Of many products, those with the `most` deepest discounts."""
    if math.isnan(decision.price):
        return [(label, "none: there is no stock")]
    discounts = list(decision.discounts.items())
    hidden = 0 if most is None else len(discounts) - most
    if hidden > 0:
        discounts = sorted(discounts, key=lambda item: -(item[1] or 0))[:most]
    rows = [(label, money(decision.price))]
    for name, amount in discounts:
        terms = (
            f"{money(amount)} off, so {money(decision.price - amount)}" if amount else "no discount"
        )
        rows.append((f"After buying {name}", terms))
    return rows + ([("", f"and {count(hidden, 'more product')}")] if hidden > 0 else [])
