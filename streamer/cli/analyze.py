"""`streamer analyze`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from streamer.cli.options import (
    AnalysisFlags,
    ColumnOption,
    ConfigOption,
    ReadingFlags,
    with_analysis_flags,
    with_reading_flags,
)
from streamer.cli.output_paths import (
    check_report,
    check_suffix,
    refuse_overwrite,
    say_written,
    summary_stream,
)
from streamer.cli.stop_signals import STOPPED_EARLY, deferred_stop
from streamer.cli.terminal import printable, progress_bar, tell
from streamer.errors import InputError

if TYPE_CHECKING:
    from streamer.offline.batch import Batch
    from streamer.offline.executors import Executor
    from streamer.offline.outputs import OutputFiles, OutputPaths

MAX_JOBS = 256


@with_reading_flags
@with_analysis_flags()
def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Text, .lvm, .sig, WAV, NumPy, MATLAB, HDF5, TDMS, Parquet or .xlsx, "
            "or a data folder.",
        ),
    ],
    analysis: AnalysisFlags,
    reading: ReadingFlags,
    column: ColumnOption = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the peaks as CSV or Parquet; - is standard output.",
        ),
    ] = None,
    dead_time: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write disturbances and other dead time likewise."),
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
    """Find the pulses in recordings, with the analysis of the live monitor."""
    if scheduler is not None and (jobs > 1 or not scheduler.strip()):
        raise InputError("give either --jobs N, or --scheduler with an address")
    # Before numpy loads. A sum over several threads has other last digits than a worker's.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    from streamer.config import load_config
    from streamer.offline.batch import FileBatch, FolderBatch
    from streamer.offline.executors import open_executor
    from streamer.offline.outputs import OutputFiles, OutputPaths

    settings = load_config(config, {"analysis": analysis})
    paths = OutputPaths(output, dead_time, report)
    _check_paths(paths, files, [config, *settings.input_files])
    batch = (
        FolderBatch(files[0], column or [], settings)
        if files[0].is_dir()
        else FileBatch(files, column or [], reading, settings)
    )
    for warning in batch.warnings:
        tell("warning", warning)
    stream = summary_stream(*paths)
    workers = min(jobs, len(batch.channels))
    with open_executor(workers, scheduler) as executor, OutputFiles(paths) as outputs:
        try:
            _run(batch, executor, outputs, stream)
        except KeyboardInterrupt:
            outputs.save_report([*batch.problems, STOPPED_EARLY])
            raise
        outputs.save_report(batch.problems)
    for what, path in zip(("Peaks", "Dead time", "Report"), paths, strict=True):
        say_written(what, path, stream)
    if batch.problems:
        raise (ChildProcessError if batch.worker_failed else InputError)("\n".join(batch.problems))


def _check_paths(paths: "OutputPaths", files: list[Path], settings: list[Path | None]) -> None:
    from streamer.files.table_writer import SUFFIXES
    from streamer.store.folder import FILE_NAME

    if paths.report is not None:
        check_report(paths.report, [*files, *settings], [paths.peaks, paths.dead_time])
    for flag, table in (("--output", paths.peaks), ("--dead-time", paths.dead_time)):
        if table is not None:
            refuse_overwrite(table, [*files, *settings], flag)
            check_suffix(table, SUFFIXES, flag)
    if paths.peaks and paths.dead_time and paths.peaks.resolve() == paths.dead_time.resolve():
        raise InputError("--dead-time and --output name the same file")
    if any(path.is_dir() for path in files):
        if len(files) > 1:
            raise InputError("a data folder is analysed on its own: give no other path with it")
        for path in filter(None, paths):
            refuse_overwrite(path, list(files[0].glob(f"{FILE_NAME}*")))


def _run(batch: "Batch", executor: "Executor", outputs: "OutputFiles", stream: TextIO) -> None:
    """Print a summary of each source as it is finished."""
    from streamer.cli.compiling import compiling_announced
    from streamer.cli.summary import describe, describe_misfits

    count = len(batch.sources)
    with deferred_stop() as stopped, compiling_announced():
        executor.start(batch.plan(executor.workers, outputs.plotted), stopped)
        for source in batch.sources:
            lines, warnings = [], []
            with progress_bar(source.name if count == 1 else f"{count} files") as show:
                for summary in batch.collect(source, executor, outputs, show):
                    lines += [f"  {line}" for line in describe(summary)]
                    warnings += describe_misfits(summary)
            for note in batch.notes.get(source, ()):
                tell("note", f"{source}: {note}")
            if lines:
                print(*map(printable, [str(source), *lines]), sep="\n", file=stream)
            for warning in warnings:
                tell("warning", f"{source}: {warning}")
