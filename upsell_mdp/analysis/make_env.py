"""`make_env`, apart from the environment itself, so that the package imports without Gymnasium."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from upsell_mdp.errors import UnsupportedError, warn
from upsell_mdp.mdp.traits import Trait
from upsell_mdp.model.formulation import Formulation, StaticDecision
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.solvers.cautions import misspelt, needless_options
from upsell_mdp.solvers.encoder import Encoder
from upsell_mdp.solvers.solver import Task

if TYPE_CHECKING:
    from upsell_mdp.analysis.environment import Environment


def make_env(problem: Problem, *, price_step: float | None = None) -> "Environment":
    """The problem as a Gymnasium environment, with a dynamic price and dynamic discounts.

    An episode is a season. An observation is the periods left and then the state's indices, with
    the stock last. The action is a number, and `info["action_mask"]` marks those that are allowed;
    a forbidden one is replaced by the nearest allowed number. The reward is the period's expected
    payoff, discounted to the season's start, so the mean return is `expected_revenue`.

    `env.decision(action)` gives an action's prices, and `env.to_solution(act)` values a learner's
    policy exactly. Where prices and discounts have over 100,000 combinations, a period takes
    `env.steps_per_period` steps: the price, and then each product's discount.

    Args:
        problem: As in `solve`.
        price_step: As in `solve`. A ladder or a coarse step leaves a learner fewer actions.

    Returns:
        A `gymnasium.Env`.

    Raises:
        UnsupportedError: If Gymnasium is not installed.
        InfeasibleError: If the limits leave no offer.
    """
    task = Task(require_problem(problem).replace(risk_aversion=0), Formulation(), price_step)
    if find_spec("gymnasium") is None:
        raise UnsupportedError("make_env needs Gymnasium. Run: pip install gymnasium")
    from upsell_mdp.analysis.environment import Environment

    env = Environment(problem, Encoder(task).problem(StaticDecision()))
    ignored = [
        f"The environment does not enforce {name}, which holds only in expectation. "
        'Each step has what it measures in info["measures"].'
        for name in task.traits.get(Trait.EXPECTATION, ())
    ]
    if problem.risk_aversion:
        ignored.append("risk_aversion is not used: the environment's rewards are expected payoffs.")
    warn([*needless_options(task), *misspelt(task), *ignored])
    return env
