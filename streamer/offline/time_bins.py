"""A whole recording in a fixed number of bins of time, for its overview and its rate."""

from collections.abc import Sequence

import numpy as np

from streamer.channel.results import DeadTime, Peak
from streamer.fit.arrays import Floats, Ints
from streamer.fit.screening import MAX_MAGNITUDE
from streamer.plots import RatePoint

TIME_BINS = 2048
_PEAKS_PER_RATE_POINT = 25
_RATE_POINTS = (4, 60)


class TimeBins:
    """Lowest and highest sample, and the count of peaks, in bins of time that widen as needed."""

    def __init__(self, first_s: float, step_s: float) -> None:
        self.first_s, self.last_s, self.width_s = first_s, first_s, 2 * step_s
        self.lows, self.highs = np.full((2, TIME_BINS), np.nan)
        self.counts = np.zeros(TIME_BINS, dtype=int)

    @property
    def used(self) -> int:
        """How many bins the time so far takes."""
        return int((self.last_s - self.first_s) / self.width_s) + 1

    def add_samples(self, times_s: Floats, samples: Floats) -> None:
        """Times rise within one call."""
        self.last_s = max(self.last_s, float(times_s[-1]))
        while self.used > TIME_BINS:
            self.width_s *= 2
            spare = np.full(TIME_BINS // 2, np.nan)
            self.lows = np.append(np.fmin(self.lows[::2], self.lows[1::2]), spare)
            self.highs = np.append(np.fmax(self.highs[::2], self.highs[1::2]), spare)
            self.counts = np.pad(self.counts[::2] + self.counts[1::2], (0, len(spare)))
        bins = self._bins(times_s)
        usable = np.where(np.abs(samples) <= MAX_MAGNITUDE, samples, np.nan)
        np.fmin.at(self.lows, bins, usable)
        np.fmax.at(self.highs, bins, usable)

    def add_peaks(self, peaks: Sequence[Peak]) -> None:
        """Call after the samples in which they lie."""
        np.add.at(self.counts, self._bins(np.array([peak.timestamp for peak in peaks])), 1)

    def rates(self, dead: Sequence[DeadTime]) -> list[RatePoint]:
        """In as many bins as the count of peaks bears."""
        wanted = np.clip(self.counts.sum() // _PEAKS_PER_RATE_POINT, *_RATE_POINTS)
        firsts = np.unique(np.arange(wanted) * self.used // wanted)
        edges_s = np.append(self.first_s + firsts * self.width_s, self.last_s)
        spans = np.reshape([(one.start_timestamp, one.stop_timestamp) for one in dead], (-1, 2))
        points = []
        for number, count in enumerate(np.add.reduceat(self.counts, firsts).tolist()):
            start_s, stop_s = edges_s[number : number + 2].tolist()
            dead_s = float(np.diff(spans.clip(start_s, stop_s)).sum())
            points.append(RatePoint(start_s, stop_s, count, round(stop_s - start_s - dead_s, 4)))
        return points

    def _bins(self, times_s: Floats) -> Ints:
        return ((times_s - self.first_s) / self.width_s).clip(0, self.used - 1).astype(np.int64)
