"""The policy that a fit to a history recommends, and the drawn markets in which it is tried."""

from dataclasses import dataclass

import numpy as np

from upsell_mdp.dtypes import Floats
from upsell_mdp.estimation.policy import Recommendation, recommend
from upsell_mdp.estimation.settings import Settings
from upsell_mdp.estimation.shop.curves import TINY, least_squares, survivals
from upsell_mdp.estimation.shop.draws import DrawnDemand
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import overrides
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem

_QUICK = 3e7  # visits, times the offers to weigh at each: about a second's work


def advice(
    problem: Problem, demand: DrawnDemand, prices: Floats, settings: Settings
) -> Recommendation | None:
    """The recommendation if it is quick or draws are asked for, with intervals only if they are."""
    visits = sum(np.mean(each.visits_per_day or 0.0) for each in problem.products)
    offers = 1000 + States.of(problem).size * len(problem.products)
    is_quick = visits * problem.season.length * offers < _QUICK and not any(
        overrides(rule, method) for rule in problem.constraints for method in ("allows", "remember")
    )
    if not (settings.policy_draws or is_quick):
        return None
    if settings.policy_draws:  # the draws are the doubt about the level, which would count twice
        problem = problem.replace(forecast_error=0.0)
    drawn = _DrawnMarkets(problem, demand, prices)
    return recommend(problem, drawn, settings.level, settings.policy_draws or 0)


@dataclass(frozen=True)
class _DrawnMarkets:
    """The fitted problem, with each audience's curve times a draw's ratio to the fitted curve."""

    fitted: Problem
    demand: DrawnDemand
    prices: Floats

    @property
    def count(self) -> int:
        return len(self.demand.draws)

    def problem(self, market: int) -> Problem:
        (curves, weights), own = self.demand.draws[market], Market.of(self.fitted)
        design = survivals(curves, self.prices)
        ratio = design @ weights / np.maximum(self.demand.best(self.prices), TINY)
        accepted = own.segment_probabilities @ survivals(own.reservation_prices, self.prices).T
        shares = np.array([least_squares(design, each * ratio) for each in accepted])
        sizes = np.maximum(shares.sum(axis=1), 1)
        shares = np.c_[shares, sizes - shares.sum(axis=1)] / sizes[:, None]
        promotional, *regular = (
            each.replace(visits_per_day=np.multiply(each.visits_per_day or 0.0, size))
            for each, size in zip(self.fitted.products, sizes, strict=True)
        )
        never = vars(curves[0]) | {"scale": self.prices[-1] * 1e-6}
        segments = [
            {"share": share, "distribution": "weibull", **keys}
            for share, keys in zip(shares[0], [*map(vars, curves), never], strict=True)
        ]
        return self.fitted.replace(
            promotional=promotional.replace(segments=segments),
            regular=[
                each.replace(overlap=[row] * len(each.segments))
                for each, row in zip(regular, shares[1:], strict=True)
            ],
            periods_per_day=None,
        )
