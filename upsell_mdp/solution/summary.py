"""A solution in a few lines, and the parts of its revenue, for a terminal or a notebook."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from upsell_mdp.display import Listing, count, money
from upsell_mdp.mdp.laws import RULE
from upsell_mdp.mdp.states import Policy
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.lookup import Record
from upsell_mdp.solvers.assortment.policy import Totals
from upsell_mdp.solvers.evaluation import season_totals

COSTS = ("unit_cost", "offer_cost", "holding_cost")
_SHOWN_PRODUCTS = 10  # a summary should fit on one screen
_NAMED_PRODUCTS = 3  # before a warning that many have
_PARTICULARS = re.compile(r'"[^"]*"|\b\d[\d.,]*')  # the names and numbers in a warning
_SMALL_PRICE = 0.2  # below it a cent is over 5% of the price


def objective(problem: Problem) -> str:
    """What `expected_revenue` is called for people: net of a product's costs, it is a margin."""
    costs = (getattr(product, key, 0) for product in problem.products for key in COSTS)
    return "margin" if any(costs) else "revenue"


def sales_labels(problem: Problem | None) -> tuple[str, str]:
    """What direct and upsell sales are called. Past orders do not show that an offer sells."""
    if problem is not None and from_baskets(problem):
        return "Bought alone", "Bought with another product"
    return "Direct sales", "Upsell sales"


def price_decimals(solution: Record) -> int:
    """The decimals of advice: whole cents, unless prices are tiny or the ladder is finer."""
    if ladder := combined_limits(solution.problem.constraints).ladder:
        return next(
            (n for n in range(2, 10) if all(round(x, n) == round(x, 10) for x in ladder)), 10
        )
    states = solution.plan.policy.states
    price = solution.decisions(solution.values.periods, states.openings)[0, 0]
    return 3 - math.floor(math.log10(price)) if 0 < price < _SMALL_PRICE else 2


def merged_warnings(problem: Problem, notes: Iterable[Sequence[str]]) -> list[str]:
    """Each product's `notes` as one list, with one warning of each kind, led by its products."""
    if not problem.is_range:
        return [note for own in notes for note in own]
    kinds: dict[str, dict[str, list[str]]] = {}
    for item, own in zip(problem.items, notes, strict=True):
        for note in own:
            kinds.setdefault(_PARTICULARS.sub("", note), {}).setdefault(item.name, []).append(note)
    merged = []
    for by_product in kinds.values():
        names, (first, *others) = list(by_product), by_product.values()
        lead = ", ".join(names[:_NAMED_PRODUCTS])
        if more := names[_NAMED_PRODUCTS:]:
            lead = f"{lead} and {count(len(more), 'more product')}"
        if any(each != first for each in others):
            lead = f"{lead} (in the words for {names[0]})"
        merged += [f"{lead}: {note}" for note in first]
    return merged


def title(solution: Record) -> str:
    """What was solved, and by what."""
    problem, what = solution.problem, solution.formulation.name
    if solution.solver:
        blind = " without purchase information" if solution.ignore_purchase_info else ""
        what = f"{what.upper()}{blind}, {solution.solver} solver"
    units = count(problem.promotional.stock, "unit")
    if later := sum(each.units for each in problem.promotional.deliveries):
        units = f"{units} and {later:,} to come"
    season = count(problem.season.length, "day" if problem.days else "period")
    if problem.season.reviews:
        season = f"{season}, {count(problem.periods, 'review')}"
    return f"{what}: {units}, {season}"


def revenue_rows(problem: Problem, revenue: str, details: Mapping[str, Any]) -> dict[str, str]:
    """The expected revenue and, under risk aversion, the certainty equivalent."""
    lines = {f"Expected {objective(problem)}": revenue}
    if "certainty_equivalent" in details:
        sure = money(details["certainty_equivalent"])
        lines["Certainty equivalent"] = f"{sure} at risk_aversion {problem.risk_aversion:g}"
    return lines


def rows(solution: Record, revenue: float, opening: Decision) -> list[tuple[str, str]]:
    """The revenue, the opening terms, and what the solver reports."""
    problem, details = solution.problem, solution.details
    label = "Static price" if solution.formulation.static_price else "Opening price"
    lines = [
        *revenue_rows(problem, money(revenue), details).items(),
        *decision_rows(opening, label),
    ]
    if (discount := solution.plan.commitment.discount) is not None:
        lines.append(("Static discount", money(discount)))
    if "parameters" in details:
        values = (
            f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in details["parameters"].items()
        )
        proven, tried = details["parameter_search"] == "proven", details["parameter_choices"]
        search = "proven best of all" if proven else "searched, not proven best: the best of"
        lines += [("Parameters", ", ".join(values)), ("", f"{search} {count(tried, 'choice')}")]
    if problem.constraints:
        lines.append(("Constraints", ", ".join(each.name for each in problem.constraints)))
    if "target" in details:
        prices = details.get("shadow_prices") or {details["target"]: details["target_shadow_price"]}
        lines += [
            ("Shadow price", f"{money(price)} for each unit that {name} asks for")
            for name, price in prices.items()
        ]
        first, *others = details["draw_probabilities"]
        if others:
            rest = "".join(f"plan {n} with {p:.4f}; " for n, p in enumerate(others[:-1], 2))
            shown = f"plan 1, shown here, with probability {first:.4f}"
            lines.append(("Draw", f"{shown}; {rest}else plan {len(others) + 1}"))
    if "upper_bound" in details:
        lines.append(("Fluid upper bound", money(details["upper_bound"])))
    if "cvxpy_status" in details:
        search = f"{count(details['evaluations'], 'evaluation')}; cvxpy {details['cvxpy_status']}"
        lines.append(("Static search", search))
    if "encoding" in details:
        grid = f"{count(details['grid_prices'], 'price')}; {details['encoding']} encoding"
        if (loss := details.get("thinning_loss_bound")) is not None:
            worst = f" (worst-case loss {money(loss)})" if math.isfinite(loss) else ""
            grid = f"{grid}, pruned{worst}"
        for key in "stock_levels", "belief_knots":
            if key in details:
                grid = f"{grid}; {details[key]} {key.replace('_', ' ')}"
        lines.append(("Grid", grid))
    if per_day := problem.season.periods_per_day:
        periods = f"{per_day:,} a day"
        if (error := details.get("period_error")) is not None:
            verb = "overstate" if error >= 0 else "understate"
            periods += f"; they {verb} {objective(problem)} by about {money(abs(error))}"
        lines.append(("Periods", periods))
    return lines


def sheet_note(revenue: float | None) -> str:
    """What the price sheet of a policy for every shopper earns, in words."""
    earned = "less" if revenue is None else money(revenue)
    return (
        f"This policy reprices for every shopper. Following its sheet each morning earns {earned}. "
        "For the best terms to hold all day, use --review-days 1."
    )


def decision_rows(
    decision: Decision, label: str, most: int | None = _SHOWN_PRODUCTS
) -> list[tuple[str, str]]:
    """A decision as labelled lines. Of many products, those with the `most` deepest discounts."""
    if math.isnan(decision.price):
        return [(label, "none: there is no stock")]
    discounts, rest = list(decision.discounts.items()), []
    if most and discounts[most:]:
        rest = [("", f"and {count(len(discounts) - most, 'more product')}")]
        discounts = sorted(discounts, key=lambda item: item[1] or 0, reverse=True)[:most]
    lines = [(label, money(decision.price))]
    for name, amount in discounts:
        plain = "no offer" if amount is None else "no discount"
        terms = f"{money(amount)} off, so {money(decision.price - amount)}" if amount else plain
        lines.append((f"After buying {name}", terms))
    return lines + rest


_AMOUNTS = "direct_revenue", "upsell_revenue", "salvage", "direct_units", "upsell_units"


@dataclass(frozen=True, repr=False)
class Breakdown(Listing):
    """The parts of a solution's `expected_revenue`, each exact and discounted to the start.

        total = direct_revenue + upsell_revenue + salvage - sum of costs + regular_margin

    Attributes:
        direct_revenue: What direct shoppers pay.
        upsell_revenue: What the buyers of regular products pay for the promotional one.
        salvage: The value of the units left at the end.
        costs: "unit_cost", "offer_cost", "holding_cost", and each paying constraint by its name.
            What a constraint pays out is a negative cost.
        direct_units: The expected units sold to direct shoppers.
        upsell_units: The expected units sold through upsell offers.
        products: For a range, each promotional product's own breakdown.
        regular_margins: By regular product with a ladder: its takings less its unit costs.
    """

    direct_revenue: float
    upsell_revenue: float
    salvage: float
    costs: Mapping[str, float]
    direct_units: float
    upsell_units: float
    products: Mapping[str, "Breakdown"] = field(default_factory=dict)
    regular_margins: Mapping[str, float] = field(default_factory=dict)
    _problem: Problem | None = field(default=None, kw_only=True, compare=False)  # for the labels

    @classmethod
    def of(cls, policy: Policy, market: Market, problem: Problem | None = None) -> "Breakdown":
        """The breakdown of a policy, from the distribution of the state in every period.

        Args:
            policy: A solver's tables for one product.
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
        for key, amount in totals.items():
            if key in COSTS or key.startswith(RULE):
                name = key.removeprefix(RULE)  # a rule that is named like a cost adds to it
                costs[name] = costs.get(name, 0.0) - amount
        amounts: Any = {name: totals.get(name, 0.0) for name in _AMOUNTS}
        return cls(costs=costs, _problem=problem, **amounts)

    @property
    def units_sold(self) -> float:
        """The expected units sold in all."""
        return self.direct_units + self.upsell_units

    @property
    def regular_margin(self) -> float:
        """The sum of `regular_margins`."""
        return sum(self.regular_margins.values(), 0.0)

    @property
    def total(self) -> float:
        """The expected revenue."""
        takings = self.direct_revenue + self.upsell_revenue + self.salvage
        return takings - sum(self.costs.values()) + self.regular_margin

    def to_dict(self) -> dict[str, Any]:
        """What `solve --breakdown --json` prints under "breakdown"."""
        parts = {name: getattr(self, name) for name in (*_AMOUNTS, "costs", "units_sold", "total")}
        if self.products:
            parts.update(
                products={name: each.to_dict() for name, each in self.products.items()},
                regular_margins=self.regular_margins,
                regular_margin=self.regular_margin,
            )
        return parts

    def lines(self) -> list[tuple[str, str, str]]:
        """A label, an amount and any units for each part that is not 0, and for the totals."""
        others = {"salvage": self.salvage, **{name: -cost for name, cost in self.costs.items()}}
        direct, upsell = sales_labels(self._problem)
        totals = {"Total": self}
        if len(self.products) > 1:
            totals |= {f"  of which {name}": each for name, each in self.products.items()}
        return [
            (direct, money(self.direct_revenue), f"{self.direct_units:,.2f} units"),
            (upsell, money(self.upsell_revenue), f"{self.upsell_units:,.2f} units"),
            *((k.replace("_", " ").capitalize(), money(x), "") for k, x in others.items() if x),
            *((f"Margin on {k}", money(x), "") for k, x in self.regular_margins.items()),
            *((k, money(x.total), f"{x.units_sold:,.2f} units") for k, x in totals.items()),
        ]

    def _title(self) -> str:
        return f"Expected {objective(self._problem) if self._problem else 'revenue'}, part by part"

    def _rows(self) -> list[tuple[str, str, str]]:
        return self.lines()


def breakdown_of(problem: Problem, totals: Totals) -> Breakdown:
    """The breakdown of a policy's totals. That of a range has each product's own too."""
    summed: Any = Counter()
    for each in totals.products:
        summed.update(each)
    whole = Breakdown.from_totals(summed, problem)
    if not problem.is_range:
        return whole
    own = zip(problem.items, totals.products, strict=True)
    margins = zip(problem.regular, totals.margins.tolist(), strict=True)
    return replace(
        whole,
        products={item.name: Breakdown.from_totals(each, problem) for item, each in own},
        regular_margins={each.name: margin for each, margin in margins if each.price_ladder},
    )
