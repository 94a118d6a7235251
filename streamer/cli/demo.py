"""`streamer demo`."""

import math
from typing import Annotated

import typer

from streamer.errors import InputError


def demo(
    speed: Annotated[float, typer.Option(metavar="N", help="Times real time.")] = 1.0,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after this many wall seconds.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Open no web browser.")] = False,
) -> None:
    """Run three simulated cells and a thermometer, a broker, the monitor and its page.

    Six hours of history come first, marked as two runs. About a minute later, cell B raises a
    rate alarm.
    """
    for flag, value in (("--speed", speed), ("--duration", duration)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag}: should be a number greater than 0, not {value:g}")

    from streamer.service.demo import has_display, mark_runs, open_page, simulated_lab
    from streamer.service.foreground import run_in_foreground

    title = "streamer demo" if speed == 1 else f"streamer demo, at {speed:g} times real time"
    browser = [open_page] if has_display() and not no_browser else []
    with simulated_lab(speed) as config:
        run_in_foreground(config, title, duration, mark_runs, *browser)
