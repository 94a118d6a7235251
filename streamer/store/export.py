"""A data folder's contents as tables: a header, and then row by row."""

import heapq
import json
import math
import sys
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import groupby
from operator import attrgetter, itemgetter

from streamer.alarms.alarm import AlarmEvent
from streamer.channel.results import Peak
from streamer.channel.timeline import CLOCK_JUMP_S
from streamer.errors import InputError
from streamer.files.peak_csv import COLUMNS
from streamer.store.reader import Reader

Row = Sequence[str | float | bool | None]

_ALARM_COLUMNS = [field.name for field in fields(AlarmEvent) if field.name != "notify"]
_ROWS_AT_ONCE = 256

_Section = tuple[int, int, float]
"""Rows within which time rises: the count of known restarts, that of others, and the rate."""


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


def peak_rows(chosen: Selection) -> Iterator[Row]:
    """The peaks of all channels by time."""
    each = [_ordered_peaks(chosen, name) for name in chosen.channels]
    yield COLUMNS
    yield from (attrgetter(*COLUMNS)(peak) for _, peak in heapq.merge(*each, key=itemgetter(0)))


def _ordered_peaks(chosen: Selection, name: str) -> Iterator[tuple[float, Peak]]:
    """Each after a time that never steps back: its own, less all later steps back of the clock."""
    steps = [step for step in chosen.reader.clock_steps(name) if step[1] < 0][::-1]
    later_s = sum(step_s for _, step_s in steps)
    for onset_s, peak in chosen.reader.dated_peaks(name, chosen.start, chosen.stop):
        while steps and steps[-1][0] <= onset_s:
            later_s -= steps.pop()[1]
        yield peak.timestamp + later_s, peak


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
    """The alarm history, in the order in which it was made."""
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
    restarts = sorted({at for name in channels for at in chosen.reader.clock_restarts(name)})
    origins: dict[_Section, float] = {}
    columns = [
        _column(chosen, name, place, restarts, origins) for place, name in enumerate(channels, 1)
    ]
    for _, cells in groupby(heapq.merge(*columns), key=itemgetter(0, 1)):
        row = [math.nan] * (1 + len(channels))
        for _, _, place, timestamp, value in cells:
            row[0], row[place] = round(timestamp, 6), value
        yield row


def _column(
    chosen: Selection, name: str, place: int, restarts: list[int], origins: dict[_Section, float]
) -> Iterator[tuple[_Section, int, int, float, float]]:
    """Section, row, column, time and value of each sample.

    Channels are lined up by time where a section begins or the clock steps forward. In between,
    rows count samples, so that a drifting clock neither splits nor joins any.
    """
    section: _Section = (-1, 0, 0.0)
    shift, next_position, next_timestamp = 0, 0, 0.0
    for block in chosen.reader.samples(name, chosen.start, chosen.stop):
        message, position, timestamp, _, rate_hz, values = block
        step_s = timestamp - next_timestamp - (position - next_position) / rate_hz
        stepped = position < next_position or abs(step_s) > CLOCK_JUMP_S + 2 / rate_hz
        next_row = next_position + shift
        if (known := bisect(restarts, message)) != section[0]:
            section, stepped, next_row = (known, 0, rate_hz), True, -sys.maxsize
        elif rate_hz != section[2] or (stepped and timestamp < next_timestamp - CLOCK_JUMP_S):
            section, stepped, next_row = (known, section[1] + 1, rate_hz), True, -sys.maxsize
        if stepped:
            row = round((timestamp - origins.setdefault(section, timestamp)) * rate_hz)
            shift = max(row, next_row) - position
        for first in range(0, len(values), _ROWS_AT_ONCE):
            for step, value in enumerate(values[first : first + _ROWS_AT_ONCE].tolist(), first):
                yield section, position + shift + step, place, timestamp + step / rate_hz, value
        next_position, next_timestamp = position + len(values), timestamp + len(values) / rate_hz
