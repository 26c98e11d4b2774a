"""Moved."""

from typing import Any

from upsell_mdp.errors import UnsupportedError
from upsell_mdp.model.formulation import find_formulation


def solve_range(
    problem: Any, solver: Any = None, price_step: Any = None, method: str = "auto"
) -> Any:
    from upsell_mdp.solution.assortment import solve_assortment
    from upsell_mdp.solving import solve_task

    dpdd = find_formulation("dpdd")
    return solve_assortment(
        problem, solve_task, solver, method, formulation=dpdd, price_step=price_step
    )


def require_plain(formulation: Any = "dpdd", **options: Any) -> None:
    dynamic, given = find_formulation("dpdd"), find_formulation(formulation)
    refused = [name for name, value in options.items() if value and value != "auto"]
    refused += [f"the formulation {given.name}"] * (type(given) is not type(dynamic))
    if refused:
        raise UnsupportedError(f"A range does not take {' or '.join(refused)}.")
