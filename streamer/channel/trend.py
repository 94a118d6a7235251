"""A channel's levels over time, in rows that are small enough to outlive its samples."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak, ResultChunk

# The noise is measured over a window of many minutes, so more rows would tell nothing more.
ROW_EVERY_S = 30.0


class TrendRow(NamedTuple):
    """The levels over a range of sample time, in signal units. NaN is what was not measured."""

    start_s: float
    stop_s: float
    baseline: float
    noise_rms: float
    rise_s: float
    """The template's, like the next."""
    decay_s: float
    rise_ratio: float
    """The median of the clean peaks, like the next."""
    decay_ratio: float
    drift_factor: float
    """What a heater or a line has multiplied the base gain by."""


@dataclass
class TrendRecorder:
    """Makes rows that tile the time which was fitted. Rate and live time come from the peaks."""

    every_s: float = ROW_EVERY_S
    _start_s: float | None = None
    _peaks: list[Peak] = field(default_factory=list)

    def add(self, chunks: list[ResultChunk], processor: ChannelProcessor) -> TrendRow | None:
        """Take what a processor has just settled, and return a row if one is due."""
        if not (live := [chunk for chunk in chunks if chunk.live_s > 0]):
            # The status is that of the last fit, and says nothing of time that is all dead.
            self._start_s, self._peaks = None, []
            return None
        start_s = self._start_s = live[0].start_s if self._start_s is None else self._start_s
        self._peaks += [peak for chunk in live for peak in chunk.peaks if not peak.flags]
        if (stop_s := live[-1].stop_s) - start_s < self.every_s:
            return None
        status, peaks = processor.status(), self._peaks
        self._start_s, self._peaks = None, []
        return TrendRow(
            start_s=start_s,
            stop_s=stop_s,
            baseline=status.baseline,
            noise_rms=status.noise_rms,
            rise_s=status.shape.rise_s if status.shape else math.nan,
            decay_s=status.shape.decay_s if status.shape else math.nan,
            rise_ratio=_median([peak.rise_ratio for peak in peaks if peak.rise_ratio]),
            decay_ratio=_median([peak.decay_ratio for peak in peaks if peak.decay_ratio]),
            drift_factor=processor.gain / processor.base_gain,
        )


def _median(values: list[float]) -> float:
    return median(values) if values else math.nan
