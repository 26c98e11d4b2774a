"""For authors of constraints, formulations and solvers, to call from their own tests."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias

from upsell_mdp import checks
from upsell_mdp.analysis.checking.agreement import Answer, agreement, direct_findings
from upsell_mdp.analysis.checking.recursion import enumerated_optimum
from upsell_mdp.analysis.checking.tiny import RiseAtTheEnd, SellMost, quieter, tiny_problems
from upsell_mdp.display import FAILS, NOT_APPLICABLE, Finding
from upsell_mdp.errors import (
    InfeasibleError,
    InputError,
    SolverError,
    TooLargeError,
    UnsupportedError,
    warn,
)
from upsell_mdp.model.constraint import (
    Constraint,
    FixedLimits,
    Limits,
    misspellings,
    overrides,
    unused,
)
from upsell_mdp.model.formulation import (
    Formulation,
    all_formulations,
    find_formulation,
    installed,
    is_static,
)
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.evaluation import evaluate
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.array_solver import ArraySolver
from upsell_mdp.solvers.solver import DEFAULT, SOLVERS, AnySolver, Solver, Task, find_solver
from upsell_mdp.solving import AnyFormulation, optimise, run_solver

__all__ = ["assert_conforms"]

_Subject: TypeAlias = Constraint | Formulation | Solver
_Where: TypeAlias = Callable[[str, str], str]
"""From an encoding and a fault to the whole message."""
_ENCODINGS = ["joint", "stages", "efficient"]
_ROUNDING, _BELIEF = 1e-9, 1e-4  # relative; the second is for the grid of a belief


def assert_conforms(
    rule: Constraint | type[Constraint] | AnyFormulation | AnySolver,
    *,
    problems: Iterable[Problem] | None = None,
    prices: Sequence[float] = (30, 45, 60, 80),
    solver: AnySolver | None = None,
) -> None:
    """Assert that a constraint, a formulation or a solver gives the true optimum of tiny problems.

    Each answer must match an enumeration of all decisions, earn what it claims, and break no
    constraint. A constraint is tried under each installed formulation and in every encoding, which
    catches one that keeps state outside its memory. A solver is tried under each formulation, also
    with forbidden actions, dead ends and a constraint in expectation. What it refuses is skipped;
    if that is the ladder, it is held against the toolbox on continuous prices. Where a period
    has over 20,000 actions, the solver's own and a sample are tried, with a warning.

    Args:
        rule: A `Constraint`, `Formulation` or `Solver`: an object, a class or an installed name.
        problems: By default seven with 4 periods or days, up to 3 units, and the products "shirt"
            and "belt"; some have costs, deliveries or `review_days`. Pass your own if a rule needs
            other names, prices or a longer season to come into play.
        prices: The ladder for problems that have none.
        solver: The solver to try a constraint or a formulation on. By default the toolbox.

    Raises:
        AssertionError: If an answer is wrong, a method or setting is misspelt or on the wrong
            class, or nothing could be checked.
        InputError: If `rule` is none of those three.

    Example:
        >>> class NoLateDiscount(Constraint):
        ...     def allows(self, memory, offer):
        ...         return offer.discount == 0 or offer.periods_left > 2
        >>> assert_conforms(NoLateDiscount)
    """
    subject = _subject(rule)
    if isinstance(subject, Solver) and solver is not None:
        raise InputError(f"{subject.name} is a solver itself. Leave out `solver`.")
    method = subject if isinstance(subject, Solver) else find_solver(solver or DEFAULT)
    _assert_all_is_used(subject)

    ladder = FixedLimits("prices", Limits(ladder=prices))
    checked, refusals = 0, []
    for number, task in _tasks(
        subject, _default_problems(subject) if problems is None else problems
    ):
        tiny = task if task.limits.ladder is not None else _constrained(task, ladder)
        where = partial(_message, subject, number, task)
        try:
            if method.refusal(tiny) and not task.constraints and not method.refusal(task):
                reference = _answer(task, method)
                found = agreement(task, _answer(task, find_solver(DEFAULT)), reference)
                checked += _all_hold(found, "the toolbox", where)
            else:
                checked += _like_the_recursion(tiny, method, method is not subject, where)
        except UnsupportedError as error:
            refusals.append(str(error).splitlines()[0].rstrip("."))
        except SolverError as error:
            raise AssertionError(where("auto", str(error).rstrip("."))) from None
    if not checked:
        cause = f"{subject.name} leaves no allowed offer in any of the problems"
        if refusals and (method is subject or solver is not None):
            cause = f"{method.name} takes none of the problems ({refusals[0]})"
        advice = "Pass `prices` or `problems` that suit it."
        raise AssertionError(f"{cause}, so nothing was checked. {advice}")


def _assert_all_is_used(subject: _Subject) -> None:
    """What looks meant for the package fails. Anything else that nothing reads is a warning."""
    for each in (subject, *(subject.constraints if isinstance(subject, Formulation) else ())):
        base = next(
            k for k in (Constraint, Formulation, ArraySolver, Solver) if isinstance(each, k)
        )
        if notes := misspellings(each, base):
            raise AssertionError("\n".join(notes))
        warn([] if isinstance(each, Solver) else unused(each, base))


def _message(subject: _Subject, number: int, task: Task, encoding: str, fault: str) -> str:
    names = [task.formulation.name, *(each.name for each in task.rules if each is not subject)]
    names += [f"the {encoding} encoding"] * (encoding != "auto")
    found = f"{subject.name}, on problem {number} with {' and '.join(names)}: {fault}."
    if isinstance(subject, Solver):
        return found
    return f"{found}\nA rule's methods must depend on their arguments alone."


def _subject(given: Any) -> _Subject:
    if isinstance(given, str):
        is_solver = given.lower() in installed(SOLVERS)
        return find_solver(given) if is_solver else find_formulation(given)
    kind = given if isinstance(given, type) else type(given)
    if issubclass(kind, Solver):
        return find_solver(given)
    if issubclass(kind, Constraint):
        return given() if given is kind else given
    if issubclass(kind, Formulation):
        return find_formulation(given)
    raise InputError(f"{checks.shown(given)} is not a Constraint, a Formulation or a Solver.")


def _default_problems(subject: _Subject) -> list[Problem]:
    rules = [subject] if isinstance(subject, Constraint) else getattr(subject, "constraints", ())
    changes_demand = any(overrides(each, "demand") for each in rules)
    return list(map(quieter, tiny_problems())) if changes_demand else tiny_problems()


def _tasks(subject: _Subject, problems: Iterable[Problem]) -> Iterator[tuple[int, Task]]:
    """Each with its problem's number."""
    for number, problem in enumerate(problems, 1):
        for formulation in [subject] if isinstance(subject, Formulation) else all_formulations():
            task = Task(problem, formulation)
            yield number, _constrained(task, subject) if isinstance(subject, Constraint) else task
            if isinstance(subject, Solver) and not is_static(formulation):
                yield number, _constrained(task, RiseAtTheEnd())
                if not task.rules:
                    yield number, _constrained(task, SellMost())


def _constrained(task: Task, constraint: Constraint) -> Task:
    return replace(task, problem=task.problem.constrained(constraint))


def _like_the_recursion(task: Task, solver: Solver, every_encoding: bool, where: _Where) -> bool:
    """Assert it over all actions or, if those are too many, the solver's own and a sample."""
    try:
        return _like_enumeration(task, solver, every_encoding, where)
    except TooLargeError as error:
        found = direct_findings(task, _answer(task, solver))
        warn(f"Only the solver's actions and a sample of others are tried. {error}")
        return _all_hold(found, "the direct recursion", where)


def _like_enumeration(task: Task, solver: Solver, every_encoding: bool, where: _Where) -> bool:
    """Assert it, and say whether there was a policy to check."""
    best = cache(partial(enumerated_optimum, task))
    encodings, commitment = ["auto"], None
    if every_encoding and "encoding" in solver.options and not task.market.season.reviews:
        encodings = _ENCODINGS
    for encoding in encodings:
        try:
            solution = optimise(replace(task, encoding=encoding, commitment=commitment), solver)
        except UnsupportedError:
            if encoding == encodings[0]:  # the others may not be exact, and say so
                raise
            continue
        except InfeasibleError:
            fault = None
            if best() > -math.inf:
                fault = f"the solver found no policy, and enumeration earns {best()}"
        else:
            optimum = best()
            if solution.details.get("parameter_search") == "searched":  # no range is enumerated
                optimum = max(optimum, enumerated_optimum(solution.plan.task or task))
            fault = _fault(solution, solver, optimum)
            if "commitment" in solver.options and not solution.plan.task:  # search only once
                commitment = solution.plan.commitment
        if fault:
            raise AssertionError(where(encoding, fault))
    return best() > -math.inf


def _fault(solution: Solution, solver: Solver, best: float) -> str | None:
    claimed = solution.expected_revenue
    accuracy = _ROUNDING if solver.name == DEFAULT else solver.accuracy
    accuracy = max(accuracy, _BELIEF * bool(solution.problem.forecast_error))
    # The search over arrays is exact on a ladder.
    searched = is_static(solution.formulation) and not isinstance(solver, ArraySolver)
    for source, revenue, allowed in (
        ("enumeration", best, accuracy + solver.search_accuracy * (searched and claimed < best)),
        ("its policy", evaluate(solution), accuracy),
    ):
        if not math.isclose(claimed, revenue, rel_tol=allowed, abs_tol=1e-12):
            return f"the solver claims {claimed}, and {source} earns {revenue}"
    kept = solution.audit()
    return kept.detail if kept.status == FAILS else None


def _answer(task: Task, solver: Solver) -> Answer:
    return Answer(solver, run_solver(task, solver), solver.price_grid(task))


def _all_hold(findings: Iterable[Finding], reference: str, where: _Where) -> bool:
    """Assert that none fails, and say whether any applies."""
    applies = False
    for each in findings:
        if each.status == FAILS:
            fault = f'against {reference}, "{each.name}" fails: {each.detail}'
            raise AssertionError(where("auto", fault))
        applies |= each.status != NOT_APPLICABLE
    return applies
