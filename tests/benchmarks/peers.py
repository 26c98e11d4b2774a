"""What a user would write without this package: the literal joint arrays, and a general solver."""

import contextlib
import io
import warnings

import numpy as np
from mdptoolbox.mdp import FiniteHorizon
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse

from upsell_mdp.model.market import Market

FULL_GRID = np.arange(201.0)


def joint_actions(market, prices):
    """Each joint action's price index, chance of a sale, and expected revenue."""
    products = len(market.products)
    sale = market.rates[0] * market.acceptance(prices[:, None])
    index = np.vstack(
        [
            np.column_stack(
                [
                    np.full((top + 1) ** products, top),
                    *np.indices([top + 1] * products).reshape(products, -1),
                ]
            )
            for top in range(len(prices))
        ]
    )
    chances = sale[index, np.arange(products + 1)]
    return index[:, 0], chances.sum(axis=1), (chances * prices[index]).sum(axis=1)


def _solve_pairs(state, action, sold, kept, chance, reward, states, periods):
    pairs = len(state)
    data, columns = (
        np.column_stack([chance, 1 - chance]).ravel(),
        np.column_stack([sold, kept]).ravel(),
    )
    transitions = sparse.csr_matrix(
        (data, columns, np.arange(0, 2 * pairs + 1, 2)), shape=(pairs, states)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a discount factor of 1
        return backward_induction(DiscreteDP(reward, transitions, 1.0, state, action), periods)[0][
            0
        ]


def quantecon_value(problem, prices=FULL_GRID):
    """DPDD by QuantEcon's sparse `DiscreteDP`, for steady arrivals and unlimited regular stock."""
    market = Market.of(problem)
    _, chance, revenue = joint_actions(market, prices)
    stock = np.append(0, np.repeat(np.arange(1, market.stock + 1), len(chance)))
    action, chance, revenue = (
        np.append(0, np.tile(each, market.stock))
        for each in (np.arange(len(chance)), chance, revenue)
    )
    return _solve_pairs(
        stock,
        action,
        np.maximum(stock - 1, 0),
        stock,
        chance,
        revenue,
        market.stock + 1,
        market.periods,
    )[-1]


def quantecon_markdown_value(problem, ladder):
    """The same with markdowns only. A state is the stock and the highest rung still allowed."""
    market, rungs = Market.of(problem), len(ladder)
    rung, chance, revenue = joint_actions(market, ladder)
    counts = np.searchsorted(rung, np.arange(rungs), side="right")
    allowed = np.concatenate([np.arange(count) for count in counts])
    action = np.append(np.zeros(rungs, dtype=int), np.tile(allowed, market.stock))
    state = np.repeat(
        np.arange((market.stock + 1) * rungs),
        np.append(np.ones(rungs, dtype=int), np.tile(counts, market.stock)),
    )
    live = state >= rungs
    kept = state // rungs * rungs + rung[action]
    arrays = state, action, kept - rungs * live, kept, chance[action] * live, revenue[action] * live
    return _solve_pairs(*arrays, (market.stock + 1) * rungs, market.periods)[-1]


def plain_toolbox_value(problem, prices=FULL_GRID):
    """DPDD by pymdptoolbox on the full joint grid, with a sparse matrix for each action."""
    market = Market.of(problem)
    _, chance, revenue = joint_actions(market, prices)
    stocked = np.arange(market.stock + 1) > 0
    columns = np.column_stack(
        [np.maximum(np.arange(market.stock + 1) - 1, 0), np.arange(market.stock + 1)]
    ).ravel()
    starts = np.arange(0, len(columns) + 1, 2)
    transitions = [
        sparse.csr_matrix(
            (np.column_stack([q * stocked, 1 - q * stocked]).ravel(), columns.copy(), starts.copy())
        )
        for q in chance
    ]
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        solver = FiniteHorizon(transitions, np.outer(stocked, revenue), 1, market.periods)
    solver.run()
    return solver.V[-1, 0]
