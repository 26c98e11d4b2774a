"""As much of the comparison of formulations as a report can afford."""

from collections.abc import Iterator
from dataclasses import replace

from upsell_mdp.analysis.comparison import Comparison, compare
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.formulation import Commitment, Formulation, Structure
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import all_formulations
from upsell_mdp.report import costs
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import choose_solver, plan, seconds

_LEFT_OUT = "The comparison was left out."


def compare_within(task: Task, solver: Solver, budget: float) -> tuple[Comparison | None, str]:
    """The fullest comparison that fits `budget`, and a note on what it lacks."""
    quick = registry.find_solver(registry.CONTINUOUS)
    for problem, formulations, cuts in _scopes(task):
        choices = [(solver, cuts)]
        if quick.name != solver.name and not any(
            quick.refusal(Task(problem, f)) for f in formulations
        ):
            choices.append((quick, [*cuts, f"uses the {quick.name} solver"]))
        for method, said in choices:
            if costs.comparing(replace(task, problem=problem), method, formulations) > budget:
                continue
            steps = {"static_price_step": task.static_price_step}
            steps |= {"price_step": task.price_step} if method is solver else {}
            note = f"To save time, the comparison {' and '.join(said)}." if said else ""
            try:
                return compare(problem, formulations, solver=method, **steps), note
            except UpsellError as error:
                return None, f"{_LEFT_OUT} {str(error).splitlines()[0]}"
    return None, f"{_LEFT_OUT} {costs.TOO_LONG}"


def _scopes(task: Task) -> Iterator[tuple[Problem, list[Formulation], list[str]]]:
    """What to compare, from the most to the least, and what each leaves out."""
    problem, own, installed = task.problem, task.formulation, all_formulations()
    every = installed if type(own) in map(type, installed) else [own, *installed]
    yield problem, every, []
    bare, cuts = problem.replace(constraints=()), []
    if problem.constraints:
        cuts = ["does not cost the constraints"]
        yield bare, [_bound(each, problem) for each in every], cuts
    yield bare, [_bound(own, problem)], [f"covers {own.name.upper()} alone", *cuts]


def _bound(formulation: Formulation, problem: Problem) -> Formulation:
    """`formulation` with the problem's constraints as its own, which `compare` never drops."""
    bound = Structure.of(formulation)
    bound.constraints = (*problem.constraints, *formulation.constraints)
    return bound


def fixed_price_revenue(task: Task, price: float, budget: float) -> float | None:
    """The revenue at `price` all season with no discount, if one quick solve gives it."""
    fixed = Task(task.problem, Structure("fixed", True, (0,)), commitment=Commitment(price, None))
    solver = registry.find_solver(registry.CONTINUOUS)
    solver = choose_solver(fixed, None)[0] if solver.refusal(fixed) else solver
    try:
        return plan(fixed, solver).revenue if seconds(fixed, solver) <= budget else None
    except UpsellError:
        return None
