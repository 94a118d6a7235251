"""`streamer analyze`."""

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


@with_reading_flags
@with_analysis_flags()
def analyze(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="CSV or .npy, a column per channel.")
    ],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    column: ColumnOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the peaks as CSV.")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Find the pulses in recordings, with the engine of the live monitor."""
    from streamer.cli.batch import analyze_files
    from streamer.config import load_config

    analyze_files(files, column or [], load_config(config, {"analysis": analysis}), output)
