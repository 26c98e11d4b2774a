from pathlib import Path
from typing import Any

import click

from upsell_mdp.cli import common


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
def command(problem: Any, out: Path, mdp_encoding: str, as_json: bool, **options: Any) -> None:
    """Write the MDP's arrays and labels as .npz."""
    from upsell_mdp.mdp.arrays import save_arrays
    from upsell_mdp.solving import build_arrays

    arrays = build_arrays(problem, encoding=mdp_encoding, **options)
    save_arrays(arrays, out)
    common.show(arrays, as_json, written=[out])
