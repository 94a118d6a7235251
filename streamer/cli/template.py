"""`streamer template`."""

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
from streamer.cli.output_paths import refuse_overwrite
from streamer.cli.terminal import printable
from streamer.errors import InputError


@with_reading_flags
@with_analysis_flags("method", "rate", "polarity")
def template(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording with clear pulses.")],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    column: ColumnOption = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where to save the shape.")
    ] = Path("template.json"),
) -> None:
    """Learn a channel's pulse shape from a recording and save it for --template."""
    from streamer.cli.batch import process
    from streamer.cli.summary import describe_shape
    from streamer.config import load_config
    from streamer.files.recording import open_recording
    from streamer.files.template import write_template
    from streamer.offline.analysis import OfflineRun

    refuse_overwrite(output, [file])
    config = load_config(None, {"analysis": analysis})
    recording = open_recording(file, column or [], config.analysis.rate, **reading)
    name, *others = recording.channels
    if others:
        raise InputError(f"{file} has several channels; choose one, as in --column {name}")
    run = OfflineRun(recording, config)
    process(recording, run, keep=lambda peaks: None)
    status = run.tallies[name].channel.engine.status()
    if status.shape is None or status.shape_source != "learned":
        raise InputError(
            f"{file} has no isolated pulse well above the noise to learn from; "
            "use a longer recording, or analyse with --rise and --decay"
        )
    write_template(output, status.shape)
    print(printable(f"{name}: {describe_shape(status)}"))
    print(printable(f"Template written to {output}"))
