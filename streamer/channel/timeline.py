"""Decides where each message belongs in a channel's stream, from its optional index and time."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamer.channel.clock import Clock
from streamer.fit.arrays import Floats

MAX_GAP_S = 366 * 86400.0
"""A longer jump ahead is a new numbering or a new clock, not a gap."""
MAX_INDEX_LEAD_S = 3600.0
"""Nor is a jump of the index a gap if it outruns the message's own time by more than this."""
DUPLICATE_REACH = 1024
"""A message that ends more samples back than this is a repeat only if index and time agree."""
CLOCK_JUMP_S = 1.0
"""A time further off than this plus two samples is a step of the clock, not jitter."""
SILENCE_S = 10.0
"""A feed without time that falls this far behind in one step is stamped afresh."""

# Without an index: a time is off once it misses by most of a sample and by several mean jitters.
_SLIP_SAMPLES = 0.75
_SLIP_JITTERS = 4.0
_JITTER_MESSAGES = 32


class Placement(NamedTuple):
    """How a message follows the ones before it."""

    kind: Literal["next", "gap", "repeat", "restart"]
    skipped: int = 0
    """Samples that pass before its first one, in a gap or across a restart."""
    repeated: int = 0
    """How many of its first samples have come before."""


_NEXT = Placement("next")


@dataclass(slots=True)
class Timeline:
    """Lays messages end to end on positions that only ever grow.

    A feed without an index is numbered by counting its samples.
    """

    clock: Clock
    position: int = 0
    """Of the next sample."""
    next_index: int = 0
    origin_timestamp: float = 0.0
    """The time of position 0."""
    clock_jumps: int = 0
    """Steps of the feed's clock. A count that keeps growing means a wrong sample rate."""
    interrupted: bool = False
    """The monitor was down after the last message, so samples may have gone unheard."""
    indexed: bool = False
    timed: bool = False
    first_index: int = 0
    """Of the DAQ's present numbering, like `first_value`."""
    first_value: float = math.nan
    last_value: float = math.nan
    last_time_s: float = -math.inf
    last_arrival_s: float | None = None
    jitter_s: float = 0.0
    """The mean error of the times, in a feed without an index."""

    def place(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> Placement:
        """Account for a message of at least one sample. `arrival_s` is when its last one came."""
        count, clock = len(samples), self.clock
        came_s = None if arrival_s is None else arrival_s - (count - 1) / clock.rate_hz
        placement = self.classify(samples, index, time_s, came_s)
        kind, skipped, repeated = placement
        if repeated == count:
            return placement
        if index is None and time_s is not None and self.timed and kind == "next":
            self._follow_jitter(time_s)

        self.position += skipped
        if self.position == 0:
            self._begin(samples, index, time_s, came_s)
            self.origin_timestamp = clock.expected(0)
        elif kind == "restart":
            self._begin(samples, index, time_s, came_s)
        elif index is not None and not self.indexed:
            self._begin(samples, index, None, None)
        elif kind == "gap" and index is not None:
            self.next_index = index
        elif kind == "gap":
            clock.set(self.position, self.next_index, clock.expected(self.position))

        if time_s is not None:
            self._follow_time(time_s + repeated / clock.rate_hz)
        elif came_s is not None and not self.timed:
            self._follow_arrival(came_s + repeated / clock.rate_hz)
        self.position += count - repeated
        self.next_index += count - repeated
        self.last_value, self.last_arrival_s, self.interrupted = samples.item(-1), arrival_s, False
        return placement

    def classify(
        self, samples: Floats, index: int | None, time_s: float | None, came_s: float | None
    ) -> Placement:
        """The one rule for next, gap, repeat or restart. It changes nothing.

        The index decides where there is one, and else the time. With neither, messages are
        contiguous unless the monitor was down. `came_s` is when the first sample arrived.
        """
        if self.position == 0 or (index is not None and not self.indexed):
            return _NEXT
        time_s = time_s if self.timed else None
        if index is None and time_s is not None:
            return self._classify_by_time(samples, time_s)
        if index is None:
            unheard = self._samples_in(self._silence_s(came_s)) if self.interrupted else 0
            return Placement("gap", unheard) if unheard else _NEXT
        if (ahead := index - self.next_index) == 0:
            return _NEXT

        away_s = None if time_s is None else time_s - self.clock.expected(self.position)
        if self._is_same_numbering(samples, index, time_s):
            if ahead > 0:
                return Placement("gap", ahead)
            return Placement("repeat", repeated=min(-ahead, len(samples)))
        if away_s is None or not 0 < away_s <= MAX_GAP_S:
            away_s = self._silence_s(came_s)
        # At least one sample, so that no pulse is fitted across the restart.
        return Placement("restart", max(self._samples_in(away_s), 1))

    def _is_same_numbering(self, samples: Floats, index: int, time_s: float | None) -> bool:
        """Whether an unexpected index is a gap or a repeat, rather than a DAQ that restarted."""
        rate_hz, ahead = self.clock.rate_hz, index - self.next_index
        if abs(ahead) > MAX_GAP_S * rate_hz:
            return False
        on_time = True
        if time_s is not None:
            away_s = time_s - self.clock.expected(self.position)
            late_s = away_s - max(ahead, 0) / rate_hz
            # A DAQ that restarted unheard may have counted up to any index. Only the time tells.
            longest_count_s = min(time_s - self.last_time_s, away_s + CLOCK_JUMP_S)
            had_time_to_count = 0 <= index / rate_hz <= longest_count_s and away_s <= MAX_GAP_S
            if had_time_to_count and late_s > 0 and self._is_jump(late_s):
                return False
            if ahead > 0:
                return min(-late_s, ahead / rate_hz) <= MAX_INDEX_LEAD_S
            on_time = not self._is_jump(away_s - ahead / rate_hz)
        if ahead > 0:
            return True
        near = -ahead - len(samples) <= DUPLICATE_REACH
        if index <= self.first_index:
            same = index == self.first_index and _same(samples.item(0), self.first_value)
            return near and same and on_time
        # A DAQ may stamp a repeat afresh; a restart would land nearer to the first index.
        return near if time_s is None else on_time or (near and -ahead <= index - self.first_index)

    def _classify_by_time(self, samples: Floats, time_s: float) -> Placement:
        error_s = time_s - self.clock.expected(self.position)
        if not self._tolerance_s < abs(error_s) <= MAX_GAP_S:
            return _NEXT
        slip = self._samples_in(abs(error_s))
        if error_s > 0:
            return Placement("gap", slip)
        # An early stamp alone drops nothing: the DAQ may be catching up after a stall.
        if slip <= len(samples):
            repeats = _same(samples.item(slip - 1), self.last_value)
        else:
            repeats = time_s < self.last_time_s and slip - len(samples) <= DUPLICATE_REACH
        return Placement("repeat", repeated=min(slip, len(samples))) if repeats else _NEXT

    @property
    def _tolerance_s(self) -> float:
        return max(_SLIP_SAMPLES / self.clock.rate_hz, _SLIP_JITTERS * self.jitter_s)

    def _silence_s(self, came_s: float | None) -> float:
        """By how much the wait for a message was longer than one sample."""
        if came_s is None or self.last_arrival_s is None:
            return 0.0
        return came_s - self.last_arrival_s - 1 / self.clock.rate_hz

    def _samples_in(self, duration_s: float) -> int:
        return round(duration_s * self.clock.rate_hz) if 0 < duration_s <= MAX_GAP_S else 0

    def _begin(
        self, samples: Floats, index: int | None, time_s: float | None, came_s: float | None
    ) -> None:
        """Take up a new numbering at the present position."""
        self.indexed = index is not None
        self.first_index = self.next_index = index or 0
        self.first_value = samples.item(0)
        if time_s is not None:
            self.timed = True
        elif came_s is not None:
            self.timed, time_s = False, came_s
        else:
            time_s = self.clock.expected(self.position)
        self.clock.set(self.position, self.next_index, time_s)

    def _follow_jitter(self, time_s: float) -> None:
        if (error_s := abs(time_s - self.clock.expected(self.position))) <= MAX_GAP_S:
            self.jitter_s += (min(error_s, self._tolerance_s) - self.jitter_s) / _JITTER_MESSAGES

    def _follow_time(self, time_s: float) -> None:
        error_s = time_s - self.clock.expected(self.position)
        self.last_time_s = time_s
        if self.timed and not self._is_jump(error_s):
            self.clock.follow_stamp(self.position, self.next_index, error_s)
            return
        self.clock_jumps += self.timed
        self.timed = True
        self.clock.set(self.position, self.next_index, time_s)

    def _follow_arrival(self, came_s: float) -> None:
        delay_s = came_s - self.clock.expected(self.position)
        last_s = self.last_arrival_s
        if delay_s > SILENCE_S and (last_s is None or came_s - last_s > SILENCE_S):
            self.clock.set(self.position, self.next_index, came_s)
        else:
            self.clock.follow_arrival(self.position, self.next_index, delay_s)

    def _is_jump(self, error_s: float) -> bool:
        return abs(error_s) > CLOCK_JUMP_S + 2 / self.clock.rate_hz


def _same(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))
