"""The options and the output that commands share."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import require_writable
from upsell_mdp.tables.reading import Reading

if TYPE_CHECKING:
    from upsell_mdp.model.formulation import Formulation
    from upsell_mdp.solvers.solver import Solver

Command = Callable[..., None]
_READ = "upsell_mdp.read"  # under this key, click's context keeps what was read from each table


class OutputPath(click.ParamType):
    """A file to write. It is checked before the work starts."""

    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        require_writable(value)
        return Path(value)


def named_formulation(name: str) -> "Formulation":
    """An installed formulation, or `my_rules.py:Name`."""
    from upsell_mdp.cli.user_code import formulation_from_text

    return formulation_from_text(name)


def named_solver(name: str) -> "Solver":
    """An installed solver, or `my_solver.py:Name`."""
    from upsell_mdp.cli.user_code import solver_from_text

    return solver_from_text(name)


def _review_days(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    """A bare number is an interval. With a comma or brackets, as in "[8]", it is a list of days."""
    if text is None:
        return None
    try:
        days = [int(word) for word in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f'"{text}" is neither a number of days nor a list.') from None
    return days[0] if len(days) == 1 and not set(text) & set("[,") else days


def by_name(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The values of a repeated NAME=VALUE option. Two values for one name are refused."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise click.BadParameter(f'"{name}" is given as "{values[name]}" and as "{value}".')
    return values


def single(flag: str, values: Sequence[Any]) -> Any:
    """The one value of an option that was repeated. Different values are refused."""
    if len(different := dict.fromkeys(values)) > 1:
        listed = " and ".join(f'"{value}"' for value in different)
        raise click.UsageError(
            f"{flag} takes one value, and was given {listed}. Run the command once for each.",
            click.get_current_context(),
        )
    return next(iter(different), None)


def by_product(kind: click.ParamType) -> Callable[..., Any]:
    """A callback for a repeated option: None, one value, a list, or a dict from PRODUCT=VALUE."""

    def parse(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> Any:
        pairs = [text.rpartition("=")[::2] for text in texts]
        values = [kind.convert(value, param, ctx) for _, value in pairs]
        if not any(name for name, _ in pairs):
            return values if len(values) > 1 else next(iter(values), None)
        if not all(name for name, _ in pairs):
            raise click.BadParameter("Give every value with its product, as in coat=3.")
        return by_name(zip((name for name, _ in pairs), values, strict=True))

    return parse


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."
)
formulation_option = click.option(
    "--formulation",
    default="dpdd",
    show_default=True,
    metavar="NAME",
    callback=lambda ctx, param, name: named_formulation(name),
    help="dpdd, spdd, spsd, fs, another installed one, or my_rules.py:Name.",
)
solver_option = click.option(
    "--solver",
    metavar="NAME",
    callback=lambda ctx, param, name: name and named_solver(name),
    help="toolbox, first-order, quantecon, lp, another installed one, or my_solver.py:Name. "
    "[default: toolbox, or first-order where only that can hold the problem]",
)
price_step_option = click.option(
    "--price-step",
    type=float,
    metavar="H",
    help="Put an array solver's dynamic prices on multiples of H. "
    "By default the grid adapts to the market.",
)
static_step_option = click.option(
    "--static-price-step",
    type=float,
    metavar="H",
    help="Keep static prices and discounts to multiples of H.",
)
blind_option = click.option(
    "--ignore-purchase-info",
    is_flag=True,
    help="Optimise as if buyers were random shoppers, then value the policy in the true market.",
)
encoding_option = click.option(
    "--encoding", metavar="NAME", help="The input's text encoding, if an error asks for it."
)


workers_option = click.option(
    "--workers", type=click.IntRange(1), metavar="N", help="Processes to use. [default: one a core]"
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="The seed for random draws.",
)


def policy_options(command: Command) -> Command:
    """Give a command the options that are arguments of `solve`."""
    for option in (
        blind_option,
        static_step_option,
        price_step_option,
        solver_option,
        formulation_option,
    ):
        command = option(command)
    return command


def problem_input(command: Command) -> Command:
    """Give a command FILE and the options that change it, and pass it the resulting `problem`."""

    @click.argument("file", required=False, type=click.Path(path_type=Path))
    @click.option("--example", metavar="NAME", help="A bundled problem, in place of FILE.")
    @click.option(
        "--constraint",
        "constraints",
        multiple=True,
        metavar="NAME[=VALUE]",
        help="Add a constraint, such as max_discount=5 or my_rules.py:Name. May be repeated.",
    )
    @click.option(
        "--review-days",
        metavar="N|LIST",
        callback=_review_days,
        help="Hold the price and discounts between reviews: every Nth day, or days such as 1,8,10.",
    )
    @encoding_option
    @wraps(command)
    def load(
        file: Path | None,
        example: str | None,
        constraints: Sequence[str],
        review_days: Any,
        encoding: str | None,
        **options: Any,
    ) -> None:
        from upsell_mdp.cli.user_code import constraint_from_text
        from upsell_mdp.model.problem_file import example_summaries, load_example, load_problem

        if (file is None) == (example is None):
            raise click.UsageError(
                "Give either a problem FILE or --example with one of: "
                f"{', '.join(example_summaries())}."
            )
        problem = load_problem(file, encoding=encoding) if file else load_example(str(example))
        if file is not None:  # neither it nor a table that it names may be written over
            readings = click.get_current_context().meta.get(_READ, ())
            values = (v if isinstance(v, tuple) else (v,) for v in options.values())
            outputs = [path for each in values for path in each if isinstance(path, Path)]
            require_distinct([file, *(Path(each["source"]) for each in readings)], outputs)
        if review_days is not None:
            if problem.periods_per_day:
                warn("periods_per_day is not used: between reviews there are no periods.")
            problem = problem.replace(review_days=review_days, periods_per_day=None)
        added = [each for each in map(constraint_from_text, constraints) if each is not None]
        command(problem=problem.constrained(*added), **options)

    return load


def require_distinct(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse to write over a file that is being read, or twice to one file."""
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already uses that file. Write to another.")
        taken.add(path.resolve())


def show(result: Any, as_json: bool, written: Sequence[Path] = (), **more: Any) -> None:
    """Print a result, for people or as JSON with `more` keys, and say which files were written."""
    if as_json:
        print_json(result.to_dict() | more)
    else:
        click.echo(str(result))
    for path in written:
        click.echo(f"Wrote {path}", err=True)


def report_reading(reading: Reading) -> None:
    """Say what was read from a table, and keep it for the `read` key of the command's JSON."""
    click.echo(str(reading), err=True)
    click.get_current_context().meta.setdefault(_READ, []).append(reading.to_dict())


def print_json(data: Any) -> None:
    """Print strict JSON: a number that is not finite becomes null."""
    if readings := click.get_current_context().meta.get(_READ):
        data = data | {"read": readings}
    click.echo(json.dumps(_plain_json(data), indent=2, allow_nan=False))


def _plain_json(node: Any) -> Any:
    """`node` with lists in place of arrays, and None in place of NaN and infinity."""
    if hasattr(node, "tolist"):
        node = node.tolist()
    if isinstance(node, dict):
        return {key: _plain_json(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_plain_json(each) for each in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
