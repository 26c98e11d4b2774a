import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common
from upsell_mdp.display import count
from upsell_mdp.errors import InputError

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
def command(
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
