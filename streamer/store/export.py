"""A data folder's contents as CSV, row by row."""

import csv
import heapq
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path

from streamer.alarms.alarm import AlarmEvent
from streamer.errors import InputError
from streamer.files.peak_csv import COLUMNS, csv_cell
from streamer.store.reader import Reader

Row = Sequence[str | float | bool | None]

_ALARM_COLUMNS = [field.name for field in fields(AlarmEvent) if field.name != "notify"]
_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class Selection:
    """Channels, or none for all, and a range of time."""

    reader: Reader
    names: list[str]
    start: float = -math.inf
    stop: float = math.inf

    @property
    def channels(self) -> list[str]:
        """The chosen channels."""
        return self.reader.choose(self.names)


def write_csv(path: Path, rows: Iterator[Row]) -> int:
    """Write a header and what follows it. Returns how many rows followed."""
    header, count = next(rows), 0
    try:
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(csv_cell, header))
            for row in rows:
                writer.writerow(map(csv_cell, row))
                count += 1
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return count


def peak_rows(chosen: Selection) -> Iterator[Row]:
    """The peaks of all channels by time."""
    each = [chosen.reader.peaks(name, chosen.start, chosen.stop) for name in chosen.channels]
    yield COLUMNS
    yield from map(attrgetter(*COLUMNS), heapq.merge(*each, key=attrgetter("timestamp")))


def span_rows(chosen: Selection) -> Iterator[Row]:
    """Live and dead spans, cut to the range, channel by channel."""
    channels = chosen.channels
    yield "channel", "start", "stop", "seconds", "state", "reason"
    for name in channels:
        for span in chosen.reader.spans(name, chosen.start, chosen.stop):
            start = max(span.start_timestamp, chosen.start)
            stop = min(span.stop_timestamp, chosen.stop)
            cut_s = (start - span.start_timestamp) + (span.stop_timestamp - stop)
            times = (
                round(one, 6) for one in (start, stop, max(span.stop_s - span.start_s - cut_s, 0))
            )
            yield name, *times, "dead" if span.reason else "live", span.reason


def alarm_rows(chosen: Selection) -> Iterator[Row]:
    """The alarm history by time."""
    wanted = set(chosen.channels) if chosen.names else None
    yield _ALARM_COLUMNS
    for alarm in chosen.reader.alarms(None, chosen.start, chosen.stop):
        if wanted is None or alarm.channel in wanted:
            entry = json.loads(alarm.entry)
            yield [entry.get(column, "") for column in _ALARM_COLUMNS]


def sample_rows(chosen: Selection) -> Iterator[Row]:
    """A time column and one for each channel. Time in which no channel has samples has no rows."""
    channels = chosen.channels
    rates_hz = {chosen.reader.rate_hz(name) for name in channels}
    if len(rates_hz) > 1:
        raise InputError(
            f"the channels run at {' and '.join(f'{one:g}' for one in sorted(rates_hz))} Hz and "
            "cannot share a time column; export each rate's channels with --channel"
        )
    yield "time", *channels
    firsts = (
        next(chosen.reader.samples(name, chosen.start, chosen.stop), None) for name in channels
    )
    origin = min((trace.timestamp for trace in firsts if trace), default=0.0)
    columns = [_column(chosen, name, place, origin) for place, name in enumerate(channels, 1)]
    for _, cells in groupby(heapq.merge(*columns), key=itemgetter(0)):
        row = [math.nan] * (1 + len(channels))
        for _, place, timestamp, value in cells:
            row[0], row[place] = round(timestamp, 6), value
        yield row


def _column(
    chosen: Selection, name: str, place: int, origin: float
) -> Iterable[tuple[int, int, float, float]]:
    """Row, column, time and value of each sample."""
    rate_hz, shift = chosen.reader.rate_hz(name), None
    for position, timestamp, values in chosen.reader.samples(name, chosen.start, chosen.stop):
        if shift is None:
            shift = round((timestamp - origin) * rate_hz) - position
        for first in range(0, len(values), _ROWS_AT_ONCE):
            for step, value in enumerate(values[first : first + _ROWS_AT_ONCE].tolist(), first):
                yield position + shift + step, place, timestamp + step / rate_hz, value
