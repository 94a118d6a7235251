"""A data folder's raw samples as one table, with the channels lined up by time."""

import heapq
import math
import sys
from bisect import bisect
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from streamer.channel.timeline import CLOCK_JUMP_S
from streamer.errors import InputError
from streamer.store.export import Row, Selection
from streamer.store.samples import as_columns, clock_restarts, stored_samples

_ROWS_AT_ONCE = 256

_Section = tuple[int, int, float]
"""Rows within which time rises: the count of known restarts, that of others, and the rate."""


def sample_rows(chosen: Selection) -> Iterator[Row]:
    """A time column and one for each channel. Time in which no channel has samples has no rows."""
    is_slow = {name: chosen.reader.is_slow(name) for name in chosen.channels}
    if all(is_slow.values()) and is_slow:
        yield from _reading_rows(chosen)
        return
    if chosen.names and any(is_slow.values()):
        raise InputError("slow channels have their own times; export them apart from the cells")
    channels = [name for name in is_slow if not is_slow[name]]
    rates_hz = {chosen.reader.rate_hz(name) for name in channels}
    if len(rates_hz) > 1:
        raise InputError(
            f"the channels run at {' and '.join(f'{one:g}' for one in sorted(rates_hz))} Hz and "
            "cannot share a time column; export each rate's channels with --channel"
        )
    yield "time", *channels
    restarts = sorted({at for name in channels for at in clock_restarts(chosen.reader, name)})
    origins: dict[_Section, float] = {}
    columns = [
        _column(chosen, name, place, restarts, origins) for place, name in enumerate(channels, 1)
    ]
    for _, cells in groupby(heapq.merge(*columns), key=itemgetter(0, 1)):
        row = [math.nan] * (1 + len(channels))
        for _, _, place, timestamp, value in cells:
            row[0], row[place] = round(timestamp, 6), value
        yield row


def _reading_rows(chosen: Selection) -> Iterator[Row]:
    """The rows of slow channels, which share a row where they have the same time."""
    channels, rows = chosen.channels, dict[float, list[float]]()
    for place, name in enumerate(channels):
        times, values = as_columns(stored_samples(chosen.reader, name, *chosen.limits))
        for time, value in zip(times.round(6).tolist(), values.tolist(), strict=True):
            rows.setdefault(time, [math.nan] * len(channels))[place] = value
    yield "time", *channels
    yield from ((time, *rows[time]) for time in sorted(rows))


def _column(
    chosen: Selection, name: str, place: int, restarts: list[int], origins: dict[_Section, float]
) -> Iterator[tuple[_Section, int, int, float, float]]:
    """Section, row, column, time and value of each sample.

    Channels are lined up by time where a section begins or the clock steps forward. In between,
    rows count samples, so that a drifting clock neither splits nor joins any.
    """
    section: _Section = (-1, 0, 0.0)
    shift, next_position, next_timestamp = 0, 0, 0.0
    for block in stored_samples(chosen.reader, name, *chosen.limits):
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
