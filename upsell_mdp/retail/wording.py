"""A report's results in plain words: the advice, the outlook, and how far to trust them."""

import math

import numpy as np

from upsell_mdp.analysis.simulation import Simulation, supply
from upsell_mdp.display import HOLDS, count, money
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.formulation import Formulation, all_formulations, has_parameters
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem, Promotional
from upsell_mdp.retail.report import Report
from upsell_mdp.retail.sheet import ShortSheet
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective, price_decimals, sheet_note

HEURISTICS = {
    "fluid-price": "One price, set for average demand",
    "re-solving": "The price for average demand, reset as stock sells",
    "markdown-schedule": "10% more off after each quarter",
}
"""What each heuristic is, by its name."""


LEARNING = {
    "ignoring the error": "Trust the forecast all season",
    "solving again at each review": "Correct the forecast at each review",
    "planning to learn": "Plan from the start to learn from sales",
    "knowing the level": "Know the true demand, which nobody does",
}
"""Likewise each row of `Comparison.learning`."""
_CONSTRAINTS = {
    "price_ladder": "the price ladder",
    "markdown_only": "the rule that prices only fall",
    "max_discount_fraction": "the cap on discounts",
    "max_discount": "the cap on discounts",
    "min_price": "the price floor",
    "max_price": "the price ceiling",
    "any constraint": "any of these rules",
}
_RARE = 0.05  # a product that an audience is offered in fewer of the periods is not listed


def constraint(name: str) -> str:
    """A constraint's name, as a shop would say it."""
    return _CONSTRAINTS.get(name, name.replace("_", " "))


def season(solution: Solution) -> str:
    """The problem's size, as in "5 units over 20 periods"."""
    problem, stock = solution.problem, solution.problem.promotional.stock
    length = count(problem.days, "day") if problem.days else count(problem.periods, "period")
    later = f" and {supply(solution.problem) - stock:,} to come," * (
        supply(solution.problem) > stock
    )
    reviews = f", with {count(problem.periods, 'review')}" * bool(problem.season.reviews)
    return f"{count(stock, 'unit')}{later} over {length}{reviews}"


def headline(solution: Solution) -> str:
    """The price to charge."""
    if math.isnan(solution.price):
        return (
            "Wait for the first delivery."
            if supply(solution.problem)
            else "There is no stock to price."
        )
    if solution.formulation.static_price:
        return f"Charge {_amount(solution, solution.price)} all season."
    return f"Open at {_amount(solution, solution.price)}."


def _amount(solution: Solution, value: float) -> str:
    return f"{value:,.{price_decimals(solution)}f}"


def offers(solution: Solution) -> list[tuple[str, float | None, float]]:
    """Each product, its opening discount and what its buyers pay, the deepest discount first.

    They are in whole cents, and add up to the price. None is an offer that is withheld.
    """
    decimals = price_decimals(solution)
    price = round(solution.price, decimals)
    rounded = {name: off and round(off, decimals) for name, off in solution.discounts.items()}
    ranked = sorted(rounded.items(), key=lambda item: -(item[1] or 0))
    return [(name, off, price - (off or 0)) for name, off in ranked]


def advice(solution: Solution) -> list[str]:
    """What to offer at the start, and what to revise later."""
    if math.isnan(solution.price):
        return []
    texts = _opening_offer(solution), _withheld(solution), _later(solution), _lottery(solution)
    return [text for text in texts if text]


def _opening_offer(solution: Solution) -> str:
    if all(off is None for off in solution.discounts.values()):
        return ""
    if not (offered := [each for each in offers(solution) if each[1]]):
        return "Start with no discount on upsell offers."
    products, (name, off, net) = len(solution.problem.regular), offered[0]
    terms = f"{_amount(solution, off or 0)} off, so they pay {_amount(solution, net)}."
    if len(offered) == 1:
        others = " Other buyers get no discount." * (products > 1)
        return f"When someone buys “{name}”, offer them {terms}{others}"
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


def _lottery(solution: Solution) -> str:
    """How to follow a mixed policy, which a constraint in expectation may need."""
    if len(chances := solution.details.get("draw_probabilities", ())) < 2:
        return ""
    plans = [f"plan {n} with probability {each:.0%}" for n, each in enumerate(chances, 1)]
    return (
        f"To meet {'the targets' if len(chances) > 2 else 'the target'} exactly, draw lots before "
        f"the season: follow {', '.join(plans[:-1])}, or {plans[-1]}. These are plan 1's terms."
    )


def offered(simulation: Simulation) -> dict[str, list[tuple[str, float]]]:
    """By regular product: what its buyers are offered, in what share of the periods."""
    problem = simulation.problem
    return {
        each.name: [(problem.items[j].name, row[j]) for j in np.argsort(-row) if row[j] >= _RARE]
        for each, row in zip(problem.regular, simulation.assignment, strict=True)
    }


def cautions(problem: Problem) -> list[str]:
    """What limits any advice on the problem: its fit to data, and a cost that may be sunk."""
    texts = list(problem.fitted.cautions if problem.fitted else ())
    if any(isinstance(each, Promotional) and each.unit_cost for each in problem.products):
        texts.append(
            "The margin is after a cost for each unit sold. If you have already paid that for the "
            "stock, take unit_cost out of the file: it raises prices, and leaves stock unsold."
        )
    return texts


def sheet_earns(solution: Solution) -> str:
    """What following the price sheet earns, where that is not the revenue stated."""
    return sheet_note(solution.sheet_revenue) if solution.problem.season.periods_per_day else ""


def sheet_limits(solution: Solution, sheet: ShortSheet) -> list[str]:
    """What the short sheet leaves to the full one."""
    season, states = solution.problem.season, solution.plan.policy.states
    unit = "review" if season.reviews else "day" if season.days else "period"
    texts = [
        f"By the forecast, you will find your row here {min(sheet.coverage, 0.99):.0%} of the time."
    ]
    if any(row.stock_to > row.stock_from for row in sheet.rows):
        texts.append("A range of stock has the terms for its middle.")
    if sheet.stride > 1:
        texts.append(f"Only some {unit}s are shown.")
    if states.belief:
        texts.append("It assumes the usual earlier prices for that stock.")
    if states.regular_stock:
        texts.append("The other products are taken to have their likeliest stock.")
    if sheet.more_products:
        texts.append(
            f"There are also discounts after {count(sheet.more_products, 'more product')}."
        )
    return [*texts, "The full sheet has the other cases."]


def _later(solution: Solution) -> str:
    """What to revise during the season, and when."""
    formulation, problem = solution.formulation, solution.problem
    if problem.periods == 1:
        return ""
    if "parameters" in solution.details:
        return f"After that, follow the price sheet of the {formulation.name} plan."
    multiples = formulation.discount_multiples if problem.regular else (0,)
    revised = [] if formulation.static_price else ["the price"]
    if multiples is None:
        revised.append("the discounts")
    elif len(multiples) > 1 and solution.static_discount:
        revised.append(f"who gets the coupon of {_amount(solution, solution.static_discount)}")
    if not revised:
        return "Change nothing during the season."
    if reviews := problem.season.reviews:
        *first, last = (str(day) for day in reviews[1:])
        days = f"day{'s' * bool(first)} {', '.join(first)}{' and ' * bool(first)}{last}"
        days = f"each of {len(reviews) - 1} review days" if len(first) > 8 else days
        return f"Review {' and '.join(revised)} on {days}, by the price sheet. Hold them between."
    return f"Review {' and '.join(revised)} as time passes and stock sells, by the price sheet."


def outlook(report: Report) -> list[str]:
    """What the season is expected to bring."""
    solution, problem = report.solution, report.solution.problem
    if not supply(solution.problem):
        return []
    what = "a margin" if objective(problem) == "margin" else "revenue"
    counted = [
        f"Expect {what} of {money(solution.expected_revenue)} from this product",
        *["with the salvage value of what is left"] * bool(problem.promotional.salvage),
        *["after its costs"] * (what != "revenue"),
    ]
    texts = [", ".join(counted) + "."]
    # Orders cannot tell what share of direct shoppers buy, and the baseline would rest on that.
    if not problem.fitted:
        texts += _gain(report)
    if simulation := report.simulation:
        low, high = (money(simulation.quantiles[level]) for level in (0.05, 0.95))
        texts += [
            f"Nine in ten simulated seasons bring between {low} and {high}, and on average "
            f"{math.floor(100 * simulation.sell_through)}% of the stock sells.",
            range_covers(problem),
        ]
    return texts


def _gain(report: Report) -> list[str]:
    """The gain over the comparison's baseline, if there is one to speak of."""
    if not report.comparison:
        return []
    solution, table = report.solution, report.comparison.formulations
    own = table[
        (table["formulation"] == solution.formulation.name)
        & (table["purchase_info"] != solution.ignore_purchase_info)
    ]
    if not (gain := own["gain_percent"].iloc[0]) >= 0.005:
        return []
    baseline = table.loc[table["expected_revenue"].last_valid_index()]
    kind = (
        policy_kinds(solution)[baseline.formulation].lower()
        if solution.problem.regular
        else "one price"
    )
    if solution.problem.risk_aversion:
        return [f"Allowing for risk, it is worth {gain:.2f}% more than a simple plan ({kind})."]
    return [f"That is {gain:.2f}% more than a simple plan ({kind})."]


def breakdown_rows(report: Report) -> list[tuple[str, str, str]]:
    """The breakdown's lines: a label, an amount and any units."""
    assert report.breakdown
    problem, (direct, upsell, *others, total) = report.solution.problem, report.breakdown.lines()
    sales = [direct, upsell] if problem.regular else [direct]
    return [*sales, *others, (f"Expected {objective(problem)}", *total[1:])]


def compares_formulations(report: Report) -> bool:
    """Whether more than one was solved, on data that can tell them apart."""
    if not report.comparison or from_baskets(report.solution.problem):
        return False
    return bool(
        report.comparison.formulations.dropna(subset="expected_revenue")["formulation"].nunique()
        > 1
    )


def policy_kinds(solution: Solution) -> dict[str, str]:
    """What each formulation is, by its name."""
    return {each.name: _kind(each) for each in (*all_formulations(), solution.formulation)}


def _kind(formulation: Formulation) -> str:
    if has_parameters(unfixed(formulation)):
        return f"The {formulation.name} plan"
    price = "One price" if formulation.static_price else "Changing price"
    if (multiples := formulation.discount_multiples) is None:
        return f"{price}, changing discounts"
    if not any(multiples):
        return f"{price}, no discounts"
    return f"{price}, one coupon {'when it pays' if len(multiples) > 1 else 'on every offer'}"


def calculation(report: Report) -> str:
    """What the cross-check did."""
    if report.failures:
        return "A check of the calculation failed. The methods below have the details."
    if len(report.solution.parts) != 1 and report.status == "passed":
        return (
            "Simulated shoppers, drawn from the same forecast, bring what is expected, and the "
            "offers keep the shop's rules. This tests the arithmetic, and says nothing of the "
            "forecast."
        )
    check, done = report.cross_check, []
    held = {each.name for each in report.findings if each.status == HOLDS}
    if check is not None and (len(check.solutions) > 1 or "Direct recursion agrees" in held):
        version = "a simplified version" if report.status == "partial" else "the problem"
        done.append(f"A second method solved {version}, and agrees.")
    if "Simulation agrees" in held:
        done.append("Simulated shoppers, drawn from the same forecast, bring what is expected.")
    if "Constraints are kept" in held and report.solution.problem.constraints:
        done.append("No offer breaks the shop's rules.")
    if not done:
        return "The calculation was not checked. The methods below say why."
    return " ".join([*done, "This tests the arithmetic, and says nothing of the forecast."])


def forecast_verdict(problem: Problem) -> str:
    """The forecast's record in a few words."""
    if problem.fitted and problem.fitted.held_out and problem.fitted.held_out.is_missed:
        return "missed its own test"
    if problem.forecast_error:
        return f"may be off by {problem.forecast_error:.0%}"
    return "fitted, and taken as exact" if problem.fitted else "not tested"


def forecast(problem: Problem) -> list[str]:
    """Where the forecast came from, how it has fared, and whether the plan allows for its error."""
    if not problem.fitted:
        texts = ["Demand is as the problem states it, and was not tested against any sales."]
    else:
        prices = problem.fitted.prices
        span = f", at prices from {money(prices[0])} to {money(prices[1])}" if prices else ""
        record = problem.fitted.held_out or "The fit's own report shows how well it matches them."
        texts = [f"Demand was fitted to past data{span}.", str(record)]
    if error := problem.forecast_error:
        return [*texts, f"The plan allows for visits that are off by about {error:.0%}."]
    if problem.is_range or problem.promotional.deliveries:  # no forecast_error then
        return texts
    keys = "a forecast_error" if problem.season.reviews else "review_days and a forecast_error"
    return [*texts, f"To plan for a wrong forecast, give the problem {keys}."]


def range_covers(problem: Problem) -> str:
    """What the range of simulated revenue allows for."""
    if error := problem.forecast_error:
        return f"That range allows for a forecast of visits that is off by about {error:.0%}."
    return (
        "That range leaves out any error in the forecast, because none was given. "
        "Real seasons vary more."
    )
