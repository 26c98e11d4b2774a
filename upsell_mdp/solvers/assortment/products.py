"""Solving a range's products one by one. Errors and warnings name the product."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from upsell_mdp.checks import QUICK
from upsell_mdp.display import progress
from upsell_mdp.errors import InputError, UnsupportedError, UpsellError
from upsell_mdp.mdp.traits import policy_traits
from upsell_mdp.model.problem import Problem
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers.assortment.policy import RANGE, valuation_in
from upsell_mdp.solvers.cautions import cautions
from upsell_mdp.solvers.registry import require_accepted
from upsell_mdp.solvers.solver import Solver, SolverResult, Task


@contextmanager
def naming(product: Problem) -> Iterator[None]:
    """Put the product's name before any error that is raised within."""
    label = f'promotional "{product.promotional.name}"'
    try:
        yield
    except InputError as error:
        raise error.within(label) from None
    except UpsellError as error:
        raise type(error)(f"{label}: {error}") from None


def merged_warnings(problem: Problem, notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Each product's `notes` as one list. A warning is led by the products that have it."""
    products: dict[str, list[str]] = {}
    for item, own in zip(problem.items, notes, strict=True):
        for note in own:
            products.setdefault(note, []).append(item.name)
    return tuple(f"{', '.join(names)}: {note}" for note, names in products.items())


def in_parallel(function: Callable[..., Any], jobs: Sequence[Any], seconds: float) -> list[Any]:
    """`function(*job)` for each job, on joblib's active backend, or else all cores if slow."""
    from joblib import Parallel, delayed, parallel

    is_set = parallel.get_active_backend()[1] is not None
    workers = None if is_set or seconds < 5 * QUICK or len(jobs) < 2 else -1
    results = []
    with progress("Solving the products", len(jobs)) as advance:
        for each in Parallel(workers, return_as="generator")(delayed(function)(*x) for x in jobs):
            results.append(each)
            advance(1)
    return results


def solved(task: Task, solver: Solver) -> Solution:
    """One product's solution. A rule that a range cannot take is refused."""
    with naming(task.problem):
        require_accepted(solver, task)
        if not isinstance(result := solver.solve(task), SolverResult):
            raise UnsupportedError(f"A range cannot take the policy function of {solver.name}.")
        RANGE.require({trait: [name] for trait, name in policy_traits(result.policy)})
        valuation_in(result.policy.effects(task.market.periods, result.policy.states.openings))
    details = dict(result.details)
    notes = (*cautions(task, solver), *details.pop("warnings", ()))
    return Solution(
        task.problem, task.formulation, solver.name, False, notes, details, result, result.values
    )


def solving_seconds(task: Task, solver: Solver) -> float:
    """The rough time of `solved`."""
    with naming(task.problem):
        require_accepted(solver, task)
        return solver.cost(task).seconds
