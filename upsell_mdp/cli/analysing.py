"""The commands that check, compare, simulate, report, sweep and replicate."""

import re
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.display import count
from upsell_mdp.errors import InputError
from upsell_mdp.tables.writing import require_table_format, write_table


@click.command("check")
@common.problem_input
@common.formulation_option
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    callback=lambda ctx, param, names: [common.named_solver(name) for name in names] or None,
    help="A solver to check, installed or my_solver.py:Name. May be repeated. "
    "[default: toolbox, and a second that takes the problem]",
)
@common.price_step_option
@common.seed_option
@common.json_option
def check_command(problem: Any, as_json: bool, **options: Any) -> None:
    """Confirm the answer with independent methods.

    Compares the solvers in every state, evaluates each policy exactly, simulates, and tests
    the paper's structural results. Exits with 1 if anything fails.
    """
    from upsell_mdp.analysis.checking.check import cross_check

    result = cross_check(problem, **options)
    common.show(result, as_json)
    if not result.passed:
        sys.exit(1)


@click.command("compare")
@common.problem_input
@click.option(
    "--formulation",
    "extra",
    multiple=True,
    metavar="NAME",
    help="Put this formulation first, such as my_rules.py:Name. "
    "Constraints are costed for the first. A named one is never left out to save time. "
    "May be repeated.",
)
@click.option(
    "--heuristics",
    is_flag=True,
    help="Also value the fluid price, re-solving and a markdown schedule; "
    "where products share buyers, also myopic and depletion.",
)
@click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="NAME",
    help="Also value one heuristic, my_policy.py:function or a saved solution.npz. "
    "May be repeated.",
)
@common.solver_option
@common.price_step_option
@common.static_step_option
@common.json_option
def compare_command(
    problem: Any,
    extra: tuple[str, ...],
    heuristics: bool,
    policies: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """See what flexibility and information are worth.

    Solves every formulation with and without purchase information, and costs each constraint.
    For a season in days it also shows what repricing more often is worth.
    """
    from upsell_mdp.analysis.comparing import compare
    from upsell_mdp.analysis.heuristics import heuristics_for
    from upsell_mdp.cli.user_code import policy_from_text

    first = [common.named_formulation(name) for name in extra]
    names = dict.fromkeys([*(heuristics_for(problem) if heuristics else ()), *policies])
    others = [policy_from_text(name) for name in names]
    common.show(compare(problem, [*first, ...], policies=others, **options), as_json)


@click.command("simulate")
@common.problem_input
@common.policy_options
@click.option(
    "--policy",
    metavar="NAME",
    help="Follow a heuristic, my_policy.py:function or a saved solution.npz, and solve nothing.",
)
@click.option(
    "--runs", type=click.IntRange(1), default=10_000, show_default=True, help="Seasons to simulate."
)
@common.seed_option
@click.option(
    "--log",
    "--out",
    "log",
    type=common.OutputPath(),
    help="Write the offer log, which `fit` reads.",
)
@click.option("--log-regular", is_flag=True, help="Log the regular products' offers too.")
@common.json_option
def simulate_command(
    problem: Any,
    policy: str | None,
    runs: int,
    seed: int,
    log: Path | None,
    log_regular: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Play out seasons under the optimal policy, or another."""
    from upsell_mdp.analysis.heuristics import heuristic_name, heuristic_policy
    from upsell_mdp.analysis.simulation import simulate
    from upsell_mdp.cli.user_code import policy_from_text
    from upsell_mdp.display import money
    from upsell_mdp.solving import solve

    if log:
        require_table_format(log)
    elif log_regular:
        raise click.UsageError("--log-regular needs --log FILE.")
    more: dict[str, Any] = {}
    if policy is None:
        solution = solve(problem, **options)
        given: Any = solution, None
        more = {"expected_revenue": solution.expected_revenue, "warnings": solution.warnings}
    else:
        context = click.get_current_context()
        for name in options:
            if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
                flag = "--" + name.replace("_", "-")
                raise click.UsageError(f"{flag} is for solving, and --policy solves nothing.")
        own = policy_from_text(policy)
        if isinstance(own, str):
            own = heuristic_policy(problem, heuristic_name(own))
        given = own, problem
    result = simulate(*given, runs=runs, seed=seed, log=log is not None, log_regular=log_regular)
    if log:
        write_table(result.offers, log)
    common.show(result, as_json, written=[log] if log else [], **more)
    if more and not as_json:
        click.echo(f"The solver expects {money(more['expected_revenue'])}.")


@click.command("report")
@common.problem_input
@common.policy_options
@click.option(
    "--out",
    type=common.OutputPath(),
    default="report.html",
    show_default=True,
    help="The page to write.",
)
@click.option("--full", is_flag=True, help="Leave nothing out, however long it takes.")
@common.seed_option
@common.json_option
def report_command(problem: Any, out: Path, as_json: bool, **options: Any) -> None:
    """Write the recommendation as one HTML page.

    It has the opening prices, a price sheet to print, what to expect, and how far to trust it. On
    a large problem, slow parts are left out, and the page says so. Exits with 1 if a
    check fails.
    """
    from upsell_mdp.retail.page import write_report

    report = write_report(problem, out, source=_source(), **options)
    common.show(report, as_json, written=[out], out=str(out))
    if report.failures:
        sys.exit(1)


def _source() -> list[str]:
    """The arguments that named the problem, for the commands that the page suggests."""
    given = click.get_current_context().params
    words = [str(given["file"])] if given["file"] else ["--example", given["example"]]
    words += ["--encoding", given["encoding"]] if given["encoding"] else []
    if (days := given["review_days"]) is not None:
        words += ["--review-days", str(days).replace(" ", "")]
    return words + [word for each in given["constraints"] for word in ("--constraint", each)]


_SHOWN_ROWS = 60  # about a screen
# A quoted text, or (group 1) a bare word that is neither part of a number nor a key before "=".
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|(?<![\w.+-])([A-Za-z]\w*)\b(?!\s*=)""")


@click.command("sweep")
@common.problem_input
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=VALUES",
    help="A key and its values, such as promotional.stock=1,2,3. Keys that move together take "
    "rows: 'horizon,promotional.stock=[10,2],[20,4]'. May be repeated.",
)
@click.option(
    "--formulation",
    "formulations",
    multiple=True,
    default=["dpdd"],
    show_default=True,
    metavar="NAME",
    help="dpdd, spdd, spsd, fs, another installed one, or my_rules.py:Name. May be repeated.",
)
@click.option(
    "--purchase-info",
    type=click.Choice(["with", "without", "both"]),
    default="with",
    show_default=True,
    help="Whether policies use what a buyer's purchase reveals.",
)
@click.option(
    "--solver",
    metavar="NAME",
    callback=lambda ctx, param, name: name and common.named_solver(name),
    help="An installed solver, or my_solver.py:Name. "
    "[default: first-order, which works in batches, or toolbox where that one refuses]",
)
@common.price_step_option
@common.static_step_option
@click.option(
    "--out",
    type=common.OutputPath(),
    help="Write the table (.csv, .tsv, .xlsx, .parquet). Run the command again to resume.",
)
@common.workers_option
@common.scheduler_option
@common.json_option
def sweep_command(
    problem: Any,
    vary: Sequence[str],
    formulations: Sequence[str],
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve a grid of variations on a problem.

    Keys are those of the problem file, joined by dots: regular.shirt.price,
    promotional.segments.1.scale, constraints.max_price. Positions count from 1.
    """
    from upsell_mdp.analysis.sweeps.sweep import sweep

    chosen = [common.named_formulation(name) for name in formulations]
    table = sweep(problem, _value_lists(vary), chosen, out=out, **options)
    summary = {
        "instances": table["instance"].nunique(),
        "rows": len(table),
        "failed": int(table["error"].count()),
        "resumed": table.attrs["resumed"],
    }
    if as_json:
        common.print_json(summary | ({"out": str(out)} if out else {"table": _records(table)}))
    else:
        click.echo(_sentence(**summary) if out else _printed(table))
    if out:
        click.echo(f"Wrote {out}", err=True)


def _value_lists(entries: Sequence[str]) -> dict[Any, list[Any]]:
    """The --vary options, as the argument of `sweep`."""
    lists: dict[Any, list[Any]] = {}
    for entry in entries:
        names, equals, text = entry.partition("=")
        keys = tuple(name.strip() for name in names.split(","))
        if not equals:
            raise InputError(f"--vary {entry}: give values too, as in promotional.stock=1,2,3.")
        if (key := keys if len(keys) > 1 else keys[0]) in lists:
            raise InputError(f"--vary {names} is given twice. List all its values at once.")
        try:
            lists[key] = _with_none(tomllib.loads(f"v = [{_TOKEN.sub(_quoted, text)}]")["v"])
        except (tomllib.TOMLDecodeError, RecursionError):
            raise InputError(
                f'--vary {names}: "{text}" is not a list of values as a problem file has them, '
                "such as 1,2,3 or 0.5,0.75 or [29,39],[35,45]."
            ) from None
    return lists


def _quoted(token: re.Match[str]) -> str:
    """A bare word as text, since the shell takes quotes away."""
    return token[0] if token[1] in (None, "true", "false", "inf", "nan") else f'"{token[0]}"'


def _with_none(value: Any) -> Any:
    """TOML has no null, so the word "none" stands for a key that is left out."""
    if isinstance(value, list):
        return [_with_none(each) for each in value]
    return None if isinstance(value, str) and value.lower() == "none" else value


def _records(table: Any) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _sentence(instances: int, rows: int, failed: int, resumed: int) -> str:
    earlier = f" ({resumed:,} from an earlier run)" if resumed else ""
    return f"{count(instances, 'instance')}{earlier}, {count(rows, 'row')}, {failed:,} failed."


def _printed(table: Any) -> str:
    filled = table.dropna(axis="columns", how="all")
    text = filled.head(_SHOWN_ROWS).fillna(dict.fromkeys(filled.select_dtypes("string"), ""))
    lines = [line.rstrip() for line in text.to_string(index=False, na_rep="").splitlines()]
    if (more := len(table) - _SHOWN_ROWS) > 0:
        lines.append(f"... and {count(more, 'more row')}. Use --out to keep them all.")
    return "\n".join(lines)


@click.command("replicate")
@common.static_step_option
@click.option(
    "--sample", type=click.IntRange(1), metavar="N", help="Solve only N instances, drawn at random."
)
@click.option(
    "--cross-check",
    type=click.IntRange(0),
    default=4,
    show_default=True,
    metavar="N",
    help="Solve N random instances again on the toolbox route, in all eight variants.",
)
@common.seed_option
@click.option(
    "--out",
    type=common.OutputPath(),
    help="Write every instance's results (.csv, .tsv, .xlsx, .parquet). Run again to resume.",
)
@common.workers_option
@common.scheduler_option
@common.json_option
def replicate_command(out: Path | None, as_json: bool, **options: Any) -> None:
    """Rerun the paper's study of 24,300 instances.

    Prints Tables 2 and 3 beside the published figures. The paper appears to use
    --static-price-step 1. The exit code is 1 if a check fails.
    """
    from upsell_mdp.analysis.study import replicate

    result = replicate(out=out, **options)
    common.show(result, as_json, written=[out] if out else [])
    if not result.passed:
        sys.exit(1)
