"""What stands behind a report's figures, in plain words: the checks, and the forecast's record."""

from upsell_mdp.display import money
from upsell_mdp.findings import HOLDS
from upsell_mdp.model.fitted import Fitted
from upsell_mdp.model.problem import Problem
from upsell_mdp.report.result import Report

# A fit marks such a file only by this caution, in the files of every release.
_BASKETS = "Baskets show association"


def from_baskets(problem: Problem) -> bool:
    """Whether the upsell curves were fitted to past orders, in which nobody was made an offer."""
    cautions = problem.fitted.cautions if problem.fitted else ()
    return any(each.startswith(_BASKETS) for each in cautions)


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
    return "not tested"


def forecast(problem: Problem) -> list[str]:
    """Where the forecast came from, and how it has fared."""
    if not problem.fitted:
        texts = ["Demand is as the problem states it, and was not tested against any sales."]
    else:
        prices = problem.fitted.prices
        span = f", at prices from {money(prices[0])} to {money(prices[1])}" if prices else ""
        texts = [f"Demand was fitted to past data{span}.", _record(problem.fitted)]
    if error := problem.forecast_error:
        return [*texts, f"The plan expects visits to be off by about {error:.0%}, and adapts."]
    where = "" if problem.season.reviews else " It needs review_days."
    return [*texts, f"To plan for a wrong forecast, give the problem a forecast_error.{where}"]


def _record(fitted: Fitted) -> str:
    return "The file has no record of a test on sales that the fit had not seen."


def range_covers(problem: Problem) -> str:
    """What the range of simulated revenue allows for."""
    if error := problem.forecast_error:
        return f"That range allows for a forecast of visits that is off by about {error:.0%}."
    return (
        "That range leaves out any error in the forecast, because none was given. "
        "Real seasons vary more."
    )
