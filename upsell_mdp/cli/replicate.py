import sys
from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common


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
def command(out: Path | None, as_json: bool, **options: Any) -> None:
    """Rerun the paper's study of 24,300 instances.

    Prints Tables 2 and 3 beside the published figures. The paper appears to use
    --static-price-step 1. The exit code is 1 if a check fails.
    """
    from upsell_mdp.analysis.study import replicate

    result = replicate(out=out, **options)
    common.show(result, as_json, written=[out] if out else [])
    if not result.passed:
        sys.exit(1)
