"""The live monitor's analysis, run over a recording or an array."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import DeadTime, FitStatus, Peak
from streamer.config import Config, load_config
from streamer.errors import InputError
from streamer.files.recording import Piece, RecordingReader
from streamer.files.recording.array_table import ArrayTable
from streamer.files.settings import channel_settings
from streamer.offline.summary import ChannelSummary


def sorted_by_time(peaks: Iterable[Peak]) -> list[Peak]:
    """Peaks of one instant keep their order."""
    return sorted(peaks, key=lambda peak: peak.timestamp)


class OfflineRun:
    """Feeds the pieces of one recording to a channel for each column.

    Columns that are keys of `aliases` are reported under the alias. `only` chooses among them all.
    """

    def __init__(
        self,
        recording: RecordingReader,
        config: Config,
        aliases: Mapping[str, str] | None = None,
        only: Sequence[str] = (),
    ) -> None:
        self.summaries: dict[str, ChannelSummary] = {}
        # By the name under which its processor knows it, the column of each input.
        self._columns: dict[str, dict[str, str]] = {}
        for column in only or recording.channels:
            settings = channel_settings(config, column, recording.rate_hz)
            name = (aliases or {}).get(column, column)
            self.summaries[column] = ChannelSummary(ChannelProcessor(name, settings))
            self._columns[column] = dict(
                zip(settings.sources(name), settings.sources(column), strict=True)
            )
        # From each of these indices on, the index is ahead of the data row by so much.
        self._gap_indices = [0]
        self._index_offsets = [0]

    def feed(self, piece: Piece) -> list[Peak]:
        """The peaks that settle with a piece."""
        if piece.index - piece.row != self._index_offsets[-1]:
            self._gap_indices.append(piece.index)
            self._index_offsets.append(piece.index - piece.row)
        peaks = []
        for column, summary in self.summaries.items():
            samples = {name: piece.samples[own] for name, own in self._columns[column].items()}
            peaks += summary.process_inputs(samples, piece.index, piece.time_s)
        return self._in_rows(peaks)

    def finish(self) -> list[Peak]:
        """The peaks that were still pending at the end."""
        summaries = self.summaries.values()
        return self._in_rows([peak for one in summaries for peak in one.flush()])

    def _in_rows(self, peaks: list[Peak]) -> list[Peak]:
        return [
            replace(peak, sample=peak.sample - offset)
            if (offset := self._offset_at(peak.sample))
            else peak
            for peak in sorted_by_time(peaks)
        ]

    def _offset_at(self, index: float) -> int:
        return self._index_offsets[max(bisect_right(self._gap_indices, index) - 1, 0)]


@dataclass(frozen=True)
class Analysis:
    """What `analyze` found."""

    peaks: list[Peak]
    live_s: float
    dead_s: float
    status: FitStatus
    """The pulse shape, polarity, baseline and noise at the end."""
    dead_spans: list[DeadTime]
    """When no pulse could be counted, and why."""


def analyze(samples: ArrayLike, *, channel: str = "signal", **options: Any) -> Analysis:
    """Find the pulses in one channel's evenly spaced samples, as `streamer analyze` does.

    NaN or a mask marks a missing sample, and timestamps count seconds from the first one.
    `options` are the analysis flags: `method`, `rate`, `rise`, `decay`, `template`, `polarity`,
    `gain`, `unit`, `threshold` and `snr_cut`. Bad samples or options raise `InputError`.
    """
    recording = RecordingReader(ArrayTable(_vector(samples)), Path("samples"))
    plain = {
        key: one.item() if isinstance(one, np.generic) else one for key, one in options.items()
    }
    run = OfflineRun(recording, load_config(None, {"analysis": plain}), {"samples": channel})
    peaks = [peak for piece in recording.pieces() for peak in run.feed(piece)] + run.finish()
    (summary,) = run.summaries.values()
    status = summary.processor.status()
    return Analysis(peaks, summary.live_s, summary.dead_s, status, summary.dead_spans)


def _vector(samples: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asanyarray(samples)
        if array.dtype == object or np.ma.is_masked(array):
            array = np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the samples are not an array of numbers: {error}") from None
    if array.ndim != 1 or not len(array):
        raise InputError(f"give the samples of one channel, not an array of shape {array.shape}")
    return array
