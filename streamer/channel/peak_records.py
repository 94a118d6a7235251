"""A channel's peak records, live time and dead time. Every spectrum and rate is a cut on these."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured
from numpy.typing import NDArray

from streamer.channel.intervals import Intervals
from streamer.channel.results import Peak, ResultChunk
from streamer.channel.spans import (
    IS_LIVE,
    START_S,
    START_TIMESTAMP,
    STOP_S,
    STOP_TIMESTAMP,
    Span,
    cut_spans,
    span_table,
    spans_of,
)
from streamer.fit.arrays import Floats
from streamer.fit.settings import EnergyScale

UNDECIDED = -1
RECORD = np.dtype(
    [
        ("onset_s", np.float64),
        ("timestamp", np.float64),
        ("height", np.float64),  # The steady one, so that a spectrum can follow a new gain.
        ("height_error", np.float64),  # Zero if it is not known.
        ("pileup", np.bool_),
        ("flagged", np.bool_),
        ("coincident", np.int8),  # 1, 0 or `UNDECIDED`.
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

    def recalibrated(self, scale: EnergyScale) -> Peak:
        """The peak as it would have been published under this calibration."""
        peak = self.peak
        factor = scale.gain_at(peak.timestamp) / self.gain
        energy, error = peak.energy * factor, peak.energy_error * factor
        return replace(peak, energy=energy, energy_error=error, unit=scale.unit)


def records_of(
    chunk: ResultChunk, scale: EnergyScale, coincident: bool | None
) -> tuple[list[PeakRecord], list[PeakRecord]]:
    """Those of the particles, and of the heater. `scale` is the configured one."""

    def made(peaks: list[Peak], onsets_s: list[float], mark: bool | None) -> list[PeakRecord]:
        gains = (chunk.base_gains.get(one.id) or scale.gain_at(one.timestamp) for one in peaks)
        return [PeakRecord(*one, mark) for one in zip(peaks, onsets_s, gains, strict=True)]

    of_heater = made(chunk.heater_peaks, chunk.heater_onsets_s, False)
    return made(chunk.peaks, chunk.onsets_s, coincident), of_heater


@dataclass(frozen=True)
class Exposure:
    """What was seen in some time. Ratios are NaN while there is nothing to divide by."""

    records: NDArray[np.void]
    spans: Floats
    """A `span_table`, in the order of sample time like the records."""

    @cached_property
    def live_s(self) -> float:
        """Rounded, so that time which is all dead has none at all."""
        return round(float(self._lengths_s @ self.spans[:, IS_LIVE]), 6)

    @cached_property
    def live_fraction(self) -> float:
        """Live time over elapsed time."""
        elapsed_s = round(float(self._lengths_s.sum()), 6)
        return self.live_s / elapsed_s if elapsed_s else math.nan

    @property
    def rate_hz(self) -> float:
        """Peaks per live second."""
        return len(self.records) / self.live_s if self.live_s else math.nan

    @property
    def rate_error_hz(self) -> float:
        """The Poisson error. No peak at all still leaves the rate uncertain by one."""
        return math.sqrt(max(len(self.records), 1)) / self.live_s if self.live_s else math.nan

    def within(self, wanted: Intervals) -> "Exposure":
        """The part that lies in some intervals of the feed's time."""
        records = self.records[wanted.contain(self.records["timestamp"])]
        return Exposure(records, cut_spans(self.spans, wanted))

    def outside(self, unwanted: Intervals) -> "Exposure":
        """The rest."""
        return self.within(~unwanted) if unwanted else self

    def having(self, **wanted: bool | None) -> "Exposure":
        """The same time, and the records whose fields are true or false as given here.

        None takes any. A peak whose coincidence is not decided yet is neither true nor false.
        """
        records = self.records
        for name, value in wanted.items():
            records = records if value is None else records[records[name] == value]
        return Exposure(records, self.spans)

    def energies(self, scale: EnergyScale) -> Floats:
        """Of the records."""
        return np.asarray(self.records["height"] * scale.gains_at(self.records["timestamp"]))

    def live_offsets_s(self) -> Floats:
        """How much of the live time comes before each record."""
        live_s = self._lengths_s * self.spans[:, IS_LIVE]
        before_s = np.cumsum(live_s)[:, None] - live_s[:, None] * [1, 0]
        edges_s = self.spans[:, [START_S, STOP_S]]
        return np.asarray(np.interp(self.records["onset_s"], edges_s.ravel(), before_s.ravel()))

    @cached_property
    def _lengths_s(self) -> Floats:
        return self.spans[:, STOP_S] - self.spans[:, START_S]


@dataclass
class PeakHistory:
    """The last `keep_s` seconds of sample time, as read from the store and extended since."""

    keep_s: float
    stop_s: float = 0.0
    stop_timestamp: float | None = None
    records: NDArray[np.void] = field(default_factory=lambda: np.empty(0, RECORD))
    """In order of onset."""
    spans: Floats = field(default_factory=lambda: span_table([]))
    changes: int = 0
    """Grows with every change, so that spectra are made again only when needed."""
    _last_span: Span | None = None

    def add(self, chunk: ResultChunk, records: Sequence[PeakRecord]) -> list[Span]:
        """Append the next chunk, and the records of its peaks. Returns its spans, to be stored."""
        self.stop_s, self.stop_timestamp = chunk.stop_s, chunk.stop_timestamp
        self.changes += 1
        since_s = self.stop_s - self.keep_s
        if records:
            new = np.array(list(map(_row, records)), RECORD)
            self.records = np.concatenate([self._records_since(since_s), new], dtype=RECORD)
        spans = spans_of(chunk, self._last_span)
        if spans:
            # A span that has grown comes again, and replaces what it was before.
            table, self._last_span = (
                span_table({one.start_s: one for one in spans}.values()),
                spans[-1],
            )
            kept = self.spans[self.spans[:, STOP_S].searchsorted(since_s, "right") :]
            self.spans = np.concatenate([kept[kept[:, START_S] < table[0, START_S]], table])
        return spans

    def mark(self, record: PeakRecord) -> None:
        """Note that a peak's part in a coincidence has been decided."""
        self.records["coincident"][self.records["onset_s"] == record.onset_s] = record.coincident
        self.changes += 1

    def last(self, span_s: float) -> Exposure:
        """The newest `span_s` seconds, or all there is if that is less."""
        since_s = self.stop_s - min(span_s, self.keep_s)
        spans = self.spans[self.spans[:, STOP_S].searchsorted(since_s, "right") :].copy()
        if len(spans) and (first := spans[0])[START_S] < since_s:
            share = (since_s - first[START_S]) / (first[STOP_S] - first[START_S])
            first[START_TIMESTAMP] += share * (first[STOP_TIMESTAMP] - first[START_TIMESTAMP])
            first[START_S] = since_s
        # Retention may have taken the spans of the oldest peaks already.
        return Exposure(self._records_since(spans[0, START_S] if len(spans) else math.inf), spans)

    def _records_since(self, since_s: float) -> NDArray[np.void]:
        return self.records[self.records["onset_s"].searchsorted(since_s) :]


def as_records(rows: Iterable[Sequence[float]]) -> NDArray[np.void]:
    """An array of `RECORD` from many rows of its fields."""
    table = np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, len(RECORD.names or ()))
    records: NDArray[np.void] = unstructured_to_structured(table, RECORD)
    return records


def _row(record: PeakRecord) -> tuple[float, ...]:
    peak, onset_s, gain, coincident = record
    error = peak.energy_error if math.isfinite(peak.energy_error) else 0.0
    marks = peak.pileup, bool(peak.flags), UNDECIDED if coincident is None else coincident
    return onset_s, peak.timestamp, peak.energy / gain, error / gain, *marks
