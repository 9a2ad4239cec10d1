"""The command line. Commands import NumPy only when they run, so that `--help` is quick."""

import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from streamion import __version__
from streamion.base.errors import InputError, UsageError
from streamion.cli.caster import caster
from streamion.cli.check import check
from streamion.cli.demo import demo
from streamion.cli.fetch import fetch
from streamion.cli.passwords import hide_logins, without_logins
from streamion.cli.plot import plot
from streamion.cli.replay import replay
from streamion.cli.report import report
from streamion.cli.run import run
from streamion.cli.solve import solve
from streamion.cli.stations import stations
from streamion.cli.terminal import say, start_logging
from streamion.cli.validate import validate
from streamion.cli.view import view


class _Commands(TyperGroup):
    """The commands. The parser's complaints quote the word at fault, which may hold a password."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if hasattr(error, "format_message") and hasattr(error, "message"):  # Click's, which Typer hides
                error.message = without_logins(error.message)
            raise


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, run, fetch, replay, solve, view, report, validate, caster, stations, check):
    app.command()(command)
app.add_typer(plot)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"streamion {__version__}")
        raise typer.Exit


@app.callback()
def _streamion(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """A streaming, near-real-time monitor of the ionosphere.

    Exit status: 0 done, 1 failed, 2 wrong call, 3 done but an input was unreadable or missing.
    """
    start_logging()


def main() -> None:
    hide_logins()
    # Our matrices are too small to gain from threads, which would also spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="streamion")
    except InputError as error:
        say(without_logins(f"Error: {error}"), error=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        if error.filename is None:
            raise
        say(without_logins(f"Error: {error.filename}: {error.strerror}"), error=True)
        sys.exit(1)
