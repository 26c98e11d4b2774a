"""What stands behind a report's figures, in plain words: the checks, and the forecast's record."""

from upsell_mdp.display import HOLDS, money
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail.result import Report


def calculation(report: Report) -> str:
    """What the cross-check did."""
    if report.failures:
        return "A check of the calculation failed. The methods below have the details."
    check, done = report.cross_check, []
    held = {each.name for each in report.findings if each.status == HOLDS}
    if check and (len(check.solutions) > 1 or "Direct recursion agrees" in held):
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
