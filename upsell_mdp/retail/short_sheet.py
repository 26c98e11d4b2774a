"""A price sheet that fits a page: the likely stocks, in a few ranges at each review."""

import base64
import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.dtypes import Floats, Ints
from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.states import States
from upsell_mdp.retail.course import UNLIKELY, Snapshot, quantile_index
from upsell_mdp.solution.sheets import case_labels
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import price_decimals
from upsell_mdp.tables.writing import write_table

# What a page or two hold: reviews, ranges of stock at each, the fewest ranges for one memory, and
# columns of discounts.
_TIMES, _ROWS_PER_TIME, _ROWS_PER_CASE, _DISCOUNT_COLUMNS = 14, 4, 2, 6
_TAILS = [0.01, 0.99]  # a stock beyond these quantiles is left to the full sheet
_FILE_CELLS, _FILE_BYTES = 2e7, 2e6  # a full sheet that is quick to make, in a page fit to mail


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


def short_sheet(solution: Solution, course: list[Snapshot]) -> ShortSheet:
    """For each likely memory, the middle 98% of the stock, in ranges with their median's terms."""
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
    rows, covered, decimals = [], 0.0, price_decimals(solution)
    for (snapshot, memory), label in zip(cases, labels, strict=True):
        time = season.length + 1 - round(float(season.time_left(snapshot.periods_left)))
        for low, high, terms, probability in _ranges(states, snapshot, memory, decimals):
            rows.append(Row(time, label, low, high, terms))
            covered += probability
    columns = _discount_columns(np.array([row.terms for row in rows])) if rows else []
    more = sum(map(len, columns[_DISCOUNT_COLUMNS:]))
    in_stock = sum(snapshot.probability.sum() for snapshot in course[::stride])
    return ShortSheet(rows, sorted(columns[:_DISCOUNT_COLUMNS]), more, stride, covered / in_stock)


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
