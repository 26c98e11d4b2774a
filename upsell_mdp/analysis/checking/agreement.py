"""Whether two solvers' answers agree, to within what each of them declares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from upsell_mdp.display import NOT_APPLICABLE, Finding, count, finding
from upsell_mdp.dtypes import Floats
from upsell_mdp.mdp import payoff
from upsell_mdp.mdp.traits import LIMITS, MARKET, FastPath, Trait
from upsell_mdp.model.formulation import is_static
from upsell_mdp.solvers.solver import Solver, SolverResult, Task
from upsell_mdp.solving import run_solver

# It values each offer by itself, for one shopper, against the marginal value of one unit.
_PRICE_COMPARISON = FastPath(
    "The comparison of prices", {*MARKET, *LIMITS, Trait.REGULAR_STOCK}, is_optional=True
)


@dataclass(frozen=True)
class Answer:
    """A solver's result, with its grid of prices; None if it has none."""

    solver: Solver
    result: SolverResult
    grid: Floats | None

    def loss(self, task: Task, static: SolverResult, other: "Answer") -> Floats:
        """By periods left: how far below `other` it may be, at the static price of `static`."""
        loss = np.zeros(task.problem.periods + 1)
        if not np.array_equal(self.result.loss, other.result.loss):  # else they are pruned alike
            loss += self.result.loss
        if self.grid is not None and not (
            other.grid is not None and np.array_equal(self.grid, other.grid)
        ):
            per_period = self.solver.grid_loss(replace(task, commitment=static.commitment))
            loss[1:] += np.cumsum(per_period[::-1])
        return loss


def agreement(task: Task, answer: Answer, reference: Answer) -> Iterator[Finding]:
    """Compare `answer` with `reference`, which has no grid unless both have one."""
    static = is_static(task.formulation)
    if static:
        yield _openings_agree("Static searches agree", task, answer, reference, "search_accuracy")
        if not all("commitment" in each.solver.options for each in (answer, reference)):
            return
        task = replace(task, commitment=answer.result.commitment)
        reference = replace(reference, result=run_solver(task, reference.solver))
    states = [each.result.policy.states for each in (answer, reference)]
    if states[0] != states[1] or "target" in answer.result.details:
        yield _openings_agree("Solvers agree", task, answer, reference, "accuracy")
        return

    ours, theirs = answer.result.values.table(), reference.result.values.table()
    with np.errstate(invalid="ignore"):  # both are -inf where the constraints cannot be kept
        gaps = np.where(ours == theirs, 0.0, theirs - ours)
    accuracy = max(answer.solver.accuracy, reference.solver.accuracy)
    rounding = accuracy * np.abs(theirs[np.isfinite(theirs)]).max()
    loss, where = answer.loss(task, answer.result, reference), count(gaps[1:].size, "state")
    if answer.grid is None or reference.grid is not None:
        above = reference.loss(task, answer.result, answer)
        holds = (gaps <= loss[:, None] + rounding) & (-gaps <= above[:, None] + rounding)
        yield finding("Solvers agree", holds.all(), f"to {np.abs(gaps).max():.2g} in {where}")
        return
    yield finding(
        "Grid is not above continuous",
        gaps.min() >= -rounding,
        f"largest excess {max(0, -gaps.min()):.2g} in {where}",
    )
    yield finding(
        "Grid is within its bound",
        (gaps <= loss[:, None] + rounding).all(),
        f"largest loss {max(0, gaps.max()):.2g}; the grid allows {loss[-1]:.2g}",
    )
    if reason := _PRICE_COMPARISON.refusal(task.traits):
        yield Finding("Prices agree", NOT_APPLICABLE, reason)
    else:
        yield _prices_agree(task, answer.grid, answer.result, reference.result, loss + rounding)


def _openings_agree(
    name: str, task: Task, answer: Answer, reference: Answer, accuracy: str
) -> Finding:
    gap, size = reference.result.revenue - answer.result.revenue, abs(reference.result.revenue)
    below, above = (
        one.loss(task, other.result, other)[-1]
        + size * max(getattr(one.solver, accuracy), one.solver.accuracy, other.solver.accuracy)
        for one, other in ((answer, reference), (reference, answer))
    )
    side, allowed = ("lower", below) if gap >= 0 else ("higher", above)
    detail = f"{answer.solver.name} is {abs(gap):.2g} {side}; allowed {allowed:.2g}"
    return finding(name, -above <= gap <= below, detail)


def _prices_agree(
    task: Task, grid: Floats, coarse: SolverResult, exact: SolverResult, loss: Floats
) -> Finding:
    """Prices must be within two grid steps, unless they earn the same to within the grid's bound.

    Net prices p_a earn the sum over audiences of rate_a * P_a(accept) * (p_a - marginal value).
    Two peaks of nearly equal height, or an audience that hardly ever buys, leave a price open.
    """
    market, states = task.market, exact.policy.states
    state = np.flatnonzero(states.stocks)
    on_sale, inventory = states.after_regular_sale(state[:, None], market.products)
    largest, ties = 0.0, 0
    for periods_left in range(1, market.periods + 1 if len(state) else 0):
        both = np.array([each.policy.offers(periods_left, state) for each in (coarse, exact)])
        interval, later = market.interval(periods_left), exact.values.at(periods_left - 1)
        rates, accepted = (
            market.rates[interval] * on_sale,
            market.acceptance(both, interval=interval),
        )
        marginal = payoff.discount_factor(market, periods_left) * (
            later[inventory] - later[inventory - 1]
        )
        gains = (rates * (payoff.offer(market, both, accepted) - accepted * marginal)).sum(axis=-1)
        places = np.interp(both, grid, np.arange(len(grid)))
        near = ((np.abs(places[0] - places[1]) <= 2) | (rates == 0)).all(axis=1)
        regret = np.abs(gains[1] - gains[0])
        fine = (near & (gains[0] <= gains[1] + loss[0] * 10)) | (regret <= loss[periods_left])
        if not fine.all():
            row = int(fine.argmin())
            where = states.describe(state[row], periods_left)
            detail = f"{both[0, row].round(4)} against {both[1, row].round(4)} with {where}"
            return finding("Prices agree", False, detail)
        both = np.where(np.isfinite(both).all(axis=0) & (rates > 0), both, 0.0)
        largest = max(largest, np.abs(both[0] - both[1])[near].max(initial=0))
        ties += int((~near).sum())
    apart = f", apart from near-ties in {count(ties, 'state')}" * bool(ties)
    return finding("Prices agree", True, f"to {largest:.2g}{apart}")
