"""Read-only access to a data folder, whether or not a monitor is writing to it."""

import heapq
import logging
import math
import sqlite3
from collections.abc import Iterator
from dataclasses import fields
from functools import cached_property
from itertools import chain, takewhile
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from streamer.channel.clock import Clock
from streamer.channel.peak_records import PeakHistory, PeakRecord, as_records
from streamer.channel.results import Frontier, Peak
from streamer.channel.timeline import Timeline
from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings
from streamer.store import folder as folders
from streamer.store.parts import DamagedPartsError, Parts
from streamer.store.rows import LIVE, AlarmEntry, Entry, Mark, Place, Span
from streamer.store.writer import PEAK_FIELDS, read_journal

log = logging.getLogger(__name__)

_NULL_AS = {one.name: None if one.default is None else math.nan for one in fields(Peak)}


class StoredSamples(NamedTuple):
    """Evenly spaced samples, NaN where the feed sent none."""

    position: int
    """Of the first one. Within one query, positions count samples and gaps and never step back."""
    timestamp: float
    values: Floats


class Reader:
    """Sees the store as it was when opened, so open one for each job and close it soon.

    Ranges are in the feed's time, from `start` up to, not including, `stop`. Results stream.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / folders.FILE_NAME
        self._db = folders.open_to_read(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._db.close()
        if isinstance(error, sqlite3.Error):
            raise folders.refusal(self._path, error) from None

    @cached_property
    def channels(self) -> dict[str, int]:
        """The id of each channel, in the order of their discovery."""
        return dict(self._db.execute("SELECT name, id FROM channels ORDER BY id"))

    def choose(self, names: list[str]) -> list[str]:
        """The channels that a user named, or all of them."""
        for name in names:
            if name not in self.channels:
                known = ", ".join(map(repr, list(self.channels)[:20]))
                raise InputError(f"{self._path.parent} has no channel {name!r}; it has {known}")
        return list(dict.fromkeys(names or self.channels))

    def rate_hz(self, channel: str) -> float:
        """The sample rate at which the channel was last analysed."""
        return self.frontier(channel)[1].rate_hz

    def frontier(self, channel: str) -> tuple[Place, Frontier]:
        """How far the channel's results are final, and at which place in its input."""
        query = "SELECT * FROM frontiers WHERE channel = ?"
        if row := self._db.execute(query, (self.channels[channel],)).fetchone():
            return Place(*row[1:3]), Frontier(*row[3:])
        return Place(), Frontier(0, 0.0, 0.0, AnalysisSettings().rate_hz, "measuring")

    def checkpoint(self, channel: str) -> tuple[Place, bytes] | None:
        """The channel's encoded checkpoint, and the place in its input at which it was taken."""
        query = "SELECT message, mark, CAST(data AS BLOB) FROM checkpoints WHERE channel = ?"
        row = self._db.execute(query, (self.channels[channel],)).fetchone()
        return (Place(*row[:2]), row[2]) if row else None

    def state(self) -> dict[str, str]:
        """The saved alarm states, rate references and counters, as JSON text by key."""
        return dict(self._db.execute("SELECT key, value FROM state"))

    def peaks(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[Peak]:
        """Settled peaks by time."""
        query = (
            f"SELECT {', '.join(PEAK_FIELDS)} FROM peaks "
            "WHERE channel = ? AND timestamp >= ? AND timestamp < ? ORDER BY timestamp"
        )
        for row in self._db.execute(query, (self.channels[channel], start, stop)):
            yield _peak_from(channel, row)

    def newest_peaks(self, channel: str, count: int) -> list[Peak]:
        """The last peaks to settle, the newest first."""
        query = (
            f"SELECT {', '.join(PEAK_FIELDS)} FROM peaks "
            "WHERE channel = ? ORDER BY elapsed_s DESC LIMIT ?"
        )
        rows = self._db.execute(query, (self.channels[channel], count))
        return [_peak_from(channel, row) for row in rows]

    def peak_times(self, channel: str, start: float, stop: float) -> Floats:
        """Only the timestamps of `peaks`, which is much faster."""
        query = (
            "SELECT timestamp FROM peaks "
            "WHERE channel = ? AND timestamp >= ? AND timestamp < ? ORDER BY timestamp"
        )
        rows = self._db.execute(query, (self.channels[channel], start, stop))
        return np.fromiter(chain.from_iterable(rows), np.float64)

    def peak_history(self, channel: str, span_s: float) -> PeakHistory:
        """The peak records and dead time of the last `span_s` of sample time."""
        number, stop_s = self.channels[channel], self.frontier(channel)[1].elapsed_s
        query = (
            "SELECT elapsed_s, energy / gain, pileup, flags, coincident FROM peaks "
            "WHERE channel = ? AND elapsed_s >= ? AND energy NOT NULL ORDER BY elapsed_s"
        )
        records = as_records(self._db.execute(query, (number, stop_s - span_s)))
        query = (
            "SELECT start_s, stop_s, reason FROM spans WHERE channel = ?1 AND start_s >= ("
            "SELECT coalesce(max(start_s), 0) FROM spans WHERE channel = ?1 AND start_s <= ?2"
            ") ORDER BY start_s"
        )
        spans = self._db.execute(query, (number, stop_s - span_s)).fetchall()
        dead_s = np.array([span[:2] for span in spans if span[2] != LIVE]).reshape(-1, 2)
        start_s = spans[0][0] if spans else stop_s
        return PeakHistory(span_s, start_s, stop_s, self.settled_until(channel), records, dead_s)

    def newest_onsets_s(self, channel: str, count: int) -> list[float]:
        """Those of the last peaks, in sample time."""
        query = "SELECT elapsed_s FROM peaks WHERE channel = ? ORDER BY elapsed_s DESC LIMIT ?"
        return [onset_s for (onset_s,) in self._db.execute(query, (self.channels[channel], count))]

    def undecided_peaks(self, channel: str) -> list[PeakRecord]:
        """Those that may yet turn out to be part of a coincidence."""
        query = (
            f"SELECT elapsed_s, gain, {', '.join(PEAK_FIELDS)} FROM peaks "
            "INDEXED BY undecided_peaks WHERE channel = ? AND coincident IS NULL"
        )
        rows = self._db.execute(query, (self.channels[channel],))
        return [PeakRecord(_peak_from(channel, row[2:]), row[0], row[1], None) for row in rows]

    def settled_until(self, channel: str) -> float | None:
        """The time up to which the channel's results are stored."""
        _, frontier = self.frontier(channel)
        return frontier.timestamp if frontier.elapsed_s else None

    def newest_alarms(self, channel: str | None, count: int) -> list[AlarmEntry]:
        """The last entries made in the alarm history, the newest first."""
        query = (
            "SELECT timestamp, channel, entry FROM alarms "
            f"WHERE {'? IS NULL' if channel is None else 'channel = ?'} ORDER BY id DESC LIMIT ?"
        )
        return list(map(AlarmEntry._make, self._db.execute(query, (channel, count))))

    def spans(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[Span]:
        """The live and dead spans that reach into the range, whole, by time."""
        query = (
            f"SELECT {', '.join(Span._fields)} FROM spans "
            "WHERE channel = ? AND stop_timestamp > ? ORDER BY stop_timestamp"
        )
        for span in map(Span._make, self._db.execute(query, (self.channels[channel], start))):
            if span.start_timestamp >= stop:
                return
            yield span

    def dead_spans(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[Span]:
        """The spans in which no pulse could be counted."""
        return (span for span in self.spans(channel, start, stop) if span.reason != LIVE)

    def alarms(
        self, channel: str | None = None, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[AlarmEntry]:
        """The alarm history of one channel or of everything, by time."""
        query = (
            "SELECT timestamp, channel, entry FROM alarms WHERE timestamp >= ? AND timestamp < ? "
            f"AND {'? IS NULL' if channel is None else 'channel = ?'} ORDER BY timestamp, id"
        )
        return map(AlarmEntry._make, self._db.execute(query, (start, stop, channel)))

    def samples(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[StoredSamples]:
        """Raw samples placed as the monitor placed them, without repeats."""
        query = (
            "SELECT last_message FROM chunks WHERE channel = ? AND last_timestamp < ? "
            "ORDER BY last_timestamp DESC LIMIT 1"
        )
        (first,) = self._db.execute(query, (self.channels[channel], start)).fetchone() or (0,)
        rate_hz = self.rate_hz(channel)
        timeline = Timeline(Clock(rate_hz))
        for _, block, index, time_s, arrival_s in self.entries(channel, first):
            repeated = timeline.place(block, index, time_s, arrival_s).repeated
            position = timeline.position - len(block) + repeated
            timestamp = timeline.clock.timestamp(position)
            timeline.clock.forget_before(position)
            if timestamp >= stop:
                return
            low, high = (
                math.ceil(min(max((edge - timestamp) * rate_hz - 1e-3, 0), len(block)))
                for edge in (start, stop)
            )
            if len(values := block[repeated:][low:high]):
                yield StoredSamples(position + low, timestamp + low / rate_hz, values)

    def steps(
        self, channel: str, after: Place | None = None, until: Place | None = None
    ) -> Iterator[Entry | Mark]:
        """All that the channel was given after one place and up to another, in order."""
        after = after or Place()
        query = (
            "SELECT message, mark, kind FROM marks "
            "WHERE channel = ? AND (message, mark) > (?, ?) ORDER BY message, mark"
        )
        rows = self._db.execute(query, (self.channels[channel], *after))
        marks = (Mark(Place(message, mark), kind) for message, mark, kind in rows)
        entries = self.entries(channel, after.message + 1)
        steps: Iterator[Entry | Mark] = heapq.merge(entries, marks, key=attrgetter("place"))
        return steps if until is None else takewhile(lambda step: step.place <= until, steps)

    def place_before(self, channel: str, place: Place, samples: int) -> Place:
        """A place at least so many samples earlier, or else the beginning."""
        query = (
            "SELECT last_message, samples FROM chunks WHERE channel = ? AND last_message <= ? "
            "ORDER BY last_message DESC"
        )
        for last_message, count in self._db.execute(query, (self.channels[channel], place.message)):
            if samples <= 0:
                return Place(last_message)
            samples -= count
        return Place()

    def last_arrival_s(self, channel: str) -> float | None:
        """When the channel's last stored message came."""
        query = "SELECT max(last_message) FROM chunks WHERE channel = ?"
        (last_message,) = self._db.execute(query, (self.channels[channel],)).fetchone()
        newest = list(self._parts(self.channels[channel], last_message or 0))
        return float(newest[-1].heads["arrival"][-1]) if newest else None

    def entries(self, channel: str, first_message: int = 0) -> Iterator[Entry]:
        """The channel's part of each message from that one on, as it came."""
        for parts in self._parts(self.channels[channel], first_message):
            yield from (one for one in parts.entries() if one.place.message >= first_message)

    def _parts(self, channel: int, first_message: int) -> Iterator[Parts]:
        query = (
            "SELECT data FROM chunks WHERE channel = ? AND last_message >= ? ORDER BY last_message"
        )
        for (data,) in self._db.execute(query, (channel, first_message)):
            try:
                yield Parts.decode(data)
            except DamagedPartsError as error:
                log.warning("Passed over damaged samples in the store (%s)", error)
        if channel in self._journal:
            yield self._journal[channel]

    @cached_property
    def _journal(self) -> dict[int, Parts]:
        return read_journal(self._db)


def _peak_from(channel: str, row: tuple[Any, ...]) -> Peak:
    """A peak from the columns `PEAK_FIELDS`. SQLite keeps NaN as NULL."""
    values: dict[str, Any] = {
        name: _NULL_AS[name] if value is None else value
        for name, value in zip(PEAK_FIELDS, row, strict=True)
    }
    values["pileup"] = bool(values["pileup"])
    return Peak(channel=channel, **values)
