"""The live engine, run over a recording or an array."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamer.channel.processor import Channel
from streamer.channel.results import DeadTime, FitStatus, Peak, ResultChunk
from streamer.config import Config, load_config
from streamer.errors import InputError
from streamer.files.recording import Piece, Recording
from streamer.files.recording.array_table import ArrayTable
from streamer.files.template import analysis_settings
from streamer.fit.arrays import Floats
from streamer.offline.plot_data import PlotData


@dataclass
class Tally:
    """A channel and what its settled chunks add up to."""

    channel: Channel
    peak_count: int = 0
    live_s: float = 0.0
    dead_s: dict[str, float] = field(default_factory=dict)
    """Seconds by reason."""
    dead_spans: list[DeadTime] = field(default_factory=list)
    flags: Counter[str] = field(default_factory=Counter)
    """Peaks by flag."""
    flagged_count: int = 0
    sketch: PlotData | None = None
    """Kept for a report."""

    def receive(self, samples: Floats, index: int, time_s: float | None) -> list[Peak]:
        """Give the channel a block, and return the peaks that settle."""
        peaks = self.add(self.channel.receive(samples, index, time_s))
        if self.sketch is not None:
            self.sketch.received(self.channel, samples)
        return peaks

    def add(self, chunks: list[ResultChunk]) -> list[Peak]:
        """Count chunks, and return their peaks."""
        peaks = [peak for stretch in chunks for peak in stretch.peaks]
        if self.sketch is not None:
            self.sketch.settled(chunks)
        self.peak_count += len(peaks)
        self.flagged_count += sum(bool(peak.flags) for peak in peaks)
        self.flags.update(flag for peak in peaks for flag in peak.flags.split())
        for stretch in chunks:
            self.live_s += stretch.live_s
            for span in stretch.dead:
                seconds = self.dead_s.get(span.reason, 0.0)
                self.dead_s[span.reason] = seconds + span.stop_s - span.start_s
                self._keep(span)
        return peaks

    def _keep(self, span: DeadTime) -> None:
        """One disturbance is one span, however many chunks it crosses."""
        last = self.dead_spans[-1] if self.dead_spans else None
        if last and (last.stop_s, last.reason) == (span.start_s, span.reason):
            span = replace(last, stop_s=span.stop_s, stop_timestamp=span.stop_timestamp)
            self.dead_spans.pop()
        self.dead_spans.append(span)


def in_time(peaks: Iterable[Peak]) -> list[Peak]:
    """Peaks of one instant keep their order."""
    return sorted(peaks, key=lambda peak: peak.timestamp)


class OfflineRun:
    """Feeds the pieces of one recording to a channel for each column.

    Columns that are keys of `aliases` are reported under the alias. `only` chooses among them all.
    """

    def __init__(
        self,
        recording: Recording,
        config: Config,
        aliases: Mapping[str, str] | None = None,
        only: Sequence[str] = (),
    ) -> None:
        self.tallies: dict[str, Tally] = {}
        for column in only or recording.channels:
            settings = analysis_settings(config.analysis_for(column), recording.rate_hz)
            self.tallies[column] = Tally(Channel((aliases or {}).get(column, column), settings))
        # From each of these indices on, the index is ahead of the data row by so much.
        self._seams = [0]
        self._leads = [0]

    def feed(self, piece: Piece) -> list[Peak]:
        """The peaks that settle with a piece."""
        if piece.index - piece.row != self._leads[-1]:
            self._seams.append(piece.index)
            self._leads.append(piece.index - piece.row)
        peaks = []
        for column, tally in self.tallies.items():
            peaks += tally.receive(piece.samples[column], piece.index, piece.time_s)
        return self._in_rows(peaks)

    def finish(self) -> list[Peak]:
        """The peaks that were still pending at the end."""
        tallies = self.tallies.values()
        return self._in_rows([peak for one in tallies for peak in one.add(one.channel.flush())])

    def _in_rows(self, peaks: list[Peak]) -> list[Peak]:
        return [
            replace(peak, sample=peak.sample - self._lead_at(peak.sample))
            for peak in in_time(peaks)
        ]

    def _lead_at(self, index: float) -> int:
        return self._leads[max(bisect_right(self._seams, index) - 1, 0)]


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
    recording = Recording(ArrayTable(_vector(samples)), Path("samples"))
    plain = {
        key: one.item() if isinstance(one, np.generic) else one for key, one in options.items()
    }
    run = OfflineRun(recording, load_config(None, {"analysis": plain}), {"samples": channel})
    peaks = [peak for piece in recording.pieces() for peak in run.feed(piece)] + run.finish()
    (tally,) = run.tallies.values()
    status = tally.channel.engine.status()
    return Analysis(peaks, tally.live_s, sum(tally.dead_s.values()), status, tally.dead_spans)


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
