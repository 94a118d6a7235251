"""The `streamer` command.

Command modules import the analysis inside their functions, which keeps `--help` quick.
"""

import atexit
import gc
import io
import signal
import sys
from typing import Annotated

import typer

import streamer
from streamer.cli.alarms import alarms
from streamer.cli.analyze import analyze
from streamer.cli.calibrate import calibrate
from streamer.cli.demo import demo
from streamer.cli.export import export
from streamer.cli.mark import mark
from streamer.cli.reload import reload
from streamer.cli.replay import replay
from streamer.cli.retire import retire
from streamer.cli.run import run
from streamer.cli.sweep import sweep
from streamer.cli.template import template
from streamer.cli.terminal import tell
from streamer.cli.validate import validate
from streamer.errors import InputError

_OBJECTS_PER_COLLECTION = 50_000
_INTERRUPTED = 128 + signal.SIGINT

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_LIVE = (demo, run, alarms, mark, reload, retire)
for command in (*_LIVE, analyze, export, replay, sweep, template, calibrate, validate):
    app.command()(command)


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
    # Loading the numerics makes many lasting objects. Looking through them again and again, and
    # once more at the exit, took a quarter of a short command's time.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        # Redirected output has the system's encoding, such as cp1252, and a name may lie outside.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="streamer")
    except InputError as error:
        tell("error", str(error))
        sys.exit(2)
    except OSError as error:
        tell("error", str(error))
        sys.exit(1)
    except SystemExit as stop:
        if stop.code != _INTERRUPTED:
            raise
