import sys
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common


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
def command(problem: Any, out: Path, as_json: bool, **options: Any) -> None:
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
