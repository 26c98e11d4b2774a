"""What the first-order solver takes, and its answers for one problem or a batch."""

from dataclasses import dataclass

import numpy as np

from upsell_mdp.errors import InfeasibleError
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Formulation, StaticDecision, deepest_multiple
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.states import States
from upsell_mdp.model.traits import MARKET, FastPath, Trait
from upsell_mdp.progress import progress
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.demand import allowed_rungs
from upsell_mdp.solvers.first_order.induction import Terms
from upsell_mdp.solvers.first_order.landscape import Landscape
from upsell_mdp.solvers.first_order.search import best_terms
from upsell_mdp.solvers.first_order.tabulated import (
    TabulatedInduction,
    inductions,
    is_quicker_alone,
)
from upsell_mdp.solvers.first_order.valuation import Valuation
from upsell_mdp.solvers.result import SolverResult, Values
from upsell_mdp.solvers.task import Task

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


def terms_of(formulation: Formulation, commitment: StaticDecision) -> Terms:
    """The terms of a batch of one."""
    price, discount = (None if each is None else np.array([each], float) for each in commitment)
    return Terms(formulation.discount_multiples, price, discount)


def solve(task: Task, limits: Limits) -> SolverResult:
    """Solve one problem. The task's `commitment` takes the place of the static search."""
    states, formulation, commitment = task.states, task.formulation, task.commitment
    batch, details = Batch.of([task.market], states, limits), {}
    if commitment is None and formulation.static_price:
        with progress("Searching static prices", None) as advance:
            multiples = formulation.discount_multiples
            landscape = Landscape(batch, multiples, task.static_price_step, advance)
            commitment = commitments(formulation, *best_terms(landscape))[0]
        details["evaluations"] = landscape.evaluations
    commitment = commitment or StaticDecision()
    truth = None  # in a short season it is as quick to evaluate the policy like any other
    if task.ignore_purchase_info and is_quicker_alone(batch, Terms(), 1):
        truth = Batch.of([task.true_market], states, limits)
    policy, true_values = _optimal_policy(batch, terms_of(formulation, commitment), truth)
    return SolverResult(policy, policy.values, commitment, details, true_values=true_values)


def _optimal_policy(
    batch: Batch, terms: Terms, truth: Batch | None
) -> tuple[MarginalPolicy, Values | None]:
    """The policy for a batch of one, and its values in `truth`, if given."""
    if truth is None:
        induction = TabulatedInduction(batch, terms)
        return MarginalPolicy(batch.states, induction, induction.values()), None
    joint = Valuation(batch, truth, terms)
    values, true_values = joint.both_values()
    return MarginalPolicy(batch.states, joint, values), true_values


def commitments(formulation: Formulation, price: Floats, discount: Floats) -> list[StaticDecision]:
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
    """Each member's revenue, opening prices (members, audiences) and commitment.

    With `truth`, the policies are optimised for `batch` and valued in `truth`.
    """
    terms, chosen = Terms(formulation.discount_multiples), [StaticDecision()] * len(batch)
    if formulation.static_price:
        found = best_terms(Landscape(batch, terms.multiples, static_price_step, lambda _: None))
        terms, chosen = Terms(terms.multiples, *found), commitments(formulation, *found)
    members, periods = np.arange(len(batch)), batch.layout.periods
    revenue, offers = np.empty(len(batch)), np.full(batch.mixture.shape, np.nan)
    if is_quicker_alone(batch, terms, len(batch)) and batch.states.stock:
        for one in members[:, None]:
            policy, true = _optimal_policy(
                batch.take(one), terms.take(one), truth and truth.take(one)
            )
            revenue[one] = (true or policy.values).at(periods)[-1]
            offers[:, one] = policy.exact_offers(periods, np.array([batch.states.start])).T
    else:
        for part, induction in inductions(batch, members, terms):
            revenue[part], offers[:, part] = induction.open_season(
                truth and truth.take(members[part])
            )
    return revenue, offers.T, chosen
