"""A solution in a few lines, for a terminal or a notebook."""

import math

from upsell_mdp.display import count, money
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.constraint import combined_limits
from upsell_mdp.model.decision import Decision
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.record import Record

COSTS = ("unit_cost", "offer_cost", "holding_cost")
_SHOWN_PRODUCTS = 10  # a summary should fit on one screen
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


def title(solution: Record) -> str:
    """What was solved, and by what."""
    problem = solution.problem
    season = count(problem.days, "day") if problem.days else count(problem.periods, "period")
    reviews = f", {count(problem.periods, 'review')}" * bool(problem.season.reviews)
    blind = " without purchase information" * solution.ignore_purchase_info
    name, units = solution.formulation.name, count(problem.promotional.stock, "unit")
    if later := sum(each.units for each in problem.promotional.deliveries):
        units += f" and {later:,} to come"
    what = f"{name.upper()}{blind}, {solution.solver} solver" if solution.solver else name
    return f"{what}: {units}, {season}{reviews}"


def rows(solution: Record, revenue: float, opening: Decision) -> list[tuple[str, str]]:
    """The revenue, the opening terms, and what the solver reports."""
    problem, details = solution.problem, solution.details
    kind = "Static" if solution.formulation.static_price else "Opening"
    lines = [(f"Expected {objective(problem)}", money(revenue))]
    lines += decision_rows(opening, f"{kind} price")
    if "certainty_equivalent" in details:
        sure = (
            f"{money(details['certainty_equivalent'])} at risk_aversion {problem.risk_aversion:g}"
        )
        lines.insert(1, ("Certainty equivalent", sure))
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
            grid += ", pruned" + f" (worst-case loss {money(loss)})" * math.isfinite(loss)
        grid += "".join(
            f"; {details[key]} {key.replace('_', ' ')}"
            for key in ("stock_levels", "belief_knots")
            if key in details
        )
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
    discounts = list(decision.discounts.items())
    hidden = 0 if most is None else len(discounts) - most
    if hidden > 0:
        discounts = sorted(discounts, key=lambda item: -(item[1] or 0))[:most]
    lines = [(label, money(decision.price))]
    for name, amount in discounts:
        plain = "no offer" if amount is None else "no discount"
        terms = f"{money(amount)} off, so {money(decision.price - amount)}" if amount else plain
        lines.append((f"After buying {name}", terms))
    return lines + ([("", f"and {count(hidden, 'more product')}")] if hidden > 0 else [])
