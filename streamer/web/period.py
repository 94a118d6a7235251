"""A channel's results over a range of sample time, dated on one clock that does not step."""

from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.channel.results import DeadTime, Peak
from streamer.fit.arrays import Floats
from streamer.store.reader import Reader
from streamer.store.rows import LIVE


class Period:
    """Times are those that the feed's clock would give, as it ran at `at_s`.

    A step forward that is shorter than the range is left in, as it may be a pause of the feed.
    """

    def __init__(
        self, store: Reader, channel: str, start_s: float, stop_s: float, at_s: float
    ) -> None:
        self._store, self._channel = store, channel
        self._spans = spans = store.spans_between(channel, start_s, stop_s)
        self.start_s, self.stop_s = max(start_s, spans[0].start_s) if spans else stop_s, stop_s
        table = np.array([(*span[:4], span.step_s) for span in spans]).reshape(-1, 5)
        self._starts_s, steps_s = table[:, 0], table[:, 4]
        undone_s = np.cumsum(np.where((steps_s < 0) | (steps_s > stop_s - start_s), steps_s, 0.0))
        self._shifts_s = undone_s[self._span_at(at_s)] - undone_s if spans else undone_s
        self._times_s = table[:, 2:4] + self._shifts_s[:, None]
        self._sample_times_s = table[:, :2]

    @classmethod
    def newest(cls, store: Reader, channel: str, span_s: float) -> Self:
        """The last `span_s` that have settled, on the clock as it is now."""
        stop_s = store.frontier(channel)[1].elapsed_s
        return cls(store, channel, stop_s - span_s, stop_s, stop_s)

    @property
    def limits(self) -> tuple[float, float]:
        """The times at which it begins and ends."""
        start, stop = self.times(np.array([self.start_s, self.stop_s])).tolist()
        return start, stop

    def times(self, sample_times_s: Floats) -> Floats:
        """The times of these moments."""
        if not self._spans:
            return np.zeros_like(sample_times_s)
        known_s, times_s = self._sample_times_s.ravel(), self._times_s.ravel()
        return np.asarray(np.interp(sample_times_s, known_s, times_s))

    def onsets_s(self) -> Floats:
        """Of its particles, in sample time."""
        return self._store.onsets_between(self._channel, self.start_s, self.stop_s)

    def peaks(self, most: int) -> list[Peak]:
        """The newest ones, with the heater's."""
        every = self._store.onsets_between(self._channel, self.start_s, self.stop_s, True)
        if not len(onsets_s := every[-most:]):
            return []
        found = self._store.peaks_between(self._channel, float(onsets_s[0]), self.stop_s)
        shifts_s = self._shifts_s[self._span_at(onsets_s)].tolist()
        return [
            replace(peak, timestamp=peak.timestamp + shift_s) if shift_s else peak
            for (_, peak), shift_s in zip(found, shifts_s, strict=False)
        ]

    def dead_time(self) -> list[DeadTime]:
        """The dead spans that reach into it."""
        return [
            DeadTime(span.start_s, span.stop_s, start, stop, span.reason)
            for span, (start, stop) in zip(self._spans, self._times_s.tolist(), strict=True)
            if span.reason != LIVE
        ]

    def live_s(self, edges: Floats) -> Floats:
        """The live time between each two of these times."""
        starts, stops = self._times_s[[span.reason == LIVE for span in self._spans]].T
        return np.diff([(np.minimum(stops, edge) - starts).clip(min=0).sum() for edge in edges])

    def _span_at(self, sample_times_s: Floats | float) -> NDArray[np.intp]:
        found = self._starts_s.searchsorted(sample_times_s, side="right")
        return np.asarray(np.maximum(found - 1, 0))
