"""Live and dead time as spans, which also map the feed's clock onto sample time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamer.channel.intervals import Intervals
from streamer.channel.results import ResultChunk
from streamer.fit.arrays import Floats

LIVE = ""
"""The reason of a span that is not dead."""

START_S, STOP_S, START_TIMESTAMP, STOP_TIMESTAMP, IS_LIVE = range(5)
"""The columns of a table of spans."""

# A query by time reads whole spans, so those of live time are kept short.
_LONGEST_LIVE_SPAN_S = 600.0


class Span(NamedTuple):
    """Live or dead time. A channel's spans tile its sample time, and map the feed's clock onto it.

    That clock runs evenly within a span, and may step between two.
    """

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    reason: str
    step_s: float = 0.0
    """By how much the feed's clock stepped as it began."""


def spans_of(chunk: ResultChunk, last: Span | None) -> list[Span]:
    """The spans that a chunk adds. The first may be the channel's `last` one, grown longer."""
    ends = []
    for dead in chunk.dead:
        ends += [(dead.start_s, dead.start_timestamp, LIVE)]
        ends += [(dead.stop_s, dead.stop_timestamp, dead.reason)]
    ends.append((chunk.stop_s, chunk.stop_timestamp, LIVE))
    spans: list[Span] = []
    start_s, start_timestamp = chunk.start_s, chunk.start_timestamp
    for stop_s, stop_timestamp, reason in ends:
        if stop_s > start_s:
            step_s = 0.0 if spans else chunk.clock_step_s
            span = Span(start_s, stop_s, start_timestamp, stop_timestamp, reason, step_s)
            is_full = last and reason == LIVE and start_s - last.start_s >= _LONGEST_LIVE_SPAN_S
            if last and last.reason == reason and not is_full and not step_s:
                span = last._replace(stop_s=stop_s, stop_timestamp=stop_timestamp)
            spans.append(last := span)
        start_s, start_timestamp = stop_s, stop_timestamp
    return spans


def span_table(spans: Iterable[Span]) -> Floats:
    """A row for each."""
    return np.array([(*span[:4], span.reason == LIVE) for span in spans], float).reshape(-1, 5)


def cut_spans(table: Floats, wanted: Intervals) -> Floats:
    """The pieces of the spans that lie in some intervals of the feed's time."""
    which, starts, stops = wanted.cut(table[:, START_TIMESTAMP], table[:, STOP_TIMESTAMP])
    whole, pieces = table[which], table[which]
    clock_s = whole[:, STOP_TIMESTAMP] - whole[:, START_TIMESTAMP]
    pace = (whole[:, STOP_S] - whole[:, START_S]) / np.where(clock_s > 0, clock_s, np.inf)
    pieces[:, START_S] += (starts - whole[:, START_TIMESTAMP]) * pace
    pieces[:, STOP_S] -= (whole[:, STOP_TIMESTAMP] - stops) * pace
    pieces[:, START_TIMESTAMP], pieces[:, STOP_TIMESTAMP] = starts, stops
    return pieces
