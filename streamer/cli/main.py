"""The `streamer` command.

Command modules import the analysis inside their functions, which keeps `--help` quick.
"""

import signal
import sys
from typing import Annotated

import typer

import streamer
from streamer.errors import InputError

_INTERRUPTED = 128 + signal.SIGINT

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"streamer {streamer.__version__}")
        raise typer.Exit


@app.callback()
def _streamer(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Live pile-up fitting, spectra and alarms for cryogenic bolometers."""


def main() -> None:
    """Exit with 0 on success or a stop by signal, 2 for bad usage or input, and 1 otherwise."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="streamer")
    except InputError as error:
        _fail(error, status=2)
    except OSError as error:
        _fail(error, status=1)
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise


def _fail(error: Exception, status: int) -> None:
    for line in str(error).split("\n"):
        print(f"error: {printable(line)}", file=sys.stderr)
    sys.exit(status)


def printable(text: str) -> str:
    """Outside text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
