import inspect
from typing import Any

import click

from upsell_mdp.cli import common


@click.command("list")
@common.json_option
def command(as_json: bool) -> None:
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
