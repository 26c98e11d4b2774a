from dataclasses import dataclass
from typing import Any

from upsell_mdp import Constraint, Formulation, InfeasibleError, Limits, Offer, Problem, Range

from ._settings import announced_prices


@dataclass(frozen=True)
class PricePlan(Constraint):
    """The price is `opening` before `period`, and `second` from then on."""

    opening: float
    second: float
    period: int

    @property
    def limits(self) -> Limits:
        return Limits(announced=(self.opening, self.second))

    def allows(self, memory: None, offer: Offer) -> bool:
        return offer.price == (self.opening if offer.period < self.period else self.second)


class TwoPrices(Formulation):
    """An opening price, and a second that is no higher from a period chosen in advance.

    Discounts stay dynamic. The parameters are `opening`, `second` and the second price's first
    `period`. In a season in days without reviews, that is the first period of a day. On a
    ladder every plan is tried; without one, all three are searched.
    """

    name = "two-prices"

    def parameters(self, problem: Problem) -> dict[str, Any]:
        step = problem.periods // problem.days if problem.days and not problem.review_days else 1
        starts = range(1 + step, problem.periods + 1, step) or range(1, 2)
        prices = announced_prices(problem)
        periods = Range(starts[0], starts[-1], step) if isinstance(prices, Range) else starts
        return {"opening": prices, "second": prices, "period": periods}

    def fix(self, problem: Problem, **values: Any) -> Problem:
        if values["second"] > values["opening"]:
            raise InfeasibleError("The second price is above the opening one.")
        return problem.constrained(PricePlan(**values))
