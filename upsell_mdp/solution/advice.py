"""One decision with its context, as the `decide` command shows it."""

from typing import Any

from upsell_mdp.display import Listing, count, money
from upsell_mdp.solution.lookup import find_period
from upsell_mdp.solution.solution import Solution, decision_rows
from upsell_mdp.solving import warn


class Advice(Listing):
    """Takes the arguments of `Solution.decide`. It warns of state that is left unsaid."""

    def __init__(self, solution: Solution, **state: Any) -> None:
        problem, states = solution.problem, solution.plan.policy.states
        self._left = find_period(
            problem, problem.periods, state["periods_left"], state["days_left"], 1
        )
        self._days = self._left * problem.days / problem.periods if problem.days else None
        self._stock = state["stock"]
        self._decision = solution.decide(**state)
        self._value, self._marginal = solution.value(**state), solution.marginal_value(**state)
        if self._left < problem.periods:
            unsaid = [
                f"--regular-stock {k}"
                for k in states.regular_stock
                if k not in state["regular_stock"]
            ]
            unsaid += [f"--memory {k}" for k in states.memories[0] if k not in state["memory"]]
            if unsaid:
                warn([f"The answer takes {' and '.join(unsaid)} to be as at the season's start."])

    def to_dict(self) -> dict[str, Any]:
        """What `decide --json` prints."""
        return {
            "price": self._decision.price,
            "discounts": dict(self._decision.discounts),
            "value": self._value,
            "marginal_value": self._marginal,
            "stock": self._stock,
            "periods_left": self._left,
            "days_left": self._days,
        }

    def _title(self) -> str:
        time = (
            count(self._left, "period")
            if self._days is None
            else f"{self._days:g} day{'s' * (self._days != 1)}"
        )
        return f"With {count(self._stock, 'unit')} and {time} left"

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *decision_rows(self._decision, "Price", most=None),
            ("Expected revenue from here", money(self._value)),
        ]
