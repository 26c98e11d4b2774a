"""The likely course of a season: the distribution of the state under a solution's own policy."""

from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.analysis.simulation import Simulation
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.model.market import Market
from upsell_mdp.model.season import Season
from upsell_mdp.solution.solution import Solution

UNLIKELY = 0.05
"""A case with a smaller probability is neither drawn nor given a row."""
_UNREACHED = 1e-9  # a state that is less likely moves no quantile
_MOST_TIMES = 120  # a picture shows no more


class Snapshot(NamedTuple):
    """The states with stock as a period starts. Their probabilities add up to P(not sold out)."""

    periods_left: int
    state: Ints
    probability: Floats
    decisions: Floats
    """(states, audiences): the price, then each discount; NaN where no offer is made."""
    current_prices: dict[int, set[float]]
    """By memory: the prices that may have been announced last."""


def likely_course(solution: Solution) -> list[Snapshot]:
    """A snapshot at each review, on each morning, or in some of the periods.

    The distribution follows m_{t-1}(s') = sum over s of m_t(s) P(s' | s, a_t(s)), exactly.
    """
    policy, season = solution.plan.policy, solution.problem.season
    states = policy.states
    market = states.belief.forecast if states.belief else Market.of(solution.problem)
    law = transition_law(market, states)
    stride = _stride(season)
    mass: Any = np.bincount(states.openings, states.opening_probabilities, states.size)
    snapshots, current, live = [], dict[int, set[float]](), states.live
    for elapsed, periods_left in enumerate(range(season.periods, 0, -1)):
        if not len(state := np.flatnonzero((mass > _UNREACHED) & live)):
            break
        in_stock = states.stock_in(state) > 0
        if elapsed % stride == 0:
            shown = state[in_stock]
            decisions = solution.decisions(periods_left, shown) if len(shown) else np.zeros((0, 1))
            snapshots.append(Snapshot(periods_left, shown, mass[shown], decisions, current))
        actions = policy.actions(periods_left, state)
        moves = law.step(periods_left, state, actions).transitions
        flows = moves.by_entry(mass[state]) * moves.probability
        if (elapsed + 1) % stride == 0 and len(states.memories) > 1:
            announced = moves.by_entry(
                np.where(in_stock, actions.offers[actions.choice, 0], np.nan)
            )
            taken = (flows > 0) & np.isfinite(announced)
            memory = moves.target[taken] // states.inventories
            current = current | _by_memory(memory, announced[taken])  # a stock-out keeps its price
        mass = np.bincount(moves.target, flows, states.size)
    return snapshots


def simulated_course(solution: Solution, simulation: Simulation) -> list[Snapshot]:
    """`likely_course` as simulated stocks estimate it. Empty unless stock is the whole state."""
    season, states = solution.problem.season, solution.plan.policy.states
    if states.size > states.shape[-1]:
        return []
    paths, snapshots = simulation.stock_paths.sort_index(), []
    for periods_left in range(season.periods, 0, -_stride(season)):
        time = season.time_left(periods_left) if season.reviews else periods_left
        stock = np.rint([np.interp(time, paths.index, run) for run in paths.to_numpy().T])
        level = states.level_of(stock[stock > 0].astype(int))
        state = np.arange(level.min(), level.max() + 1) if len(level) else level
        probability = np.bincount(level)[state] / len(stock)
        decisions = solution.decisions(periods_left, state) if len(state) else np.zeros((0, 1))
        snapshots.append(Snapshot(periods_left, state, probability, decisions, {}))
    return snapshots


def _stride(season: Season) -> int:
    """The periods from one snapshot to the next."""
    return 1 if season.reviews else season.periods_per_day or -(-season.periods // _MOST_TIMES)


def _by_memory(memory: Ints, price: Floats) -> dict[int, set[float]]:
    return {each: set(price[memory == each].tolist()) for each in np.unique(memory).tolist()}


def quantile_index(values: Floats | Ints, weights: Floats, levels: float | list[float]) -> Ints:
    """Where in `values` their weighted quantiles are."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return order[np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]
