"""Where the expected revenue comes from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from upsell_mdp.display import Listing, money
from upsell_mdp.mdp.law import RULE
from upsell_mdp.mdp.policy import Policy
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.summary import COSTS, objective, sales_labels
from upsell_mdp.solvers.evaluation import season_totals


@dataclass(frozen=True, repr=False)
class Breakdown(Listing):
    """The parts of a solution's `expected_revenue`, each exact and discounted to the start.

        total = direct_revenue + upsell_revenue + salvage - sum of costs

    Attributes:
        direct_revenue: What direct shoppers pay.
        upsell_revenue: What the buyers of regular products pay for the promotional one.
        salvage: The value of the units left at the end.
        costs: "unit_cost", "offer_cost", "holding_cost", and each paying constraint by its name.
            What a constraint pays out is a negative cost.
        direct_units: The expected units sold to direct shoppers.
        upsell_units: The expected units sold through upsell offers.
    """

    direct_revenue: float
    upsell_revenue: float
    salvage: float
    costs: Mapping[str, float]
    direct_units: float
    upsell_units: float
    _problem: Problem | None = field(default=None, kw_only=True, compare=False)  # for the labels

    @classmethod
    def of(cls, policy: Policy, market: Market, problem: Problem | None = None) -> "Breakdown":
        """The breakdown of a policy, from the distribution of the state in every period.

        Args:
            policy: A solver's tables. `Solution.breakdown` passes its own.
            market: The market to follow it in.
            problem: That market's problem, which decides what the parts are called.
        """
        return cls.from_totals(season_totals(policy, market), problem)

    @classmethod
    def from_totals(
        cls, totals: Mapping[str, float], problem: Problem | None = None
    ) -> "Breakdown":
        """The breakdown of a transition law's items.

        Args:
            totals: Each item's sum over the season, and the salvage.
            problem: As in `of`.
        """
        costs = dict.fromkeys(COSTS, 0.0)
        for key in (key for key in totals if key in COSTS or key.startswith(RULE)):
            name = key.removeprefix(RULE)  # a rule that is named like a cost adds to it
            costs[name] = costs.get(name, 0.0) - totals[key]
        plain = (name for name in cls.__dataclass_fields__ if name not in ("costs", "_problem"))
        return cls(costs=costs, _problem=problem, **{name: totals.get(name, 0.0) for name in plain})

    @property
    def units_sold(self) -> float:
        """The expected units sold in all."""
        return self.direct_units + self.upsell_units

    @property
    def total(self) -> float:
        """The expected revenue."""
        return self.direct_revenue + self.upsell_revenue + self.salvage - sum(self.costs.values())

    def to_dict(self) -> dict[str, Any]:
        """What `solve --breakdown --json` prints under "breakdown"."""
        parts = {name: value for name, value in vars(self).items() if name != "_problem"}
        return parts | {
            "costs": dict(self.costs),
            "units_sold": self.units_sold,
            "total": self.total,
        }

    def lines(self) -> list[tuple[str, str, str]]:
        """A label, an amount and any units for each part that is not 0, and for the total."""
        others = {"salvage": self.salvage, **{name: -cost for name, cost in self.costs.items()}}
        direct, upsell = sales_labels(self._problem)
        return [
            (direct, money(self.direct_revenue), f"{self.direct_units:,.2f} units"),
            (upsell, money(self.upsell_revenue), f"{self.upsell_units:,.2f} units"),
            *((k.replace("_", " ").capitalize(), money(x), "") for k, x in others.items() if x),
            ("Total", money(self.total), f"{self.units_sold:,.2f} units"),
        ]

    def _title(self) -> str:
        return f"Expected {objective(self._problem) if self._problem else 'revenue'}, part by part"

    def _rows(self) -> list[tuple[str, str, str]]:
        return self.lines()
