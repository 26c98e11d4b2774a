"""Pictures of a comparison and of convergence."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from upsell_mdp import checks
from upsell_mdp.analysis.comparison.result import Comparison
from upsell_mdp.display import percent
from upsell_mdp.errors import InputError
from upsell_mdp.retail import canvas as cv
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers import registry
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solving import run_solver

_DEFAULT_STEPS = 6  # each halves the price step, and is slower than the last
_ROUNDING = 1e-8  # of revenue: smaller losses are drawn on a linear scale, so that 0 has a place


def comparison(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Each formulation's percent gain over the baseline, with and without purchase information.

    Args:
        comparison: The result of `compare`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    table = cv.require(comparison, Comparison).formulations.copy()
    table.loc[table["gain_percent"].abs() < 1e-9, "gain_percent"] = 0.0  # rounding has no side
    ax = cv.canvas(ax, "What flexibility is worth", f"Gain over {comparison.baseline}")
    if table["gain_percent"].isna().all():
        return cv.blank(ax, "The baseline earns nothing, so there are no gains in percent.")
    names, groups = table["formulation"][table["purchase_info"]].str.upper(), []
    places = np.arange(len(names))
    for informed, shift, colour in ((True, -0.2, cv.BLUE), (False, 0.2, cv.PALE_BLUE)):
        gains = table["gain_percent"][table["purchase_info"] == informed]
        groups.append(ax.barh(places + shift, gains.fillna(0), 0.38, color=colour))
        texts = ["not solved" if math.isnan(g) else percent(g) for g in gains]
        ax.bar_label(groups[-1], texts, padding=3, fontsize=9)
    low, high = min(table["gain_percent"].min(), 0), max(table["gain_percent"].max(), 0.01)
    room = 0.3 * (high - low)  # for the bars' labels
    ax.set_xlim(low - room if low < 0 else 0, high + room)
    ax.set_yticks(places, names, parse_math=False)
    ax.yaxis.set_inverted(True)
    cv.legend(ax, groups, ["With purchase information", "Without"], ncols=2)
    cv.label(ax.xaxis, "Expected gain (%)")
    return ax


def convergence(
    solution: Solution, ax: Axes | None = None, *, price_steps: Iterable[float] | None = None
) -> Axes:
    """The revenue that the toolbox loses on each grid. This solves the problem for each step.

    The loss is against continuous prices, or against the best of the grids where the first-order
    solver cannot take the problem. Purchase information is always used.

    Args:
        solution: Its problem and formulation are solved again.
        ax: Where to draw. By default on a new figure.
        price_steps: The steps of the grids, in money. By default six, each half the next.

    Returns:
        The axes.

    Raises:
        InputError: If a step is not a positive number.
    """
    problem, formulation = cv.require(solution, Solution).problem, solution.formulation
    earned = objective(problem)
    title, task = f"{earned.capitalize()} lost to the price grid", Task(problem, formulation)
    on_grid, continuous = map(registry.find_solver, (registry.DEFAULT, registry.CONTINUOUS))
    if task.limits.ladder is not None:
        return cv.blank(cv.canvas(ax, title), "A price ladder takes the place of the grid.")
    if not solution.price > 0:
        return cv.blank(cv.canvas(ax, title), "There is nothing to price.")
    steps = _steps(price_steps, solution.price)
    revenues = np.array([run_solver(Task(problem, formulation, h), on_grid).revenue for h in steps])
    if continuous.refusal(task):
        best, against = revenues.max(), "the best of these grids"
    else:
        best, against = run_solver(task, continuous).revenue, "continuous prices"
    ax = cv.canvas(ax, title, f"{formulation.name.upper()}, against {against}")
    ax.set_xscale("log")
    losses = np.maximum(best - revenues, 0)
    ax.set_yscale("symlog", linthresh=max(_ROUNDING * abs(best), losses.max() * 1e-5) or 1)
    ax.plot(steps, losses, "o-", color=cv.BLUE, linewidth=2)
    labelled = steps[::-1][:: 1 + len(steps) // 5]  # at most five, from the coarsest
    ax.set_xticks(labelled, [cv.number(step) for step in labelled])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlabel="Price step", ylabel=f"Expected {earned} lost")
    cv.rules(ax)
    return ax


def _steps(given: Iterable[float] | None, price: float) -> list[float]:
    """By default each is half the next, so that a finer grid holds all of a coarser one."""
    if given is None:
        coarsest = 2 * 10.0 ** round(math.log10(price / 10))
        return [coarsest / 2**k for k in reversed(range(_DEFAULT_STEPS))]
    if not isinstance(given, Iterable) or not (listed := list(given)):
        raise InputError(f"price_steps must be a list of steps, not {checks.shown(given)}.")
    return sorted({checks.positive(step, "price_steps") for step in listed})
