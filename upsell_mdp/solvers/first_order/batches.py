"""Many problems at once, as a sweep has them: those of one shape are solved as a batch."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upsell_mdp.errors import TooLargeError
from upsell_mdp.mdp.states import States
from upsell_mdp.model.constraint import Limits
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.first_order.batch import Batch, shape_of
from upsell_mdp.solvers.first_order.solving import accepted_limits, solve_batch
from upsell_mdp.solvers.solver import Openings, Task

_MOST_PROBLEMS = 1350  # in a batch: enough to spread the cost of NumPy's calls
_MOST_DEMANDS = 6000  # audiences x segments in a batch: this bounds its memory
_WORK = 6e6  # states x periods x audiences x static variants: a second or two between saves


class _Member(NamedTuple):
    number: int
    task: Task


def batch_size(problem: Problem, variants: Sequence[Task]) -> int:
    """Enough problems to fill batches, yet few enough that an interruption loses little."""
    searches = sum(1 if task.formulation.static_price else 0.1 for task in variants)
    audiences, states = len(problem.products), States.of(problem).size
    by_memory = _MOST_DEMANDS // (audiences * len(problem.promotional.segments))
    by_time = int(_WORK / (searches * audiences * problem.periods * (states + 5)))
    return min(_MOST_PROBLEMS, by_memory, by_time)


def solve_many(
    problems: Sequence[Problem], variants: Sequence[Task], require_room: Callable[[Task], object]
) -> Iterator[Openings]:
    """The answers for all but the problems that fail."""
    groups: dict[Hashable, list[_Member]] = defaultdict(list)
    for number, problem in enumerate(problems):
        with suppress(Exception):  # it is reported when the problem is solved alone
            task = Task(problem, variants[0].formulation)
            groups[shape_of(task.market, task.states, accepted_limits(task))].append(
                _Member(number, task)
            )
    for members in groups.values():
        try:
            require_room(members[0].task)
        except TooLargeError:
            continue
        group = _Group(members)
        for variant, task in enumerate(variants):
            yield from group.solve(task, variant)


class _Group:
    """Problems of one shape. Their batches are stacked once, for all variants."""

    def __init__(self, members: list[_Member]) -> None:
        self._members = members
        self._batches: dict[tuple[Limits, bool], Batch] = {}

    def solve(self, task: Task, variant: int) -> Iterator[Openings]:
        """A batch that fails is halved, until the failure lies with single problems."""
        members = self._members
        try:
            openings = self._openings(task, variant)
        except Exception:
            half = math.ceil(len(members) / 2)
            for part in (members[:half], members[half:]) if len(members) > 1 else ():
                yield from _Group(part).solve(task, variant)
        else:
            yield openings

    def _batch(self, limits: Limits, blind: bool) -> Batch:
        if (limits, blind) not in self._batches:
            markets = [member.task.market for member in self._members]
            believed = [each.without_purchase_info() for each in markets] if blind else markets
            self._batches[limits, blind] = Batch.of(believed, self._members[0].task.states, limits)
        return self._batches[limits, blind]

    def _openings(self, task: Task, variant: int) -> Openings:
        first = self._members[0].task
        limits, blind = (
            accepted_limits(replace(task, problem=first.problem)),
            task.ignore_purchase_info,
        )
        revenue, offers, decisions = solve_batch(
            self._batch(limits, blind),
            task.formulation,
            task.static_price_step,
            truth=self._batch(limits, blind=False) if blind else None,
        )
        on_sale = first.states.after_regular_sale(
            first.states.openings[:, None], first.market.products
        )[0]
        offers = np.where(on_sale, offers, offers[:, :1])
        numbers = [member.number for member in self._members]
        return Openings(numbers, variant, revenue + 0.0, offers, [c.discount for c in decisions])
