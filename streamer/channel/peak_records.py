"""A channel's peak records and dead time. Every spectrum and rate is a cut on these."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.channel.results import Peak, ResultChunk
from streamer.fit.arrays import Floats

RECORD = np.dtype(
    [
        ("onset_s", np.float64),
        ("height", np.float64),  # The steady one, so that a spectrum can follow a new gain.
        ("pileup", np.bool_),
        ("flags", object),
        ("coincident", np.float32),  # 1 or 0, and NaN until that is decided.
    ]
)


class PeakRecord(NamedTuple):
    """A published peak, with what the monitor knows about it besides."""

    peak: Peak
    onset_s: float
    """In sample time."""
    gain: float
    """Its energy over its steady height, which is in signal units with any drift undone."""
    coincident: bool | None
    """Whether it is part of a coincidence. None while other channels may still add to one."""


def records_of(
    chunk: ResultChunk, gain: float, coincident: bool | None
) -> tuple[list[PeakRecord], list[PeakRecord]]:
    """Those of the particles, and of the heater. `gain` is the configured one."""

    def made(peaks: list[Peak], onsets_s: list[float], mark: bool | None) -> list[PeakRecord]:
        return [
            PeakRecord(peak, onset_s, chunk.base_gains.get(peak.id, gain), mark)
            for peak, onset_s in zip(peaks, onsets_s, strict=True)
        ]

    of_heater = made(chunk.heater_peaks, chunk.heater_onsets_s, False)
    return made(chunk.peaks, chunk.onsets_s, coincident), of_heater


@dataclass(frozen=True)
class Exposure:
    """What was seen in a span. Ratios are NaN while there is nothing to divide by."""

    records: NDArray[np.void]
    elapsed_s: float
    live_s: float

    @property
    def live_fraction(self) -> float:
        """Live time over elapsed time."""
        return self.live_s / self.elapsed_s if self.elapsed_s else math.nan

    @property
    def rate_hz(self) -> float:
        """Peaks per live second."""
        return len(self.records) / self.live_s if self.live_s else math.nan

    @property
    def rate_error_hz(self) -> float:
        """The Poisson error. No peak at all still leaves the rate uncertain by one."""
        return math.sqrt(max(len(self.records), 1)) / self.live_s if self.live_s else math.nan


@dataclass
class PeakHistory:
    """The last `keep_s` seconds of sample time, as read from the store and extended since."""

    keep_s: float
    start_s: float = 0.0
    """Earlier results are no longer stored."""
    stop_s: float = 0.0
    stop_timestamp: float | None = None
    records: NDArray[np.void] = field(default_factory=lambda: np.empty(0, RECORD))
    """In order of onset."""
    dead_s: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """Start and stop of each dead span."""
    changes: int = 0
    """Grows with every change, so that spectra are made again only when needed."""

    def add(self, chunk: ResultChunk, records: Sequence[PeakRecord]) -> None:
        """Append the next chunk, and the records of its peaks."""
        self.stop_s, self.stop_timestamp = chunk.stop_s, chunk.stop_timestamp
        self.changes += 1
        since_s = self.stop_s - self.keep_s
        if records:
            rows = [
                (onset_s, peak.energy / gain, peak.pileup, peak.flags, coincident)
                for peak, onset_s, gain, coincident in records
            ]
            self.records = np.append(self._since(since_s), as_records(rows))
        if chunk.dead:
            kept = self.dead_s[self.dead_s[:, 1].searchsorted(since_s) :]
            self.dead_s = np.vstack([kept, [(span.start_s, span.stop_s) for span in chunk.dead]])

    def mark(self, record: PeakRecord) -> None:
        """Note that a peak's part in a coincidence has been decided."""
        self.records["coincident"][self.records["onset_s"] == record.onset_s] = record.coincident
        self.changes += 1

    def last(self, span_s: float) -> Exposure:
        """The newest `span_s` seconds, or all there is if that is less."""
        elapsed_s = min(span_s, self.keep_s, self.stop_s - self.start_s)
        since_s = self.stop_s - elapsed_s
        dead_s = float(np.diff(self.dead_s.clip(min=since_s)).sum())
        # Rounded so that a span that is all dead has no live time at all.
        live_s = max(0.0, round(elapsed_s - dead_s, 6))
        return Exposure(self._since(since_s), round(elapsed_s, 6), live_s)

    def _since(self, since_s: float) -> NDArray[np.void]:
        return self.records[self.records["onset_s"].searchsorted(since_s) :]


def as_records(rows: Iterable[tuple[float, float, bool, str, bool | None]]) -> NDArray[np.void]:
    """An array of `RECORD` from rows of its fields."""
    return np.array(list(rows), RECORD)
