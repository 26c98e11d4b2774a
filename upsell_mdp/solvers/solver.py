"""The interface for solvers."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from upsell_mdp.model.capacity import Cost
from upsell_mdp.model.distributions import Floats
from upsell_mdp.model.problem import Problem
from upsell_mdp.solvers.result import SolverResult
from upsell_mdp.solvers.task import Task


class Openings(NamedTuple):
    """The start of the season for several problems under one variant of a task."""

    problems: list[int]
    variant: int
    revenue: Floats
    offers: Floats
    """(problems, audiences), as a `Policy` gives them."""
    static_discount: list[float | None]


class Solver(ABC):
    """A method that finds a policy. For one that works on the arrays, see `ArraySolver`.

    Subclass it and write `solve`. Say in `refusal` what it cannot take, and in `accuracy` how close
    it comes; `cross_check` holds it to that. Install it under the entry point group
    `upsell_mdp.solvers`, or pass it wherever a `solver` is taken.

    Attributes:
        accuracy: The largest error in any state's value, as a share of the largest value.
        search_accuracy: The share of the revenue by which its static prices may miss the best.
        options: The fields of `Task` that it heeds, among "price_step", "static_price_step",
            "encoding" and "commitment". A user who gives another is told that it is unused.
    """

    accuracy: float = 1e-8
    search_accuracy: float = 1e-6
    options: Collection[str] = ()

    @property
    def name(self) -> str:
        """The name in messages and tables: by default the class's, in lower case with hyphens."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", type(self).__name__).lower()

    def __repr__(self) -> str:
        return f"<solver {self.name}>"

    @abstractmethod
    def solve(self, task: Task) -> Callable[..., Any] | SolverResult:
        """The best policy for `task.market`.

        Args:
            task: The problem, the formulation and the options.

        Returns:
            A function from the state to the terms, as `Solution.from_policy` takes it. The package
            tabulates it, values it exactly and audits it. The built-in solvers return their tables.
        """

    def refusal(self, task: Task) -> str | None:
        """Why it cannot take a task, as a sentence, or None if it can.

        Args:
            task: The task that it would be given.
        """
        return None

    def cost(self, task: Task) -> Cost:
        """The rough `memory` in bytes and time in `seconds`, by which a report plans its sections.

        Args:
            task: A task that it accepts.

        Raises:
            TooLargeError: If it would refuse the task for its size.
        """
        return Cost()

    def price_grid(self, task: Task) -> Floats | None:
        """The prices that it chooses among; None if it takes any that the task allows.

        Args:
            task: A task that it accepts.
        """
        return None

    def grid_loss(self, task: Task) -> Floats:
        """For each period, the first one first: the most that `price_grid` loses in it.

        Args:
            task: A task that it accepts.
        """
        return np.zeros(task.problem.periods)

    def batch_size(self, problem: Problem, variants: Sequence[Task]) -> int:
        """How many problems `solve_many` does well to be given at once.

        Args:
            problem: One like the others.
            variants: The ways in which each is to be solved.
        """
        return 1

    def solve_many(
        self, problems: Sequence[Problem], variants: Sequence[Task]
    ) -> Iterator[Openings]:
        """A sweep's short cut. Whatever it does not yield is solved one by one.

        Args:
            problems: Each takes the place of a variant's own problem.
            variants: The ways in which each is to be solved.
        """
        return iter(())
