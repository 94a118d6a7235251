"""`streamer analyze`."""

import os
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
from streamer.cli.output_paths import check_report
from streamer.errors import InputError

MAX_JOBS = 256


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
    jobs: Annotated[
        int,
        typer.Option(
            "--jobs",
            min=1,
            max=MAX_JOBS,
            metavar="N",
            help="Share files and channels among N cores.",
        ),
    ] = 1,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Share them among the workers of a Dask cluster."),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Find the pulses in recordings, with the engine of the live monitor."""
    if scheduler is not None and (jobs > 1 or not scheduler.strip()):
        raise InputError("give either --jobs N, or --scheduler with an address")
    # Before numpy loads. A sum over several threads has other last digits than a worker's.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    from streamer.cli.batch import analyze_files
    from streamer.cli.results import Targets
    from streamer.config import load_config

    settings = load_config(config, {"analysis": analysis})
    if report is not None:
        check_report(report, [*files, config, settings.analysis.template], [output, dead_time])
    targets = Targets(output, dead_time, report)
    analyze_files(files, column or [], reading, settings, targets, jobs, scheduler)
