"""Runs recordings through the engine for a person at a terminal."""

import signal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamer.channel.results import Peak
from streamer.cli.compiling import compiling_announced
from streamer.cli.options import ReadingFlags
from streamer.cli.output_paths import refuse_overwrite
from streamer.cli.results import STOPPED_EARLY, Results, Targets, writing
from streamer.cli.shares import FileShare, FolderShare, Seen, SketchedPast, divide, portable
from streamer.cli.spread import hire, spread_files, spread_folder, take_channel
from streamer.cli.terminal import progress_bar, tell
from streamer.config import Config
from streamer.errors import InputError
from streamer.files.recording import Recording, open_recording
from streamer.files.template import analysis_settings
from streamer.offline.analysis import OfflineRun
from streamer.store.folder import FILE_NAME


def analyze_files(
    paths: list[Path],
    columns: list[str],
    reading: ReadingFlags,
    config: Config,
    targets: Targets,
    jobs: int = 1,
    scheduler: str | None = None,
) -> None:
    """Print a summary of each file. A bad one is reported at the end and stops no other."""
    if targets.peaks is not None:
        refuse_overwrite(targets.peaks, paths)
    if targets.dead_time is not None:
        refuse_overwrite(targets.dead_time, paths, "--dead-time")
        if targets.peaks is not None and targets.peaks.resolve() == targets.dead_time.resolve():
            raise InputError("--dead-time and --output name the same file")
    if any(path.is_dir() for path in paths):
        if len(paths) > 1:
            raise InputError("a data folder is analysed on its own: give no other path with it")
        _analyze_folder(paths[0], columns, config, targets, jobs, scheduler)
        return
    recordings, problems = [], []
    for path in {path.resolve(): path for path in paths}.values():
        try:
            recordings.append(open_recording(path, columns, config.analysis.rate, **reading))
        except InputError as error:
            problems.append(str(error))
    if not recordings:
        raise InputError("\n".join(problems))
    names = [name for recording in recordings for name in recording.channels]
    _check_templates(config, names)
    if scheduler is None and min(jobs, len(names)) == 1:
        with writing(targets, problems) as results:
            for recording, aliases in zip(recordings, _aliases(recordings), strict=True):
                _analyze_here(recording, OfflineRun(recording, config, aliases), results)
        return
    with hire(jobs, scheduler) as crew, writing(targets, problems) as results:
        files = _share_out(recordings, columns, reading, config, crew.width, results.plotted)
        with _stoppable() as stopped, compiling_announced():
            spread_files(crew, files, results, stopped)


def _check_templates(config: Config, channels: list[str]) -> None:
    """A bad one is refused before any output is begun."""
    for own in {own.template: own for own in map(config.analysis_for, channels)}.values():
        analysis_settings(own)


def _analyze_here(recording: Recording, run: OfflineRun, results: Results) -> None:
    if results.page is not None:
        results.page.watch(*run.tallies.values())
    try:
        process(recording, run, results.keep)
    except InputError as error:
        results.problems.append(f"{error} (the rows before it were analysed)")
    finally:
        for tally in run.tallies.values():
            results.add(recording.path, tally, recording.notes)
        results.conclude(recording.path)


def _share_out(
    recordings: list[Recording],
    columns: list[str],
    reading: ReadingFlags,
    config: Config,
    width: int,
    plotted: int,
) -> list[list[FileShare]]:
    files: list[list[FileShare]] = []
    config, parts = portable(config), divide(recordings, width)
    for recording, aliases, groups in zip(recordings, _aliases(recordings), parts, strict=True):
        path, seen = recording.path, Seen.of(recording.path)
        files.append([])
        for names in groups:
            share = FileShare(path, seen, columns, reading, config, aliases, names, plotted)
            files[-1].append(share)
            plotted = max(plotted - len(names), 0)
    return files


def _analyze_folder(
    folder: Path,
    columns: list[str],
    config: Config,
    targets: Targets,
    jobs: int,
    scheduler: str | None,
) -> None:
    for path in filter(None, targets):
        refuse_overwrite(path, list(folder.glob(f"{FILE_NAME}*")))
    with SketchedPast(folder) as past, hire(jobs, scheduler) as crew:
        names, config = past.choose(columns), portable(config)
        _check_templates(config, names)
        with writing(targets, []) as results, _stoppable() as stopped, compiling_announced():
            shares = [
                FolderShare(folder.absolute(), name, config, sketched=at < results.plotted)
                for at, name in enumerate(names)
            ]
            if scheduler is not None or min(jobs, len(names)) > 1:
                spread_folder(crew, folder, shares, results, stopped)
            else:
                with progress_bar(folder.name) as show:
                    for done, share in enumerate(shares, 1):
                        take_channel(folder, share.records(past, stopped), results)
                        show(done / len(shares))
                        if stopped():
                            break
            results.conclude(folder)


def process(recording: Recording, run: OfflineRun, keep: Callable[[list[Peak]], None]) -> None:
    """Analyse as far as the file and the user allow, and settle that much."""
    bar = progress_bar(recording.path.name)
    with _signals_deferred() as stops, compiling_announced(), bar as show:
        try:
            for piece in recording.pieces():
                keep(run.feed(piece))
                show(piece.progress)
                if stops:
                    break
        finally:
            keep(run.finish())
    for note in recording.notes:
        tell("note", f"{recording.path}: {note}")
    if stops:
        tell("note", f"{recording.path}: {STOPPED_EARLY}")
        raise KeyboardInterrupt


@contextmanager
def _signals_deferred() -> Iterator[list[int]]:
    """Hold back the first stop signal: an engine cut off in mid-fit cannot settle."""
    stops: list[int] = []

    def collect(number: int, frame: object) -> None:
        if stops:
            raise KeyboardInterrupt
        stops.append(number)

    before = {number: signal.signal(number, collect) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _stoppable() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether the user asked to stop, and stops after the block."""
    with _signals_deferred() as stops:
        yield lambda: bool(stops)
    if stops:
        tell("note", STOPPED_EARLY)
        raise KeyboardInterrupt


def _aliases(recordings: list[Recording]) -> list[dict[str, str]]:
    """For each file, `file:column` in place of the column names that another file has too."""
    uses = Counter(name for recording in recordings for name in recording.channels)
    stems = Counter(recording.path.stem for recording in recordings)
    aliases = []
    for recording in recordings:
        label = recording.path.stem if stems[recording.path.stem] == 1 else recording.path
        aliases.append({name: f"{label}:{name}" for name in recording.channels if uses[name] > 1})
    return aliases
