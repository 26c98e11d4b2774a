"""For authors of constraints and formulations, to call from their own tests."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from upsell_mdp.checking.enumeration import enumerated_optimum
from upsell_mdp.errors import InfeasibleError, UnsupportedError
from upsell_mdp.findings import FAILS
from upsell_mdp.model.constraint import Constraint, FixedLimits, Limits, combined_limits
from upsell_mdp.model.formulation import Formulation
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import all_formulations, find_formulation
from upsell_mdp.solution.evaluation import evaluate
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import solution_of

__all__ = ["assert_conforms"]


def assert_conforms(
    rule: Constraint | Formulation | type[Constraint] | type[Formulation],
    *,
    problems: Iterable[Problem] | None = None,
    prices: Sequence[float] = (30, 45, 60, 80),
) -> None:
    """Assert that the solver finds the true optimum under `rule`, and keeps to it.

    On tiny `problems`, restricted to `prices` unless they have a ladder, every encoding must match
    an enumeration of all offers, earn what it claims, and break no constraint. A constraint is
    tried under each installed formulation. This catches a rule that keeps state outside its memory.

    The default problems have 4 periods, up to 3 units, and the products "shirt" and "belt". Pass
    your own if the rule needs other names, prices or a longer season to come into play.
    """
    rule = rule() if isinstance(rule, type) else rule
    constraints = [rule] if isinstance(rule, Constraint) else []
    formulations = all_formulations() if isinstance(rule, Constraint) else [find_formulation(rule)]
    feasible = False
    for number, given in enumerate(_tiny_problems() if problems is None else problems, 1):
        for formulation in formulations:
            task = Task(given.constrained(*constraints), formulation)
            if combined_limits(task.constraints).ladder is None:
                task = replace(
                    task,
                    problem=task.problem.constrained(FixedLimits("prices", Limits(ladder=prices))),
                )
            best = enumerated_optimum(task)
            feasible |= best > -math.inf
            for encoding in ("joint", "stages", "efficient"):
                if fault := _fault(replace(task, encoding=encoding), best):
                    raise AssertionError(
                        f"{rule.name}, on problem {number} with {formulation.name} and the "
                        f"{encoding} encoding: {fault}.\n"
                        "`allows` and `remember` must depend on their arguments alone."
                    )
    if not feasible:
        raise AssertionError(
            f"{rule.name} leaves no allowed offer in any of the problems, so nothing was "
            "checked. Pass `prices` or `problems` that suit it."
        )


def _fault(task: Task, best: float) -> str | None:
    try:
        solution = solution_of(task, registry.find_solver(registry.DEFAULT))
    except UnsupportedError:  # this encoding would not be exact, and says so
        return None
    except InfeasibleError:
        return (
            None
            if best == -math.inf
            else f"the solver found no policy, and enumeration earns {best}"
        )
    for source, revenue in (("enumeration", best), ("its policy", evaluate(solution))):
        if not math.isclose(solution.expected_revenue, revenue, rel_tol=1e-9, abs_tol=1e-12):
            return f"the solver claims {solution.expected_revenue}, and {source} earns {revenue}"
    kept = solution.audit()
    return kept.detail if kept.status == FAILS else None


def _tiny_problems() -> list[Problem]:
    def segments(high: float, **share: float) -> list[dict[str, object]]:
        return [
            {"distribution": "weibull", "shape": 3, "scale": scale, **share} for scale in (high, 45)
        ]

    def regular(name: str, alike: float, **more: object) -> dict[str, object]:
        overlap = [[alike, 1 - alike], [1 - alike, alike]]
        return {
            "name": name,
            "price": 45,
            "overlap": overlap,
            "segments": segments(100, share=0.5),
            **more,
        }

    markets: list[tuple[dict[str, object], object]] = [
        ({"stock": 2, "arrival": 0.3}, [regular("shirt", 0.0, arrival=0.6)]),
        ({"stock": 1, "arrival": 0.5}, [regular("shirt", 0.9, arrival=0.4)]),
        (
            {"stock": 3, "arrival": [0.1, 0.2, 0.3, 0.3], "salvage": 5, "holding_cost": 0.5},
            [regular("shirt", 0.1, arrival=0.4, stock=2), regular("belt", 0.7, arrival=0.3)],
        ),
    ]
    return [
        Problem.model_validate(
            {"horizon": 4, "promotional": {**own, "segments": segments(90)}, "regular": others}
        )
        for own, others in markets
    ]
