"""Calling cvxpy so that an inaccurate or failed solve is always reported."""

import warnings
from collections.abc import Sequence

import cvxpy as cp

from upsell_mdp.errors import SolverError


class ConvexSolves:
    """Solves problems, falls back on a second solver, and keeps the record."""

    def __init__(self) -> None:
        self.count = 0
        self.troubles: list[str] = []
        self.status: str = cp.OPTIMAL

    def solve(
        self, problem: cp.Problem, purpose: str, solvers: Sequence[str] = (cp.CLARABEL, cp.SCS)
    ) -> None:
        """Leave `problem` solved, or raise."""
        self.count += 1
        for solver in solvers:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)  # the status says the same
                    problem.solve(solver=solver)
                status = problem.status
            except cp.SolverError:
                status = "an error"
            if status == cp.OPTIMAL:
                return
            self.troubles.append(f"{solver} ended {purpose} with {status}")
        if status != cp.OPTIMAL_INACCURATE:
            raise SolverError(f"cvxpy failed: {'; '.join(self.troubles[-len(solvers) :])}.")
        self.status = status

    @property
    def warnings(self) -> list[str]:
        """What users must be told."""
        if not self.troubles:
            return []
        outcome = (
            "A second solver succeeded."
            if self.status == cp.OPTIMAL
            else "The static price may be slightly off; its revenue is still exact."
        )
        return [f"In the static search, {'; '.join(dict.fromkeys(self.troubles))}. {outcome}"]
