"""The static search's use of cvxpy, as its result reports it."""

from typing import Any

import cvxpy as cp

from upsell_mdp import convex


class ConvexSolves:
    """Solves problems, and keeps the record."""

    def __init__(self) -> None:
        self._outcomes: list[convex.Outcome] = []

    def solve(self, problem: cp.Problem, purpose: str) -> None:
        """Leave `problem` solved, or raise."""
        self._outcomes.append(convex.solve(problem, purpose))

    def details(self) -> dict[str, Any]:
        """The count of solves, the worst status, and what users must be told."""
        troubles = dict.fromkeys(text for each in self._outcomes for text in each.troubles)
        accurate = all(each.status == cp.OPTIMAL for each in self._outcomes)
        result = (
            "A second solver succeeded."
            if accurate
            else "The static price may be slightly off; its revenue is still exact."
        )
        return {
            "cvxpy_solves": len(self._outcomes),
            "cvxpy_status": cp.OPTIMAL if accurate else cp.OPTIMAL_INACCURATE,
            "warnings": [f"In the static search, {'; '.join(troubles)}. {result}"] * bool(troubles),
        }
