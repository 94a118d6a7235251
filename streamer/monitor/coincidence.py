"""Finds peaks of several cells at one time, though the cells settle at different times."""

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

MOST_WAITING = 5000
"""Peaks of one group. Past this, the oldest are decided without the cells that lag."""


class Hit(NamedTuple):
    """As much of a peak as a coincidence needs."""

    timestamp: float
    channel: str
    id: str
    energy: float
    unit: str


@dataclass
class Group:
    """Cells that one particle can cross, and their peaks that are not yet decided."""

    waiting: list[Hit] = field(default_factory=list)
    settled_until: dict[str, float | None] = field(default_factory=dict)
    """The cells to wait for. None for one that has settled nothing yet."""

    def add(self, channel: str, hits: list[Hit], settled_until: float) -> None:
        """Take what a cell has settled."""
        self.settled_until[channel] = settled_until
        for hit in hits:
            bisect.insort(self.waiting, hit)

    def decide(
        self, window_s: float, min_cells: int, overdue_until: float = -math.inf
    ) -> list[list[Hit]]:
        """The coincidences that no cell can add to any more, or that begin by `overdue_until`.

        Each is a peak with all that follow it within the window, and no peak is in two.
        """
        marks = (-math.inf if mark is None else mark for mark in self.settled_until.values())
        watermark = min(marks, default=math.inf)
        waiting, found, first = self.waiting, [], 0
        while first < len(waiting):
            start = waiting[first].timestamp
            complete = start + window_s < watermark
            if not (complete or start <= overdue_until or len(waiting) - first > MOST_WAITING):
                break
            stop = bisect.bisect(waiting, start + window_s, first, key=lambda hit: hit.timestamp)
            if len({hit.channel for hit in waiting[first:stop]}) >= min_cells:
                found.append(waiting[first:stop])
                first = stop
            else:
                first += 1
        del waiting[:first]
        return found
