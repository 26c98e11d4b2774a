"""Pictures of simulations and comparisons, and those that solve a problem several times.

The last are Figures 2 to 4 of Aydin and Ziya (2008), from the parameters in their captions.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import groupby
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
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.model.problem_file import load_example
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail.policy_plots import Slice, discount_region, edges, shade
from upsell_mdp.solution.solution import AnySolution, RangeSolution, Solution
from upsell_mdp.solution.summary import objective
from upsell_mdp.solvers.solver import CONTINUOUS, DEFAULT, Task, find_solver
from upsell_mdp.solving import run_solver, solution_of, solve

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
    runs = len(cv.require(simulation, Simulation, "Simulation").revenue)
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


def stock_paths(
    simulation: Simulation, ax: Axes | None = None, *, product: str | None = None
) -> Axes:
    """The stock through the season: the mean, the middle 90% and a few single seasons.

    Args:
        simulation: The result of `simulate`.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default all of them together.

    Returns:
        The axes.

    Raises:
        InputError: If there is no such product.
    """
    paths, whose = cv.require(simulation, Simulation, "Simulation").stock_paths, ""
    if product is not None:
        whose = cv.whose(simulation.problem, cv.item_of(simulation.problem, product))
        paths = simulation.stock_paths_of(product)
    ax = cv.canvas(ax, "How the stock sells", whose + count(paths.shape[1], "simulated season"))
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

    Coupled products have one formulation. For them it is the optimum's gain over each narrower
    policy, and over each given one.

    Args:
        comparison: The result of `compare`.
        ax: Where to draw. By default on a new figure.

    Returns:
        The axes.
    """
    if cv.require(comparison, Comparison, "Comparison").solution.problem.is_coupled:
        note, gains = "The optimum's gain over each", comparison.table["gain_percent"].to_dict()
        for row in comparison.policies.to_dict("records"):  # from a gap to the gain that undoes it
            gap = row["gap_percent"]
            gains[row["policy"]] = 100 * gap / (100 - gap) if gap < 100 else math.nan
        names, bars = [textwrap.fill(str(name), 16) for name in gains], [list(gains.values())]
    else:
        note, table = f"Gain over {comparison.baseline}", comparison.formulations
        names = list(table["formulation"][table["purchase_info"]].str.upper())
        by_information = table.groupby("purchase_info", sort=False)["gain_percent"]
        bars = [list(own) for _, own in by_information]
    ax = cv.canvas(ax, "What flexibility is worth", note)
    widths = np.where(np.abs(bars) < 1e-9, 0.0, bars)  # rounding has no side
    if np.isnan(widths).all():
        return cv.blank(ax, "No baseline earns anything, so there are no gains in percent.")
    places, groups = np.arange(len(names)), []
    shifts = (-0.2, 0.2) if len(bars) > 1 else (0,)
    for own, shift, colour in zip(widths, shifts, (cv.BLUE, cv.PALE_BLUE), strict=False):
        groups.append(ax.barh(places + shift, np.nan_to_num(own), 0.38, color=colour))
        texts = ["not solved" if math.isnan(gain) else percent(gain) for gain in own]
        ax.bar_label(groups[-1], texts, padding=3, fontsize=9)
    low, high = np.nanmin(widths, initial=0), np.nanmax(widths, initial=0.01)
    room = 0.3 * (high - low)  # for the bars' labels
    ax.set(xlim=(low - room if low < 0 else 0, high + room), ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(places, names, parse_math=False)
    if len(bars) > 1:
        cv.legend(ax, groups, ["With purchase information", "Without"], ncols=2)
    cv.label(ax.xaxis, "Expected gain (%)")
    return ax


def convergence(
    solution: Solution | RangeSolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    price_steps: Iterable[float] | None = None,
) -> Axes:
    """The revenue that the toolbox loses on each grid. This solves the problem for each step.

    The loss is against continuous prices, or against the best of the grids where the first-order
    solver cannot take the problem. Purchase information is always used.

    Args:
        solution: Its problem and formulation are solved again.
        ax: Where to draw. By default on a new figure.
        product: In a range, the promotional product. By default the one with the most stock.
            It is solved alone, with all its buyers to itself.
        price_steps: The steps of the grids, in money. By default six, each half the next.

    Returns:
        The axes.

    Raises:
        InputError: If there is no such product, or a step is not a positive number.
    """
    whole = cv.require(solution, AnySolution, "Solution").problem
    item = cv.item_of(whole, product)
    problem = whole.alone(item)
    own: Any = solution.parts[item] if solution.parts else solution
    price = own.price if solution.parts else own.opening.prices[problem.promotional.name]
    formulation = own.formulation
    earned = objective(problem)
    title, task = f"{earned.capitalize()} lost to the price grid", Task(problem, formulation)
    on_grid, continuous = map(find_solver, (DEFAULT, CONTINUOUS))
    if task.limits.ladder is not None:
        return cv.blank(cv.canvas(ax, title), "A price ladder takes the place of the grid.")
    if not price > 0:
        return cv.blank(cv.canvas(ax, title), "There is nothing to price.")
    steps = _steps(price_steps, price)
    revenues = np.array([run_solver(Task(problem, formulation, h), on_grid).revenue for h in steps])
    if continuous.refusal(task):
        best, against = revenues.max(), "the best of these grids"
    else:
        best, against = run_solver(task, continuous).revenue, "continuous prices"
    note = f"{cv.whose(whole, item)}{formulation.name.upper()}, against {against}"
    ax = cv.canvas(ax, title, note)
    ax.set_xscale("log")
    losses = np.maximum(best - revenues, 0)
    ax.set_yscale("symlog", linthresh=max(_ROUNDING * abs(best), losses.max() * 1e-5) or 1)
    ax.plot(steps, losses, "o-", color=cv.BLUE, linewidth=2)
    labelled = steps[::-1][:: 1 + len(steps) // 5]  # at most five, from the coarsest
    ax.set_xticks(labelled, [cv.number(step) for step in labelled])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlabel="Price step", ylabel=f"Expected {earned} lost")
    ax.grid(axis="y", **cv.RULES)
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
    source: Problem | Solution | RangeSolution,
    ax: Axes | None = None,
    *,
    product: str | None = None,
    aversions: Iterable[float] | None = None,
    price_step: float | None = None,
    runs: int = 5000,
) -> Axes:
    """The mean of revenue against its standard deviation, as `risk_aversion` grows.

    This solves the problem for each aversion. Means are exact, and spreads are simulated.

    Args:
        source: A problem, or a solution whose problem and formulation are solved again.
        ax: Where to draw. By default on a new figure.
        product: In a range, a promotional product to be solved alone. By default the whole range,
            which must then not be coupled.
        aversions: By default 0, and 1/2 to 4 over the risk-neutral standard deviation.
        price_step: As in `solve`.
        runs: The simulated seasons for each point. All points meet the same shoppers.

    Returns:
        The axes.

    Raises:
        InputError: If there is no such product, or an aversion is negative or not a number.
        UnsupportedError: If `solve` does not take the problem with a `risk_aversion`.
    """
    problem, formulation, whose = source, find_formulation("dpdd"), ""
    if isinstance(source, Solution | RangeSolution):
        problem, formulation = source.problem, unfixed(source.formulation)
    problem = require_problem(problem)
    if product is not None:
        item = cv.item_of(problem, product)
        problem, whose = problem.alone(item), cv.whose(problem, item)

    def point(aversion: float) -> tuple[float, float]:
        averse = problem.replace(risk_aversion=aversion)
        solution = solution_of(averse, formulation, price_step=price_step)
        spread = float(np.std(simulate(solution, runs=runs, seed=0).revenue))
        return spread, solution.expected_revenue

    if aversions is None:
        points = {0.0: point(0)}
        factors = (0.5, 1, 2, 4) if points[0][0] else ()
        aversions = [float(f"{each / points[0][0]:.2g}") for each in factors]
    else:
        points, aversions = {}, checks.numbers(aversions, 0, name="aversions")
    points |= {each: point(each) for each in sorted(aversions)}
    note = f"{whose}Each point is labelled with its risk aversion"
    ax = cv.canvas(ax, "What a steadier season costs", note)
    ax.plot(*np.transpose(list(points.values())), "o-", color=cv.BLUE, linewidth=2)
    for _, alike in groupby(points, lambda each: f"{points[each][0]:.3g}"):
        shared = list(alike)  # several aversions may have one policy, or nearly
        label, place = ", ".join(map("{:g}".format, shared)), points[shared[0]]
        ax.annotate(label, place, (-6, 7), textcoords="offset points", ha="center", fontsize=9)
    ax.margins(0.14)
    cv.label(ax.xaxis, f"Standard deviation of {objective(problem)} (simulated)")
    return cv.scale(ax.yaxis, f"Expected {objective(problem)}")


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
    return cv.scale(ax.yaxis, "Discount")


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
        Slice.of(solution, 0, levels, {"regular": units}).discounted[0, :, -1]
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
