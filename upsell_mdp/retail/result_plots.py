"""Pictures of simulations and comparisons, and those that solve a problem several times.

The last are Figures 2 to 4 of Aydin and Ziya (2008), from the parameters in their captions.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from upsell_mdp import checks
from upsell_mdp.analysis.outcomes import Comparison
from upsell_mdp.analysis.simulation import Simulation, simulate
from upsell_mdp.display import count, money, percent
from upsell_mdp.errors import InputError, suggestion
from upsell_mdp.model.formulation import find_formulation
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.problem_file import load_example
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.policy_plots import Slice, discount_region, edges, shade
from upsell_mdp.solution.solution import AnySolution, Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.solver import CONTINUOUS, DEFAULT, Task, find_solver
from upsell_mdp.solving import choose_solver, optimise, run_solver, solve

_BINS, _DRAWN_PATHS = 30, 8  # what a small picture can show
_DEFAULT_STEPS = 6  # each halves the price step, and is slower than the last
_ROUNDING = 1e-8  # of revenue: smaller losses are drawn on a linear scale, so that 0 has a place
_LEVELS = 10  # of each stock
_FIXED = 4  # Figure 2's caption does not give the stock or the time that is held fixed


def revenue(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """A histogram of the seasons' revenue, with its mean and the middle 90%.

    Args:
        simulation: The result of `simulate`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    runs = len(cv.require(simulation, Simulation).revenue)
    quantity = objective(simulation.problem).capitalize()
    ax = cv.canvas(ax, f"{quantity} in a season", count(runs, "simulated season"))
    middle = ax.axvspan(simulation.quantiles[0.05], simulation.quantiles[0.95], color=cv.PALE_GREY)
    bins, percent = min(_BINS, 2 * round(runs**0.5)), np.full(runs, 100 / runs)
    ax.hist(simulation.revenue, bins, weights=percent, color=cv.BLUE, rwidth=0.88)
    mean = ax.axvline(simulation.mean, color=cv.ORANGE, linewidth=2)
    cv.legend(ax, [mean, middle], [f"Mean {money(simulation.mean)}", "Middle 90%"], ncols=2)
    cv.label(ax.xaxis, quantity)
    cv.label(ax.yaxis, "Seasons (%)")
    return ax


def stock_paths(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """The stock through the season: the mean, the middle 90% and a few single seasons.

    Args:
        simulation: The result of `simulate`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    paths = cv.require(simulation, Simulation).stock_paths
    ax = cv.canvas(ax, "How the stock sells", count(paths.shape[1], "simulated season"))
    times, stock, season = paths.index.to_numpy(), paths.to_numpy(), simulation.problem.season
    if not season.reviews:
        times = season.time_left(times)
    low, high = np.quantile(stock, [0.05, 0.95], axis=1)
    band = ax.fill_between(times, low, high, color=cv.PALE_GREY)
    single = ax.plot(times, stock[:, :_DRAWN_PATHS], color=cv.BLUE, alpha=0.45, linewidth=0.9)
    (mean,) = ax.plot(times, stock.mean(axis=1), color=cv.ORANGE, linewidth=2.2)
    cv.legend(ax, [mean, band, single[0]], ["Mean", "Middle 90%", "One season"], ncols=3)
    top = max(stock.max(), 1)
    ax.set_ylim(-0.03 * top, 1.04 * top)
    cv.time_axis(ax, simulation.problem)
    cv.label(ax.yaxis, "Units in stock", whole=True)
    return ax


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
    if comparison.solution.problem.is_coupled:
        return cv.blank(ax, "Coupled products have one formulation.")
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
    problem, formulation = cv.one_product(solution).problem, solution.formulation
    earned = objective(problem)
    title, task = f"{earned.capitalize()} lost to the price grid", Task(problem, formulation)
    on_grid, continuous = map(find_solver, (DEFAULT, CONTINUOUS))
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
    if isinstance(source, AnySolution):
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


def figure_2(ax: Axes | None = None, *, against: str = "time") -> Axes:
    """The paper's Figure 2: the discount rises and then falls, in time left and in stock.

    Args:
        ax: Where to draw. By default on a new figure.
        against: "time", with 4 units in stock, or "stock", with 4 periods left.

    Returns:
        The axes.

    Raises:
        InputError: If `against` is neither.
    """
    if against not in (choices := ("time", "stock")):
        raise InputError(f'against cannot be "{against}". {suggestion(against, choices)}')
    part = Slice.of(_dissimilar(_LEVELS, "dpdd"), most_levels=_LEVELS)
    if against == "time":
        x, y = part.periods_left, part.discounts[0, _FIXED - 1]
        fixed, varied = "units in stock", "Periods left"
    else:
        x, y = part.stock, part.discounts[0, :, _FIXED - 1]
        fixed, varied = "periods left", "Units in stock"
    ax = cv.canvas(ax, f"Figure 2: discount by {against}", f"With {_FIXED} {fixed}")
    ax.plot(x, y, "o-", color=cv.BLUE, linewidth=2, markersize=4)
    cv.label(ax.xaxis, varied, whole=True)
    cv.label(ax.yaxis, "Discount")
    cv.rules(ax)
    return ax


def figure_3(ax: Axes | None = None, *, scales: Sequence[float] = (190, 150)) -> Axes:
    """The paper's Figure 3: with limited regular stock, the discount region is not monotone.

    Args:
        ax: Where to draw. By default on a new figure.
        scales: Those of the two promotional segments. The caption prints (90, 150), which breaks
            assumption A3 and gives a discount everywhere. The default is that of section 4.2.

    Returns:
        The axes.

    Raises:
        InputError: If `scales` are not two positive numbers.
    """
    if len(scales := checks.numbers(scales, 0, name="scales")) != 2:
        raise InputError(f"scales must be two numbers, not {len(scales)}.")
    solution = solve(_limited(scales), solver=CONTINUOUS)
    levels = np.arange(1, _LEVELS + 1)
    offered = [
        Slice.of(solution, levels, {"regular": units}).discounted[0, :, -1]
        for units in levels.tolist()
    ]
    note = f"20 periods left; promotional scales {scales[0]:g} and {scales[1]:g}"
    ax = cv.canvas(ax, "Figure 3: when to discount", note)
    shade(ax, edges(levels), edges(levels), np.array(offered, dtype=float).T, products=1)
    ax.set(xticks=levels, yticks=levels, xlabel="Regular stock", ylabel="Promotional stock")
    return ax


def figure_4(ax: Axes | None = None, *, stock: int = 5) -> Axes:
    """The paper's Figure 4: under a static price, discounts are offered above a switching curve.

    Args:
        ax: Where to draw. By default on a new figure.
        stock: The opening units. The caption gives neither them nor the price, which here is the
            best one for them.

    Returns:
        The axes.

    Raises:
        InputError: If `stock` is not a whole number of at least 1.
    """
    solution = _dissimilar(checks.whole(stock, 1, name="stock"), "spdd")
    ax = discount_region(solution, ax)
    ax.xaxis.set_inverted(False)  # as in the paper's text
    return cv.canvas(ax, "Figure 4: when to discount", f"Static price {solution.price:.2f}")


def _dissimilar(stock: int, formulation: str) -> Solution:
    problem = load_example("dissimilar")
    problem = problem.replace(promotional=problem.promotional.replace(stock=stock))
    return solve(problem, formulation, solver=CONTINUOUS)


def _limited(scales: Sequence[float]) -> Problem:
    def weibull(shape: float, scale: float, share: float | None = None) -> dict[str, Any]:
        return {"distribution": "weibull", "shape": shape, "scale": scale, "share": share}

    promotional = {"stock": _LEVELS, "arrival": 0.25, "segments": [weibull(3, s) for s in scales]}
    regular = {
        "name": "regular",
        "price": 85,
        "arrival": 0.5,
        "stock": _LEVELS,
        "overlap": [[0.3, 0.7], [0, 1]],
        "segments": [weibull(2, 100, share=0.7), weibull(2, 50, share=0.3)],
    }
    return Problem(horizon=20, promotional=promotional, regular=[regular])
