"""The jobs of `analyze`: some channels of a file, or one channel of a data folder."""

import hashlib
import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak
from streamer.config import Config
from streamer.errors import InputError
from streamer.files.settings import channel_settings, open_channels
from streamer.offline.analysis import OfflineRun
from streamer.offline.executors import Stopped
from streamer.offline.plot_data import PlotData
from streamer.offline.summary import ChannelSummary
from streamer.store.messages import stored_steps
from streamer.store.reader import Reader
from streamer.store.replay import replay_step
from streamer.store.rows import Interruption, Place

_COMPARED_BYTES = 2**16


class FileFingerprint(NamedTuple):
    """Tells a worker whether it sees the user's file. The file may grow, as a DAQ's does."""

    path: Path
    size: int
    digest: bytes

    @classmethod
    def of(cls, path: Path, size: int | None = None) -> "FileFingerprint":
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
            if FileFingerprint.of(self.path, self.size) != self:
                raise _not_visible(self.path, "it has another file there")
        except OSError as error:
            raise _not_visible(self.path, str(error.strerror)) from None


def _not_visible(path: Path, cause: str) -> InputError:
    return InputError(
        f"the worker on {socket.gethostname()} cannot see {path} ({cause}); "
        "all workers need it under this same path"
    )


class EndOfFile(NamedTuple):
    """How the reading of a file ended, and the peaks that were pending then."""

    notes: list[str]
    problem: str | None
    peaks: list[Peak]


@dataclass(frozen=True)
class FileJob:
    """Yields the peaks of each piece, then an `EndOfFile`, then each `ChannelSummary`.

    Every job opens all of `columns`, so that the pieces are the same however a file is divided.
    """

    path: Path
    fingerprint: FileFingerprint
    columns: list[str]
    reading: dict[str, Any]
    config: Config
    aliases: dict[str, str]
    channels: list[str]
    plotted: int
    """How many of the first channels are to be plotted."""

    def __call__(self, stopped: Stopped) -> Iterator[tuple[float, object]]:
        self.fingerprint.check()
        recording = open_channels(self.fingerprint.path, self.columns, self.config, **self.reading)
        recording.path = self.path  # Messages name the file as the user did.
        run = OfflineRun(recording, self.config, self.aliases, self.channels)
        for summary in list(run.summaries.values())[: self.plotted]:
            summary.plot_data = PlotData()
        problem = None
        try:
            for piece in recording.pieces():
                yield piece.progress, run.feed(piece)
                if stopped():
                    break
        except InputError as error:
            problem = str(error)
        yield 1.0, EndOfFile(recording.notes, problem, run.finish())
        for summary in run.summaries.values():
            yield 1.0, summary


@dataclass(frozen=True)
class FolderJob:
    """Gives a channel just what it was given live, under today's settings.

    Yields lists of peaks, and then the `ChannelSummary`.
    """

    folder: Path
    channel: str
    config: Config
    plotted: bool

    def __call__(self, stopped: Stopped) -> Iterator[tuple[float, object]]:
        if not self.folder.is_dir():
            raise _not_visible(self.folder, "no such folder")
        name = self.channel
        with Reader(self.folder) as reader:
            stored = reader.inputs.get(name)
            settings = channel_settings(self.config, name, None, stored.wire if stored else None)
            if stored and name not in self.config.channels:
                # Keep the stored marker, or the heater's pulses would count as particles.
                settings = replace(settings, heater=stored.marker)
            sources = reader.choose(list(settings.sources(name)))
            processor = ChannelProcessor(
                name, settings, self.config.analysis_for(name).rate is None
            )
            summary = ChannelSummary(processor, PlotData() if self.plotted else None)
            for step in stored_steps(reader, name, sources=sources):
                if peaks := summary.add(replay_step(processor, step, fit=True)):
                    yield 0.0, peaks
                if stopped():
                    break
        yield 1.0, summary.add(replay_step(processor, Interruption(Place(), "flush"), fit=True))
        yield 1.0, summary
