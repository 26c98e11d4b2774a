"""The command group, and the one place where errors become messages and exit codes."""

import atexit
import copy
import gc
import io
import sys
import traceback
import warnings
from importlib import import_module
from typing import Any

import click

from upsell_mdp.cli.common import report_reading
from upsell_mdp.errors import UpsellError, UpsellWarning
from upsell_mdp.tables.reading import listening

# Each command, in the order of the help, and the module that has it.
_COMMANDS = {
    "plan": "fitting",
    "solve": "solving",
    "check": "analysing",
    "compare": "analysing",
    "simulate": "analysing",
    "decide": "solving",
    "report": "analysing",
    "fit": "fitting",
    "update": "fitting",
    "sweep": "analysing",
    "replicate": "analysing",
    "export": "solving",
    "list": "solving",
}
_BAD_INPUT, _INTERRUPTED = 2, 130  # click's exit code for misuse, and the shell's for Ctrl-C


class _Commands(click.Group):
    """A command is imported only when it is asked for."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Run as a program, which then ends without a last search for garbage.

        That search goes through every object of the libraries that were imported, and can take
        longer than a solve. Files are closed by then, and the system takes back the memory.
        """
        atexit.register(gc.freeze)
        return super().__call__(*args, **options)

    def main(self, *args: Any, **options: Any) -> Any:
        """A letter that the console's encoding lacks is printed as its escape, such as \\u0142."""
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*args, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(
            import_module(f"upsell_mdp.cli.{_COMMANDS[cmd_name]}"), f"{cmd_name}_command"
        )

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            _warn_of_repeats(click.Context(command, ctx, name), rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings(), listening(report_reading):
            warnings.simplefilter("always", UpsellWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except UpsellError as error:
                click.echo(str(error), err=True)
            except MemoryError:
                click.echo("The memory ran out. Try a smaller table or problem.", err=True)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                sys.exit(_INTERRUPTED)
            except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
                raise
            except Exception:
                # Most likely a fault in a user's own rule. Exit code 1 is kept for failed checks.
                click.echo(traceback.format_exc(), err=True, nl=False)
            sys.exit(_BAD_INPUT)


def _warn_of_repeats(ctx: click.Context, args: list[str]) -> None:
    """Say so if an option that takes one value is given several. Click keeps the last.

    The arguments are parsed again by a copy of the command whose options may all be repeated.
    """
    lenient, single = copy.copy(ctx.command), []
    lenient.params = [copy.copy(each) for each in lenient.params]
    for each in lenient.params:
        if isinstance(each, click.Option) and not (each.multiple or each.is_flag or each.count):
            each.multiple = True
            single.append(each)
    given = lenient.make_parser(ctx).parse_args(list(args))[0]
    for each in single:
        values = given.get(each.name or "", ())
        if unused := [f'"{x}"' for x in dict.fromkeys(values) if x != values[-1]]:
            click.echo(
                f'Warning: {each.opts[0]} takes one value. "{values[-1]}" is used, and not '
                f"{' or '.join(unused)}.",
                err=True,
            )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="upsell-mdp")
def main() -> None:
    """Price limited stock that is also offered to people who just bought something else.

    \b
    Start with: upsell-mdp solve --example dissimilar
    For a shop: upsell-mdp plan --example
    """
