"""`evaluate`, and what it takes: a solution or a function, as a policy for a given problem."""

from collections.abc import Callable
from typing import Any, TypeAlias

from upsell_mdp import checks
from upsell_mdp.errors import InputError, warn
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.policy import Policy
from upsell_mdp.model.constraint import has_rule
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, refuse_range, require_problem
from upsell_mdp.solution.audit import breaches
from upsell_mdp.solution.functions import FromFunction
from upsell_mdp.solution.other_market import InOtherMarket
from upsell_mdp.solution.solution import AnySolution, RangeSolution, Solution
from upsell_mdp.solution.tabulation import rules_to_follow, tabulated
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate
from upsell_mdp.solvers.evaluation import expected_revenue

AnyPolicy: TypeAlias = Solution | Callable[..., Any]


def evaluate(policy: AnyPolicy, problem: Problem | None = None) -> float:
    """The exact expected revenue of a fixed policy, by backward recursion on its value function.

    The problem's constraints are not enforced: a policy that breaks one gets its value, with a
    warning that names the constraint. What they pay, and their effect on demand, is counted.

    Args:
        policy: A `Solution`, or a function as `Solution.from_policy` takes it.
        problem: The market to value it in; by default the solution's own. It may differ from the
            one that was solved, with no new products, no more stock and no longer a season.

    Returns:
        V_T(stock): revenue plus salvage, less costs.

    Raises:
        InputError: If `problem` has states that the policy does not cover, or a function's answer
            is not a price with discounts.

    Example:
        >>> from upsell_mdp import load_example
        >>> round(evaluate(lambda periods_left, stock: (60, 10), load_example("dissimilar")), 2)
        194.32
    """
    bound, problem = _bound(policy, problem)
    market = Market.of(problem)
    if not _known_to_keep(policy, problem):
        warn(breaches(bound, market, problem.constraints))
    return expected_revenue(bound, market)


def _known_to_keep(policy: AnyPolicy, problem: Problem) -> bool:
    """A solver's answer keeps its own constraints, and its own limits in any market."""
    if not (isinstance(policy, Solution) and policy.solver):
        return False
    own = policy.problem.constraints
    limits = all(each in own and not has_rule(each) for each in problem.constraints)
    return limits or problem is policy.problem


def bind(policy: Any, problem: Problem | None = None) -> AssortmentPolicy:
    """`policy` on the states of `problem`, with what the constraints pay there."""
    if isinstance(policy, AnySolution) and (problem is None or problem is policy.problem):
        return policy.policy
    if isinstance(policy, RangeSolution) and problem == policy.problem:
        return policy.policy
    bound, problem = _bound(policy, problem)
    return Separate(problem, [problem], [bound])


def _bound(policy: AnyPolicy, problem: Problem | None) -> tuple[Policy, Problem]:
    """`policy` on the states of `problem`, with what the constraints pay there."""
    refuse_range(policy)
    bound: Policy
    if isinstance(policy, Solution):
        if problem is None or problem is policy.problem:
            return policy.plan.policy, policy.problem
        bound = InOtherMarket(policy.plan.policy, policy.problem, require_problem(problem))
        constraints = *problem.constraints, *policy.formulation.constraints
    elif callable(policy):
        bound = FromFunction(policy, problem := require_problem(problem))
        constraints = problem.constraints
    else:
        raise InputError(f"A policy is a Solution or a function, not {checks.shown(policy)}.")
    market = Market.of(problem)
    transition_law(market, bound.states)  # refuses states that it cannot follow
    if rules := rules_to_follow(bound, constraints):
        bound = tabulated(bound, market, rules)[0]
    return bound, problem
