"""The report: one HTML page that needs no network and runs no scripts."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from upsell_mdp import checks
from upsell_mdp.analysis.outcomes import Comparison
from upsell_mdp.analysis.simulation import Simulation, supply
from upsell_mdp.display import FAILS, HOLDS, NOT_APPLICABLE, count, money, percent
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike, replacing, require_writable
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.cautions import extrapolation_warnings, fit_warnings, from_baskets
from upsell_mdp.model.formulation import all_formulations, find_formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.model.season import Season
from upsell_mdp.retail import canvas as cv
from upsell_mdp.retail import policy_plots, result_plots, wording
from upsell_mdp.retail.report import Report, Request, gather
from upsell_mdp.retail.sheet import (
    Snapshot,
    full_sheet_url,
    likely_course,
    short_sheet,
    simulated_course,
)
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective, price_decimals
from upsell_mdp.solvers.solver import SOLVERS, AnySolver, find_solver
from upsell_mdp.solving import AnyFormulation

_TICKS = 8  # more would run together


def write_report(
    problem: Problem,
    path: PathLike,
    formulation: AnyFormulation = "dpdd",
    *,
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
    ignore_purchase_info: bool = False,
    seed: int = 0,
    full: bool = False,
    source: Sequence[str] = ("FILE",),
) -> Report:
    """Solve a problem, and write the recommendation and its evidence as one web page.

    On a large problem the simulation, the comparison and the cross-check, or some of their
    runs and rows, are left out. The page then says so, and gives the command for each.

    Args:
        problem: As in `solve`.
        path: The `.html` file. It is written whole or not at all.
        formulation: As in `solve`.
        solver: As in `solve`.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        ignore_purchase_info: As in `solve`.
        seed: Of the simulations.
        full: Whether to leave nothing out to save time.
        source: The arguments that stand for the problem in the commands that the page suggests.

    Returns:
        A `Report`. A failed check raises no error: see its `status`.

    Raises:
        InputError: If `path` is not an `.html` file that can be written.
        UpsellError: As `solve` does.
    """
    formulation, seed = find_formulation(formulation), checks.seed(seed)
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page. Give a name that ends in .html.")
    require_writable(path)
    steps, blind = (price_step, static_price_step), ignore_purchase_info
    request = Request(require_problem(problem), formulation, solver, *steps, blind, seed, full)
    report = gather(request)
    page = _page(report, _commands(request, source))
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    return report


def _has_own_page(problem: Problem) -> bool:
    """Whether one promotional product is all that earns, so that it gets a sheet and pictures."""
    return len(problem.items) == 1 and not any(each.price_ladder for each in problem.regular)


def _commands(request: Request, source: Sequence[str]) -> dict[str, list[str]]:
    """The words of the command lines that the page suggests, by command."""
    name, kind = request.formulation.name, type(request.formulation)
    compared = kind in map(type, all_formulations())
    if not (
        name in registry.installed(registry.FORMULATIONS) and type(find_formulation(name)) is kind
    ):
        name = f"RULES.py:{kind.__name__}"
    formulation = ["--formulation", name] * (name != "dpdd")
    solver, step = _solver_option(request.solver), _step_option("--price-step", request.price_step)
    static = _step_option("--static-price-step", request.static_price_step)
    policy = [*formulation, *solver, *step, *static]
    policy += ["--ignore-purchase-info"] * request.ignore_purchase_info
    out = ["--price-sheet", "--out", "sheet.csv"]
    options = {
        "solve": policy + (out if _has_own_page(request.problem) else ["--out", "range.npz"]),
        "simulate": policy,
        "compare": [*([] if compared else formulation), *solver, *step, *static],
        "check": [*formulation, *step],
    }
    return {
        key: [shlex.quote(word) for word in ("upsell-mdp", key, *source, *more)]
        for key, more in options.items()
    }


def _solver_option(given: AnySolver | None) -> list[str]:
    if given is None:
        return []
    solver = find_solver(given)
    known = solver.name in registry.installed(SOLVERS)
    return ["--solver", solver.name if known else f"SOLVER.py:{type(solver).__name__}"]


def _step_option(flag: str, step: float | None) -> list[str]:
    return [flag, f"{step:g}"] if step else []


def render(template: str, **values: object) -> str:
    """The page that a template of this package makes of `values`, whose text is escaped."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"money": money, "counted": count, "percent": percent}
    return environment.get_template(template).render(version=version("upsell-mdp"), **values)


def _page(report: Report, commands: dict[str, list[str]]) -> str:
    """The page of a range, or that of one product."""
    problem = report.solution.problem
    common = {
        "commands": commands,
        "wording": wording,
        "objective": objective(problem),
        "from_baskets": from_baskets(problem),
        "findings": {
            status: [each for each in report.findings if each.status == status]
            for status in (FAILS, HOLDS, NOT_APPLICABLE)
        },
    }
    if not _has_own_page(problem):
        on_top = fit_warnings(problem, ())
        warnings = [each for each in report.solution.warnings if each not in on_top]
        cautions = wording.cautions(problem)
        return render("range.html", report=report, warnings=warnings, cautions=cautions, **common)

    (solution,), simulation, course = report.solution.parts, report.simulation, []
    problem, terms = solution.problem, (solution.price, solution.opening.net_prices)
    if report.breakdown and supply(problem):  # the exact course is as large a job
        course = likely_course(solution)
    elif simulation:
        course = simulated_course(solution, simulation)
    on_top = fit_warnings(problem, *terms)
    return render(
        "page.html",
        report=replace(
            report, solution=solution, breakdown=report.breakdown and solution.breakdown
        ),
        solution=solution,
        problem=problem,
        supply=supply(problem),
        pictures={
            "of_course": _picture_of_course,
            "of_stock": _picture_of_stock,
            "of_revenue": _picture_of_revenue,
            "of_comparison": _picture_of_comparison,
        },
        cents=f"{{:,.{price_decimals(solution)}f}}".format,
        course=course,
        cautions=extrapolation_warnings(problem, *terms) + wording.cautions(problem),
        warnings=[each for each in solution.warnings if each not in on_top],
        sheet=short_sheet(solution, course) if course else None,
        full_sheet=full_sheet_url(solution),
        **common,
    )


def _picture_of_course(solution: Solution, course: list[Snapshot]) -> cv.Picture:
    """The likely course of the price."""
    season = solution.problem.season
    low, high = policy_plots.price_quantiles(course, 0, [0.05, 0.95])
    return cv.Picture(
        cv.svg_url(
            lambda _, ax: _count_up(policy_plots.draw_course(solution, course, ax), season), None
        ),
        "The typical price through the season, and the range that it is likely to keep to.",
        "Slow sales take the price towards the bottom of the band, and fast sales to the top."
        if (high > low).any()
        else "The price is unlikely to depend on how fast the stock sells.",
    )


def _picture_of_stock(simulation: Simulation) -> cv.Picture:
    """The stock in simulated seasons."""
    season = simulation.problem.season
    return cv.Picture(
        cv.svg_url(lambda _, ax: _count_up(result_plots.stock_paths(simulation, ax), season), None),
        f"Simulated stock over time: on average {simulation.sell_through:.0%} of it sells.",
        "Stock well outside the grey band shows that demand is not as planned for.",
    )


def _picture_of_revenue(simulation: Simulation) -> cv.Picture:
    """The revenue of simulated seasons."""
    low, high = money(simulation.revenue.min()), money(simulation.revenue.max())
    return cv.Picture(
        cv.svg_url(result_plots.revenue, simulation),
        f"A histogram of simulated {objective(simulation.problem)}, from {low} to {high}.",
        "The taller a bar, the more seasons end there.",
    )


def _picture_of_comparison(comparison: Comparison) -> cv.Picture:
    """The gains over the baseline."""
    return cv.Picture(
        cv.svg_url(result_plots.comparison, comparison),
        "A bar chart of each policy's gain over the baseline. A table above has the amounts.",
        "Dark bars use what a shopper has just bought to judge what they would pay.",
    )


def _count_up(ax: Axes, season: Season) -> Axes:
    """Relabel an axis of the time left with the days or periods of the price sheet, from 1."""
    if ax.has_data():
        weekly = season.days and season.days > 3 * 7
        starts = season.reviews or range(1, season.length + 1, 7 if weekly else 1)
        ticks = starts[:: math.ceil(len(starts) / _TICKS)]
        ax.set_xticks([season.length + 1 - each for each in ticks], [f"{x:,}" for x in ticks])
        ax.set_xlabel("Day" if season.days else "Period")
    return ax
