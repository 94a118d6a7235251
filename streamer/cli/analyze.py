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
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Text, .lvm, .npy, .npz, HDF5, TDMS, or a data folder."
        ),
    ],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    column: ColumnOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the peaks as CSV.")
    ] = None,
    dead_time: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write disturbances and other dead time as CSV."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write plots and tables as one HTML file.")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Find the pulses in recordings, with the engine of the live monitor."""
    from streamer.cli.batch import analyze_files
    from streamer.cli.validate import check_report
    from streamer.config import load_config

    settings = load_config(config, {"analysis": analysis})
    if report is not None:
        check_report(report, [*files, config, settings.analysis.template], [output, dead_time])
    analyze_files(files, column or [], reading, settings, output, dead_time, report)
