"""The tiny problems and rules on which `assert_conforms` tries what it is given."""

from typing import Any

import numpy as np

from upsell_mdp.model.constraint import Constraint, ExpectationConstraint, Offer, Outcome
from upsell_mdp.model.problem import Problem


def tiny_problems() -> list[Problem]:
    """Three of the paper's kind, two with deliveries, one with costs, and one with reviews."""
    shirt, belt = _regular("shirt", 0.1, arrival=0.4, stock=2), _regular("belt", 0.7, arrival=0.3)
    seasonal = {"arrival": [0.1, 0.2, 0.3, 0.3], "salvage": 5, "holding_cost": 0.5}
    wider = {"stock": 2, "unit_cost": 8, "valuation_factor": [1, 0.9, 0.9, 0.7], "salvage": -3}
    return [
        _problem({"stock": 2, "arrival": 0.3}, [_regular("shirt", 0.0, arrival=0.6)], horizon=4),
        _problem({"stock": 1, "arrival": 0.5}, [_regular("shirt", 0.9, arrival=0.4)], horizon=4),
        _problem({"stock": 3, **seasonal}, [shirt, belt], horizon=4),
        _problem(
            {"stock": 1, "arrival": 0.3, "deliveries": [{"period": 3, "units": 1}]},
            [_regular("shirt", 0.1, arrival=0.3)],
            horizon=4,
        ),
        _problem(
            {"stock": 1, "visits_per_day": 1, "deliveries": [{"day": 4, "units": 2}]},
            [_regular("shirt", 0.0, visits_per_day=1)],
            days=4,
            review_days=[1, 3, 4],
        ),
        _problem(
            {**wider, "arrival": 0.3},
            [_regular("shirt", 0.1, arrival=0.6, offer_cost=9)],
            horizon=4,
            discount_factor=0.95,
        ),
        _problem(
            {**wider, "stock": 3, "visits_per_day": [0.4, 1, 0.5, 0.8], "holding_cost": 0.5},
            [_regular("shirt", 0.0, visits_per_day=1.2, offer_cost=9)],
            days=4,
            review_days=[1, 3, 4],
            discount_factor=0.95,
        ),
    ]


def quieter(problem: Problem) -> Problem:
    """With a quarter of the arrivals in a period, which leaves room for a rule's traffic."""
    if problem.days:
        return problem
    own, *others = (x.replace(arrival=np.divide(x.arrival or 0, 4)) for x in problem.products)
    return problem.replace(promotional=own, regular=others)


def _segments(high: float, **share: float) -> list[dict[str, Any]]:
    return [{"distribution": "weibull", "shape": 3, "scale": each, **share} for each in (high, 45)]


def _regular(name: str, alike: float, **more: Any) -> dict[str, Any]:
    overlap, segments = [[alike, 1 - alike], [1 - alike, alike]], _segments(100, share=0.5)
    return {"name": name, "price": 45, "overlap": overlap, "segments": segments, **more}


def _problem(own: dict[str, Any], regular: list[dict[str, Any]], **season: Any) -> Problem:
    promotional = {**own, "segments": _segments(90)}
    return Problem.model_validate({**season, "promotional": promotional, "regular": regular})


class RiseAtTheEnd(Constraint):
    """The price rises in the last period, and in no other, at a cost.

    So some actions are forbidden, and the highest price leads to a state with no allowed action.
    """

    def allows(self, memory: float | None, offer: Offer) -> bool:
        return memory is None or (offer.price > memory) == (offer.periods_left == 1)

    def reward(self, memory: float | None, offer: Offer, outcome: Outcome) -> float:
        return 0.0 if memory in (None, offer.price) else -0.01 * offer.price

    def remember(self, memory: float | None, offer: Offer, outcome: Outcome) -> float:
        return offer.price


class SellMost(ExpectationConstraint):
    """Four fifths of the stock sell, on average."""

    def measure(self, offer: Offer, outcome: Outcome) -> float:
        return float(outcome.sold)

    def least(self, stock: int) -> float:
        return 0.8 * stock
