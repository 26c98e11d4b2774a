"""What risk aversion costs in the mean, and what it saves in the spread."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from upsell_mdp import checks
from upsell_mdp.analysis.simulation import simulate
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem
from upsell_mdp.retail import canvas as cv
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.registry import choose_solver
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solving import optimise


def risk(
    source: Problem | Solution,
    ax: Axes | None = None,
    *,
    aversions: Iterable[float] | None = None,
    price_step: float | None = None,
    runs: int = 5000,
) -> Axes:
    """The mean of revenue against its standard deviation, as `risk_aversion` grows.

    This solves the problem for each aversion. Means are exact, and spreads are simulated.

    Args:
        source: A problem, or a solution whose problem and formulation are solved again.
        ax: Where to draw. By default on a new figure.
        aversions: By default 0, and 1/2 to 4 over the risk-neutral standard deviation.
        price_step: As in `solve`.
        runs: The simulated seasons for each point. All points meet the same shoppers.

    Returns:
        The axes.

    Raises:
        InputError: If an aversion is negative or not a number.
    """
    if isinstance(source, Solution):
        task = Task(source.problem, unfixed(source.formulation), price_step)
    else:
        task = Task(source, find_formulation("dpdd"), price_step)

    def point(aversion: float) -> tuple[float, float]:
        own = replace(task, problem=task.problem.replace(risk_aversion=aversion))
        solution = optimise(own, choose_solver(own, None)[0])
        spread = float(np.std(simulate(solution, runs=runs, seed=0).revenue))
        return spread, solution.expected_revenue

    if aversions is None:
        points = {0.0: point(0)}
        factors = (0.5, 1, 2, 4) if points[0][0] else ()
        aversions = [float(f"{each / points[0][0]:.2g}") for each in factors]
    else:
        points, aversions = {}, checks.numbers(aversions, 0, name="aversions")
    points |= {each: point(each) for each in sorted(aversions)}
    ax = cv.canvas(
        ax, "What a steadier season costs", "Each point is labelled with its risk aversion"
    )
    ax.plot(*np.transpose(list(points.values())), "o-", color=cv.BLUE, linewidth=2)
    for place in dict.fromkeys(points.values()):  # several aversions may share a policy
        label = ", ".join(f"{each:g}" for each in points if points[each] == place)
        ax.annotate(label, place, (-6, 7), textcoords="offset points", ha="center", fontsize=9)
    ax.margins(0.14)
    cv.label(ax.xaxis, f"Standard deviation of {objective(task.problem)} (simulated)")
    cv.label(ax.yaxis, f"Expected {objective(task.problem)}")
    cv.rules(ax)
    return ax
