"""The work of a sweep: solving a chunk of instances, in batches where the solver allows."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from upsell_mdp.errors import UpsellError
from upsell_mdp.experiments.sweeps.keys import Changes, changed
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.market import Market
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.states import States
from upsell_mdp.progress import progress
from upsell_mdp.solvers.first_order.batch import Batch, shape_of
from upsell_mdp.solvers.first_order.solver import accepted_limits, solve_batch
from upsell_mdp.solving import Task

Answers: TypeAlias = dict[str, list[Any]]
"""Columns, with a row for each variant of each instance. None is an empty cell."""


@dataclass(frozen=True)
class Chunk:
    """Instances to solve, with all that a worker needs."""

    variants: tuple[Task, ...]
    """The ways to solve each instance. They share the base problem and the solver."""
    changes: Changes
    values: list[list[Any]]

    def solve(self) -> Answers:
        """The answers. Whatever goes wrong for an instance is recorded in its rows."""
        sheet = _Sheet(len(self.values), len(self.variants))
        with progress("", None):  # a bar that never appears keeps the solvers' own off the screen
            problems = self._problems(sheet)
            if self.variants[0].solver == "first-order":
                _solve_in_batches(self.variants, problems, sheet)
            else:
                _solve_one_by_one(self.variants, problems, sheet)
        return sheet.answers()

    def _problems(self, sheet: "_Sheet") -> Iterator[tuple[int, Problem]]:
        for instance, values in enumerate(self.values):
            try:
                problem = changed(self.variants[0].problem, self.changes, values)
            except Exception as error:
                sheet.fail(instance, slice(None), error)
            else:
                yield instance, problem


class _Sheet:
    """Answers as they are found. Each column is (instances, variants)."""

    def __init__(self, *shape: int) -> None:
        self._columns: dict[str, Any] = defaultdict(lambda: np.full(shape, None))

    def enter(self, instance: Any, variant: Any, cells: dict[str, Any]) -> None:
        for name, value in cells.items():
            self._columns[name][instance, variant] = value

    def fail(self, instance: int, variant: Any, error: Exception) -> None:
        kind = "" if isinstance(error, UpsellError) else f"{type(error).__name__}: "
        self.enter(instance, variant, {"error": " ".join(f"{kind}{error}".split())})

    def answers(self) -> Answers:
        return {name: column.ravel().tolist() for name, column in self._columns.items()}


def _cells(revenue: Any, price: Any, discounts: Any, static_discount: Any) -> dict[str, Any]:
    return {
        "expected_revenue": revenue,
        "price": price,
        **{f"discount_{product}": discount for product, discount in discounts.items()},
        "static_discount": static_discount,
    }


def _solve_one_by_one(
    variants: Sequence[Task], problems: Iterator[tuple[int, Problem]], sheet: _Sheet
) -> None:
    for instance, problem in problems:
        for variant, task in enumerate(variants):
            try:
                found = replace(task, problem=problem).solution()
                cells = _cells(
                    found.expected_revenue, found.price, found.discounts, found.static_discount
                )
            except Exception as error:
                sheet.fail(instance, variant, error)
            else:
                sheet.enter(instance, variant, cells)


class _Member(NamedTuple):
    instance: int
    problem: Problem
    market: Market
    states: States


def _solve_in_batches(
    variants: Sequence[Task], problems: Iterator[tuple[int, Problem]], sheet: _Sheet
) -> None:
    groups: dict[Hashable, list[_Member]] = defaultdict(list)
    for instance, problem in problems:
        try:
            member = _Member(instance, problem, Market.of(problem), States.of(problem))
            limits = accepted_limits(variants[0].formulation, problem.constraints)
            groups[shape_of(member.market, member.states, limits)].append(member)
        except Exception as error:
            sheet.fail(instance, slice(None), error)
    for members in groups.values():
        group = _Group(members)
        for variant, task in enumerate(variants):
            group.solve(task, variant, sheet)


class _Group:
    """Instances of one shape. Their batches are stacked once, for all variants."""

    def __init__(self, members: list[_Member]) -> None:
        self._members = members
        self._batches: dict[tuple[Limits, bool], Batch] = {}

    def solve(self, task: Task, variant: int, sheet: _Sheet) -> None:
        """A batch that fails is halved, until the failure lies with single instances."""
        members = self._members
        try:
            sheet.enter([member.instance for member in members], variant, self._cells(task))
        except Exception as error:
            if len(members) == 1:
                return sheet.fail(members[0].instance, variant, error)
            half = math.ceil(len(members) / 2)
            for part in (members[:half], members[half:]):
                _Group(part).solve(task, variant, sheet)

    def _batch(self, limits: Limits, blind: bool) -> Batch:
        if (limits, blind) not in self._batches:
            markets = [member.market for member in self._members]
            believed = [each.without_purchase_info() for each in markets] if blind else markets
            self._batches[limits, blind] = Batch.of(believed, self._members[0].states, limits)
        return self._batches[limits, blind]

    def _cells(self, task: Task) -> dict[str, Any]:
        _, problem, market, states = self._members[0]
        limits = accepted_limits(task.formulation, replace(task, problem=problem).constraints)
        blind = task.ignore_purchase_info
        revenue, offers, commitments = solve_batch(
            self._batch(limits, blind),
            task.formulation,
            task.static_price_step,
            truth=self._batch(limits, blind=False) if blind else None,
        )
        discounts = {
            product: offers[:, 0] - offers[:, k]
            if states.stock and states.on_sale(states.start, product)
            else 0.0
            for k, product in enumerate(market.products, 1)
        }
        return _cells(revenue + 0.0, offers[:, 0], discounts, [c.discount for c in commitments])
