"""As much of the comparison of formulations as a report can afford."""

from collections.abc import Iterator
from dataclasses import replace

from upsell_mdp.comparison.compare import tabulate
from upsell_mdp.comparison.heuristics import HEURISTICS
from upsell_mdp.comparison.result import Comparison
from upsell_mdp.comparison.rows import Agenda
from upsell_mdp.errors import UpsellError, warn
from upsell_mdp.model.formulation import Formulation, StaticDecision, Structure
from upsell_mdp.model.registry import all_formulations
from upsell_mdp.report import costs
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import choose_solver, run_solver, seconds

_LEFT_OUT = "The comparison was left out."


def compare_within(
    task: Task, solver: Solver, solution: Solution, budget: float
) -> tuple[Comparison | None, str]:
    """The fullest comparison that fits `budget`, and a note on what it lacks."""
    quick = registry.find_solver(registry.CONTINUOUS)
    for formulations, variations, cuts in _scopes(task):
        first = replace(task, formulation=formulations[0], ignore_purchase_info=False)
        choices = [(first, solver, [solution], cuts)]
        if quick.name != solver.name and not any(
            quick.refusal(Task(task.problem, each)) for each in formulations
        ):
            said = [*cuts, f"uses the {quick.name} solver"]
            choices.append((replace(first, price_step=None), quick, [], said))
        for start, method, known, said in choices:
            agenda = Agenda(start, formulations, method, known, variations)
            if agenda.seconds > budget:
                continue
            try:
                comparison = tabulate(agenda, _heuristics(task, budget - agenda.seconds))
            except UpsellError as error:
                return None, f"{_LEFT_OUT} {str(error).splitlines()[0]}"
            warn(each for each in comparison.warnings if each not in solution.warnings)
            return comparison, f"To save time, the comparison {' and '.join(said)}." if said else ""
    return None, f"{_LEFT_OUT} {costs.TOO_LONG}"


def _scopes(task: Task) -> Iterator[tuple[list[Formulation], bool, list[str]]]:
    """From the most to the least: the formulations, whether to vary the first, and the cuts."""
    problem, own, installed = task.problem, task.formulation, all_formulations()
    every = installed if type(own) in map(type, installed) else [own, *installed]
    yield every, True, []
    cuts = ["does not cost the constraints"] * bool(problem.constraints)
    cuts += ["does not vary the reviews"] * bool(problem.days)
    if cuts:
        yield every, False, cuts
    yield [own], False, [f"covers {own.name.upper()} alone", *cuts]


def _heuristics(task: Task, budget: float) -> list[str]:
    """The heuristics, if they take only a small part of the time that is left."""
    return list(HEURISTICS) if len(HEURISTICS) * costs.following(task) <= budget / 8 else []


def fixed_price_revenue(task: Task, price: float, budget: float) -> float | None:
    """The revenue at `price` all season with no discount, if one quick solve gives it."""
    fixed = Task(
        task.problem, Structure("fixed", True, (0,)), commitment=StaticDecision(price, None)
    )
    solver = registry.find_solver(registry.CONTINUOUS)
    solver = choose_solver(fixed, None)[0] if solver.refusal(fixed) else solver
    try:
        return run_solver(fixed, solver).revenue if seconds(fixed, solver) <= budget else None
    except UpsellError:
        return None
