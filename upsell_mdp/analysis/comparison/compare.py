"""What flexibility, purchase information, each constraint and frequent repricing are worth."""

from collections.abc import Iterable
from dataclasses import replace
from types import EllipsisType
from typing import Any

from upsell_mdp.analysis.comparison import tables as gaps
from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.analysis.comparison.rows import Rows, formulation_tasks, key_of, within_budget
from upsell_mdp.analysis.comparison.tables import tabulate
from upsell_mdp.checks import BUDGET
from upsell_mdp.errors import InputError, warn
from upsell_mdp.model.formulation import all_formulations, find_formulation
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.cautions import unused_options
from upsell_mdp.solvers.registry import AnySolver, find_solver, stand_in
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solving import AnyFormulation


def compare(
    problem: Problem,
    formulations: Iterable[AnyFormulation | Solution | EllipsisType] | None = None,
    *,
    policies: Iterable[gaps.AnyPolicy] = (),
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
) -> Comparison:
    """Solve each formulation with and without purchase information, and vary the first.

    The first is solved again without each constraint and, for a season in days, with its terms
    reviewed never, weekly, daily and for every shopper. No solve is made twice. The first row
    and the formulations that are named are always solved. The other rows share a budget of about
    two minutes, and those that do not fit are empty.

    Args:
        problem: As in `solve`.
        formulations: By default all that are installed, except those with `parameters`; `...` in
            a list adds the rest of them. The last that can be solved, without the information, is
            the baseline for gains. What `solve` gave for this problem stands for its formulation,
            and is not solved again; any other `Solution` joins `policies`.
        policies: To be valued exactly, beside the optimum and the fluid bound: names that
            `heuristic` takes, functions as `Solution.from_policy` takes them, and `Solution`s.
        solver: As in `solve`. A varied problem that it refuses takes another, and says so.
        price_step: As in `solve`.
        static_price_step: As in `solve`.

    Returns:
        The tables. A row that cannot be solved is empty, with the reason in its `note`.

    Raises:
        InputError: If an argument is wrong, or a policy does not fit the problem.
        UpsellError: As `solve` does, for the first formulation.

    Example:
        >>> from upsell_mdp import load_example
        >>> result = compare(load_example("dissimilar"), ["dpdd"], policies=["re-solving"])
        >>> result.policies["gap_percent"].round(1).tolist()
        [1.8]
    """
    if require_problem(problem).is_range:
        from upsell_mdp.analysis.comparison.ranges import solve_and_compare

        refused = {"policies": _listed(policies), "static_price_step": static_price_step}
        named = [] if formulations is None else _listed(formulations)
        return solve_and_compare(problem, named, solver, price_step, **refused)  # type: ignore[return-value]
    given: list[Any] = [...] if formulations is None else _listed(formulations)
    if not given:
        raise InputError("There is no formulation to compare.")
    solutions = [each for each in given if isinstance(each, Solution)]
    solved = [each for each in solutions if each.solver and each.problem == problem]
    others = [*(each for each in solutions if each not in solved), *_listed(policies)]
    named = [
        unfixed(each.formulation) if each in solved else find_formulation(each)
        for each in given
        if each in solved or each not in [*solutions, ...]
    ]
    rest = [each for each in all_formulations() if type(each) not in map(type, named)]
    chosen = named + rest if ... in given else named or rest[:1]
    task = Task(problem, chosen[0], price_step, static_price_step)
    tasks, notes = formulation_tasks(task, chosen), []
    if problem.risk_aversion:
        notes.append(
            "With risk_aversion each policy maximises its certainty equivalent, and the tables "
            "show expected revenue. A more flexible policy may therefore show less."
        )
    method = None if solver is None else find_solver(solver)
    if method is None:
        other = stand_in(tasks, find_solver(registry.DEFAULT), BUDGET)
        if other and not unused_options(task, other):
            method = other
            notes.append(
                f"The comparison would take minutes on the {registry.DEFAULT} solver, so the "
                f"{other.name} one was used."
            )
    known = {
        key_of(
            formulation_tasks(task, [unfixed(each.formulation)])[each.ignore_purchase_info]
        ): each
        for each in solved
    }
    rows, required = Rows(tasks, method), tasks[: max(2 * len(named), 1)]
    paid = within_budget(rows.all, BUDGET, [*known, *map(key_of, required)])
    result = tabulate(rows, paid, known, others)
    result = replace(result, warnings=(*notes, *result.warnings))
    warn(result.warnings)
    return result


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
