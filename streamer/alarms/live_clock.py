"""Live time, on which the rate alarms run, and its relation to the feed's clock."""

import bisect
import math
from dataclasses import dataclass, field

from streamer.channel.results import ResultChunk

_MOST_MARKS = 64  # Entries of `LiveClock.marks`. It bounds the saved state.
_MARK_TOLERANCE_S = 1.0  # A smaller change of the offset, in seconds, gets no entry.


@dataclass
class LiveClock:
    """Counts live time, and dates a past live time on the feed's clock."""

    live_s: float = 0.0
    marks: list[tuple[float, float]] = field(default_factory=list)
    """Pairs of a live time and the offset, feed time less live time, that holds from then on."""

    def advance(self, chunk: ResultChunk) -> list[float]:
        """Take a chunk, and return how far into its live time each of its peaks lies."""

        def live_before(at_s: float) -> float:
            dead_s = sum(max(min(d.stop_s, at_s) - d.start_s, 0) for d in chunk.dead)
            return min(max(at_s - chunk.start_s - dead_s, 0.0), chunk.live_s)

        if not self.marks:
            self.marks.append((0.0, chunk.start_timestamp))
        resumed_s = live_before(chunk.dead[-1].stop_s) if chunk.dead else 0.0
        self._mark(self.live_s + resumed_s, chunk.stop_timestamp - self.live_s - chunk.live_s)
        self.live_s += chunk.live_s
        return list(map(live_before, chunk.onsets_s))

    def timestamp(self, ago_s: float) -> float:
        """The time on the feed's clock, so many live seconds ago."""
        then_s = self.live_s - ago_s
        at = bisect.bisect(self.marks, (then_s, math.inf))
        return then_s + self.marks[max(at - 1, 0)][1]

    def _mark(self, live_s: float, offset_s: float) -> None:
        marks = self.marks
        if abs(offset_s - marks[-1][1]) < _MARK_TOLERANCE_S:
            return
        if live_s <= marks[-1][0]:
            marks.pop()
        marks.append((live_s, offset_s))
        if len(marks) > _MOST_MARKS:
            # Drop the entry whose step is smallest for its age.
            def importance(at: int) -> float:
                return abs(marks[at][1] - marks[at - 1][1]) / (live_s - marks[at][0])

            del marks[min(range(1, len(marks) - 1), key=importance)]
