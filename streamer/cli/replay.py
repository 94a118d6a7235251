"""`streamer replay`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import (
    AnalysisFlags,
    ColumnOption,
    ReadingFlags,
    with_analysis_flags,
    with_reading_flags,
)
from streamer.cli.terminal import progress_bar, tell
from streamer.errors import InputError


@with_reading_flags
@with_analysis_flags("rate")
def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording, as for analyze.")],
    bind: Annotated[str, typer.Option(metavar="tcp://HOST:PORT", help="Where to publish.")],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    speed: Annotated[
        float, typer.Option(metavar="N", help="Times real time; 0 for as fast as it is taken.")
    ] = 1.0,
    column: ColumnOption = None,
) -> None:
    """Publish a recording as a feed, starting when a monitor has connected."""
    from streamer.config import load_config
    from streamer.feed.replay import Replay
    from streamer.files.assumptions import rate_notes
    from streamer.files.recording import open_recording
    from streamer.fit.settings import AnalysisSettings

    if not speed >= 0:
        raise InputError(f"--speed: should be 0 or more, not {speed:g}")
    config = load_config(None, {"analysis": analysis})
    recording = open_recording(file, column or [], config.analysis.rate, **reading)
    rate_hz = recording.rate_hz or AnalysisSettings.rate_hz
    early_notes = recording.notes + rate_notes(recording, config)
    for note in early_notes:
        tell("note", f"{file}: {note}")
    # Messages without times do not show the monitor their rate.
    untimed = not recording.has_times and rate_hz != AnalysisSettings.rate_hz
    rate_flag = f"--rate {rate_hz:.12g} " if untimed else ""
    with Replay(bind) as feed:
        print(f"Waiting for a monitor: streamer run {rate_flag}--feed {feed.address}", flush=True)
        feed.wait_for_subscriber()
        with progress_bar(file.name) as show:
            rows = feed.play(recording.pieces(), rate_hz, speed or math.inf, show)
    for note in recording.notes:
        if note not in early_notes:
            tell("note", f"{file}: {note}")
    print(f"Sent {rows} samples per channel")
