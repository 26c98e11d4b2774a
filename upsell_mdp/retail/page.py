"""The report: one HTML page that needs no network and runs no scripts."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from upsell_mdp import checks
from upsell_mdp.checks import SHARE
from upsell_mdp.display import FAILS, HOLDS, NOT_APPLICABLE, count, money, percent
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike, replacing, require_writable
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.cautions import extrapolation_warnings, fit_warnings, from_baskets
from upsell_mdp.model.formulation import all_formulations, find_formulation
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.retail import contents, evidence, pictures, wording
from upsell_mdp.retail.course import likely_course, simulated_course
from upsell_mdp.retail.range_page import RangeReport
from upsell_mdp.retail.result import Report
from upsell_mdp.retail.short_sheet import full_sheet_url, short_sheet
from upsell_mdp.solution.summary import objective, price_decimals
from upsell_mdp.solvers.assortment.solving import require_plain
from upsell_mdp.solvers.registry import SOLVERS, AnySolver, choose_solver, find_solver
from upsell_mdp.solvers.solver import Task
from upsell_mdp.solving import AnyFormulation, run_solver, with_diagnostics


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

    On a large problem the simulation, the comparison and the cross-check are cut down or left
    out. The page then says so, and gives the command for each.

    Args:
        problem: As in `solve`.
        path: The `.html` file. It is written whole or not at all.
        formulation: As in `solve`.
        solver: As in `solve`.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        ignore_purchase_info: As in `solve`.
        seed: Of the simulations.
        full: Whether to cut nothing down to save time.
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
    if require_problem(problem).is_range:
        require_plain(
            formulation,
            static_price_step=static_price_step,
            ignore_purchase_info=ignore_purchase_info,
        )
        return _write_range(problem, path, solver, price_step, seed, source)  # type: ignore[return-value]
    task = Task(problem, formulation, price_step, static_price_step, ignore_purchase_info)
    method, notes = choose_solver(task, solver)
    stepped = "price_step" in method.options  # if not, the step is for the cross-check alone
    own = task if stepped else replace(task, price_step=None)
    solution = with_diagnostics(own, method, run_solver(own, method), notes)
    warn(solution.warnings)
    report = contents.gather(task, method, solution, seed, math.inf if full else SHARE)
    _write(_render(report, _commands(task, solver, source)), path)
    return report


def _write_range(
    problem: Problem,
    path: PathLike,
    solver: AnySolver | None,
    price_step: float | None,
    seed: int,
    source: Sequence[str],
) -> RangeReport:
    report = RangeReport.of(problem, solver, price_step, seed)
    options = _solver_option(solver) + _step_option("--price-step", price_step)
    on_top = fit_warnings(problem, ())
    page = render(
        "range.html",
        report=report,
        commands=_command_lines(source, {"solve": [*options, "--out", "range.npz"]}),
        evidence=evidence,
        objective=objective(problem),
        from_baskets=from_baskets(problem),
        cautions=wording.cautions(problem),
        warnings=[each for each in report.solution.warnings if each not in on_top],
    )
    _write(page, path)
    return report


def _write(page: str, path: PathLike) -> None:
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _commands(task: Task, named: AnySolver | None, source: Sequence[str]) -> dict[str, list[str]]:
    """The words of the command lines that the page suggests, by command."""
    name, kind = task.formulation.name, type(task.formulation)
    compared = kind in map(type, all_formulations())
    if not (
        name in registry.installed(registry.FORMULATIONS) and type(find_formulation(name)) is kind
    ):
        name = f"RULES.py:{kind.__name__}"
    formulation = ["--formulation", name] * (name != "dpdd")
    solver, step = _solver_option(named), _step_option("--price-step", task.price_step)
    static = _step_option("--static-price-step", task.static_price_step)
    policy = [*formulation, *solver, *step, *static]
    policy += ["--ignore-purchase-info"] * task.ignore_purchase_info
    options = {
        "solve": [*policy, "--price-sheet", "--out", "sheet.csv"],
        "simulate": policy,
        "compare": [*([] if compared else formulation), *solver, *step, *static],
        "check": [*formulation, *step],
    }
    return _command_lines(source, options)


def _solver_option(given: AnySolver | None) -> list[str]:
    if given is None:
        return []
    solver = find_solver(given)
    known = solver.name in registry.installed(SOLVERS)
    return ["--solver", solver.name if known else f"SOLVER.py:{type(solver).__name__}"]


def _step_option(flag: str, step: float | None) -> list[str]:
    return [flag, f"{step:g}"] if step else []


def _command_lines(source: Sequence[str], options: dict[str, list[str]]) -> dict[str, list[str]]:
    return {
        key: [shlex.quote(word) for word in ("upsell-mdp", key, *source, *more)]
        for key, more in options.items()
    }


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


def _render(report: Report, commands: dict[str, list[str]]) -> str:
    solution = report.solution
    if report.breakdown and wording.supply(solution):  # the exact course takes as long
        course = likely_course(solution)
    else:
        course = simulated_course(solution, report.simulation) if report.simulation else []
    problem, terms = solution.problem, (solution.price, solution.opening.net_prices)
    on_top = fit_warnings(problem, *terms)
    return render(
        "page.html",
        report=report,
        solution=solution,
        problem=problem,
        commands=commands,
        wording=wording,
        pictures=pictures,
        evidence=evidence,
        objective=objective(problem),
        from_baskets=from_baskets(problem),
        cents=f"{{:,.{price_decimals(solution)}f}}".format,
        course=course,
        cautions=extrapolation_warnings(problem, *terms) + wording.cautions(problem),
        warnings=[each for each in solution.warnings if each not in on_top],
        sheet=short_sheet(solution, course) if course else None,
        full_sheet=full_sheet_url(solution),
        findings={
            status: [each for each in report.findings if each.status == status]
            for status in (FAILS, HOLDS, NOT_APPLICABLE)
        },
    )
