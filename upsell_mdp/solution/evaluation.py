"""`evaluate`, and what it takes: a solution or a function, as a policy for a given problem."""

from collections.abc import Callable
from typing import Any, TypeAlias

from upsell_mdp.errors import warn
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.model.constraint import has_rule
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solution.audit import breaches
from upsell_mdp.solution.following import breaches_in_range, jointly, own_policies
from upsell_mdp.solution.solution import AnySolution
from upsell_mdp.solution.summary import merged_warnings
from upsell_mdp.solution.tabulation import rules_to_follow, tabulated
from upsell_mdp.solvers.assortment.joint import exact_totals
from upsell_mdp.solvers.assortment.policy import AssortmentPolicy, Separate
from upsell_mdp.solvers.evaluation import expected_revenue

AnyPolicy: TypeAlias = AnySolution | Callable[..., Any]


def evaluate(policy: AnyPolicy, problem: Problem | None = None) -> float:
    """The exact expected revenue of a fixed policy, by backward recursion on its value function.

    The problem's constraints are not enforced: a policy that breaks one gets its value, with a
    warning that names the constraint. What they pay, and their effect on demand, is counted.

    Args:
        policy: A solution, or a function as `Solution.from_policy` takes it.
        problem: The market to value it in; by default the solution's own. It may differ from the
            one that was solved, with no new products, no more stock and no longer a season.
            Only what it states is paid, and not what the solution's formulation added.

    Returns:
        V_T(stock): revenue plus salvage, less costs.

    Raises:
        InputError: If `problem` has states that the policy does not cover, or a function's answer
            is not a price with discounts.
        TooLargeError: If coupled products have too many joint states. `simulate` takes any.

    Example:
        >>> from upsell_mdp import load_example
        >>> round(evaluate(lambda periods_left, stock: (60, 10), load_example("dissimilar")), 2)
        194.32
    """
    bound = bind(policy, problem)
    if isinstance(policy, AnySolution) and policy.groups and bound is policy.policy:
        return sum(map(evaluate, policy.groups))
    kept = _known_to_keep(policy, bound.problem)
    if not isinstance(bound, Separate):
        revenue = exact_totals(bound, is_given=not kept).revenue
        warn([] if kept else breaches_in_range(bound))
        return revenue
    revenue, notes = float(bound.margins.sum()), []
    for alone, own in zip(bound.alone, bound.policies, strict=True):
        market = Market.of(alone)
        notes.append([] if kept else breaches(own, market, alone.constraints))
        revenue += expected_revenue(own, market)
    warn(merged_warnings(bound.problem, notes))
    return revenue


def _known_to_keep(policy: AnyPolicy, problem: Problem) -> bool:
    """A solver's answer keeps its own constraints, and one product's limits in any market."""
    if not (isinstance(policy, AnySolution) and policy.solver):
        return False
    own = policy.problem
    if own.is_range or problem.is_range or own is problem:
        return own == problem
    return all(each in own.constraints and not has_rule(each) for each in problem.constraints)


def bind(policy: AnyPolicy | AssortmentPolicy, problem: Problem | None = None) -> AssortmentPolicy:
    """`policy` on the states of `problem`, with what the constraints of that problem pay.

    Without a problem, a solution keeps its own, together with the rules of its formulation.
    """
    if isinstance(policy, AnySolution):
        own = policy.problem
        is_own = problem is own or (own.is_range and problem == own)
        added = (rule for each in policy.parts for rule in each.formulation.constraints)
        if problem is None or (is_own and not any(map(has_rule, added))):
            return policy.policy
    problem, alone, policies = require_problem(problem), [], []
    separate = own_policies(policy, problem)
    if separate is None:
        return jointly(policy, problem)
    for j, each in enumerate(separate):
        alone.append(product := problem.alone(j))
        market, rules = Market.of(product), rules_to_follow(each, product.constraints)
        transition_law(market, each.states)  # refuses states that it cannot follow
        policies.append(tabulated(each, market, rules)[0] if rules else each)
    return Separate(problem, alone, policies)
