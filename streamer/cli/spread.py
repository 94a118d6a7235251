"""Gives shares to workers, and puts their records in the order of a run in one process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from streamer.channel.results import Peak
from streamer.cli.results import Results
from streamer.cli.shares import Ending, FileShare, FolderShare
from streamer.cli.terminal import progress_bar, tell
from streamer.files.recording.table import listed
from streamer.offline.analysis import Tally, in_time
from streamer.offline.parallel import Crew, Job, Spool
from streamer.offline.parallel_dask import dask_crew
from streamer.offline.parallel_local import local_crew


def hire(jobs: int, scheduler: str | None) -> AbstractContextManager[Crew]:
    """The workers that the flags ask for."""
    return local_crew(jobs) if scheduler is None else dask_crew(scheduler)


def spread_files(
    crew: Crew, files: list[list[FileShare]], results: Results, stopped: Callable[[], bool]
) -> None:
    """A file's results are written once it, and those before it, are done."""
    with _spooling(crew, [share for shares in files for share in shares]) as spool:
        numbers = range(0)
        for shares in files:
            path, numbers = shares[0].path, range(numbers.stop, numbers.stop + len(shares))
            with progress_bar(path.name if len(files) == 1 else f"{len(files)} files") as show:
                spool.wait(numbers, show, stopped)
            for number, share in zip(numbers, shares, strict=True):
                _note_failure(spool, number, path, share.channels, results)
            _merge(path, [spool.records(number) for number in numbers], results)


def spread_folder(
    crew: Crew,
    folder: Path,
    shares: list[FolderShare],
    results: Results,
    stopped: Callable[[], bool],
) -> None:
    """Channel after channel."""
    with _spooling(crew, shares) as spool, progress_bar(folder.name) as show:
        for number, share in enumerate(shares):
            spool.wait(range(number, number + 1), show, stopped)
            _note_failure(spool, number, folder, [share.channel], results)
            take_channel(folder, spool.records(number), results)


def take_channel(folder: Path, records: Iterator[list[Peak] | Tally], results: Results) -> None:
    """The records of a `FolderShare`."""
    for record in records:
        if isinstance(record, Tally):
            results.add(folder, record)
        else:
            results.keep(record)


@contextmanager
def _spooling(crew: Crew, jobs: Sequence[Job]) -> Iterator[Spool]:
    with TemporaryDirectory(prefix="streamer-") as folder:
        yield Spool(crew, jobs, Path(folder))


def _note_failure(
    spool: Spool, number: int, source: Path, channels: list[str], results: Results
) -> None:
    if failure := spool.failures.get(number):
        results.problems.append(f"{source}: {listed(channels)} not analysed: {failure.cause}")
        results.crashed |= not failure.bad_input


def _merge(path: Path, shares: list[Iterator[Any]], results: Results) -> None:
    endings: list[Ending] = []

    def pieces(records: Iterator[Any]) -> Iterator[list[Peak]]:
        for record in records:
            if isinstance(record, Ending):
                endings.append(record)
                return
            yield record

    for piece in zip_longest(*map(pieces, shares)):
        results.keep(in_time(peak for peaks in piece for peak in peaks or ()))
    results.keep(in_time(peak for records in shares for peak in next(records, ())))
    notes = list(dict.fromkeys(note for ending in endings for note in ending.notes))
    if problem := next((ending.problem for ending in endings if ending.problem), None):
        results.problems.append(f"{problem} (the rows before it were analysed)")
    else:
        for note in notes:
            tell("note", f"{path}: {note}")
    for records in shares:
        for tally in records:
            results.add(path, tally, notes)
    results.conclude(path)
