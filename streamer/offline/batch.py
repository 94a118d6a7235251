"""Divides the input of `analyze` into jobs, and puts their results in one fixed order."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any

from streamer.channel.results import Peak
from streamer.config import AnalysisConfig, Config
from streamer.config.wires import WireConfig
from streamer.errors import InputError
from streamer.files.assumptions import ASSUMED_RATE, rate_notes, unmatched_channels
from streamer.files.recording import RecordingReader
from streamer.files.recording.table import listed
from streamer.files.settings import analysis_settings, channel_settings, open_channels
from streamer.offline.analysis import sorted_by_time
from streamer.offline.executors import Executor, Job, Progress
from streamer.offline.jobs import EndOfFile, FileFingerprint, FileJob, FolderJob
from streamer.offline.outputs import OutputFiles
from streamer.offline.summary import ChannelSummary
from streamer.store.reader import Reader


class Batch(ABC):
    """All that one command analyses. A source is a file or a data folder."""

    def __init__(self, sources: list[Path], channels: list[str], config: Config) -> None:
        self.sources, self.channels = sources, channels
        self.notes: dict[Path, list[str]] = {}
        """What the reading of each source assumed or passed over."""
        self.warnings: list[str] = []
        """About the settings, and known before the work begins."""
        self.problems: list[str] = []
        """They are reported at the end, so that a bad file stops no other."""
        self.worker_failed = False
        """Whether a problem is not the input's fault."""
        self._config = _portable(config)
        # A bad template or sweep is refused before any output is begun.
        for own in {own.template: own for own in map(config.analysis_for, channels)}.values():
            analysis_settings(own)
        for name in config.wires.keys() & channels:
            channel_settings(config, name)

    @abstractmethod
    def plan(self, workers: int, plotted: int) -> Sequence[Job]:
        """The jobs for so many workers. The first `plotted` channels keep plot data."""

    @abstractmethod
    def collect(
        self, source: Path, executor: Executor, outputs: OutputFiles, show: Progress
    ) -> Iterator[ChannelSummary]:
        """Write a source's results, and yield each channel as it is finished."""

    def _unless_failed(
        self, records: Iterator[Any], source: Path, channels: list[str]
    ) -> Iterator[Any]:
        try:
            yield from records
        except (InputError, ChildProcessError) as error:
            self.problems.append(f"{source}: {listed(channels)} not analysed: {error}")
            self.worker_failed |= not isinstance(error, InputError)


class FolderBatch(Batch):
    """A monitor's data folder, channel after channel."""

    def __init__(self, folder: Path, columns: list[str], config: Config) -> None:
        with Reader(folder) as reader:
            # What was an input then is not fitted now, unless it is asked for by name.
            fitted = [*config.fitted(reader.channels), *reader.inputs]
            unfitted = set(reader.channels) - set(reader.fitted_channels)
            known = [name for name in dict.fromkeys(fitted) if name not in unfitted]
            reader.choose([name for name in columns if name not in known] or list(reader.channels))
            super().__init__([folder], list(dict.fromkeys(columns)) or known, config)
            self.warnings += unmatched_channels(config, known)

    def plan(self, workers: int, plotted: int) -> list[FolderJob]:
        """One job for each channel."""
        folder = self.sources[0].absolute()
        return [
            FolderJob(folder, name, self._config, number < plotted)
            for number, name in enumerate(self.channels)
        ]

    def collect(
        self, source: Path, executor: Executor, outputs: OutputFiles, show: Progress
    ) -> Iterator[ChannelSummary]:
        """All peaks of one channel come before those of the next."""
        for number, name in enumerate(self.channels):
            for record in self._unless_failed(executor.records(number, show), source, [name]):
                if isinstance(record, ChannelSummary):
                    notes = []
                    if record.processor.time_base.rate_source == "default":
                        notes = [
                            f"no times show the rate of {name!r}, so {ASSUMED_RATE}; give --rate"
                        ]
                    self.notes.setdefault(source, []).extend(notes)
                    outputs.add_channel(source, record, notes)
                    yield record
                else:
                    outputs.add_peaks(record)


class FileBatch(Batch):
    """Recordings, file after file."""

    def __init__(
        self, paths: list[Path], columns: list[str], reading: dict[str, Any], config: Config
    ) -> None:
        recordings, problems = [], []
        for path in {path.resolve(): path for path in paths}.values():
            try:
                recordings.append(open_channels(path, columns, config, **reading))
            except InputError as error:
                problems.append(str(error))
        if not recordings:
            raise InputError("\n".join(problems))
        channels = [name for recording in recordings for name in recording.channels]
        super().__init__([recording.path for recording in recordings], channels, config)
        self.problems += problems
        known = dict.fromkeys(name for one in recordings for name in one.known_channels)
        self.warnings += unmatched_channels(config, known)
        self.notes = {one.path: rate_notes(one, config) for one in recordings}
        self._recordings, self._columns, self._reading = recordings, columns, reading
        self._channels_by_job: dict[Path, dict[int, list[str]]] = {}

    def plan(self, workers: int, plotted: int) -> list[FileJob]:
        """Each job reads its whole file, so a file is split only as far as its size calls for."""
        jobs: list[FileJob] = []
        sizes = [path.stat().st_size for path in self.sources]
        for recording, size, aliases in zip(
            self._recordings, sizes, _aliases(self._recordings), strict=True
        ):
            path, count = recording.path, math.ceil(workers * size / max(sum(sizes), 1))
            # Of a file that changes in place, a worker can only check that it is there.
            fingerprint = (
                FileFingerprint.of(path, 0) if recording.being_written else FileFingerprint.of(path)
            )
            opening = path, fingerprint, self._columns, self._reading
            for names in _split(recording.channels, count):
                self._channels_by_job.setdefault(path, {})[len(jobs)] = names
                jobs.append(FileJob(*opening, self._config, aliases, names, plotted))
                plotted = max(plotted - len(names), 0)
        return jobs

    def collect(
        self, source: Path, executor: Executor, outputs: OutputFiles, show: Progress
    ) -> Iterator[ChannelSummary]:
        """The jobs of a file are merged piece by piece, which gives the order of a single job."""
        jobs = [
            self._unless_failed(executor.records(number, show), source, names)
            for number, names in self._channels_by_job[source].items()
        ]
        ends: list[EndOfFile] = []

        def pieces(records: Iterator[Any]) -> Iterator[list[Peak]]:
            for record in records:
                if isinstance(record, EndOfFile):
                    ends.append(record)
                    return
                yield record

        for piece in zip_longest(*map(pieces, jobs)):
            outputs.add_peaks(sorted_by_time(peak for peaks in piece for peak in peaks or ()))
        outputs.add_peaks(sorted_by_time(peak for end in ends for peak in end.peaks))
        self.notes[source][:0] = dict.fromkeys(note for end in ends for note in end.notes)
        if problem := next((end.problem for end in ends if end.problem), None):
            self.problems.append(f"{problem} (the rows before it were analysed)")
        for records in jobs:
            for summary in records:
                outputs.add_channel(source, summary, self.notes[source])
                yield summary


def _split(names: list[str], count: int) -> list[list[str]]:
    count = min(max(count, 1), len(names))
    cuts = [len(names) * number // count for number in range(count + 1)]
    return [names[start:stop] for start, stop in pairwise(cuts)]


def _aliases(recordings: list[RecordingReader]) -> list[dict[str, str]]:
    """For each file, `file:column` in place of the column names that another file has too."""
    uses = Counter(name for recording in recordings for name in recording.channels)
    stems = Counter(recording.path.stem for recording in recordings)
    aliases = []
    for recording in recordings:
        label = recording.path.stem if stems[recording.path.stem] == 1 else recording.path
        aliases.append({name: f"{label}:{name}" for name in recording.channels if uses[name] > 1})
    return aliases


def _portable(config: Config) -> Config:
    """For a worker in another directory, and without the sections that hold logins."""

    def absolute(analysis: AnalysisConfig) -> AnalysisConfig:
        template = analysis.template and analysis.template.absolute()
        return analysis.model_copy(update={"template": template})

    def with_absolute_sweep(wire: WireConfig) -> WireConfig:
        return wire.model_copy(update={"sweep": wire.sweep and wire.sweep.absolute()})

    blank = Config()
    return config.model_copy(
        update={
            "analysis": absolute(config.analysis),
            "channels": {name: absolute(own) for name, own in config.channels.items()},
            "wires": {name: with_absolute_sweep(own) for name, own in config.wires.items()},
            **{name: getattr(blank, name) for name in ("mqtt", "http", "notify")},
        }
    )
