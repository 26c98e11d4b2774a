"""One decision with its context, as the `decide` command shows it."""

from typing import Any

from upsell_mdp.display import Listing, money, situation
from upsell_mdp.solution.lookup import Question
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import decision_rows, objective


class Advice(Listing):
    """Takes the arguments of `Solution.decide`."""

    def __init__(self, solution: Solution, **state: Any) -> None:
        problem = solution.problem
        self._left = Question(**state).answer(problem, solution.plan.policy.states)[0]
        self._days = float(problem.season.time_left(self._left)) if problem.days else None
        self._stock, self._objective = state["stock"], objective(problem)
        self._decision = solution.decide(**state)
        self._value, self._marginal = solution.value(**state), solution.marginal_value(**state)

    def to_dict(self) -> dict[str, Any]:
        """What `decide --json` prints."""
        return {
            **self._decision.to_dict(),
            "value": self._value,
            "marginal_value": self._marginal,
            "stock": self._stock,
            "periods_left": self._left,
            "days_left": self._days,
        }

    def _title(self) -> str:
        return situation(self._stock, self._left, self._days)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *decision_rows(self._decision, "Price", most=None),
            (f"Expected {self._objective} from here", money(self._value)),
        ]
