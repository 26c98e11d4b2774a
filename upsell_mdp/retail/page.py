"""The pages: of a report, a fit and a plan. Each is one HTML file, with no network and no scripts.

All extend the layout in page.html, which fixes their order: the decision, the prices, the warnings,
and then the evidence. The templates hold the sentences, and this file finds what goes into them.
Everything is escaped there, so users' text stays text. A plan's page has no plot, and so does not
wait for matplotlib.
"""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from upsell_mdp import checks
from upsell_mdp.analysis.simulation import Simulation, supply
from upsell_mdp.display import count, money, percent
from upsell_mdp.errors import InputError
from upsell_mdp.files import PathLike, replacing, require_writable
from upsell_mdp.model import formulation as registry
from upsell_mdp.model.cautions import from_baskets
from upsell_mdp.model.formulation import (
    Formulation,
    all_formulations,
    find_formulation,
    has_parameters,
)
from upsell_mdp.model.parameters import unfixed
from upsell_mdp.model.problem import Problem, require_problem
from upsell_mdp.retail.report import Report, Request, gather
from upsell_mdp.retail.sheet import (
    date_of,
    full_sheet_url,
    likely_course,
    short_sheet,
    simulated_course,
)
from upsell_mdp.solution.solution import Solution
from upsell_mdp.solution.summary import objective, price_decimals, sheet_note
from upsell_mdp.solvers.solver import SOLVERS, AnySolver, find_solver
from upsell_mdp.solving import AnyFormulation

if TYPE_CHECKING:
    from upsell_mdp.estimation.history_fit import RangeFit
    from upsell_mdp.estimation.result import Fit
    from upsell_mdp.retail.plan import Plan

_RARE = 0.05  # a product that an audience is offered in fewer of the periods is not listed
_SUNK_COST = (
    "The margin is after a cost for each unit sold. If you have already paid that for the stock, "
    "take unit_cost out of the file: it raises prices, and leaves stock unsold."
)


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
    require_page(path)
    steps, blind = (price_step, static_price_step), ignore_purchase_info
    request = Request(require_problem(problem), formulation, solver, *steps, blind, seed, full)
    report = gather(request)
    warnings = list(report.warnings)
    if any(each.unit_cost for each in problem.items):
        warnings.append(_SUNK_COST)
    values = {
        "report": report,
        "solution": report.solution,
        "problem": problem,
        "warnings": warnings,
        "commands": _commands(request, source),
        "kinds": {each.name: _kind(each) for each in (*all_formulations(), formulation)},
        "from_baskets": from_baskets(problem),
    }
    if _is_one_product(problem):
        _write(path, "product.html", **values | _of_product(report))
    else:
        offered = _offered(report.simulation) if report.simulation else {}
        _write(path, "range.html", **values, offered=offered)
    return report


def write_page(result: "Plan | Fit | RangeFit", path: PathLike) -> None:
    """Write a plan or a fit as one web page.

    Args:
        result: What `plan` or `fit` gave.
        path: The `.html` file. It is written whole or not at all.

    Raises:
        InputError: If `result` is neither, or `path` is not an `.html` file that can be written.
    """
    from upsell_mdp.estimation.history_fit import RangeFit
    from upsell_mdp.estimation.result import Fit
    from upsell_mdp.retail.plan import Plan

    require_page(path)
    if isinstance(result, Plan):
        template, values = "plan.html", _of_plan(result)
    elif isinstance(result, RangeFit):
        template, values = "range_fit.html", _of_range_fit(result)
    elif isinstance(result, Fit):
        template, values = "fit.html", _of_fit(result)
    else:
        raise InputError(
            f"write_page takes a Plan or a Fit, not {checks.shown(result)}. For a problem, use "
            "write_report."
        )
    _write(path, template, result.problem, warnings=result.warnings, **values)


def require_page(path: PathLike) -> None:
    """Refuse a destination that is no web page or cannot be written, before any work is spent."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is a web page. Give a name that ends in .html.")
    require_writable(path)


def _write(path: PathLike, template: str, problem: Problem, **values: Any) -> None:
    """Fill in a template of this package, and save the page."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "money": money,
        "counted": count,
        "percent": percent,
        "whole": "{:,.0f}".format,
        "share": "{:.0%}".format,
        "date": partial(date_of, problem),
    }
    page = environment.get_template(template).render(
        values,
        problem=problem,
        objective=objective(problem),
        supply=supply(problem),
        version=version("upsell-mdp"),
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


# A report.


def _is_one_product(problem: Problem) -> bool:
    """Whether one promotional product is all that earns, so that it gets a sheet and pictures."""
    return len(problem.items) == 1 and not any(each.price_ladder for each in problem.regular)


def _of_product(report: Report) -> dict[str, Any]:
    """What product.html needs. The product may have been given as a list of one."""
    from upsell_mdp.retail import canvas, policy_plots, result_plots

    (solution,), course = report.solution.parts, []
    if report.breakdown and supply(solution.problem):  # the exact course is as large a job
        course = likely_course(solution)
    elif report.simulation:
        course = simulated_course(solution, report.simulation)
    decimals = price_decimals(solution)
    return {
        "solution": solution,
        "problem": solution.problem,
        "breakdown": report.breakdown and solution.breakdown,
        "offers": _offers(solution, decimals),
        "cents": f"{{:,.{decimals}f}}".format,
        "course": course,
        "sheet": course and short_sheet(solution, course),
        "full_sheet": full_sheet_url(solution),
        "sheet_note": sheet_note,
        "draw": canvas.svg_url,
        "policy_plots": policy_plots,
        "result_plots": result_plots,
    }


def _offers(solution: Solution, decimals: int) -> list[dict[str, Any]]:
    """The opening offers, the deepest discount first. An offer that is withheld has None `off`.

    What is `off` and what is left to `pay` are in whole cents, and add up to the price.
    """
    price, offers = round(solution.price, decimals), []
    for name, discount in solution.discounts.items():
        off = discount and round(discount, decimals)
        offers.append({"after": name, "off": off, "pay": price - (off or 0)})
    return sorted(offers, key=lambda each: each["pay"])


def _offered(simulation: Simulation) -> dict[str, list[tuple[str, float]]]:
    """By regular product: what its buyers are offered, and in what share of the periods."""
    problem, offered = simulation.problem, {}
    for each, shares in zip(problem.regular, simulation.assignment, strict=True):
        frequent = [j for j in (-shares).argsort() if shares[j] >= _RARE]
        offered[each.name] = [(problem.items[j].name, shares[j]) for j in frequent]
    return offered


def _kind(formulation: Formulation) -> str:
    """What a formulation is, as a shop would say it."""
    if has_parameters(unfixed(formulation)):
        return f"The {formulation.name} plan"
    price = "One price" if formulation.static_price else "Changing price"
    multiples = formulation.discount_multiples
    if multiples is None:
        return f"{price}, changing discounts"
    if not any(multiples):
        return f"{price}, no discounts"
    return f"{price}, one coupon {'when it pays' if len(multiples) > 1 else 'on every offer'}"


def _commands(request: Request, source: Sequence[str]) -> dict[str, list[str]]:
    """The words of the command lines that the page suggests, by command."""
    name, kind = request.formulation.name, type(request.formulation)
    is_installed = name in registry.installed(registry.FORMULATIONS)
    if not (is_installed and type(find_formulation(name)) is kind):
        name = f"RULES.py:{kind.__name__}"
    formulation = [] if name == "dpdd" else ["--formulation", name]
    step = _step_option("--price-step", request.price_step)
    static_step = _step_option("--static-price-step", request.static_price_step)
    method = [*_solver_option(request.solver), *step, *static_step]
    policy = [*formulation, *method]
    if request.ignore_purchase_info:
        policy.append("--ignore-purchase-info")
    out = ["--out", "range.npz"]
    if _is_one_product(request.problem):
        out = ["--price-sheet", "--out", "sheet.csv"]
    is_compared = kind in map(type, all_formulations())
    options = {
        "solve": [*policy, *out],
        "simulate": policy,
        "compare": method if is_compared else [*formulation, *method],
        "check": [*formulation, *step],
    }
    return {
        command: [*map(shlex.quote, ("upsell-mdp", command, *source, *words))]
        for command, words in options.items()
    }


def _solver_option(given: AnySolver | None) -> list[str]:
    if given is None:
        return []
    solver = find_solver(given)
    known = solver.name in registry.installed(SOLVERS)
    return ["--solver", solver.name if known else f"SOLVER.py:{type(solver).__name__}"]


def _step_option(flag: str, step: float | None) -> list[str]:
    return [flag, f"{step:g}"] if step else []


# A fit.


def _of_fit(fit: "Fit") -> dict[str, Any]:
    """What fit.html needs."""
    from upsell_mdp.estimation.result import summary
    from upsell_mdp.retail import canvas, fit_plots

    return {
        "fit": fit,
        "summary": summary(fit),
        "readings": _readings(fit.readings),
        "draw": canvas.svg_url,
        "plots": fit_plots,
    }


def _of_range_fit(fit: "RangeFit") -> dict[str, Any]:
    """What range_fit.html needs, and a plan's page too: the fit's record on the last week."""
    week = fit.last_week().astype(float)
    week["miss"] = (week["sold"] - week["forecast"]).abs()
    week["holds"] = week["sold"].between(week["low"], week["high"])
    return {"fit": fit, "last_week": week, "readings": _readings(fit.readings)}


def _readings(readings: Sequence[Any]) -> list[tuple[Any, Sequence[str]]]:
    """The account of each table, apart from its notes."""
    return [(replace(each, notes=()), each.notes) for each in readings]


# A plan.


def _of_plan(plan: "Plan") -> dict[str, Any]:
    """What plan.html needs. Products come in the order of their gains."""
    sheet = plan.to_frame().sort_values("gain", ascending=False, kind="stable")
    solved = sheet.dropna(subset="leftover")
    paths = plan.price_paths.loc[solved["product"]].to_numpy().tolist()
    steps = map(_steps, paths, solved["list_price"])
    return _of_range_fit(plan.fit) | {
        "plan": plan,
        "sheet": sheet,
        "changed": sheet.query("new_price < current_price"),
        "paths": list(zip(solved.itertuples(), steps, strict=True)),
        "readings": _readings([plan.stock_list.reading, *plan.fit.readings]),
    }


def _steps(path: list[float], list_price: float) -> Iterator[tuple[str, int, int]]:
    """Each price of a path in turn: its text, its reviews, and the tenths off the list price."""
    for text, same in groupby(path, money):
        prices = list(same)
        depth = 1 - prices[0] / list_price  # NaN once the stock is gone
        yield text, len(prices), round(10 * depth) if depth > 0 else 0
