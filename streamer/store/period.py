"""A channel's results over a range of sample time, dated on one clock that does not step."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.channel.results import DeadTime, Peak
from streamer.channel.spans import LIVE
from streamer.fit.arrays import Floats, Ints, integrals
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange


class Period:
    """Times are those that the feed's clock would give, as it ran at `at_s`.

    A step forward that is shorter than the range is left in, as it may be a pause of the feed.
    """

    def __init__(
        self,
        store: Reader,
        channel: str,
        start_s: float,
        stop_s: float,
        at_s: float,
        longest_step_s: float = 0.0,
    ) -> None:
        self.store, self.channel = store, channel
        self._spans = spans = store.spans_between(channel, start_s, stop_s)
        self.start_s, self.stop_s = max(start_s, spans[0].start_s) if spans else stop_s, stop_s
        table = np.array([(*span[:4], span.step_s) for span in spans]).reshape(-1, 5)
        self._starts_s, steps_s = table[:, 0], table[:, 4]
        is_undone = (steps_s < 0) | (steps_s > max(stop_s - start_s, longest_step_s))
        undone_s = np.cumsum(np.where(is_undone, steps_s, 0.0))
        self._shifts_s = undone_s[self._span_at(at_s)] - undone_s if spans else undone_s
        self._times_s = table[:, 2:4] + self._shifts_s[:, None]
        self._sample_times_s = table[:, :2]

    @classmethod
    def newest(cls, store: Reader, channel: str, span_s: float) -> Self:
        """The last `span_s` that have settled, on the clock as it is now."""
        stop_s = store.frontier(channel)[1].elapsed_s
        return cls(store, channel, stop_s - span_s, stop_s, stop_s)

    @classmethod
    def of(cls, store: Reader, channel: str, wanted: TimeRange) -> Self:
        """The settled part of a range. If the clock passed it twice, the later time is taken."""
        if wanted.span_s is not None:
            return cls.newest(store, channel, wanted.span_s)
        spans = list(store.spans(channel, wanted.since, wanted.until))
        if not spans:
            return cls(store, channel, 0.0, 0.0, 0.0)
        first = last = spans.pop()
        while spans and spans[-1].stop_s >= first.start_s:
            first = spans.pop()
        start_s = first.start_s + max(wanted.since - first.start_timestamp, 0.0)
        stop_s = last.stop_s - max(last.stop_timestamp - wanted.until, 0.0)
        at_s = (last.start_s + stop_s) / 2
        return cls(store, channel, start_s, stop_s, at_s, wanted.until - wanted.since)

    @property
    def is_empty(self) -> bool:
        """Whether the store has nothing of it."""
        return self.start_s >= self.stop_s

    @property
    def limits(self) -> tuple[float, float]:
        """The times at which it begins and ends."""
        start, stop = self.times(np.array([self.start_s, self.stop_s])).tolist()
        return start, stop

    @property
    def shifts(self) -> list[tuple[float, float]]:
        """Pairs of a time and its offset from the feed's clock from then on. Usually empty."""
        firsts = np.flatnonzero(np.diff(self._shifts_s, prepend=0.0))
        return [(float(self._times_s[at, 0]), float(self._shifts_s[at])) for at in firsts]

    def times(self, sample_times_s: Floats) -> Floats:
        """Its times for these sample times."""
        if not self._spans:
            return np.zeros_like(sample_times_s)
        known_s, times_s = self._sample_times_s.ravel(), self._times_s.ravel()
        return np.asarray(np.interp(sample_times_s, known_s, times_s))

    def time_of(self, timestamp: float) -> float:
        """Its own time for one on the feed's clock."""
        starts, stops = (self._times_s - self._shifts_s[:, None]).T
        holding = np.flatnonzero((starts <= timestamp) & (timestamp < stops))
        return timestamp + (float(self._shifts_s[holding[-1]]) if len(holding) else 0.0)

    def timestamps(self, times_s: Floats) -> Floats:
        """The times on the feed's clock for its own."""
        found = self._times_s[:, 0].searchsorted(times_s, side="right")
        return np.asarray(times_s - self._shifts_s[np.maximum(found - 1, 0)])

    def count(self, with_heater: bool = False) -> int:
        """The number of its peaks."""
        whole_s = np.array([self.start_s, self.stop_s])
        return int(self.store.counts_between(self.channel, whole_s, with_heater)[0])

    def counts(self, edges: Floats) -> Ints:
        """The number of particles between each two of these times."""
        times_s = np.maximum.accumulate(self._times_s.ravel())
        edges_s = np.interp(edges, times_s, self._sample_times_s.ravel())
        return self.store.counts_between(self.channel, edges_s)

    def peaks(self, most: int) -> tuple[list[Peak], int]:
        """Its peaks and the heater's, recalibrated, and `n` if only one in `n` is given."""
        every = max(math.ceil(self.count(with_heater=True) / most), 1)
        found = list(self.store.records_between(self.channel, self.start_s, self.stop_s, every))
        shifts_s = self._shifts_s[self._span_at(np.array([one.onset_s for one in found]))]
        scale, peaks = self.store.scale(self.channel), []
        for record, shift_s in zip(found, shifts_s.tolist(), strict=True):
            peak = record.recalibrated(scale)
            peaks.append(replace(peak, timestamp=peak.timestamp + shift_s) if shift_s else peak)
        return peaks, every

    def dead_time(self) -> list[DeadTime]:
        """The dead spans that reach into it."""
        return [
            DeadTime(span.start_s, span.stop_s, start, stop, span.reason)
            for span, (start, stop) in zip(self._spans, self._times_s.tolist(), strict=True)
            if span.reason != LIVE
        ]

    def live_s(self, edges: Floats) -> Floats:
        """The live time between each two of these times."""
        live = self._times_s[[span.reason == LIVE for span in self._spans]].reshape(-1, 2)
        return integrals(live, np.ones(len(live)), edges)

    def _span_at(self, sample_times_s: Floats | float) -> NDArray[np.intp]:
        found = self._starts_s.searchsorted(sample_times_s, side="right")
        return np.asarray(np.maximum(found - 1, 0))
