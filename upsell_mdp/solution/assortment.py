"""Solving several products."""

from typing import Any

from upsell_mdp.solvers.assortment.solving import require_plain, solve_range


def solve_assortment(
    problem: Any, solve_task: Any, solver: Any, method: str, price_step: Any = None, **options: Any
) -> Any:
    """`solve`, for a range. Its warnings are recorded but not issued."""
    require_plain(**options)
    return solve_range(problem, solver, price_step, method)
