"""The transition laws under exponential utility with aversion g: each outcome has a *weight*,

    W(s' | s, a) = E[exp(-g * payoff), and the next state is s' | s, a]

so that U_t(s) = min over a of the sum over s' of W(s' | s, a) U_{t-1}(s') is the least
E[exp(-g X)]. A real season's weights underflow, so the rows here hold their logarithms.

Between reviews, sales to audience k are a Poisson stream of rate q_dk on day d, each with margin
m_k. Let q_d = sum of q_dk and w_d = sum of q_dk exp(-g m_k), with running totals Q(t) and W(t).
With stock y, the weights of n < y sales, and of selling out, are

    exp(-Q) W^n / n!      and      the integral of exp(-Q(t)) W(t)^(y-1) / (y-1)! dW(t).
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import UnsupportedError
from upsell_mdp.mdp.laws import HeldTerms, Law, Outcomes, ShopperLaw, offer_payoff
from upsell_mdp.mdp.sales import likely_demands
from upsell_mdp.mdp.states import Actions, Transitions, amounts_in, ranges

_log_sum = partial(np.logaddexp.reduce, axis=-1)
_SLIGHTEST = 1e-5  # of 1 / revenue: below this aversion, exp(-g X) is mostly rounding


def computable(aversion: float, revenue: float) -> float:
    """The aversion to work with. Below it, the risk premium is proportional to the aversion."""
    return max(aversion, _SLIGHTEST / (abs(revenue) or 1.0))


def log_weights(
    law: Law, aversion: float, periods_left: int, state: Ints, actions: Actions, moving: Any
) -> Transitions:
    """As the transitions of `law.step`, with log W for each probability. Some may be -inf."""
    if isinstance(law, ShopperLaw):
        outcomes = law.outcomes(periods_left, state, actions)
        return of_outcomes(law, aversion, state, actions, outcomes, state, moving)
    with np.errstate(divide="ignore"):
        rows = _of_a_review(law, aversion, periods_left, state, actions, moving)
    return law.drawn(rows, logarithmic=True)


def of_outcomes(
    law: ShopperLaw,
    g: float,
    state: Ints,
    actions: Actions,
    outcomes: Outcomes,
    otherwise: Ints,
    moving: Any,
) -> Transitions:
    """The log weights of one shopper's `outcomes`. Where not `moving`, they lead to `otherwise`."""
    offers, stocked = actions.offers[actions.choice], law.states.stock_in(state)[..., None] > 0
    holding = np.expand_dims(outcomes.items.get("holding_cost", 0.0), -1)
    comers, logs = outcomes.sold.shape[-1], []
    for units, probability in enumerate([outcomes.refused, outcomes.sold]):
        money = offer_payoff(law.market, offers, units, outcomes.audiences) + holding
        for amounts in amounts_in(actions.effects).values():
            money = money + amounts[..., units]
        with np.errstate(divide="ignore"):
            logs.append(np.log(probability) - g * money[..., -comers:] * stocked)
    refused, sold = logs
    rows = outcomes._replace(refused=refused, sold=sold).transitions(otherwise, moving, _log_sum)
    return law.drawn(rows, logarithmic=True)


def _of_a_review(
    law: Law, g: float, periods_left: int, state: Ints, actions: Actions, moving: Any
) -> Transitions:
    terms = HeldTerms(law, periods_left, state, actions, moving)
    case, stock = terms.case, terms.stock
    due, stocked = 0.0, stock.reshape(terms.shape) > 0
    for (_, name), amounts in amounts_in(actions.effects).items():
        if ((amounts != amounts[..., :1, :1]).any(axis=(-2, -1)) & stocked).any():
            raise _refusal(f"{name}, which pays for single offers or sales")
        due = due + amounts[..., 0, 0] * stocked
    if terms.noise.any():
        raise _refusal("a rule's noise")
    flows = terms.traffic[..., None] * terms.rates * terms.acceptance
    margins = offer_payoff(law.market, terms.offers, 1)
    most, selling, selling_out = _sales(flows, margins, g, int(stock.max()))

    # A row has an entry for each number of units sold, from 0. Each sale lowers the next state.
    lengths, first = np.minimum(stock, most[case]) + 1, case * selling.shape[1]
    entry = ranges(first, lengths)
    unsold = terms.empty + np.minimum(stock + terms.delivered, law.states.stock)
    target = np.repeat((unsold + first).astype(np.int32), lengths) - entry
    rows = Transitions(selling.take(entry), target, lengths)
    short = stock < lengths
    rows.probability[(rows.starts + stock)[short]] = selling_out.take((first + stock)[short])
    if np.any(due):
        rows.probability[:] -= rows.by_entry(g * terms.flat(due))
    return rows


def _refusal(what: str) -> UnsupportedError:
    return UnsupportedError(f"With review_days, risk_aversion cannot be combined with {what}.")


def _sales(flows: Floats, margins: Floats, g: float, stock: int) -> tuple[Ints, Floats, Floats]:
    """For each case of q (cases, days, audiences): the most demand, and two tables of log weights.

    The first is for n sales that leave some stock, and the second for selling out a stock of n.
    """
    least = np.where(flows.any(axis=1), margins, margins.max()).min(axis=1, keepdims=True)
    # Without the factor exp(-g * least) of every sale, which is put back at the end.
    q = flows.sum(axis=2)
    w = np.einsum("cdk,ck->cd", flows, np.exp(-g * np.maximum(margins - least, 0)))
    most = likely_demands(q.sum(axis=1), 0)[1]
    n = np.arange(min(stock, most.max()) + 1)
    selling = _log_powers(w.sum(axis=1), n) - q.sum(axis=1, keepdims=True)

    # Within a day, x = W(t) / ratio grows as Q(t) does, and the integral is a Poisson probability.
    ratio = np.maximum(w / np.maximum(q, 1e-300), 1e-250)
    start, before = (np.cumsum(w, axis=1) - w) / ratio, np.cumsum(q, axis=1) - q
    by_day = _log_reaching(start, q, len(n) - 1) + n[1:] * np.log(ratio)[..., None]
    selling_out = np.pad(logsumexp(by_day - before[..., None], axis=1), [(0, 0), (1, 0)])
    return most, selling - g * least * n, selling_out - g * least * n


def _log_powers(x: Floats, n: Ints) -> Floats:
    """log(x^n / n!), with n on a new axis."""
    logs = np.log(np.maximum(x, 1e-300))[..., None] * n - gammaln(n + 1)
    logs[x == 0, 1:] = -np.inf
    return logs


def _log_reaching(start: Floats, rise: Floats, most: int) -> Floats:
    """For y from 1 to `most`: log of exp(a) (P(N_b >= y) - P(N_a >= y)), with b = a + `rise`.

    N_x is Poisson with mean x, and a is `start`. Whichever tails are the smaller are subtracted.
    """
    end, n = start + rise, np.arange(int(likely_demands(np.array(most), 0)[1]))
    logs = _log_powers(np.array([start, end]), n)
    heads = np.logaddexp.accumulate(logs[..., :most], axis=-1)
    fall = np.minimum(heads[1] - rise[..., None] - heads[0], 0)
    by_heads = heads[0] + np.log(-np.expm1(fall))
    probabilities = np.exp(logs - np.array([start, end])[..., None])
    tails = np.cumsum((probabilities[1] - probabilities[0])[..., ::-1], axis=-1)[..., ::-1]
    by_tails = start[..., None] + np.log(np.maximum(tails[..., 1 : most + 1], 0))
    return np.where(n[1 : most + 1] > end[..., None], by_tails, by_heads)
