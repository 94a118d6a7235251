"""Turns what one cell settles into rows of the store."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from streamer.channel import checkpoint as snapshot
from streamer.channel.processor import Channel
from streamer.channel.results import Peak, ResultChunk
from streamer.monitor.cell import Cell, Witness
from streamer.store.rows import LIVE, Changes, Frontier, MarkKind, Place, Snapshot, Span, StoredPeak

SNAPSHOT_INTERVAL_S = 600.0
SAME_PULSE_S = 1.5
"""Two analyses that find onsets this close have found the same pulse."""

_LONGEST_LIVE_SPAN_S = 600.0
_ROUNDING_S = 1e-6
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Book(Protocol):
    """Where ledgers write."""

    changes: Changes
    snapshots_due: dict[str, Cell]

    @property
    def place(self) -> Place:
        """How far the analysis has come."""

    def mark(self, channel: int, kind: MarkKind, samples: int = 0) -> None:
        """Note a step that is not a message."""


@dataclass
class Seam:
    """Joins a fresh analysis, begun on older samples, to results that are already final."""

    channel: Channel
    boundary_s: float
    """Where those results end, in the channel's sample time."""
    known_s: list[float]
    """The onsets of their last peaks, likewise."""
    carried: list[ResultChunk]
    """Settled during recovery, and not yet seen by the monitor."""
    closed: bool = False
    _early: list[Peak] = field(default_factory=list)

    def trim(self, chunks: list[ResultChunk]) -> list[ResultChunk]:
        """What lies past the boundary. A pulse right on it is counted once, on either side."""
        news, edge_s = [], self.boundary_s
        chunks, self.carried = self.carried + chunks, []
        for stretch in chunks:
            self._early += [peak for peak in stretch.peaks if self._is_new(stretch, peak)]
            if stretch.stop_s <= edge_s + _ROUNDING_S:
                continue
            peaks, self._early = self._early, []
            dead = [
                replace(
                    span,
                    start_s=max(span.start_s, edge_s),
                    start_timestamp=span.start_timestamp + max(edge_s - span.start_s, 0),
                )
                for span in stretch.dead
                if span.stop_s > edge_s + _ROUNDING_S
            ]
            start_s = max(stretch.start_s, edge_s)
            live_s = max(stretch.stop_s - start_s - sum(d.stop_s - d.start_s for d in dead), 0.0)
            news.append(replace(stretch, start_s=start_s, live_s=live_s, peaks=peaks, dead=dead))
            self.closed = stretch.stop_s > edge_s + SAME_PULSE_S
        return news

    def _is_new(self, stretch: ResultChunk, peak: Peak) -> bool:
        onset_s = onset_in(stretch, peak)
        twin_s = min(self.known_s, key=lambda known_s: abs(known_s - onset_s), default=math.inf)
        if abs(twin_s - onset_s) <= SAME_PULSE_S:
            self.known_s.remove(twin_s)
            return False
        return onset_s >= self.boundary_s - SAME_PULSE_S


class Ledger(Witness):
    """Keeps a channel's elapsed sample time, which runs on through every restart."""

    def __init__(self, book: Book, channel: int, settings: str, frontier: Frontier | None) -> None:
        self.seam: Seam | None = None
        self._book, self._channel, self._settings = book, channel, settings
        self._elapsed_s = frontier.elapsed_s if frontier else 0.0
        self._timestamp = frontier.timestamp if frontier else None
        self._open: Span | None = None
        self._snapshot_at_s = self._next_snapshot_s()

    def settled(self, cell: Cell, chunks: list[ResultChunk]) -> list[ResultChunk]:
        """Record what is news."""
        if self.seam is not None:
            if self.seam.channel is cell.channel:
                chunks = self.seam.trim(chunks)
            if self.seam.closed or self.seam.channel is not cell.channel:
                self.seam, self._snapshot_at_s = None, 0.0
        if chunks:
            for stretch in chunks:
                self._add(stretch, cell.channel.settings.gain)
            self._advance(cell, pending_samples(cell))
        return chunks

    def interrupted(self, cell: Cell, kind: MarkKind) -> None:
        """Record a mark."""
        self._book.mark(self._channel, kind)

    def lost(self, cell: Cell, duration_s: float) -> None:
        """Record dead time."""
        if self._timestamp is None:
            self._timestamp = cell.channel.timeline.origin_timestamp
        self._extend(self._elapsed_s + duration_s, self._timestamp + duration_s, "other")
        self._advance(cell, 0)

    def take_snapshot(self, cell: Cell) -> None:
        """Record the cell's analysis as it stands, unless its channel does not tell all."""
        if cell.steady and self.seam is None:
            data = snapshot.dump(cell.channel)
            self._book.changes.snapshots[self._channel] = Snapshot(
                self._book.place, self._settings, cell.rate_source, cell.settled_s, data
            )
            self._snapshot_at_s = self._next_snapshot_s()

    def _next_snapshot_s(self) -> float:
        """Each channel has its own phase, so that they do not all fall due together."""
        phase_s = self._channel * _GOLDEN_RATIO % 1 * SNAPSHOT_INTERVAL_S
        periods = (self._elapsed_s - phase_s) // SNAPSHOT_INTERVAL_S + 1
        return phase_s + periods * SNAPSHOT_INTERVAL_S

    def _add(self, stretch: ResultChunk, gain: float) -> None:
        shift_s = self._elapsed_s - stretch.start_s
        if self._timestamp is None:
            self._timestamp = stretch.stop_timestamp - (stretch.stop_s - stretch.start_s)
        self._book.changes.peaks += [
            (self._channel, StoredPeak(onset_in(stretch, peak) + shift_s, gain, peak))
            for peak in stretch.peaks
        ]
        for span in stretch.dead:
            self._extend(span.start_s + shift_s, span.start_timestamp, LIVE)
            self._extend(span.stop_s + shift_s, span.stop_timestamp, span.reason)
        self._extend(stretch.stop_s + shift_s, stretch.stop_timestamp, LIVE)

    def _extend(self, stop_s: float, stop_timestamp: float, reason: str) -> None:
        assert self._timestamp is not None
        span, stop_s, stop_timestamp = self._open, round(float(stop_s), 9), float(stop_timestamp)
        if stop_s > self._elapsed_s + _ROUNDING_S:
            full = span and reason == LIVE and span.stop_s - span.start_s >= _LONGEST_LIVE_SPAN_S
            if span is None or span.reason != reason or full:
                span = Span(self._elapsed_s, stop_s, self._timestamp, stop_timestamp, reason)
            self._open = span._replace(stop_s=stop_s, stop_timestamp=stop_timestamp)
            self._book.changes.spans[self._channel, span.start_s] = self._open
            self._elapsed_s = stop_s
        self._timestamp = stop_timestamp

    def _advance(self, cell: Cell, pending: int) -> None:
        assert self._timestamp is not None
        rate = float(cell.channel.settings.rate_hz), cell.rate_source
        self._book.changes.frontiers[self._channel] = Frontier(
            self._book.place, pending, self._elapsed_s, self._timestamp, *rate
        )
        if self._elapsed_s >= self._snapshot_at_s:
            self._book.snapshots_due[cell.name] = cell


def pending_samples(cell: Cell) -> int:
    """How far the cell's results lag behind its samples."""
    return cell.channel.timeline.position - round(cell.settled_s * cell.channel.settings.rate_hz)


def onset_in(stretch: ResultChunk, peak: Peak) -> float:
    """A peak's onset in the sample time of its stretch, even if the feed's clock stepped."""
    onset_s = stretch.stop_s - (stretch.stop_timestamp - peak.timestamp)
    return float(min(max(onset_s, stretch.start_s), stretch.stop_s))


def fingerprint(cell: Cell) -> str:
    """Tells the settings of one new cell from those of another."""
    settings = cell.channel.settings
    with np.printoptions(threshold=2**31, floatmode="unique"):
        return hashlib.sha256(f"{settings!r} {cell.rate_source}".encode()).hexdigest()[:16]
