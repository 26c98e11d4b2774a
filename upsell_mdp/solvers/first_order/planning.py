"""What the first-order solver takes, and its answers for one problem or a batch."""

from dataclasses import dataclass

import numpy as np

from upsell_mdp.errors import InfeasibleError, UnsupportedError
from upsell_mdp.model.constraint import Constraint, Limits, has_rule
from upsell_mdp.model.distributions import Floats, Ints
from upsell_mdp.model.formulation import Commitment, Formulation, deepest_multiple
from upsell_mdp.model.policy import Policy
from upsell_mdp.model.states import States
from upsell_mdp.progress import progress
from upsell_mdp.solvers.first_order.batch import Batch
from upsell_mdp.solvers.first_order.pricing import pricing_for
from upsell_mdp.solvers.first_order.recursion import Season, recursions
from upsell_mdp.solvers.first_order.search import StaticSearch
from upsell_mdp.solvers.plan import Plan, Values
from upsell_mdp.solvers.task import Task


def only_bounds(constraint: Constraint) -> bool:
    """Whether `constraint` is a price bound, the one kind that this solver handles."""
    limits = constraint.limits
    bounds = Limits(min_price=limits.min_price, max_price=limits.max_price)
    return not has_rule(constraint) and limits == bounds


def refusal(task: Task) -> str | None:
    """Why this solver cannot take the task, or None if it can."""
    formulation = task.formulation
    if task.problem.review_days is not None:
        return "The first-order solver cannot handle review_days: it reprices for every shopper."
    if refused := [each.name for each in task.constraints if not only_bounds(each)]:
        return (
            f"The first-order solver cannot handle {', '.join(refused)}: of all constraints it "
            "handles only price bounds."
        )
    if formulation.discount_multiples is not None and not formulation.static_price:
        return (
            f"The first-order solver cannot handle {formulation.name}: with a dynamic price it "
            "needs free discounts."
        )
    return None


def accepted_limits(task: Task) -> Limits:
    """The price bounds of a problem that this solver takes; any other is refused by name."""
    if reason := refusal(task):
        raise UnsupportedError(reason)
    limits, constraints = task.limits, task.constraints
    if limits.min_price > limits.max_price:
        raise InfeasibleError(
            f"{' and '.join(each.name for each in constraints)} leave no allowed offer in any "
            f"state, the opening one included: no price is both at least {limits.min_price:g} and "
            f"at most {limits.max_price:g}."
        )
    return limits


@dataclass(frozen=True, eq=False)
class MarginalPolicy(Policy):
    """Recovers prices on demand from the marginal values."""

    states: States
    season: Season
    values: Values

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self.season.prices(
            periods_left, self.values.at(periods_left - 1), state, exact=False
        )

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        return self.season.prices(periods_left, self.values.at(periods_left - 1), state, exact=True)


def season_for(batch: Batch, formulation: Formulation, commitment: Commitment) -> Season:
    """The induction for a batch of one under a given commitment."""
    price, discount = (None if each is None else np.array([each]) for each in commitment)
    return Season(batch, pricing_for(batch, formulation.discount_multiples, price, discount))


def solve(task: Task, limits: Limits) -> Plan:
    """Solve one problem. The task's `commitment` takes the place of the static search."""
    market, states, formulation = task.market, task.states, task.formulation
    commitment, static_price_step = task.commitment, task.static_price_step
    batch, details = Batch.of([market], states, limits), {}
    if commitment is None and formulation.static_price:
        with progress("Searching static prices", None) as advance:
            search = StaticSearch(batch, formulation.discount_multiples, static_price_step, advance)
            commitment = commitments(formulation, *search.run()[:2])[0]
        details["evaluations"] = search.evaluations
    commitment = commitment or Commitment()
    season = season_for(batch, formulation, commitment)
    values = Values.by_induction(season.stepped, season.terminal()[:, 0], market.periods, "Solving")
    return Plan(MarginalPolicy(states, season, values), values, commitment, details)


def commitments(formulation: Formulation, price: Floats, discount: Floats) -> list[Commitment]:
    """The search's answers, with no discount where the formulation has no static one."""
    has_discount = deepest_multiple(formulation) > 0
    pairs = zip(price.tolist(), discount.tolist(), strict=True)
    return [Commitment(p, d if has_discount else None) for p, d in pairs]


def solve_batch(
    batch: Batch,
    formulation: Formulation,
    static_price_step: float | None = None,
    truth: Batch | None = None,
) -> tuple[Floats, Floats, list[Commitment]]:
    """Each member's revenue, opening prices (members, audiences) and commitment.

    With `truth`, the policies are optimised for `batch` and valued in `truth`.
    """
    multiples, members = formulation.discount_multiples, np.arange(len(batch))
    price = discount = None
    chosen = [Commitment()] * len(batch)
    if formulation.static_price:
        price, discount, _ = StaticSearch(batch, multiples, static_price_step).run()
        chosen = commitments(formulation, price, discount)
    revenue, offers = np.empty(len(batch)), np.empty(batch.mixture.shape)
    for part, recursion in recursions(batch, multiples, members, price, discount):
        revenue[part], offers[:, part] = recursion.open_season(truth and truth.take(members[part]))
    return revenue, offers.T, chosen
