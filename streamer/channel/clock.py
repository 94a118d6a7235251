"""The feed's index and time at each position of a channel's samples."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from operator import attrgetter

MAX_ANCHORS = 1024

# Stamps are averaged over this many samples, so drift is followed and jitter is not.
_STEERING_SAMPLES = 100
_STAMP_SLACK_S = 1e-3
# Arrival times carry the delays of the network and of any backlog, and need more of both.
_ARRIVAL_STEERING_S = 60.0
_ARRIVAL_SLACK_S = 0.25
_REAL_TIME_PACE = 0.02


@dataclass(frozen=True, slots=True)
class Anchor:
    """From `position` on, index and time advance from these values at the nominal rate."""

    position: int
    index: int
    timestamp: float


@dataclass(slots=True)
class Clock:
    """A piecewise linear map, with a new piece wherever the feed departs from the last one."""

    rate_hz: float
    anchors: list[Anchor] = field(default_factory=lambda: [Anchor(0, 0, 0.0)])
    steered_at: int = 0
    """The position since which errors and delays have been gathered."""
    error_sum_s: float = 0.0
    error_count: int = 0
    least_delay_s: float = math.inf
    previous_delay_s: float = math.inf

    def index(self, position: float) -> float:
        """The feed's fractional index at a position."""
        anchor = self._anchor_at(position)
        return anchor.index + (position - anchor.position)

    def timestamp(self, position: float) -> float:
        """The feed's time at a position."""
        anchor = self._anchor_at(position)
        return anchor.timestamp + (position - anchor.position) / self.rate_hz

    def expected(self, position: int) -> float:
        """The time at a position if the newest piece held there."""
        anchor = self.anchors[-1]
        return anchor.timestamp + (position - anchor.position) / self.rate_hz

    def set(self, position: int, index: int, timestamp: float) -> None:
        """Start a new piece."""
        if self.anchors[-1].position == position or len(self.anchors) >= MAX_ANCHORS:
            self.anchors.pop()
        self.anchors.append(Anchor(position, index, timestamp))
        self._start_averaging(position)
        self.previous_delay_s = math.inf

    def is_due_to_steer(self, position: int) -> bool:
        """Whether `follow_stamp` may start a new piece at this position."""
        return position - self.steered_at >= _STEERING_SAMPLES

    def follow_stamp(self, position: int, index: int, error_s: float) -> None:
        """Note by how much a message's time was later than expected, and follow the mean."""
        self.error_sum_s += error_s
        self.error_count += 1
        if not self.is_due_to_steer(position):
            return
        drift_s = self.error_sum_s / self.error_count
        self._start_averaging(position)
        if abs(drift_s) > _STAMP_SLACK_S:
            self.set(position, index, self.expected(position) + drift_s)

    def follow_arrival(self, position: int, index: int, delay_s: float) -> None:
        """Note how late a message arrived, and follow the least delay while it is steady.

        A delay that changes fast is a backlog or an accelerated feed, and says nothing of drift.
        """
        if delay_s < self.least_delay_s:
            self.least_delay_s = delay_s
        span_s = (position - self.steered_at) / self.rate_hz
        if span_s < _ARRIVAL_STEERING_S:
            return
        least_s = self.least_delay_s
        steady = abs(least_s - self.previous_delay_s) < _REAL_TIME_PACE * span_s
        self.previous_delay_s = least_s
        self._start_averaging(position)
        if steady and abs(least_s) > _ARRIVAL_SLACK_S:
            self.set(position, index, self.expected(position) + least_s)

    def forget_before(self, position: int) -> None:
        """Drop the pieces that end at or before a position."""
        if len(self.anchors) > 1:
            del self.anchors[: self._piece(position)]

    def _start_averaging(self, position: int) -> None:
        self.steered_at = position
        self.error_sum_s, self.error_count, self.least_delay_s = 0.0, 0, math.inf

    def _piece(self, position: float) -> int:
        return max(bisect_right(self.anchors, position, key=attrgetter("position")) - 1, 0)

    def _anchor_at(self, position: float) -> Anchor:
        newest = self.anchors[-1]
        return newest if position >= newest.position else self.anchors[self._piece(position)]
