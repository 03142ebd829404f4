"""The entry point. It prints every error in one place."""

import os
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from ecogrid.cli.commands import COMMANDS
from ecogrid.cli.lazy_group import LazyGroup
from ecogrid.errors import EcoGridError


class _Commands(LazyGroup):
    panels = COMMANDS


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ecogrid {version('ecogrid')}")
        raise typer.Exit


@app.callback()
def ecogrid(
    ctx: typer.Context,
    directory: Annotated[
        Path,
        typer.Option("--dir", metavar="DIR", envvar="ECOGRID_DIR", help="The market's directory."),
    ] = Path(),
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Electricity price experiments on real households. Try `ecogrid demo`."""
    ctx.obj = directory


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="ecogrid")
    except EcoGridError as error:
        _fail(str(error))
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would flush again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        _fail(f"{subject}{error.strerror or error}.")


def _fail(message: str) -> NoReturn:
    from ecogrid.cli.console import note

    note(f"Error: {message}")
    sys.exit(1)
