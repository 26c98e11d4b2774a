"""The likely course of a season, and a price sheet for it that fits a page.

The course is the distribution of the state under a solution's own policy. The short sheet keeps the
likely stocks, in a few ranges at each review, and leaves the rest to the full sheet.
"""

import base64
import datetime as dt
import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.analysis.simulation import Simulation
from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.laws import transition_law
from upsell_mdp.mdp.states import States
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.season import Season
from upsell_mdp.solution.sheets import case_labels
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import price_decimals
from upsell_mdp.tables.writing import write_table

UNLIKELY = 0.05
"""A case with a smaller probability is neither drawn nor given a row."""
_UNREACHED = 1e-9  # a state that is less likely moves no quantile
_MOST_TIMES = 120  # a picture shows no more
# What a printed page holds: rows, reviews, ranges of stock at each, the fewest ranges for one
# memory, and columns of discounts.
_ROWS, _TIMES, _ROWS_PER_TIME, _ROWS_PER_CASE, _DISCOUNT_COLUMNS = 45, 14, 4, 2, 6
_TAILS = [0.01, 0.99]  # a stock beyond these quantiles is left to the full sheet
_FILE_CELLS, _FILE_BYTES = 2e7, 2e6  # a full sheet that is quick to make, in a page fit to mail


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
    shown_at = snapshot_times(season)
    mass: Any = np.bincount(states.openings, states.opening_probabilities, states.size)
    snapshots, current, live = [], dict[int, set[float]](), states.live
    for periods_left in range(season.periods, 0, -1):
        if not len(state := np.flatnonzero((mass > _UNREACHED) & live)):
            break
        in_stock = states.stock_in(state) > 0
        if periods_left in shown_at:
            shown = state[in_stock]
            decisions = solution.decisions(periods_left, shown) if len(shown) else np.zeros((0, 1))
            snapshots.append(Snapshot(periods_left, shown, mass[shown], decisions, current))
        actions = policy.actions(periods_left, state)
        moves = law.step(periods_left, state, actions).transitions
        flows = moves.by_entry(mass[state]) * moves.probability
        if periods_left - 1 in shown_at and len(states.memories) > 1:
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
    for periods_left in snapshot_times(season):
        time = season.time_left(periods_left) if season.reviews else periods_left
        stock = np.rint([np.interp(time, paths.index, run) for run in paths.to_numpy().T])
        level = states.level_of(stock[stock > 0].astype(int))
        state = np.arange(level.min(), level.max() + 1) if len(level) else level
        probability = np.bincount(level)[state] / len(stock)
        decisions = solution.decisions(periods_left, state) if len(state) else np.zeros((0, 1))
        snapshots.append(Snapshot(periods_left, state, probability, decisions, {}))
    return snapshots


def date_of(problem: Problem, day: int, with_year: bool = False) -> str:
    """A day of the season, counted from 1, as in "4 Jul". Empty unless a fit knew the dates."""
    start = problem.fitted and problem.fitted.start
    if not start:
        return ""
    date = start + dt.timedelta(day - 1)
    return f"{date.day} {date:%b %Y}" if with_year else f"{date.day} {date:%b}"


def snapshot_times(season: Season) -> range:
    """The periods left at each review, on each morning, or at evenly spaced times."""
    stride = 1 if season.reviews else season.periods_per_day
    return range(season.periods, 0, -(stride or math.ceil(season.periods / _MOST_TIMES)))


def _by_memory(memory: Ints, price: Floats) -> dict[int, set[float]]:
    return {each: set(price[memory == each].tolist()) for each in np.unique(memory).tolist()}


def quantile_index(values: Floats | Ints, weights: Floats, levels: float | list[float]) -> Ints:
    """Where in `values` their weighted quantiles are."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return order[np.searchsorted(cumulative, np.multiply(levels, cumulative[-1]))]


class Row(NamedTuple):
    """The terms for a range of stock."""

    time: int
    """The day or, for a season in periods, the period. The first is 1."""
    case: dict[str, Any]
    """What the rules remember, by heading, as in the full sheet."""
    stock_from: int
    stock_to: int
    terms: Floats
    """The price, then each product's discount, in whole cents; NaN where no offer is made."""
    probability: float


class ShortSheet(NamedTuple):
    """The rows, and what they leave to the full sheet."""

    rows: list[Row]
    columns: list[list[int]]
    """For each column of discounts, the places in `Row.terms` of the products that share it."""
    more_products: int
    """How many products have a discount and no column."""
    stride: int
    """One time in so many is shown."""
    coverage: float
    """The probability that a look-up at one of those times, with stock on hand, finds its row."""
    ends_before: int | None
    """The first of those times for which the page has no room, if there is one."""


def short_sheet(solution: Solution, course: list[Snapshot]) -> ShortSheet | None:
    """For each likely memory, the middle 98% of the stock, in ranges with their median's terms.

    If that is more than a page, the later times are left out: they are the least sure, and the
    times that are shown then have no gaps. It is None if there is unlikely ever to be stock.
    """
    states, season = solution.plan.policy.states, solution.problem.season
    stride = math.ceil(len(course) / _TIMES)
    if 2 < stride < 7 and season.days and len(course) == season.length:
        stride = 7  # the same weekday in each week
    cases = [
        (snapshot, memory)
        for snapshot in course[::stride]
        for memory in _likely_memories(states, snapshot)
    ]
    labels = case_labels(
        solution, [(s.periods_left, m, s.current_prices.get(m, set())) for s, m in cases]
    )
    rows, decimals, in_stock = [], price_decimals(solution), {}
    for (snapshot, memory), label in zip(cases, labels, strict=True):
        time = season.length + 1 - round(float(season.time_left(snapshot.periods_left)))
        rows += [Row(time, label, *each) for each in _ranges(states, snapshot, memory, decimals)]
        in_stock[time] = snapshot.probability.sum()
    if not rows:
        return None
    ends_before = rows[_ROWS].time if rows[_ROWS:] else None
    rows = [row for row in rows[:_ROWS] if row.time != ends_before]
    look_ups = sum(in_stock[time] for time in {row.time for row in rows})
    coverage = sum(row.probability for row in rows) / look_ups
    columns = _discount_columns(np.array([row.terms for row in rows]))
    shown, more = sorted(columns[:_DISCOUNT_COLUMNS]), sum(map(len, columns[_DISCOUNT_COLUMNS:]))
    return ShortSheet(rows, shown, more, stride, coverage, ends_before)


def full_sheet_url(solution: Solution) -> str | None:
    """The full sheet as a CSV file inside a data URL; None if it is too large for a page."""
    problem, states = solution.problem, solution.plan.policy.states
    times = min(problem.periods, problem.season.length)
    if times * states.size * len(problem.products) > _FILE_CELLS:
        return None
    with TemporaryDirectory() as folder:
        try:
            write_table(solution.price_sheet(), path := Path(folder, "sheet.csv"))
        except TooLargeError:
            return None
        if len(text := path.read_bytes()) > _FILE_BYTES:
            return None
    return f"data:text/csv;base64,{base64.b64encode(text).decode()}"


def _likely_memories(states: States, snapshot: Snapshot) -> list[int]:
    """The memories that get rows: the likely ones, or else the likeliest. None after a sell-out."""
    if snapshot.probability.sum() < UNLIKELY:
        return []
    mass = np.bincount(snapshot.state // states.inventories, snapshot.probability)
    return np.flatnonzero(mass >= min(UNLIKELY, mass.max())).tolist()


def _ranges(
    states: States, snapshot: Snapshot, memory: int, decimals: int
) -> Iterator[tuple[int, int, Floats, float]]:
    """The first and last stock of each range, its terms, and its probability."""
    own = snapshot.state // states.inventories == memory
    stock, mass, terms = _by_stock(
        states.stock_in(snapshot.state[own]), snapshot.probability[own], snapshot.decisions[own]
    )
    first, last = quantile_index(stock, mass, _TAILS)
    likely = slice(first, last + 1)
    stock, mass, terms = stock[likely], mass[likely], terms[likely].round(decimals)
    most = max(_ROWS_PER_CASE, round(_ROWS_PER_TIME * mass.sum() / snapshot.probability.sum()))
    cuts = _cuts(terms, mass, most)
    stock_varies = np.ptp(states.stock_in(snapshot.state)) > 0  # it does not at the opening
    low, high = _stock_bounds(states, stock) if stock_varies else (stock, stock)
    for start, end in pairwise(cuts):
        median = start + quantile_index(stock[start:end], mass[start:end], 0.5)
        yield int(low[start]), int(high[end - 1]), terms[median], mass[start:end].sum()


def _stock_bounds(states: States, stock: Ints) -> tuple[Ints, Ints]:
    """The least and the most stock that each level stands for: on a coarse grid, those nearest."""
    levels, level = states.stock_levels, states.level_of(stock)
    last = np.append((levels[:-1] + levels[1:]) // 2, states.stock)
    return np.where(level > 1, last[level - 1] + 1, 1), last[level]


def _by_stock(stock: Ints, mass: Floats, terms: Floats) -> tuple[Ints, Floats, Floats]:
    """Each stock, its probability, and the terms in the likeliest state that has it."""
    order = np.lexsort((-mass, stock))
    levels, first = np.unique(stock[order], return_index=True)
    return levels, np.add.reduceat(mass[order], first), terms[order[first]]


def _cuts(terms: Floats, mass: Floats, most: int) -> list[int]:
    """The bounds of at most `most` ranges.

    They start as runs of equal terms. The least likely pair of neighbours is then joined, again
    and again, and a change of the announced price is the last cut to go.
    """
    changes = np.diff(np.nan_to_num(terms, nan=-1.0), axis=0) != 0
    cuts = np.concatenate([[0], 1 + np.flatnonzero(changes.any(axis=1)), [len(mass)]])
    below = np.append(0, np.cumsum(mass))
    while len(cuts) - 1 > most:
        pair = below[cuts[2:]] - below[cuts[:-2]]
        cuts = np.delete(cuts, 1 + np.argmin(pair + changes[cuts[1:-1] - 1, 0]))
    return cuts.tolist()


def _discount_columns(terms: Floats) -> list[list[int]]:
    """The products that get a discount, the deepest first, with those that are alike together."""
    alike: dict[bytes, list[int]] = {}
    for place in 1 + np.argsort(-np.nansum(terms[:, 1:], axis=0), kind="stable"):
        if terms[:, place].any():
            alike.setdefault(terms[:, place].tobytes(), []).append(int(place))
    return list(alike.values())
