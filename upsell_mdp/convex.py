"""Calling cvxpy so that an inaccurate or failed solve is always reported."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from upsell_mdp.errors import SolverError

SOLVERS: Mapping[str, Mapping[str, Any]] = {"CLARABEL": {}, "SCS": {}}


class Outcome(NamedTuple):
    """Which solver's answer stands, its status, and how each attempt fell short."""

    solver: str
    status: str
    troubles: list[str]


def solve(
    problem: cp.Problem, purpose: str, solvers: Mapping[str, Mapping[str, Any]] = SOLVERS
) -> Outcome:
    """Leave in `problem` the first accurate answer or, failing that, the first inaccurate one.

    Args:
        problem: The problem to solve.
        purpose: What it is, for messages, as in "the fluid LP".
        solvers: The solvers in the order to try them, each with its settings.

    Raises:
        SolverError: If no solver gives an answer.
    """

    def unpack_quietly(answer: Any, chain: Any, inverse_data: Any) -> None:
        solution = chain.invert(answer, inverse_data)
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError
        with np.errstate(all="ignore"):  # an answer may lie just outside the objective's domain
            problem.unpack(solution)

    # cvxpy's own method also warns of what the status says. A filter would not do: filters belong
    # to the whole process, so threads that set and restore them leave each other's in place.
    problem.unpack_results = unpack_quietly

    troubles: list[str] = []
    inaccurate = []
    for solver, settings in solvers.items():
        try:
            problem.solve(solver=solver, **settings)
            status = problem.status
        except cp.SolverError:
            status = "an error"
        if status == cp.OPTIMAL:
            return Outcome(solver, status, troubles)
        if status == cp.OPTIMAL_INACCURATE:
            inaccurate.append((solver, problem.solution))
        troubles.append(f"{solver} ended {purpose} with {status}")
    if not inaccurate:
        raise SolverError(f"cvxpy failed: {'; '.join(troubles)}.")
    solver, answer = inaccurate[0]
    problem.unpack(answer)
    return Outcome(solver, cp.OPTIMAL_INACCURATE, troubles)
