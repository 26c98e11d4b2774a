"""Risk aversion on any array solver: the most of the certainty equivalent -log E[exp(-g X)] / g.

The arrays hold the log weights of `mdp.risk`. Given the certainty equivalents C that follow, scale
each state's E[exp(-g X)] by exp(g C). It then starts at 1, and an ordinary MDP has the transitions

    P(s' | s, a) = W(s' | s, a) exp(-g (r(s, a) + C(s')) - shift(s)),

with the rest of each row going to an end state. It has no rewards, and terminal values of -1, or 0
in the end state. With shift(s) = c - g C(s), it serves for as many steps as cannot underflow.
Where that is less than a period, shift(s) is set by the state's best row, for one period.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp import laws
from upsell_mdp.mdp.arrays import Encoding, Phase, matrix_like
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.risk import computable, log_weights
from upsell_mdp.mdp.states import Policy
from upsell_mdp.mdp.traits import LIMITS, MARKET, RULES, FastPath, Trait, Traits
from upsell_mdp.model.market import Market
from upsell_mdp.solvers.evaluation import revenues_of
from upsell_mdp.solvers.solver import SolverResult, Values

_RISK = FastPath(
    "risk_aversion",
    {*MARKET, *LIMITS, *RULES, Trait.RISK, Trait.RISKY_OFFERS, Trait.REVIEWS, Trait.REGULAR_STOCK}
    - {Trait.EXPECTATION}
    | {Trait.NAMED_OFFERS, Trait.PARAMETERS, Trait.DELIVERIES, Trait.RANDOM_MEMORY}
    | {Trait.DEMAND, Trait.DEMAND_BY_STOCK}
    | {Trait.STOCK_GRID},  # it has a refusal of its own
)
_HEADROOM = math.log(16)  # weights then add up to 1/16, and round too little to upset a row's sum
_FALL = 600.0  # the most that a value's logarithm may fall in a run; a float's can be -708
_DEAD = 1e300  # -g C, where the constraints cannot be kept

Induction = Callable[[list[csr_array], Floats, int, Floats], tuple[Floats, Ints]]


def risk_refusal(market: Market, traits: Traits) -> str | None:
    """Why risk aversion cannot be combined with the rest of a problem, or None."""
    if market.discount_factor < 1:
        return "risk_aversion cannot be combined with a discount_factor."
    if Trait.REVIEWS in traits:
        for key in ("holding_cost", "offer_cost"):  # they depend on the time of each sale
            if key in traits.get(Trait.COSTS, ()):
                return f"With review_days, risk_aversion cannot be combined with {key}."
    if reason := _RISK.refusal(traits):
        return reason
    if Trait.STOCK_GRID in traits:
        return "risk_aversion cannot be combined with stock_levels.\nLeave out stock_levels."
    return None


def averse_induction(
    solve: Induction,
    encoding: Encoding,
    phase: Phase,
    steps: int,
    terminal: Floats,
) -> tuple[Floats, Ints]:
    """`solve`'s values and policy for arrays of log weights. Values are certainty equivalents."""
    weights, rewards = phase.transitions, phase.rewards
    g = encoding.problem.aversion
    own, end = encoding.problem.states.size, len(terminal) - 1  # the problem's states come first
    if reason := _RISK.refusal(encoding.problem.traits):  # what only asking the rules shows
        raise UnsupportedError(reason)
    values, policy = np.full((end + 1, steps + 1), -np.inf), np.zeros((end + 1, steps), dtype=int)
    values[:, -1] = terminal
    spread = math.log(max(np.diff(each.indptr).max() for each in weights))
    # Written over at every rescaling: fresh memory would cost more than the arithmetic.
    matrices = [matrix_like(w, np.zeros(w.nnz), w.indices, w.indptr) for w in weights]

    def largest(later: Floats, rows: int) -> Floats:
        """(rows, actions): the largest term. A row's log sum lies within `spread` above it."""
        terms = [_write_logs(p, w, later, rows) for p, w in zip(matrices, weights, strict=True)]
        return np.column_stack(terms) - g * rewards[:rows]

    while steps:
        # One scale for as long a run as cannot underflow, where no state is a dead end.
        later = np.minimum(-g * values[:, steps], _DEAD)
        later[:end] = later[encoding.origins()]  # any scale is right within a period
        tops = largest(later, end)
        usable, run = tops < _DEAD / 2, 0
        if later.max() < _DEAD and usable.any():
            growth = (tops - later[:end, None])[usable]
            top = growth.max() + spread + _HEADROOM
            run = int(min(_FALL / (top - growth.min()), steps))
            run -= run % encoding.steps
        if run:
            shift = later[:end] + top
        else:  # one period, with each state scaled by its best row
            run, top, margin = encoding.steps, 0.0, 3 * spread + _HEADROOM
            if run == 2:  # the choice of a price leads to the scale that the second step leaves
                later[own:end] = tops[own:].min(axis=1) + margin
                tops[:own] = largest(np.minimum(later, _DEAD), own)
                usable = tops < _DEAD / 2
            least = np.minimum(tops.min(axis=1), _DEAD)
            # A row with a far larger sum cannot be the best, and would overflow.
            usable &= tops <= least[:, None] + 2 * spread
            shift = least + margin

        # Solve the ordinary MDP, and turn its values back into certainty equivalents.
        offsets = np.where(usable, g * rewards[:end] + shift[:, None], np.inf)
        for matrix, offset in zip(matrices, offsets.T, strict=True):
            _make_stochastic(matrix, offset)
        allowed = np.pad(np.where(usable, 0.0, -np.inf), [(0, 1), (0, 0)])
        found, actions = solve(matrices, allowed, run, np.append(-np.ones(end), 0.0))
        logs = np.log(-found[:end, :-1]) + shift[:, None] + top * np.arange(run)[::-1]
        span = slice(steps - run, steps)
        values[:end, span], values[end, span], policy[:, span] = -logs / g, 0.0, actions
        steps -= run
    return values, policy


def _write_logs(matrix: csr_array, weights: csr_array, later: Floats, rows: int) -> Floats:
    """Put log(W exp(-g C)) into the first `rows` of `matrix`, and return the largest in each."""
    count = weights.indptr[rows]
    entries = later.take(weights.indices[:count], out=matrix.data[:count], mode="wrap")
    entries += weights.data[:count]
    return np.maximum.reduceat(entries, weights.indptr[:rows])


def _make_stochastic(matrix: csr_array, offsets: Floats) -> None:
    """Turn the rows into W exp(-g C - offset). Each one's last entry takes the rest to the end."""
    edges = matrix.indptr[:-1]
    entries = matrix.data[: edges[-1]]
    entries -= np.repeat(offsets, np.diff(edges))
    # A smaller entry is lost in its row's sum. It stays positive, since 0 times -inf is NaN.
    np.exp(np.maximum(entries, -_FALL - 50, out=entries), out=entries)
    entries[edges[1:] - 1] = 1 - np.add.reduceat(entries, edges[:-1])
    matrix.data[-1] = 1.0  # the end state's own row


def with_revenues(result: SolverResult, market: Market, aversion: float) -> SolverResult:
    """`result`, whose values are certainty equivalents at `aversion`, with expected revenues."""
    valued = replace(result, values=Values(revenues_of(result, market), market.periods))
    premium = max(valued.revenue - result.revenue, 0) * market.risk_aversion / aversion
    return replace(valued, details={"certainty_equivalent": valued.revenue - premium})


def certainty_equivalent(policy: Policy, market: Market, mean: float) -> float:
    """That of a given policy, whose expected revenue is `mean`, by backward recursion."""
    states, g = policy.states, computable(market.risk_aversion, mean)
    law, state = transition_law(market, states), np.flatnonzero(states.live)
    logs = -g * laws.salvage_payoff(market, states.stocks)
    for left in range(1, market.periods + 1) if len(state) else ():
        rows = log_weights(law, g, left, state, policy.actions(left, state), state >= 0)
        logs[state] = np.logaddexp.reduceat(rows.probability + logs[rows.target], rows.starts)
    return mean - (mean + states.opening_value(logs) / g) * market.risk_aversion / g
