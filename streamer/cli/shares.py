"""The jobs that `analyze` gives to workers: some channels of a file, or one of a data folder."""

import hashlib
import math
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamer.channel.results import Peak
from streamer.cli.options import ReadingFlags
from streamer.config import AnalysisConfig, Config
from streamer.errors import InputError
from streamer.files.recording import Recording, open_recording
from streamer.offline.analysis import OfflineRun, Tally
from streamer.offline.plot_data import PlotData
from streamer.offline.reprocess import Reprocessing
from streamer.store.past import Past
from streamer.store.rows import Entry, Mark, Place

_COMPARED_BYTES = 2**16


class Seen(NamedTuple):
    """A file as the user's machine sees it. It may grow, as a DAQ's does."""

    path: Path
    size: int
    digest: bytes

    @classmethod
    def of(cls, path: Path, size: int | None = None) -> "Seen":
        """Goes by the beginning and the end of the first `size` bytes."""
        size = path.stat().st_size if size is None else size
        length = min(size, _COMPARED_BYTES)
        with path.open("rb") as file:
            start = file.read(length)
            file.seek(size - length)
            return cls(path.absolute(), size, hashlib.sha256(start + file.read(length)).digest())

    def check(self) -> None:
        """Call on the worker."""
        try:
            if Seen.of(self.path, self.size) != self:
                raise _unseen(self.path, "it has another file there")
        except OSError as error:
            raise _unseen(self.path, str(error.strerror)) from None


def _unseen(path: Path, cause: str) -> InputError:
    return InputError(
        f"the worker on {socket.gethostname()} cannot see {path} ({cause}); "
        "all workers need it under this same path"
    )


class Ending(NamedTuple):
    """How the reading of a file ended."""

    notes: list[str]
    problem: str | None


@dataclass(frozen=True)
class FileShare:
    """Yields the peaks of each piece, then an `Ending`, the last peaks, and each `Tally`.

    Every share opens all of `columns`, so that the pieces are those of a run in one process.
    """

    path: Path
    seen: Seen
    columns: list[str]
    reading: ReadingFlags
    config: Config
    aliases: dict[str, str]
    channels: list[str]
    sketched: int
    """How many of the first channels are to be plotted."""

    def __call__(self, stopped: Callable[[], bool]) -> Iterator[tuple[float, object]]:
        self.seen.check()
        rate_hz = self.config.analysis.rate
        recording = open_recording(self.seen.path, self.columns, rate_hz, **self.reading)
        recording.path = self.path
        run = OfflineRun(recording, self.config, self.aliases, self.channels)
        for tally in list(run.tallies.values())[: self.sketched]:
            tally.sketch = PlotData()
        problem = None
        try:
            for piece in recording.pieces():
                yield piece.progress, run.feed(piece)
                if stopped():
                    break
        except InputError as error:
            problem = str(error)
        yield 1.0, Ending(recording.notes, problem)
        yield 1.0, run.finish()
        for tally in run.tallies.values():
            yield 1.0, tally


def divide(recordings: Sequence[Recording], width: int) -> list[list[list[str]]]:
    """The channels of each share of each file.

    Each share reads the whole file, so a file is split only as far as its size calls for.
    """
    sizes = [recording.path.stat().st_size for recording in recordings]
    total, shares = max(sum(sizes), 1), []
    for recording, size in zip(recordings, sizes, strict=True):
        names = recording.channels
        count = min(max(math.ceil(width * size / total), 1), len(names))
        cuts = [len(names) * number // count for number in range(count + 1)]
        shares.append([names[cuts[at] : cuts[at + 1]] for at in range(count)])
    return shares


@dataclass(frozen=True)
class FolderShare:
    """Yields lists of peaks, and then the channel's `Tally`."""

    folder: Path
    channel: str
    config: Config
    sketched: bool

    def __call__(self, stopped: Callable[[], bool]) -> Iterator[tuple[float, object]]:
        if not self.folder.is_dir():
            raise _unseen(self.folder, "no such folder")
        with SketchedPast(self.folder) as past:
            past.choose([self.channel])
            for record in self.records(past, stopped):
                yield 0.0, record

    def records(
        self, past: "SketchedPast", stopped: Callable[[], bool]
    ) -> Iterator[list[Peak] | Tally]:
        """The same from a store that is open."""
        run = Reprocessing(past, self.channel, self.config)
        past.tally, past.stopped = run.tally, stopped
        run.tally.sketch = PlotData() if self.sketched else None
        yield from run.peaks()
        yield run.tally


class SketchedPast(Past):
    """Shows the samples of each step, once it is analysed, to the sketch of `tally`."""

    tally: Tally
    stopped: Callable[[], bool]

    def steps(self, channel: str, after: Place) -> Iterator[Entry | Mark]:
        """They end early once `stopped`."""
        for step in super().steps(channel, after):
            yield step
            if self.tally.sketch is not None and isinstance(step, Entry):
                self.tally.sketch.received(self.tally.channel, step.samples)
            if self.stopped():
                return


def portable(config: Config) -> Config:
    """For a worker in another directory, and without the sections that tell of logins."""

    def anchored(analysis: AnalysisConfig) -> AnalysisConfig:
        template = analysis.template and analysis.template.absolute()
        return analysis.model_copy(update={"template": template})

    blank = Config()
    return config.model_copy(
        update={
            "analysis": anchored(config.analysis),
            "channels": {name: anchored(own) for name, own in config.channels.items()},
            **{name: getattr(blank, name) for name in ("mqtt", "http", "notify")},
        }
    )
