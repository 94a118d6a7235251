"""Finds peaks of several channels at one time, though the channels settle at different times."""

import bisect
import math
from dataclasses import dataclass, field

from streamer.channel.peak_records import PeakRecord

MOST_WAITING = 5000
"""Peaks of one group. Past this, the oldest are decided without the channels that lag."""


@dataclass
class Group:
    """Cells that one particle can cross, and their peaks that are not yet decided."""

    waiting: list[PeakRecord] = field(default_factory=list)
    settled_until: dict[str, float | None] = field(default_factory=dict)
    """The channels to wait for. None for one that has settled nothing yet."""

    def add(self, channel: str, records: list[PeakRecord], settled_until: float | None) -> None:
        """Take what a channel has settled."""
        self.settled_until[channel] = settled_until
        for record in records:
            bisect.insort(self.waiting, record, key=lambda one: (_time(one), one.peak.channel))

    def decide(
        self, window_s: float, min_cells: int, overdue_until: float = -math.inf
    ) -> list[list[PeakRecord]]:
        """The events that no channel can add to any more, or that begin by `overdue_until`.

        An event is a single peak, or a coincidence: a peak with all that follow it within the
        window. No peak is in two events.
        """
        marks = (-math.inf if mark is None else mark for mark in self.settled_until.values())
        all_settled_until = min(marks, default=math.inf)
        waiting, events, first = self.waiting, [], 0
        while first < len(waiting):
            start = _time(waiting[first])
            complete = start + window_s < all_settled_until
            if not (complete or start <= overdue_until or len(waiting) - first > MOST_WAITING):
                break
            stop = bisect.bisect(waiting, start + window_s, first, key=_time)
            if len({record.peak.channel for record in waiting[first:stop]}) < min_cells:
                stop = first + 1
            events.append(waiting[first:stop])
            first = stop
        del waiting[:first]
        return events


def _time(record: PeakRecord) -> float:
    return record.peak.timestamp
