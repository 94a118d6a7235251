"""Runs recordings through the engine for a person at a terminal."""

import signal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from streamer.cli.options import ReadingFlags
from streamer.cli.summary import describe
from streamer.cli.terminal import printable, progress_bar, tell
from streamer.config import Config
from streamer.errors import InputError
from streamer.inputs.recording import Recording, open_recording
from streamer.outputs.dead_time_csv import write_dead_time
from streamer.outputs.peak_csv import PeakCsv
from streamer.service.reprocess import Reprocessing
from streamer.store.folder import FILE_NAME
from streamer.store.past import Past
from streamer.store.rows import Entry, Mark, Place
from streamer.stream.peak import DeadTime, Peak
from streamer.study.analysis_report import AnalysisReport
from streamer.study.offline import OfflineRun, Tally


def analyze_files(
    paths: list[Path],
    columns: list[str],
    reading: ReadingFlags,
    config: Config,
    output: Path | None,
    dead_time: Path | None,
    report: Path | None = None,
) -> None:
    """Print a summary of each file. A bad one is reported at the end and stops no other."""
    if output is not None:
        refuse_overwrite(output, paths)
    if dead_time is not None:
        refuse_overwrite(dead_time, paths, "--dead-time")
        if output is not None and output.resolve() == dead_time.resolve():
            raise InputError("--dead-time and --output name the same file")
    if any(path.is_dir() for path in paths):
        if len(paths) > 1:
            raise InputError("a data folder is analysed on its own: give no other path with it")
        _analyze_folder(paths[0], columns, config, output, dead_time, report)
        return
    spans: list[tuple[str, DeadTime]] = []
    recordings, problems = [], []
    for path in {path.resolve(): path for path in paths}.values():
        try:
            recordings.append(open_recording(path, columns, config.analysis.rate, **reading))
        except InputError as error:
            problems.append(str(error))
    with ExitStack() as stack:
        table = None
        page = stack.enter_context(_reporting(report if recordings else None, problems))
        for recording, aliases in zip(recordings, _aliases(recordings), strict=True):
            run = OfflineRun(recording, config, aliases)
            if page is not None:
                page.watch(*run.tallies.values())
            if output is not None and table is None:
                table = stack.enter_context(PeakCsv(output))
            if dead_time is not None and not spans:
                # A path that cannot be written should fail before the long part.
                write_dead_time(dead_time, spans)
            try:
                process(recording, run, table.write if table else lambda peaks: None)
            except InputError as error:
                problems.append(f"{error} (the rows before it were analysed)")
            finally:
                print(printable(str(recording.path)))
                for tally in run.tallies.values():
                    print(*(f"  {printable(line)}" for line in describe(tally)), sep="\n")
                    spans += [(tally.channel.name, span) for span in tally.dead_spans]
                    if page is not None:
                        page.add(recording.path, tally, recording.notes)
                if dead_time is not None:
                    write_dead_time(dead_time, spans)
    if table is not None:
        print(f"Peaks written to {printable(str(output))}")
    if dead_time is not None and recordings:
        print(f"Dead time written to {printable(str(dead_time))}")
    if problems:
        raise InputError("\n".join(problems))


def _analyze_folder(
    folder: Path,
    columns: list[str],
    config: Config,
    output: Path | None,
    dead_time: Path | None,
    report: Path | None,
) -> None:
    spans: list[tuple[str, DeadTime]] = []
    for path in filter(None, (output, dead_time, report)):
        refuse_overwrite(path, list(folder.glob(f"{FILE_NAME}*")))
    with _SketchedPast(folder) as past, ExitStack() as stack:
        names, lines = past.choose(columns), [str(folder)]
        table = stack.enter_context(PeakCsv(output)) if output else None
        page = stack.enter_context(_reporting(report, []))
        show = stack.enter_context(progress_bar(folder.name))
        for done, name in enumerate(names, 1):
            run = Reprocessing(past, name, config)
            past.tally = run.tally
            if page is not None:
                page.watch(run.tally)
            for peaks in run.peaks():
                if table is not None:
                    table.write(peaks)
            lines += [f"  {line}" for line in describe(run.tally)]
            spans += [(name, span) for span in run.tally.dead_spans]
            if page is not None:
                page.add(folder, run.tally)
            show(done / len(names))
    if output is not None:
        lines.append(f"Peaks written to {output}")
    if dead_time is not None:
        write_dead_time(dead_time, spans)
        lines.append(f"Dead time written to {dead_time}")
    print(*map(printable, lines), sep="\n")


class _SketchedPast(Past):
    """Shows the samples of each step, once it is analysed, to the sketch of `tally`."""

    tally: Tally

    def steps(self, channel: str, after: Place) -> Iterator[Entry | Mark]:
        for step in super().steps(channel, after):
            yield step
            if self.tally.sketch is not None and isinstance(step, Entry):
                self.tally.sketch.received(self.tally.channel, step.samples)


@contextmanager
def _reporting(path: Path | None, problems: list[str]) -> Iterator[AnalysisReport | None]:
    """The report is written even if the user stops the run, and then says so."""
    if path is None:
        yield None
        return
    report = AnalysisReport()
    try:
        yield report
    except KeyboardInterrupt:
        report.write(path, [*problems, "stopped early; the results cover only the part read"])
        raise
    report.write(path, problems)
    print(f"Report written to {printable(str(path))}")


def process(recording: Recording, run: OfflineRun, keep: Callable[[list[Peak]], None]) -> None:
    """Analyse as far as the file and the user allow, and settle that much."""
    with _signals_deferred() as stops, progress_bar(recording.path.name) as show:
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
        tell("note", f"{recording.path}: stopped early; the results cover only the part read")
        raise KeyboardInterrupt


def refuse_overwrite(output: Path, inputs: list[Path], flag: str = "--output") -> None:
    """A slip on the command line must not cost a recording."""
    if output.exists() and any(path.exists() and path.samefile(output) for path in inputs):
        raise InputError(f"{flag} {output} would overwrite a recording; choose another name")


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


def _aliases(recordings: list[Recording]) -> list[dict[str, str]]:
    """For each file, `file:column` in place of the column names that another file has too."""
    uses = Counter(name for recording in recordings for name in recording.channels)
    stems = Counter(recording.path.stem for recording in recordings)
    aliases = []
    for recording in recordings:
        label = recording.path.stem if stems[recording.path.stem] == 1 else recording.path
        aliases.append({name: f"{label}:{name}" for name in recording.channels if uses[name] > 1})
    return aliases
