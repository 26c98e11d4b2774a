"""The first-order solver behind the `Solver` interface, for one problem or a sweep's many.

Either way, it searches for any static prices, and then runs one induction under them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from upsell_mdp.checks import SECONDS_PER_OPERATION, Cost
from upsell_mdp.display import progress
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import InfeasibleError
from upsell_mdp.mdp.states import Policy, States
from upsell_mdp.mdp.traits import MARKET, FastPath, Trait
from upsell_mdp.model.constraint import Limits, combined_limits
from upsell_mdp.model.formulation import Formulation, StaticDecision, deepest_multiple
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.first_order.demand import Batch, allowed_rungs
from upsell_mdp.solvers.first_order.induction import (
    Induction,
    TabulatedInduction,
    chunks,
    is_long,
    shared_gains,
)
from upsell_mdp.solvers.first_order.pricing import FixedDecisions
from upsell_mdp.solvers.first_order.search import Revenue, best_static_prices
from upsell_mdp.solvers.solver import Openings, Solver, SolverResult, Step, Task, Values

FAST_PATH = FastPath("The first-order solver", {*MARKET, Trait.REGULAR_STOCK, Trait.LIMITS})

_ENTRIES_PER_PEAK = 32  # that Newton's method fills, where a ladder has one for each rung
_MOST_PROBLEMS = 1350  # in a batch: enough to spread the cost of NumPy's calls
_MOST_DEMANDS = 6000  # audiences x segments in a batch, which bounds its memory
_MOST_OFFERS = 8_000_000  # variants x periods x states x audiences: what an interruption loses


class FirstOrder(Solver):
    """First-order conditions on continuous prices. Builds no arrays, and holds a real season."""

    options = ("static_price_step", "commitment")

    def refusal(self, task: Task) -> str | None:
        return FAST_PATH.refusal(task.traits)

    def cost(self, task: Task) -> Cost:
        """The size of one induction: its entries for each state and period.

        A state has two where G is tabulated, and otherwise one for each audience and price.
        """
        market, states = task.market, task.states
        curves, audiences = market.reservation_prices, len(market.products) + 1
        atoms = sum(len(curve.atoms) for curve in curves)
        if task.limits.ladder is not None:
            prices = len(task.limits.ladder)
        elif all(curve.atoms for curve in curves):
            prices = atoms
        else:
            prices = _ENTRIES_PER_PEAK * (1 + atoms)
        shared, _ = shared_gains(market.rates, market, states)
        per_state = np.where(shared < 0, audiences * prices, 2).mean().item()

        markets = 2 if task.ignore_purchase_info else 1
        stride = Values.stride_for(market.periods, markets * states.size)
        rows = markets * (market.periods // stride + stride) + 60 * audiences  # kept, and working
        entries = per_state * states.size * market.periods
        cost = Cost(8.0 * rows * states.size, entries * SECONDS_PER_OPERATION)
        other_way = ", or leave out the stock of some regular products"
        advice = f"Lower the stock or the horizon{other_way if states.regular_stock else ''}."
        cost.require(f"The first-order solver, with {states.size:,} states,", advice)
        return cost

    def solve(self, task: Task) -> SolverResult:
        limits, details = self._accepted_limits(task), {}
        formulation, states = task.formulation, task.states
        batch = Batch.of([task.market], states, limits).merged()
        decision = task.commitment or StaticDecision()
        if formulation.static_price and task.commitment is None:
            found, details["evaluations"] = _searched(batch, task)
            (decision,) = static_decisions(formulation, found)
        truth = None  # in a short season, the policy is valued in the true market like any other
        if task.ignore_purchase_info and is_long(batch):
            truth = Batch.of([task.true_market], states, limits)
        induction = TabulatedInduction(batch, _fixed(formulation, decision), truth)

        terminal, periods = induction.terminal(), task.market.periods
        kept, stride = Values.keep(induction.steps(1, terminal), terminal, periods, "Solving")
        values = Values(kept[:, : states.size], periods, stride, induction.step)
        policy, true_values = MarginalPolicy(states, induction, values), None
        if truth:
            true_values = Values(kept[:, states.size :], periods, stride, policy.true_step)
        return SolverResult(policy, values, decision, details, true_values=true_values)

    def _accepted_limits(self, task: Task) -> Limits:
        """The limits of a task that this solver takes. Any other is refused, with the cause."""
        FAST_PATH.require(task.traits)
        limits = task.limits
        low, high = limits.min_price, limits.max_price
        if low > high:
            cause = f"no price is both at least {low:g} and at most {high:g}"
        elif limits.ladder is not None and not allowed_rungs(limits).size:
            cause = "no price on the ladder keeps them all"
        else:
            self.cost(task)
            return limits
        raise InfeasibleError(
            f"{' and '.join(each.name for each in task.constraints)} leave no allowed offer in any "
            f"state, the opening one included: {cause}."
        )

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        task = replace(variants[0], problem=problem)
        market, audiences = task.market, len(problem.products)
        demands = audiences * len(market.reservation_prices)
        offers = len(variants) * market.periods * task.states.size * audiences
        return min(_MOST_PROBLEMS, _MOST_DEMANDS // demands, _MOST_OFFERS // offers)

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        """Problems of one shape make a batch. What fails here is reported when solved alone."""
        groups: dict[Hashable, dict[int, Task]] = defaultdict(dict)
        for number, problem in enumerate(problems):
            with suppress(Exception):
                task = Task(problem, variants[0].formulation)
                FAST_PATH.require(task.traits)
                groups[_shape(task)][number] = task
        for group in groups.values():
            yield from self._solve_group(group, variants)

    def _solve_group(self, group: dict[int, Task], variants: Sequence[Task]) -> list[Openings]:
        first, *_ = tasks = group.values()
        states = first.states

        @cache
        def stacked(limits: Limits, blind: bool) -> Batch:
            markets = [task.market for task in tasks]
            if blind:
                markets = [market.without_purchase_info() for market in markets]
            return Batch.of(markets, states, limits)

        (on_sale,), _ = states.after_regular_sale(states.openings[:, None], first.market.products)
        found = []
        for variant, task in enumerate(variants):
            with suppress(Exception):
                limits = self._accepted_limits(replace(task, problem=first.problem))
                blind = task.ignore_purchase_info
                truth = stacked(limits, False) if blind else None
                revenue, offers, decisions = solve_batch(stacked(limits, blind), truth, task)
                offers = np.where(on_sale, offers, offers[:, :1])
                discounts = [each.discount for each in decisions]
                found.append(Openings(list(group), variant, revenue + 0.0, offers, discounts))
        return found


def _shape(task: Task) -> Hashable:
    """What the members of a batch have in common."""
    market = task.market
    return (
        market.season,
        market.stock,
        market.reservation_prices,
        market.products,
        market.valuation_factors.tobytes(),
        *task.states.regular_stock.items(),
        combined_limits(task.problem.constraints),
    )


def solve_batch(
    batch: Batch, truth: Batch | None, task: Task
) -> tuple[Floats, Floats, list[StaticDecision]]:
    """Each member's revenue, opening prices (members, audiences) and static decision.

    The policies are optimised for `batch` under the task's formulation, and valued in any `truth`.
    """
    revenue, offers = np.empty(batch.size), np.empty(batch.mixture.T.shape)
    batch, fixed, decisions = batch.merged(), FixedDecisions(), [StaticDecision()] * batch.size
    if task.formulation.static_price:
        fixed, _ = _searched(batch, task)
        decisions = static_decisions(task.formulation, fixed)
    members, alone = np.arange(batch.size), is_long(batch, fixed.multiples)
    kind = TabulatedInduction if alone else Induction
    for part in chunks(truth or batch, batch.size, fixed, alone):
        own = members[part]
        induction = kind(batch.take(own), fixed.take(own), truth and truth.take(own))
        revenue[own], offers[own] = induction.open_season()
    return revenue, offers, decisions


def _searched(batch: Batch, task: Task) -> tuple[FixedDecisions, int]:
    """The best static prices, and how many candidates were valued."""
    multiples = task.formulation.discount_multiples
    with progress("Searching static prices", None) as advance:
        revenue = Revenue(batch, multiples, task.static_price_step, advance)
        return best_static_prices(revenue), revenue.evaluations


def static_decisions(formulation: Formulation, found: FixedDecisions) -> list[StaticDecision]:
    """The search's answers, with no discount where the formulation has no static one."""
    has_discount = deepest_multiple(formulation) > 0
    pairs = zip(found.price.tolist(), found.discount.tolist(), strict=True)
    return [StaticDecision(price, discount if has_discount else None) for price, discount in pairs]


def _fixed(formulation: Formulation, decision: StaticDecision) -> FixedDecisions:
    """The static decisions, as those of a batch of one."""
    if decision.price is None:
        return FixedDecisions()
    price, discount = np.array([[decision.price], [decision.discount or 0]], dtype=float)
    return FixedDecisions(formulation.discount_multiples, price, discount)


@dataclass(frozen=True, eq=False)
class MarginalPolicy(Policy):
    """A policy that keeps values alone, and recovers its prices from them on demand."""

    states: States
    induction: TabulatedInduction
    values: Values

    def offers(self, periods_left: int, state: Ints) -> Floats:
        return self._offers(self.induction.interpolated_prices, periods_left, state)

    def exact_offers(self, periods_left: int, state: Ints) -> Floats:
        return self._offers(self.induction.prices, periods_left, state)

    def _offers(self, prices: Callable[..., Floats], periods_left: int, state: Ints) -> Floats:
        batch = self.induction.batch
        if not (self.states.stock and state.size):
            return np.zeros((state.size, len(batch.layout.products) + 1))
        state = state + (self.states.stock_in(state) == 0)  # without stock, any offer will do
        found = prices(periods_left, self.values.at(periods_left - 1), state)
        return found[batch.audience, :, 0].T

    def true_step(self, periods_left: int, later: Floats) -> Floats:
        """The Bellman step of its values in the true market, if its induction has one."""
        both = np.append(self.values.at(periods_left - 1), later)
        return self.induction.step(periods_left, both)[later.size :]


def restored_result(
    market: Market,
    states: States,
    limits: Limits,
    formulation: Formulation,
    commitment: StaticDecision,
    saved_values: Callable[[Step], Values],
) -> SolverResult:
    """The answer of an earlier solve in `market`, whose prices are recovered from its values.

    `saved_values` is given the Bellman step, which works out the periods that were not kept.
    """
    batch = Batch.of([market], states, limits).merged()
    induction = TabulatedInduction(batch, _fixed(formulation, commitment))
    values = saved_values(induction.step)
    return SolverResult(MarginalPolicy(states, induction, values), values, commitment)
