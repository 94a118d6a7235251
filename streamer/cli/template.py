"""`streamer template`."""

from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import (
    AnalysisFlags,
    ColumnOption,
    ConfigOption,
    ReadingFlags,
    with_analysis_flags,
    with_reading_flags,
)
from streamer.cli.output_paths import check_suffix, refuse_overwrite, say_written, summary_stream
from streamer.cli.stop_signals import deferred_stop
from streamer.cli.terminal import printable, progress_bar, tell
from streamer.errors import InputError


@with_reading_flags
@with_analysis_flags("method", "rate", "polarity")
def template(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording with clear pulses.")],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    column: ColumnOption = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Where to save the shape; - is standard output."
        ),
    ] = Path("template.json"),
    config: ConfigOption = None,
) -> None:
    """Learn a channel's pulse shape from a recording and save it for --template."""
    from streamer.cli.compiling import compiling_announced
    from streamer.cli.summary import describe_misfits, describe_shape
    from streamer.config import load_config
    from streamer.files.assumptions import rate_notes
    from streamer.files.settings import open_channels
    from streamer.files.template import write_template
    from streamer.offline.template import learn_template

    refuse_overwrite(output, [file, config])
    check_suffix(output, [".json"])
    settings = load_config(config, {"analysis": analysis})
    recording = open_channels(file, column or [], settings, **reading)
    with deferred_stop() as stopped, compiling_announced(), progress_bar(file.name) as show:
        summary = learn_template(recording, settings, show, stopped)
    status = summary.processor.status()
    for note in recording.notes + rate_notes(recording, settings):
        tell("note", f"{file}: {note}")
    if status.shape is None or status.shape_source != "learned":
        raise InputError(
            f"{file} has no isolated pulse well above the noise to learn from; "
            "use a longer recording, or analyse with --rise and --decay"
        )
    write_template(output, status.shape)
    stream = summary_stream(output)
    print(printable(f"{recording.channels[0]}: {describe_shape(status)}"), file=stream)
    for warning in describe_misfits(summary):
        tell("warning", f"{file}: {warning}")
    say_written("Template", output, stream)
