"""The report: one HTML page that needs no network and runs no scripts."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from upsell_mdp.display import count, money, percent
from upsell_mdp.errors import InputError, warn
from upsell_mdp.files.atomic import PathLike, replacing, require_writable
from upsell_mdp.findings import FAILS, HOLDS, NOT_APPLICABLE
from upsell_mdp.model import checks, registry
from upsell_mdp.model.assortment import Assortment
from upsell_mdp.model.capacity import SHARE
from upsell_mdp.model.caveats import fit_warnings, from_baskets
from upsell_mdp.model.problem import Problem
from upsell_mdp.model.registry import all_formulations, find_formulation
from upsell_mdp.report import contents, evidence, pictures, wording
from upsell_mdp.report.course import likely_course, simulated_course
from upsell_mdp.report.result import Report
from upsell_mdp.report.short_sheet import full_sheet_url, short_sheet
from upsell_mdp.solution.summary import objective, price_decimals
from upsell_mdp.solvers.choice import choose_solver
from upsell_mdp.solvers.registry import SOLVERS, AnySolver
from upsell_mdp.solvers.solver import Solver
from upsell_mdp.solvers.task import Task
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
    if isinstance(problem, Assortment):
        from upsell_mdp.report.range_page import RangeReport

        others = {
            "static_price_step": static_price_step,
            "ignore_purchase_info": ignore_purchase_info,
        }
        whole = RangeReport.of(problem, formulation, solver, price_step, seed, **others)
        _write(
            render(
                "range.html", report=whole, source=shlex.join(source), objective=objective(problem)
            ),
            path,
        )
        return whole  # type: ignore[return-value]
    task = Task(problem, formulation, price_step, static_price_step, ignore_purchase_info)
    method, notes = choose_solver(task, solver)
    stepped = "price_step" in method.options  # if not, the step is for the cross-check alone
    own = task if stepped else replace(task, price_step=None)
    solution = with_diagnostics(own, method, run_solver(own, method), notes)
    warn(solution.warnings)
    report = contents.gather(task, method, solution, seed, math.inf if full else SHARE)
    _write(_render(report, _commands(task, None if solver is None else method, source)), path)
    return report


def _write(page: str, path: PathLike) -> None:
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _commands(task: Task, named: Solver | None, source: Sequence[str]) -> dict[str, list[str]]:
    """The words of the command lines that the page suggests, by command."""
    name, kind = task.formulation.name, type(task.formulation)
    compared = kind in map(type, all_formulations())
    if not (
        name in registry.installed(registry.FORMULATIONS) and type(find_formulation(name)) is kind
    ):
        name = f"RULES.py:{kind.__name__}"
    formulation = ["--formulation", name] * (name != "dpdd")
    solver = []
    if named:
        known = named.name in registry.installed(SOLVERS)
        solver = ["--solver", named.name if known else f"SOLVER.py:{type(named).__name__}"]
    step, static = (
        [flag, f"{value:g}"] if value else []
        for flag, value in (
            ("--price-step", task.price_step),
            ("--static-price-step", task.static_price_step),
        )
    )
    policy = [*formulation, *solver, *step, *static]
    policy += ["--ignore-purchase-info"] * task.ignore_purchase_info
    options = {
        "solve": [*policy, "--price-sheet", "--out", "sheet.csv"],
        "simulate": policy,
        "compare": [*([] if compared else formulation), *solver, *step, *static],
        "check": [*formulation, *step],
    }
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
    if report.breakdown and wording.supply(solution):  # the exact course costs what that does
        course = likely_course(solution)
    else:
        course = simulated_course(solution, report.simulation) if report.simulation else []
    on_top = fit_warnings(solution.problem, solution.price, solution.opening.net_prices)
    return render(
        "page.html",
        report=report,
        solution=solution,
        problem=solution.problem,
        commands=commands,
        wording=wording,
        pictures=pictures,
        evidence=evidence,
        objective=objective(solution.problem),
        from_baskets=from_baskets(solution.problem),
        cents=f"{{:,.{price_decimals(solution)}f}}".format,
        course=course,
        warnings=[each for each in solution.warnings if each not in on_top],
        sheet=short_sheet(solution, course) if course else None,
        full_sheet=full_sheet_url(solution),
        findings={
            status: [each for each in report.findings if each.status == status]
            for status in (FAILS, HOLDS, NOT_APPLICABLE)
        },
    )
