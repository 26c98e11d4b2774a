"""A report's results in plain words."""

import math

from upsell_mdp.comparison.result import Comparison
from upsell_mdp.display import count, money
from upsell_mdp.model.caveats import fit_warnings
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.market import Market
from upsell_mdp.model.registry import all_formulations
from upsell_mdp.report.result import Report
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import sheet_note

HEURISTICS = {
    "fluid-price": "One price, set for average demand",
    "re-solving": "The price for average demand, reset as stock sells",
    "markdown-schedule": "10% more off after each quarter",
}
"""What each heuristic is, by its name."""


def season(solution: Solution) -> str:
    """The problem's size, as in "5 units over 20 periods"."""
    problem = solution.problem
    length = count(problem.days, "day") if problem.days else count(problem.periods, "period")
    reviews = f", with {count(problem.periods, 'review')}" * bool(problem.season.reviews)
    return f"{count(problem.promotional.stock, 'unit')} over {length}{reviews}"


def headline(solution: Solution) -> str:
    """The price to charge."""
    if math.isnan(solution.price):
        return "There is no stock to price."
    if solution.formulation.static_price:
        return f"Charge {money(solution.price)} all season."
    return f"Open at {money(solution.price)}."


def amount(solution: Solution, value: float) -> str:
    """An amount of money, as precise as the opening price."""
    return f"{value:,.{_decimals(solution.price)}f}"


def _decimals(price: float) -> int:
    return 3 - math.floor(math.log10(price)) if 0 < price < 1 else 2


def discounts(solution: Solution) -> dict[str, float | None]:
    """The opening discounts, the deepest first. One too small to print counts as none."""
    digits = _decimals(solution.price)
    ranked = sorted(solution.discounts.items(), key=lambda item: -(item[1] or 0))
    return {name: off and off * bool(round(off, digits)) for name, off in ranked}


def advice(solution: Solution) -> list[str]:
    """What to offer at the start, and what to revise later."""
    if math.isnan(solution.price):
        return []
    return [
        text
        for text in (
            _opening_offer(solution),
            _withheld(solution),
            _later(solution),
            _draw(solution),
        )
        if text
    ]


def _opening_offer(solution: Solution) -> str:
    offered = {name: off for name, off in discounts(solution).items() if off}
    if not (products := len(solution.problem.regular)) or set(solution.discounts.values()) == {
        None
    }:
        return ""
    if not offered:
        return "Start with no discount on upsell offers."
    name, off = next(iter(offered.items()))
    terms = f"{amount(solution, off)} off, so they pay {amount(solution, solution.price - off)}."
    if products == 1:
        return f"When someone buys “{name}”, offer them {terms}"
    which = "all" if len(offered) == products else f"{len(offered):,} of the"
    return (
        f"Offer a discount to the buyers of {which} {products:,} regular products. "
        f"People who buy “{name}” get the most: {terms}"
    )


def _withheld(solution: Solution) -> str:
    names = [f"“{name}”" for name, off in solution.discounts.items() if off is None]
    whose = " or ".join(names) if len(names) < 3 else f"{len(names):,} of the regular products"
    return (
        f"At first, make no offer to buyers of {whose}: it would cost more than it brings."
        * bool(names)
    )


def _draw(solution: Solution) -> str:
    if len(chances := solution.details.get("draw_probabilities", ())) < 2:
        return ""
    return (
        f"To meet {solution.details['target']} exactly, draw lots before the season: follow "
        f"plan 1, shown here, with probability {chances[0]:.0%}, and otherwise plan 2."
    )


def cautions(solution: Solution) -> list[str]:
    """What limits the advice, if the problem was fitted to data."""
    return fit_warnings(solution.problem, solution.price, solution.opening.net_prices)[::-1]


def sheet(solution: Solution) -> str:
    """What following the price sheet earns, where that is not the revenue stated."""
    return sheet_note(solution.sheet_revenue) if solution.problem.season.periods_per_day else ""


def _later(solution: Solution) -> str:
    formulation, problem = solution.formulation, solution.problem
    if problem.periods == 1:
        return ""
    multiples = formulation.discount_multiples if problem.regular else (0,)
    revised = [] if formulation.static_price else ["the price"]
    if multiples is None:
        revised.append("the discounts")
    elif len(multiples) > 1 and solution.static_discount:
        revised.append(f"who gets the coupon of {money(solution.static_discount)}")
    if not revised:
        return "Change nothing during the season."
    if reviews := problem.season.reviews:
        *first, last = (str(day) for day in reviews[1:])
        days = f"day{'s' * bool(first)} {', '.join(first)}{' and ' * bool(first)}{last}"
        days = f"each of {len(reviews) - 1} review days" if len(first) > 8 else days
        return (
            f"Review {' and '.join(revised)} on {days}, by the stock then, and hold them between."
        )
    return f"Review {' and '.join(revised)} as time passes and stock sells, as the pictures show."


def outlook(report: Report) -> list[str]:
    """What the season is expected to bring."""
    solution, promotional = report.solution, report.solution.problem.promotional
    if not promotional.stock:
        return []
    market = Market.of(solution.problem)
    costs = market.holding_cost or market.unit_cost or market.offer_costs.any()
    net = ", with any salvage and less its costs" * bool(costs or market.salvage)
    texts = [f"Expect revenue of {money(solution.expected_revenue)} from this product{net}."]
    if simulation := report.simulation:
        low, high = (money(simulation.quantiles[level]) for level in (0.05, 0.95))
        texts.append(
            f"Nine in ten simulated seasons bring between {low} and {high}, and on average "
            f"{simulation.sell_through:.0%} of the stock sells."
        )
    # Orders cannot tell what share of direct shoppers buy, and the baseline would rest on that.
    if (
        report.comparison
        and not solution.problem.fitted
        and (gain := _gain(report.comparison, solution)) >= 0.005
    ):
        baseline = _baseline(report.comparison, solution)
        texts.insert(1, f"That is {gain:.2f}% more than {baseline}.")
    return texts


def _gain(comparison: Comparison, solution: Solution) -> float:
    gains = comparison.formulations.set_index(["formulation", "purchase_info"])["gain_percent"]
    return float(
        gains.loc[[(solution.formulation.name, not solution.ignore_purchase_info)]].iloc[0]
    )


def _baseline(comparison: Comparison, solution: Solution) -> str:
    table = comparison.formulations
    row = table.loc[table["expected_revenue"].last_valid_index()]
    blind = "" if row.purchase_info else ", set without regard to what shoppers bought"
    return f"the baseline ({policy_kinds(solution)[row.formulation].lower()}{blind})"


def policy_kinds(solution: Solution) -> dict[str, str]:
    """What each formulation is, by its name."""
    return {each.name: _kind(each) for each in (*all_formulations(), solution.formulation)}


def _kind(formulation: Formulation) -> str:
    price = "One price" if formulation.static_price else "Changing price"
    if (multiples := formulation.discount_multiples) is None:
        return f"{price}, changing discounts"
    if not any(multiples):
        return f"{price}, no discounts"
    return f"{price}, one coupon {'when it pays' if len(multiples) > 1 else 'on every offer'}"
