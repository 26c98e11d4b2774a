"""The outer search over a formulation's parameters: the maximum over x of the value of fix(x).

Lists are tried in full, which proves the best. For each combination of them, the ranges are scanned
on an even grid, and SciPy's Nelder-Mead method climbs from its best point. That needs no
derivatives and copes with infeasible values, but it can miss a peak between the scanned points.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from upsell_mdp.checks import Cost
from upsell_mdp.display import progress
from upsell_mdp.errors import InfeasibleError, TooLargeError
from upsell_mdp.model.parameters import MOST_CHOICES, Range, fixed, parameters_of, value_at
from upsell_mdp.solvers.solver import Solver, SolverResult, Task

_SCANNED = {1: 17, 2: 7}  # points on each range, by the number of ranges; with more, 3
_CLIMBED = 80  # the most solves in a climb, for each range
_PRECISION = 1e-5  # of a range's width; near a smooth peak the value is then right to about 1e-9
_SMALLEST_SOLVE = 0.005  # as a `Cost`: making a task and asking its rules, whatever its size
_ADVICE = "Use shorter lists, fewer parameters, or a shorter price ladder."


class ParameterSearch:
    """The choices that a task's formulation has.

    Attributes:
        solves: The most solves that the search takes.

    Raises:
        TooLargeError: If there are too many, whatever each costs.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._space = space = parameters_of(task.formulation, task.problem)
        self._ranges = {key: x for key, x in space.items() if isinstance(x, Range)}
        self._lists = {key: x for key, x in space.items() if not isinstance(x, Range)}
        self._points = _SCANNED.get(ranges := len(self._ranges), 3)
        self.solves = math.prod(map(len, self._lists.values()))
        self.solves *= self._points**ranges + _CLIMBED * ranges
        count = f"{self.solves:,}" if self.solves < 10**15 else "over 1e15"
        self._what = f"{task.formulation.name}, with {count} choices of its parameters,"
        if self.solves > MOST_CHOICES:
            raise TooLargeError(f"{self._what} is past the limit of {MOST_CHOICES:,}.\n{_ADVICE}")

    def _combinations(self) -> Iterator[dict[str, Any]]:
        for values in product(*self._lists.values()):
            yield dict(zip(self._lists, values, strict=True))

    def _values(self, listed: Mapping[str, Any], place: Any) -> dict[str, Any]:
        """All the parameters. Each range has a `place` from 0 to 1, and is mirrored beyond that."""
        shares = (1 - np.abs(1 - np.mod(place, 2))).tolist()
        within = dict(zip(self._ranges, map(value_at, self._ranges.values(), shares), strict=True))
        return {key: listed[key] if key in listed else within[key] for key in self._space}

    def _fixed(self, values: Mapping[str, Any]) -> Task:
        problem, formulation = fixed(self._task.formulation, self._task.problem, values)
        return replace(self._task, problem=problem, formulation=formulation)

    def examples(self) -> Iterator[Task]:
        """The task under each combination of the lists, with every range at its middle."""
        for listed in self._combinations():
            with suppress(InfeasibleError):
                yield self._fixed(self._values(listed, np.full(len(self._ranges), 0.5)))

    def cost(self, solver: Solver) -> Cost:
        """The cost of the whole search, from that of its first feasible example.

        Raises:
            TooLargeError: If it is past the limits.
        """
        once = Cost()
        for example in self.examples():
            with suppress(InfeasibleError):
                once = once if solver.refusal(example) else solver.cost(example)
                break
        cost = Cost(once.memory, self.solves * max(once.seconds, _SMALLEST_SOLVE))
        cost.require(self._what, _ADVICE)
        return cost

    def run(self, solve: Callable[[Task], SolverResult]) -> SolverResult:
        """The best result, with the task that it answers. Of equal ones, the first is kept.

        Raises:
            InfeasibleError: If no choice leaves a policy.
        """
        best: SolverResult | None = None
        failure: InfeasibleError | None = None
        tried = 0

        def loss(place: Any, listed: Mapping[str, Any]) -> float:
            nonlocal best, failure, tried
            advance(1)
            tried, values = tried + 1, self._values(listed, place)
            try:
                result = solve(task := self._fixed(values))
            except InfeasibleError as error:
                failure = error
                return math.inf
            if best is None or result.objective > best.objective + 1e-12 * abs(best.objective):
                best = replace(result, task=task, details=result.details | {"parameters": values})
            return -result.objective

        with progress("Searching parameters", None if self._ranges else self.solves) as advance:
            for listed in self._combinations():
                self._minimise(loss, listed)
        if best is None:
            raise InfeasibleError(
                f"{self._task.formulation.name} has no policy under any of the {tried:,} choices "
                f"of its parameters that were tried. Under the last: {failure}"
            )
        record = {"parameter_search": "searched" if self._ranges else "proven"}
        return replace(best, details=best.details | record | {"parameter_choices": tried})

    def _minimise(self, loss: Callable[..., float], listed: Mapping[str, Any]) -> None:
        ranges = len(self._ranges)
        scan = np.array(list(product(np.linspace(0, 1, self._points), repeat=ranges)))
        losses = [loss(each, listed) for each in scan]
        if not ranges or min(losses) == math.inf:
            return
        from scipy.optimize import minimize

        start, step = scan[np.argmin(losses)], 0.5 / (self._points - 1)
        options = {
            "initial_simplex": start + step * np.eye(ranges + 1, ranges, -1),
            "xatol": _PRECISION,
            "fatol": math.inf,
            "maxfev": _CLIMBED * ranges,
        }
        with np.errstate(invalid="ignore"):  # two infeasible points differ by inf - inf
            minimize(loss, start, args=(listed,), method="Nelder-Mead", options=options)
