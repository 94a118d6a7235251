"""A data folder's contents as tables: a header, and then row by row."""

import heapq
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from operator import attrgetter, itemgetter

from streamer.alarms.alarm import AlarmEvent
from streamer.channel.marks import EXCLUDED, MarkedPeriod, MarkLookup
from streamer.channel.peak_records import PeakRecord
from streamer.channel.spans import LIVE
from streamer.files.peak_csv import COLUMNS
from streamer.store import trends
from streamer.store.reader import Reader
from streamer.store.rows import SettingsChange
from streamer.store.time_range import TimeRange

Row = Sequence[str | float | bool | None]

_ALARM_COLUMNS = [field.name for field in fields(AlarmEvent) if field.name != "notify"]
_MOST_BINS = 2_000_000  # Nearly four years of minutes.
MARK_COLUMNS = ("label", "excluded")


@dataclass(frozen=True)
class Selection:
    """Channels, or none for all, and a range of time."""

    reader: Reader
    names: list[str]
    wanted: TimeRange
    recalibrated: bool = False
    """Whether peaks follow the present calibration."""

    @property
    def channels(self) -> list[str]:
        """The chosen channels."""
        return self.reader.choose(self.names)

    @property
    def limits(self) -> tuple[float, float]:
        """Start and stop of the range."""
        return self.wanted.since, self.wanted.until


def mark_columns(reader: Reader) -> tuple[str, ...]:
    """What follows the other columns. A store without marks gives just what `analyze` gives."""
    return MARK_COLUMNS if reader.marks else ()


def mark_cells(reader: Reader, channel: str) -> Callable[[float], Row]:
    """Gives the `mark_columns` for a time."""
    if not reader.marks:
        return lambda timestamp: ()
    return MarkLookup(reader.marks, channel).at


def peak_rows(chosen: Selection) -> Iterator[Row]:
    """The peaks of all channels by time."""
    each = [_ordered_peaks(chosen, name) for name in chosen.channels]
    rows = heapq.merge(*each, key=itemgetter(0))
    yield *COLUMNS, *mark_columns(chosen.reader)
    yield from (row for _, row in rows)


def peak_table(
    reader: Reader, channel: str, wanted: TimeRange, recalibrated: bool
) -> Callable[[Iterable[PeakRecord]], Iterator[tuple[PeakRecord, Row]]]:
    """Gives the rows of those of some records that lie in the range."""
    intervals, scale = wanted.intervals(reader, channel), reader.scale(channel)
    cells, marks = attrgetter(*COLUMNS), mark_cells(reader, channel)

    def rows(records: Iterable[PeakRecord]) -> Iterator[tuple[PeakRecord, Row]]:
        for record in records:
            if record.peak.timestamp in intervals:
                peak = record.recalibrated(scale) if recalibrated else record.peak
                yield record, (*cells(peak), *marks(peak.timestamp))

    return rows


def _ordered_peaks(chosen: Selection, name: str) -> Iterator[tuple[float, Row]]:
    """Rows with a sort key that never steps back: the time, less the clock's later steps back."""
    reader = chosen.reader
    rows = peak_table(reader, name, chosen.wanted, chosen.recalibrated)

    def dated() -> Iterator[tuple[float, Row]]:
        steps = [step for step in reader.clock_steps(name) if step[1] < 0][::-1]
        later_s = sum(step_s for _, step_s in steps)
        for record, row in rows(reader.records(name, *chosen.limits)):
            while steps and steps[-1][0] <= record.onset_s:
                later_s -= steps.pop()[1]
            yield record.peak.timestamp + later_s, row

    return dated()


def span_rows(chosen: Selection) -> Iterator[Row]:
    """Live and dead spans, cut to the range and at each mark, channel by channel."""
    reader = chosen.reader
    wanted = {name: chosen.wanted.intervals(reader, name) for name in chosen.channels}
    yield "channel", "start", "stop", "seconds", "state", "reason", *mark_columns(reader)
    for name, intervals in wanted.items():
        marks = MarkLookup(reader.marks, name)
        for span in reader.spans(name, *chosen.limits):
            for start, stop in marks.pieces(span.start_timestamp, span.stop_timestamp, intervals):
                cut_s = (start - span.start_timestamp) + (span.stop_timestamp - stop)
                times = start, stop, max(span.stop_s - span.start_s - cut_s, 0)
                label, excluded = marks.at(start)
                reason = span.reason or (EXCLUDED if excluded else LIVE)
                row = name, *(round(one, 6) for one in times), "dead" if reason else "live", reason
                yield (*row, label, excluded) if reader.marks else row


def trend_rows(chosen: Selection) -> Iterator[Row]:
    """A row for each minute, channel by channel."""
    reader = chosen.reader
    wanted = {name: chosen.wanted.intervals(reader, name) for name in chosen.channels}
    yield "channel", *trends.COLUMNS, *mark_columns(reader)
    for name, intervals in wanted.items():
        table, marks = (
            trends.trend(reader, name, chosen.wanted, _MOST_BINS),
            mark_cells(reader, name),
        )
        for row in zip(*(table[column].tolist() for column in trends.COLUMNS), strict=True):
            if row[0] in intervals:
                yield name, *row, *marks(row[0])


def mark_rows(chosen: Selection) -> Iterator[Row]:
    """The marked periods that reach into the range."""
    channels, (start, stop) = chosen.channels, chosen.limits
    yield [field.name for field in fields(MarkedPeriod)]
    for mark in chosen.reader.marks:
        is_wanted = mark.since < stop and mark.limits[1] > start and any(map(mark.is_for, channels))
        if is_wanted and chosen.wanted.label in ("", mark.label):
            yield astuple(mark)


def change_rows(chosen: Selection) -> Iterator[Row]:
    """The changes of settings, in the order in which they were made."""
    wanted = {None, *chosen.channels}
    yield SettingsChange._fields
    for change in chosen.reader.settings_changes(None, *chosen.limits):
        if not chosen.names or change.channel in wanted:
            yield change


def alarm_rows(chosen: Selection) -> Iterator[Row]:
    """The alarm history, in the order in which it was made."""
    wanted = set(chosen.channels) if chosen.names else None
    yield _ALARM_COLUMNS
    for alarm in chosen.reader.alarms(None, *chosen.limits):
        if wanted is None or alarm.channel in wanted:
            entry = json.loads(alarm.entry)
            yield [entry.get(column, "") for column in _ALARM_COLUMNS]
