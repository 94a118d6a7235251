"""Read-only access to a data folder, whether or not a monitor is writing to it."""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamer.channel.marks import MarkedPeriod
from streamer.channel.peak_records import UNDECIDED, PeakHistory, PeakRecord, as_records
from streamer.channel.results import Frontier, Peak
from streamer.channel.spans import Span, span_table
from streamer.errors import InputError
from streamer.fit.arrays import Floats, Ints
from streamer.fit.settings import AnalysisSettings, EnergyScale
from streamer.saved_state import SavedState
from streamer.store import folder as folders
from streamer.store.parts import Parts, read_journal
from streamer.store.rows import (
    DESCRIPTION_KEY,
    INPUTS_KEY,
    MARKS_KEY,
    PEAK_FIELDS,
    AlarmEntry,
    ChannelDescription,
    ChannelInputs,
    Place,
    SettingsChange,
)

State = TypeVar("State")

_NULL_AS = {one.name: None if one.default is None else math.nan for one in fields(Peak)}
_IS_HEATER = "flags GLOB '*heater*'"  # As the index `heater_peaks` spells it.
_HEATER_PEAKS_FOR_SCALE = 100
_HASH_FACTOR, _HASH_PRIME = 618_034, 1_000_003  # A golden ratio spreads the picks evenly.


class Reader:
    """Sees the store as it was when opened, so open one for each job and close it soon.

    Ranges are in the feed's time, from `start` up to, not including, `stop`, or with `start_s`
    and `stop_s` in sample time. Results stream, in the order of sample time.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / folders.FILE_NAME
        self.db = folders.open_to_read(folder)
        """For the other modules of the store."""
        self._descriptions: dict[str, ChannelDescription] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.db.close()
        if isinstance(error, sqlite3.Error):
            raise folders.refusal(self._path, error) from None

    @cached_property
    def channels(self) -> dict[str, int]:
        """The id of each channel, in the order of their discovery."""
        return dict(self.db.execute("SELECT name, id FROM channels ORDER BY id"))

    @cached_property
    def inputs(self) -> dict[str, ChannelInputs]:
        """The inputs of each channel that was made of others when the monitor last started."""
        stored = self._saved(INPUTS_KEY, dict[str, ChannelInputs]) or {}
        return {name: inputs for name, inputs in stored.items() if name in self.channels}

    @cached_property
    def marks(self) -> list[MarkedPeriod]:
        """The marked periods of all channels, by their start."""
        return self._saved(MARKS_KEY, list[MarkedPeriod]) or []

    @cached_property
    def journal(self) -> dict[int, Parts]:
        """The newest messages, which are not yet packed into chunks, by the id of the channel."""
        return read_journal(self.db)

    @property
    def fitted_channels(self) -> list[str]:
        """All but the slow ones, and those that were only the inputs of others."""
        read = {one for name, own in self.inputs.items() for one in own.sources if one != name}
        return [name for name in self.channels if name not in read and not self.is_slow(name)]

    def description(self, channel: str) -> ChannelDescription:
        """The channel's kind, label and calibration, as the monitor last knew them."""
        if channel not in self._descriptions:
            saved = self._saved(DESCRIPTION_KEY + channel, ChannelDescription)
            self._descriptions[channel] = saved or self._description_from_peaks(channel)
        return self._descriptions[channel]

    def scale(self, channel: str) -> EnergyScale:
        """The present calibration."""
        return self.description(channel).scale

    def is_slow(self, channel: str) -> bool:
        """Whether it is a slow channel."""
        return self.description(channel).kind == "slow"

    def choose(self, names: list[str]) -> list[str]:
        """The channels that a user named, or all of them."""
        for name in names:
            if name not in self.channels:
                known = ", ".join(map(repr, list(self.channels)[:20]))
                raise InputError(f"{self._path.parent} has no channel {name!r}; it has {known}")
        return list(dict.fromkeys(names or self.channels))

    def rate_hz(self, channel: str) -> float:
        """The sample rate at which the channel, or one that reads it, was last analysed."""
        readers = (name for name, inputs in self.inputs.items() if channel in inputs.sources)
        return self.frontier(next(readers, channel))[1].rate_hz

    def frontier(self, channel: str) -> tuple[Place, Frontier]:
        """How far the channel's results are final, and at which place in its input."""
        query = "SELECT * FROM frontiers WHERE channel = ?"
        if row := self.db.execute(query, (self.channels[channel],)).fetchone():
            return Place(*row[1:3]), Frontier(*row[3:])
        return Place(), Frontier(0, 0.0, 0.0, AnalysisSettings().rate_hz, "measuring")

    def checkpoint(self, channel: str) -> tuple[Place, bytes] | None:
        """The channel's encoded checkpoint, and the place in its input at which it was taken."""
        query = (
            "SELECT message, interruptions, CAST(data AS BLOB) FROM checkpoints WHERE channel = ?"
        )
        row = self.db.execute(query, (self.channels[channel],)).fetchone()
        return (Place(*row[:2]), row[2]) if row else None

    def state(self) -> dict[str, str]:
        """The saved alarm states, rate references and counters, as JSON text by key."""
        return dict(self.db.execute("SELECT key, value FROM state"))

    def peaks(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[Peak]:
        """Settled peaks."""
        return (record.peak for record in self.records(channel, start, stop))

    def records(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[PeakRecord]:
        """The same, with what the monitor knew about each besides."""
        # Left to itself, SQLite would search a whole channel to save sorting a few rows.
        index = "peaks_by_elapsed" if start == -math.inf else "peaks_by_time"
        return self._records(channel, index, "timestamp >= ? AND timestamp < ?", start, stop)

    def records_between(
        self, channel: str, start_s: float, stop_s: float = math.inf, every: int = 1
    ) -> Iterator[PeakRecord]:
        """The same for a range of sample time, or about one in `every` of them."""
        within = "elapsed_s >= ? AND elapsed_s < ? AND number * ? % ? < ?"
        # Channels take turns in the table, so plain steps could pass over all of one channel.
        picked = _HASH_FACTOR, _HASH_PRIME, _HASH_PRIME / every
        return self._records(channel, "peaks_by_elapsed", within, start_s, stop_s, *picked)

    def first_records(
        self, channel: str, count: int, start: float, stop: float, newest: bool
    ) -> list[PeakRecord]:
        """The oldest peaks of a range, or the newest ones with the newest first."""
        index, order = "peaks_by_time", "timestamp"
        if (start, stop) == (-math.inf, math.inf):
            index, order = "peaks_by_elapsed", "elapsed_s"
        within, order = "timestamp >= ? AND timestamp < ?", order + " DESC" * newest
        return list(islice(self._records(channel, index, within, start, stop, order=order), count))

    def has_more_peaks(self, channel: str, start: float, stop: float, than: int) -> bool:
        """Whether a range has more peaks than that, counting the heater's."""
        if (self.db.execute("SELECT max(number) FROM peaks").fetchone()[0] or 0) <= than:
            return False
        query = (
            "SELECT 1 FROM peaks WHERE channel = ? AND timestamp >= ? AND timestamp < ? "
            "LIMIT 1 OFFSET ?"
        )
        return bool(self.db.execute(query, (self.channels[channel], start, stop, than)).fetchone())

    def counts_between(self, channel: str, edges_s: Floats, with_heater: bool = False) -> Ints:
        """The peaks between each two of these sample times. Only an index is read."""
        within = "WHERE channel = ?1 AND elapsed_s >= ?2 AND elapsed_s < ?3"
        heater = f"(SELECT count(*) FROM peaks INDEXED BY heater_peaks {within} AND {_IS_HEATER})"
        query = f"SELECT count(*) - {0 if with_heater else heater} FROM peaks {within}"
        bins = ((self.channels[channel], *one) for one in pairwise(edges_s.tolist()))
        return np.array([self.db.execute(query, one).fetchone()[0] for one in bins], np.int64)

    def record_table(
        self, channel: str, by: Literal["elapsed_s", "timestamp"], start: float, stop: float
    ) -> NDArray[np.void]:
        """The particles in a range of sample time or of the feed's, as an array of `RECORD`."""
        query = (
            "SELECT elapsed_s, timestamp, energy / gain, coalesce(energy_error / gain, 0), pileup, "
            f"flags != '', coalesce(coincident, {UNDECIDED}) FROM peaks WHERE channel = ? "
            f"AND {by} >= ? AND {by} < ? AND energy NOT NULL AND NOT {_IS_HEATER}"
        )
        records = as_records(self.db.execute(query, (self.channels[channel], start, stop)))
        return records[np.argsort(records["onset_s"], kind="stable")]

    def peak_history(self, channel: str, span_s: float) -> PeakHistory:
        """The particles' records and the spans of the last `span_s` of sample time."""
        stop_s = self.frontier(channel)[1].elapsed_s
        records = self.record_table(channel, "elapsed_s", stop_s - span_s, math.inf)
        spans = span_table(self.spans_between(channel, stop_s - span_s, stop_s))
        return PeakHistory(span_s, stop_s, self.settled_until(channel), records, spans)

    def steady_heater_height(self, channel: str) -> float | None:
        """The median of the last clean heater pulses, on the scale of the peak records."""
        query = (
            "SELECT energy / gain FROM peaks INDEXED BY heater_peaks "
            f"WHERE channel = ? AND {_IS_HEATER} AND flags = 'heater' AND energy > 0 "
            "ORDER BY elapsed_s DESC LIMIT ?"
        )
        rows = self.db.execute(query, (self.channels[channel], _HEATER_PEAKS_FOR_SCALE)).fetchall()
        return float(np.median(rows)) if rows else None

    def newest_onsets_s(self, channel: str, count: int) -> list[float]:
        """The onsets of the last peaks, in sample time."""
        query = "SELECT elapsed_s FROM peaks WHERE channel = ? ORDER BY elapsed_s DESC LIMIT ?"
        return [onset_s for (onset_s,) in self.db.execute(query, (self.channels[channel], count))]

    def undecided_peaks(self, channel: str) -> list[PeakRecord]:
        """The peaks that may yet turn out to be part of a coincidence."""
        return list(self._records(channel, "undecided_peaks", "coincident IS NULL"))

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
        return list(map(AlarmEntry._make, self.db.execute(query, (channel, count))))

    def spans(
        self, channel: str, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[Span]:
        """The live and dead spans that reach into the range, whole."""
        query = (
            f"SELECT {', '.join(Span._fields)} FROM spans "
            "WHERE channel = ? AND stop_timestamp > ? AND start_timestamp < ? ORDER BY start_s"
        )
        return map(Span._make, self.db.execute(query, (self.channels[channel], start, stop)))

    def spans_between(self, channel: str, start_s: float, stop_s: float) -> list[Span]:
        """The same for a range of sample time."""
        query = (
            f"SELECT {', '.join(Span._fields)} FROM spans WHERE channel = ?1 AND start_s >= ("
            "SELECT coalesce(max(start_s), 0) FROM spans WHERE channel = ?1 AND start_s <= ?2"
            ") AND start_s < ?3 ORDER BY start_s"
        )
        rows = self.db.execute(query, (self.channels[channel], start_s, stop_s))
        return list(map(Span._make, rows))

    def clock_steps(self, channel: str) -> list[tuple[float, float]]:
        """The sample time and the size of each step of the feed's clock."""
        query = (
            "SELECT start_s, step_s FROM spans WHERE channel = ? AND step_s != 0 ORDER BY start_s"
        )
        return self.db.execute(query, (self.channels[channel],)).fetchall()

    def alarms(
        self, channel: str | None = None, start: float = -math.inf, stop: float = math.inf
    ) -> Iterator[AlarmEntry]:
        """The alarm history of one channel or of everything, in the order in which it was made."""
        query = (
            "SELECT timestamp, channel, entry FROM alarms WHERE timestamp >= ? AND timestamp < ? "
            f"AND {'? IS NULL' if channel is None else 'channel = ?'} ORDER BY id"
        )
        return map(AlarmEntry._make, self.db.execute(query, (start, stop, channel)))

    def settings_changes(
        self, channel: str | None = None, start: float = -math.inf, stop: float = math.inf
    ) -> list[SettingsChange]:
        """The changes that bear on one channel, or all changes, in the order of their making."""
        query = (
            f"SELECT {', '.join(SettingsChange._fields)} FROM settings_changes "
            "WHERE timestamp >= ? AND timestamp < ? AND coalesce(channel = ?, 1) ORDER BY rowid"
        )
        return list(map(SettingsChange._make, self.db.execute(query, (start, stop, channel))))

    def _description_from_peaks(self, channel: str) -> ChannelDescription:
        """An older store has no descriptions, but its newest peak has the unit and the gain."""
        query = "SELECT unit, gain FROM peaks WHERE channel = ? ORDER BY elapsed_s DESC LIMIT 1"
        newest = self.db.execute(query, (self.channels[channel],)).fetchone()
        return ChannelDescription("pulses", "", EnergyScale(*newest or ()))

    def _saved(self, key: str, kind: type[State]) -> State | None:
        rows = self.db.execute("SELECT key, value FROM state WHERE key = ?", (key,))
        return SavedState(dict(rows)).take(key, kind)

    def _records(
        self, channel: str, index: str, within: str, *values: float, order: str = "elapsed_s"
    ) -> Iterator[PeakRecord]:
        query = (
            f"SELECT elapsed_s, gain, coincident, {', '.join(PEAK_FIELDS)} FROM peaks "
            f"INDEXED BY {index} WHERE channel = ? AND {within} ORDER BY {order}"
        )
        for onset_s, gain, flag, *row in self.db.execute(query, (self.channels[channel], *values)):
            coincident = None if flag is None else bool(flag)
            yield PeakRecord(_peak_from(channel, row), onset_s, gain, coincident)


def _peak_from(channel: str, row: Sequence[Any]) -> Peak:
    """A peak from the columns `PEAK_FIELDS`. SQLite keeps NaN as NULL."""
    values: dict[str, Any] = {
        name: _NULL_AS[name] if value is None else value
        for name, value in zip(PEAK_FIELDS, row, strict=True)
    }
    values["pileup"] = bool(values["pileup"])
    return Peak(channel=channel, **values)
