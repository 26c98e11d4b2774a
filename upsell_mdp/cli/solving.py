"""The commands that solve a problem or show its parts: `solve`, `decide`, `export` and `list`."""

import ast
import inspect
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.display import Listing, money, situation
from upsell_mdp.tables.writing import require_table_format, write_table


@click.command("solve")
@common.problem_input
@common.policy_options
@click.option(
    "--out",
    "outputs",
    type=common.OutputPath(),
    multiple=True,
    help="Write the policy table (.csv, .tsv, .xlsx, .parquet), "
    "or save the solution for `decide` (.npz). May be repeated.",
)
@click.option(
    "--price-sheet", is_flag=True, help="Make the table a compact sheet, by day and stock."
)
@click.option("--breakdown", is_flag=True, help="Show the parts of the expected revenue.")
@click.option(
    "--method",
    type=click.Choice(["auto", "exact", "decomposition"]),
    default="auto",
    help="For a range. [default: exact if it is small]",
)
@click.option(
    "--stock-levels",
    type=click.IntRange(2),
    metavar="N",
    help="With reviews: how many levels of stock are states. Fewer are quicker, and less exact.",
)
@common.json_option
def solve_command(
    problem: Any,
    outputs: tuple[Path, ...],
    price_sheet: bool,
    breakdown: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the optimal price and discounts."""
    from upsell_mdp.solution.solution import Solution
    from upsell_mdp.solution.summary import sheet_note
    from upsell_mdp.solving import solve

    tables = [path for path in outputs if path.suffix.lower() != ".npz"]
    for path in tables:
        require_table_format(path, also=" or .npz")
    if price_sheet and not tables:
        raise click.UsageError("--price-sheet needs a table to write, such as --out sheet.csv.")
    solution = solve(problem, **options)
    has_sheet = price_sheet and isinstance(solution, Solution)  # a range's is for one review
    for path in outputs:
        if path not in tables:
            solution.save(path)
    if tables:
        table = solution.price_sheet() if price_sheet else solution.to_frame()
        for path in tables:
            write_table(table, path)
    more: dict[str, Any] = {"sheet_revenue": solution.sheet_revenue} if has_sheet else {}
    more |= {"breakdown": solution.breakdown.to_dict()} if breakdown else {}
    common.show(solution, as_json, written=outputs, **more)
    if not as_json and breakdown:
        click.echo(solution.breakdown)
    if not as_json and has_sheet and problem.season.periods_per_day:
        click.echo(sheet_note(solution.sheet_revenue))


def _pairs(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE option, as Python literals or else as text."""
    pairs = []
    for text in texts:
        name, equals, value = text.rpartition("=")
        if not equals:
            raise click.BadParameter(f'"{text}" is not of the form {param.metavar}.')
        try:
            pairs.append((name, ast.literal_eval(value)))
        except (ValueError, SyntaxError):
            pairs.append((name, value))
    return common.by_name(pairs)


def state_options(command: common.Command) -> common.Command:
    """Give a command --regular-stock and --memory."""
    for flag, form, text in (
        ("--memory", "CONSTRAINT=VALUE", "A constraint's memory, such as markdown_only=69."),
        ("--regular-stock", "PRODUCT=N", "Units of a limited regular product."),
    ):
        option = click.option(flag, multiple=True, metavar=form, callback=_pairs, help=text)
        command = option(command)
    return command


@click.command("decide")
@click.argument("saved", type=click.Path(path_type=Path))
@click.option(
    "--stock",
    multiple=True,
    required=True,
    metavar="[PRODUCT=]N|TABLE",
    help="Promotional units on hand, for each product; or a table, such as the last sheet, with "
    "the columns product, stock and optionally price.",
)
@click.option("--days-left", type=float, help="Days left, today included.")
@click.option("--periods-left", type=int, help="Periods left, this one included.")
@click.option(
    "--price",
    multiple=True,
    metavar="[PRODUCT=]P",
    callback=common.by_product(click.FLOAT),
    help="The price now, for a rule such as markdown_only.",
)
@click.option("--out", type=common.OutputPath(), help="Write the terms as a sheet.")
@click.option(
    "--forecast-so-far",
    multiple=True,
    metavar="[PRODUCT=]UNITS",
    callback=common.by_product(click.FLOAT),
    help="With a forecast_error: the units that the forecast expected at the terms held so far.",
)
@state_options
@common.encoding_option
@common.json_option
def decide_command(
    saved: Path, stock: tuple[str, ...], out: Path | None, as_json: bool, **state: Any
) -> None:
    """Look up today's price and discounts.

    SAVED comes from `solve --out FILE.npz`. Nothing is solved again. Without a time left, the
    answer is for the start of the season.
    """
    from upsell_mdp.solution.solution import EXACT, RangeSolution, load_solution

    encoding = state.pop("encoding")
    for key in "price", "forecast_so_far":
        if isinstance(state[key], list):
            state[key] = common.single(f"--{key.replace('_', '-')}", state[key])
    is_table = len(stock) == 1 and "=" not in stock[0] and Path(stock[0]).suffix[1:2].isalpha()
    if encoding and not is_table:
        raise click.UsageError("--encoding is for a table given as --stock.")
    state["stock"] = None if is_table else _units(stock)
    solution: Any = load_solution(saved)
    problem, written = solution.problem, [out] if out else []
    common.require_distinct([saved, *map(Path, stock)], written)
    if is_table:
        state["stock"], state["price"] = _from_table(stock[0], state["price"], problem, encoding)
    if len(problem.items) > 1:
        state["memory"] = _memories(state["memory"])

    # A lone product has advice of its own, and the sheet of a range of one.
    advice = _Advice(solution.parts[0], state) if len(solution.parts) == 1 else None
    if not problem.is_range:
        solution = RangeSolution(problem, "", EXACT, solution.policy, (), {}, solution.parts)
    with warnings.catch_warnings(action="ignore") if advice else nullcontext():  # they were given
        decision = solution.decide(**state)
    if out:
        write_table(decision.to_frame(), out)
    if advice and not problem.is_range:
        return common.show(advice, as_json, written=written)
    more = {k: x for k, x in advice.to_dict().items() if k not in vars(decision)} if advice else {}
    common.show(decision, as_json, written=written, **more)


class _Advice(Listing):
    """One product's decision with its context, for the `state` that the options give."""

    def __init__(self, solution: Any, state: dict[str, Any]) -> None:
        from upsell_mdp.solution.decision import by_product
        from upsell_mdp.solution.lookup import Question

        self._problem = problem = solution.problem
        name, own = problem.promotional.name, dict(state)
        for key in "stock", "price", "forecast_so_far":
            own[key] = by_product(key, state[key], [name]).get(name)
        if own["stock"] is None:
            raise click.UsageError(f'The stock of "{name}" is missing.')
        self._decision, left = solution.decide(**own), Question(**own).period(problem)[0]
        self._context = {
            "value": solution.value(**own),
            "marginal_value": solution.marginal_value(**own),
            "stock": own["stock"],
            "periods_left": left,
            "days_left": float(problem.season.time_left(left)) if problem.days else None,
        }

    def to_dict(self) -> dict[str, Any]:
        """What `decide --json` prints."""
        return self._decision.to_dict() | self._context

    def _title(self) -> str:
        return situation(*(self._context[key] for key in ("stock", "periods_left", "days_left")))

    def _rows(self) -> list[tuple[str, str]]:
        from upsell_mdp.solution.summary import decision_rows, objective

        value = f"Expected {objective(self._problem)} from here", money(self._context["value"])
        return [*decision_rows(self._decision, "Price", most=None), value]


def _units(texts: tuple[str, ...]) -> Any:
    """What --stock gave: a number, or a dict by product."""
    ctx = click.get_current_context()
    option = next(each for each in ctx.command.params if each.name == "stock")
    units = common.by_product(click.INT)(ctx, option, texts)
    return common.single("--stock", units) if isinstance(units, list) else units


def _from_table(
    path: str, price: Any, problem: Any, encoding: str | None
) -> tuple[dict[str, Any], Any]:
    """The stocks and prices in a table. It may be the last sheet, with its regular products."""
    from upsell_mdp.tables.stock_list import read_stocks

    regular = {each.name for each in problem.regular}
    table = read_stocks(path, "price", encoding=encoding)
    rows = {name: row for name, row in table.items() if name not in regular}
    prices = {name: row["price"] for name, row in rows.items() if "price" in row}
    if prices and price is not None:
        raise click.UsageError(f"{path} has prices. Give them there or with --price, not both.")
    return {name: row.get("stock") for name, row in rows.items()}, prices or price


def _memories(given: dict[str, Any]) -> dict[str, Any]:
    """{"coat.markdown_only": 69} as {"coat": {"markdown_only": 69}}."""
    memories: dict[str, Any] = {}
    for key, value in given.items():
        product, _, rule = key.rpartition(".")
        if not product:
            raise click.UsageError(f"For a range, give --memory PRODUCT.{rule}=VALUE.")
        memories.setdefault(product, {})[rule] = value
    return memories


@click.command("export")
@common.problem_input
@common.formulation_option
@common.price_step_option
@common.static_step_option
@click.option(
    "--mdp-encoding",
    "mdp_encoding",
    type=click.Choice(["auto", "joint", "efficient", "stages", "reviews"]),
    default="auto",
    show_default=True,
    help="How to write the problem as an MDP. All give the same values.",
)
@click.option("--out", type=common.OutputPath(), required=True, help="The .npz file to write.")
@common.json_option
def export_command(
    problem: Any, out: Path, mdp_encoding: str, as_json: bool, **options: Any
) -> None:
    """Write the MDP's arrays and labels as .npz."""
    from upsell_mdp.mdp.arrays import save_arrays
    from upsell_mdp.solving import build_arrays

    arrays = build_arrays(problem, encoding=mdp_encoding, **options)
    save_arrays(arrays, out)
    common.show(arrays, as_json, written=[out])


@click.command("list")
@common.json_option
def list_command(as_json: bool) -> None:
    """Show the formulations, constraints, solvers and examples."""
    from upsell_mdp.model import formulation as registry
    from upsell_mdp.model.problem_file import example_summaries
    from upsell_mdp.solvers.solver import SOLVERS

    groups = {
        "formulations": registry.FORMULATIONS,
        "constraints": registry.CONSTRAINTS,
        "solvers": SOLVERS,
    }
    sections = {
        title: {name: _summary(point) for name, point in registry.installed(group).items()}
        for title, group in groups.items()
    } | {"examples": example_summaries()}
    if as_json:
        common.print_json(sections)
        return
    formatter = click.HelpFormatter(max_width=100)
    for title, entries in sections.items():
        with formatter.section(title.capitalize()):
            formatter.write_dl(sorted(entries.items()))
    click.echo(formatter.getvalue(), nl=False)


def _summary(point: Any) -> str:
    try:
        return (inspect.getdoc(point.load()) or "").partition("\n")[0]
    except Exception as error:  # one broken plug-in must not hide the others
        return f"Cannot be loaded: {error!r}"
