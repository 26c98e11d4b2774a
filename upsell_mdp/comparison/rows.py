"""What a comparison will solve, and with what, decided from estimates before any work starts."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from upsell_mdp.arrays.grid import Grid
from upsell_mdp.errors import UpsellError
from upsell_mdp.model.constraint import (
    NO_LIMITS,
    Constraint,
    FixedLimits,
    Limits,
    by_name,
    overrides,
)
from upsell_mdp.model.formulation import Formulation, Structure, is_static
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.static.fluid import may_be_paid
from upsell_mdp.solvers.task import Task
from upsell_mdp.solving import choose_solver, seconds, unused_options

PER_SHOPPER = "for every shopper"
_CALENDARS: dict[str, int | tuple[int]] = {"never": (1,), "weekly": 7, "daily": 1}
_QUICK, _PATIENCE = 4.0, 30.0  # seconds, by estimate, for a row that was not asked for by name
_MINUTES = 90.0  # seconds, by estimate, for all the formulations on the default solver
_COARSER = (0.005, 0.01, 0.02)  # price steps, as shares of a typical price
_QUICK_OFFERS = 60_000  # prices times regular products
_FINER = (8, 4, 2)


@dataclass(frozen=True, eq=False)
class Job:
    """One solve for a row.

    Attributes:
        task: What to solve.
        solver: What to solve it with; None if the row stays empty.
        note: How that differs from what the row stands for, or why it is empty.
        upper_bound: Whether rules were left out, so that it may earn more than the row can.
    """

    task: Task
    solver: Solver | None
    note: str = ""
    upper_bound: bool = False

    @cached_property
    def seconds(self) -> float:
        """The rough time; infinite if it is refused."""
        return seconds(self.task, self.solver) if self.solver else math.inf

    @property
    def key(self) -> Hashable:
        """The same for jobs of one comparison that must give the same answer."""
        task, mix = self.task, self.task.true_market.segment_probabilities
        blind = task.ignore_purchase_info and bool((mix != mix[0]).any())
        free, limits = task.formulation, task.limits
        multiples = free.discount_multiples if task.problem.regular else None
        structure = free.static_price, multiples and tuple(multiples)
        rules = tuple(map(id, task.rules))
        return structure, limits, rules, task.problem.season, blind, task.price_step


class Agenda:
    """The jobs for each table.

    Args:
        task: The problem and the options, with the first formulation.
        formulations: All of them, the first included.
        solver: The solver that was named. Otherwise each row takes the default choice, or all
            take the first-order solver if that saves minutes.
        known: Solutions of the problem that need not be found again.
        variations: Whether to vary the constraints and the reviews.

    Attributes:
        formulations: For each formulation, a job with purchase information and one without.
        constraints: By the name of what is left out.
        reviews: By how often the terms may change, from least to most.
    """

    def __init__(
        self,
        task: Task,
        formulations: Sequence[Formulation],
        solver: Solver | None,
        known: Iterable[Solution] = (),
        variations: bool = True,
    ) -> None:
        self.task, self._named = task, solver
        self.known = {self._job_of(each).key: each for each in known}
        self.formulations = [
            self._job(replace(task, formulation=each, ignore_purchase_info=blind))
            for each in formulations
            for blind in (False, True)
        ]
        if solver is None:
            self._use_the_quicker_solver()
        self.constraints = self._relaxed() if variations else {}
        self.reviews = self._repriced() if variations and task.problem.days else {}

    @property
    def jobs(self) -> list[Job]:
        """All of them."""
        return [*self.formulations, *self.constraints.values(), *self.reviews.values()]

    @property
    def seconds(self) -> float:
        """The rough time. Only the first job must be solved: any other may be refused."""
        first, *_ = jobs = self.jobs
        if first.key not in self.known and first.seconds == math.inf:
            return math.inf
        new = {job.key: job for job in reversed(jobs) if job.key not in self.known}
        return sum(job.seconds for job in new.values() if job.seconds < math.inf)

    def unused_options(self) -> list[str]:
        """A warning for each step that was given, and that no row uses."""

        def uses(job: Job, option: str) -> bool:
            formulation = job.task.formulation
            if not (job.solver and option in job.solver.options):
                return False
            if option == "static_price_step":
                return is_static(formulation)
            listed = formulation.static_price and formulation.discount_multiples is not None
            return not listed and job.task.limits.ladder is None

        solver, notes = self.formulations[0].solver, []
        for option, kind in ("price_step", "on a grid"), ("static_price_step", "that are static"):
            if (
                solver
                and getattr(self.task, option)
                and not any(uses(j, option) for j in self.jobs)
            ):
                why = f"the {solver.name} solver has no such option"
                why = f"no row has prices {kind}" if option in solver.options else why
                notes.append(f"{option} is not used: {why}.")
        return notes

    def _job_of(self, solution: Solution) -> Job:
        blind = solution.ignore_purchase_info
        return Job(
            replace(self.task, formulation=solution.formulation, ignore_purchase_info=blind), None
        )

    def _job(self, task: Task) -> Job:
        if self._named:
            return Job(task, self._named)
        solver, notes = choose_solver(task, None)
        return Job(task, solver, " ".join(notes))

    def _use_the_quicker_solver(self) -> None:
        """Rows that would each be bearable on the default solver may take minutes together."""
        other, jobs = registry.find_solver(registry.CONTINUOUS), self.formulations
        if any(other.refusal(job.task) or unused_options(job.task, other) for job in jobs):
            return
        note = (
            f"The comparison would take minutes on the {registry.DEFAULT} solver, so the "
            f"{other.name} one was used."
        )
        others = [Job(job.task, other, note) for job in jobs]
        own = sum(job.seconds for job in jobs)
        if own > _MINUTES and sum(job.seconds for job in others) < own:
            self._named, self.formulations = other, others

    def _changed(self, **keys: object) -> Task:
        return replace(self.task, problem=self.task.problem.replace(**keys))

    @cached_property
    def _patience(self) -> float:
        return max(_PATIENCE, min(3 * self.formulations[0].seconds, 1000))

    def _relaxed(self) -> dict[str, Job]:
        named = by_name(self.task.problem.constraints)
        kept = {name: [c for other, c in named.items() if other != name] for name in named}
        if len(named) > 1:
            kept["any constraint"] = []
        return {name: self._without(constraints) for name, constraints in kept.items()}

    def _without(self, kept: list[Constraint]) -> Job:
        """The job under fewer constraints. Remembering any price, not just a rung, is costly."""
        task, ladder = self._changed(constraints=kept), self.task.limits.ladder
        remembers = any(overrides(each, "remember") for each in task.rules)
        if not ladder or task.limits.ladder is not None or task.price_step:
            return self._job(task)
        if not remembers:
            job = self._job(task)
            return (task.problem.season.reviews and self._on_a_grid_that_fits(job)) or job
        if not task.problem.season.reviews and (job := self._job(task)).seconds <= self._patience:
            return job
        for parts in _FINER:
            finer = FixedLimits("limits", Limits(_refined(ladder, parts)))
            job = self._job(self._changed(constraints=[*kept, finer]))
            if job.seconds <= _QUICK / 2:
                break
        note = f"To save time, a ladder {parts} times as fine stands in for continuous prices."
        return replace(job, note=note)

    def _on_a_grid_that_fits(self, job: Job) -> Job | None:
        """`job`, or on a coarser grid: the finest that is quick, or nearly the quickest."""
        grids = [job]
        if job.solver and "price_step" in job.solver.options and not _is_quick(job):
            for step in _coarser_steps(job.task):
                note = f"{job.note} To save time, prices are in steps of {step:g}.".strip()
                grids.append(replace(job, task=replace(job.task, price_step=step), note=note))
                if _is_quick(grids[-1]):
                    return grids[-1]
        if (least := min(each.seconds for each in grids)) > self._patience:
            return None
        return next(each for each in grids if each.seconds <= 1.1 * least)

    def _repriced(self) -> dict[str, Job]:
        own = self.task.problem.season.reviews
        tasks = {
            name: self._changed(review_days=calendar, periods_per_day=None)
            for name, calendar in _CALENDARS.items()
        }
        if own and own not in [each.problem.season.reviews for each in tasks.values()]:
            tasks["on the review days"] = self.task
        jobs = {
            name: self.formulations[0] if task.problem.season.reviews == own else self._held(task)
            for name, task in sorted(tasks.items(), key=lambda item: item[1].problem.periods)
        }
        return jobs | {PER_SHOPPER: self._per_shopper() if own else self.formulations[0]}

    def _held(self, task: Task) -> Job:
        job = self._job(task)
        if self._named and self._named.refusal(task):
            solver = choose_solver(task, None)[0]
            job = Job(task, solver, f"By the {solver.name} solver.")
        return self._on_a_grid_that_fits(job) or _left_out(job)

    def _per_shopper(self) -> Job:
        task = self._changed(review_days=None)
        continuous = registry.find_solver(registry.CONTINUOUS)
        own = Job(task, self._named or registry.find_solver(registry.DEFAULT))
        other = Job(task, continuous, f"By the {continuous.name} solver.")
        if own.seconds <= _QUICK or min(own.seconds, other.seconds) <= self._patience:
            return own if own.seconds <= max(_QUICK, other.seconds) else other
        if may_be_paid(self.task):
            return _left_out(own)
        rules = [name for name, each in by_name(task.constraints).items() if each in task.rules]
        for limits, dropped in (task.limits, " and ".join(rules)), (NO_LIMITS, "the constraints"):
            problem = task.problem.replace(constraints=[FixedLimits("limits", limits)])
            free = replace(task, problem=problem, formulation=Structure.of(task.formulation))
            note = f"An upper bound: by the {continuous.name} solver, without {dropped}."
            if (job := Job(free, continuous, note, True)).seconds <= self._patience:
                return job
        return _left_out(own)


def _is_quick(job: Job) -> bool:
    """Choosing among the discounts of many products takes time that grows with the grid."""
    if job.solver is None or job.seconds > _QUICK:
        return False
    try:
        prices = job.solver.price_grid(job.task)
    except UpsellError:
        return True  # it is as quick to find that fault again
    return prices is None or len(prices) * len(job.task.problem.regular) <= _QUICK_OFFERS


def _left_out(job: Job) -> Job:
    assert job.solver
    reason = job.solver.refusal(job.task) or "Left out: it is too large to solve in passing."
    return Job(job.task, None, reason.splitlines()[0])


def _refined(ladder: Sequence[float], parts: int) -> list[float]:
    """The rungs, and one more at either end, with each gap cut into equal `parts`."""
    gaps = np.diff(ladder) if len(ladder) > 1 else [ladder[0] / 4]
    rungs = [max(ladder[0] - gaps[0], 0), *ladder, ladder[-1] + gaps[-1]]
    places = np.arange((len(rungs) - 1) * parts + 1) / parts
    return np.interp(places, range(len(rungs)), rungs).tolist()


def _coarser_steps(task: Task) -> list[float]:
    """Round price steps, finest first. There are none for a grid that the user chose."""
    if task.price_step or task.limits.ladder is not None:
        return []
    try:
        grid = Grid(task.market, task.limits, None, wide=False)
    except UpsellError:
        return []
    if not task.market.stock or not (typical := grid.revenue / task.market.stock):
        return []
    typical = min(max(typical, grid.useful[0]), grid.useful[1])
    return sorted({float(f"{share * typical:.1g}") for share in _COARSER} - {0.0})
