"""What the first-order solver takes, and its answers for one problem or a batch."""

from dataclasses import dataclass

import numpy as np

from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.policy import Policy
from upsell_mdp.mdp.states import States
from upsell_mdp.mdp.traits import MARKET, FastPath, Trait
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.formulation import Formulation, StaticDecision, deepest_multiple
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.demand import allowed_rungs
from upsell_mdp.solvers.first_order.induction import FixedDecisions
from upsell_mdp.solvers.first_order.objective import StaticObjective
from upsell_mdp.solvers.first_order.search import best_static_prices
from upsell_mdp.solvers.first_order.tabulated import (
    TabulatedInduction,
    inductions,
    is_quicker_alone,
)
from upsell_mdp.solvers.first_order.true_market import TrueMarketInduction
from upsell_mdp.solvers.solver import SolverResult, Task, Values

FAST_PATH = FastPath("The first-order solver", {*MARKET, Trait.REGULAR_STOCK, Trait.LIMITS})


def accepted_limits(task: Task) -> Limits:
    """The limits of a problem that this solver takes; any other is refused by name."""
    FAST_PATH.require(task.traits)
    limits = task.limits
    if limits.min_price > limits.max_price:
        cause = f"no price is both at least {limits.min_price:g} and at most {limits.max_price:g}"
    elif limits.ladder is not None and not len(allowed_rungs(limits)):
        cause = "no price on the ladder keeps them all"
    else:
        return limits
    raise InfeasibleError(
        f"{' and '.join(each.name for each in task.constraints)} leave no allowed offer in any "
        f"state, the opening one included: {cause}."
    )


@dataclass(frozen=True, eq=False)
class MarginalPolicy(Policy):
    """Recovers prices on demand from the marginal values."""

    states: States
    induction: TabulatedInduction
    values: Values

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.induction.prices(periods_left, self.values.at(periods_left - 1), state, False)

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        return self.induction.prices(periods_left, self.values.at(periods_left - 1), state, True)


def fixed_decisions(formulation: Formulation, decision: StaticDecision) -> FixedDecisions:
    """The static decisions, as those of a batch of one."""
    price, discount = (None if each is None else np.array([each], float) for each in decision)
    return FixedDecisions(formulation.discount_multiples, price, discount)


def solve(task: Task, limits: Limits) -> SolverResult:
    """Solve one problem. The task's `commitment` takes the place of the static search."""
    states, formulation, decision = task.states, task.formulation, task.commitment
    batch, details = Batch.of([task.market], states, limits), {}
    if decision is None and formulation.static_price:
        with progress("Searching static prices", None) as advance:
            multiples = formulation.discount_multiples
            objective = StaticObjective(batch, multiples, task.static_price_step, advance)
            decision = static_decisions(formulation, *best_static_prices(objective))[0]
        details["evaluations"] = objective.evaluations
    decision = decision or StaticDecision()
    truth = None  # in a short season it is as quick to evaluate the policy like any other
    if task.ignore_purchase_info and is_quicker_alone(batch, FixedDecisions(), 1):
        truth = Batch.of([task.true_market], states, limits)
    policy, true_values = _optimal_policy(batch, fixed_decisions(formulation, decision), truth)
    return SolverResult(policy, policy.values, decision, details, true_values=true_values)


def _optimal_policy(
    batch: Batch, fixed: FixedDecisions, truth: Batch | None
) -> tuple[MarginalPolicy, Values | None]:
    """The policy for a batch of one, and its values in `truth`, if given."""
    if truth is None:
        induction = TabulatedInduction(batch, fixed)
        return MarginalPolicy(batch.states, induction, induction.values()), None
    joint = TrueMarketInduction(batch, truth, fixed)
    values, true_values = joint.both_values()
    return MarginalPolicy(batch.states, joint, values), true_values


def static_decisions(
    formulation: Formulation, price: Floats, discount: Floats
) -> list[StaticDecision]:
    """The search's answers, with no discount where the formulation has no static one."""
    has_discount = deepest_multiple(formulation) > 0
    pairs = zip(price.tolist(), discount.tolist(), strict=True)
    return [StaticDecision(p, d if has_discount else None) for p, d in pairs]


def solve_batch(
    batch: Batch,
    formulation: Formulation,
    static_price_step: float | None = None,
    truth: Batch | None = None,
) -> tuple[Floats, Floats, list[StaticDecision]]:
    """Each member's revenue, opening prices (members, audiences) and static decision.

    With `truth`, the policies are optimised for `batch` and valued in `truth`.
    """
    fixed, chosen = FixedDecisions(formulation.discount_multiples), [StaticDecision()] * len(batch)
    if formulation.static_price:
        objective = StaticObjective(batch, fixed.multiples, static_price_step, lambda _: None)
        price, discount = best_static_prices(objective)
        fixed = FixedDecisions(fixed.multiples, price, discount)
        chosen = static_decisions(formulation, price, discount)
    members, periods = np.arange(len(batch)), batch.layout.periods
    revenue, offers = np.empty(len(batch)), np.full(batch.mixture.shape, np.nan)
    if is_quicker_alone(batch, fixed, len(batch)) and batch.states.stock:
        for one in members[:, None]:
            policy, true = _optimal_policy(
                batch.take(one), fixed.take(one), truth and truth.take(one)
            )
            revenue[one] = (true or policy.values).at(periods)[-1]
            offers[:, one] = policy.exact_offers(periods, np.array([batch.states.start])).T
    else:
        for part, induction in inductions(batch, members, fixed):
            revenue[part], offers[:, part] = induction.open_season(
                truth and truth.take(members[part])
            )
    return revenue, offers.T, chosen
