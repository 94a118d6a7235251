"""Periods that people have marked: runs with a label, and time that is excluded."""

import math
from bisect import bisect, bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from streamer.channel.intervals import Intervals
from streamer.channel.results import DeadTime, ResultChunk
from streamer.channel.spans import LIVE, cut_spans, span_table, spans_of

EXCLUDED = "excluded"
"""The reason of time that would be live, but for a mark."""

LEAST_STEP_BACK_S = 60.0
"""Marks pass over a smaller step of the feed's clock, as nobody sets them so exactly."""

_UNIX_S = Field(json_schema_extra={"x-unit": "Unix s"})


@dataclass(frozen=True)
class MarkedPeriod:
    """A period with a label."""

    mark_id: str
    """Names it in the commands that correct or remove it."""
    label: str
    """Several periods may share one."""
    since: Annotated[float, _UNIX_S]
    """Its start, on the feed's clock."""
    until: Annotated[float | None, _UNIX_S] = None
    """Its end. Null while it goes on."""
    exclude: bool = False
    """Whether spectra, live time and alarms leave it out."""
    channel: str | None = None
    """Null for all channels."""
    by: str = ""
    """Who made it, or last changed it."""

    @property
    def limits(self) -> tuple[float, float]:
        """Start and stop. The stop is infinite while it goes on."""
        return self.since, math.inf if self.until is None else self.until

    def is_for(self, channel: str) -> bool:
        """Whether it applies to a channel."""
        return self.channel in (None, channel)


def labelled_time(marks: Iterable[MarkedPeriod], channel: str, label: str) -> Intervals:
    """All that has this label."""
    return Intervals(one.limits for one in marks if one.label == label and one.is_for(channel))


def excluded_time(marks: Iterable[MarkedPeriod], channel: str, but: str = "") -> Intervals:
    """All that is excluded, except under the label `but`."""
    excluded = (one for one in marks if one.exclude and one.label != but)
    return Intervals(one.limits for one in excluded if one.is_for(channel))


class MarkLookup:
    """Tells which marks hold at a time, for the rows of a table."""

    def __init__(self, marks: Iterable[MarkedPeriod], channel: str) -> None:
        own = [one for one in marks if one.is_for(channel)]
        self._edges = sorted({edge for one in own for edge in one.limits})
        self._holding: list[list[MarkedPeriod]] = [[] for _ in range(len(self._edges) + 1)]
        for one in own:
            for at in range(*(bisect(self._edges, edge) for edge in one.limits)):
                self._holding[at].append(one)

    def at(self, timestamp: float) -> tuple[str, bool]:
        """The labels, joined by semicolons, and whether the time is excluded."""
        holding = self._holding[bisect(self._edges, timestamp)]
        labels = dict.fromkeys(one.label for one in holding)
        return "; ".join(labels), any(one.exclude for one in holding)

    def pieces(self, start: float, stop: float, wanted: Intervals) -> Iterator[tuple[float, float]]:
        """The wanted part of a range, cut wherever a mark begins or ends."""
        _, lows, highs = wanted.cut(np.array([start]), np.array([stop]))
        for low, high in zip(lows.tolist(), highs.tolist(), strict=True):
            inner = self._edges[bisect(self._edges, low) : bisect_left(self._edges, high)]
            yield from pairwise([low, *inner, high])


def without_excluded(chunk: ResultChunk, excluded: Intervals) -> ResultChunk:
    """The chunk as the alarms see it: excluded time is dead, and its peaks are gone."""
    if not excluded.overlap(chunk.start_timestamp, chunk.stop_timestamp):
        return chunk
    live = span_table(span for span in spans_of(chunk, None) if span.reason == LIVE)
    pieces = cut_spans(live, excluded).tolist()
    lost = [
        DeadTime(start_s, stop_s, start, stop, EXCLUDED)
        for start_s, stop_s, start, stop, _ in pieces
    ]
    kept = np.flatnonzero(~excluded.contain([peak.timestamp for peak in chunk.peaks])).tolist()
    return replace(
        chunk,
        live_s=max(round(chunk.live_s - sum(one.stop_s - one.start_s for one in lost), 6), 0.0),
        peaks=[chunk.peaks[at] for at in kept],
        onsets_s=[chunk.onsets_s[at] for at in kept],
        dead=sorted(chunk.dead + lost, key=lambda span: span.start_s),
    )
