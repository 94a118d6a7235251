"""Decides where each message belongs in a channel's stream, from its optional index and time."""

import math
from dataclasses import dataclass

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

Placement = tuple[int, int]
"""Samples to skip before a message, and how many of its first samples were seen before."""


@dataclass(slots=True)
class Timeline:
    """Lays messages end to end on positions that only ever grow.

    The index decides where there is one, else the time; with neither, messages are contiguous.
    A feed without an index is numbered by counting its samples.
    """

    clock: Clock
    position: int = 0
    next_index: int = 0
    origin_timestamp: float = 0.0
    """The time of position 0."""
    received: int = 0
    gap_samples: int = 0
    duplicates: int = 0
    restarts: int = 0
    clock_jumps: int = 0
    _indexed: bool = False
    _timed: bool = False
    _first_index: int = 0
    _first_value: float = math.nan
    _last_value: float = math.nan
    _last_time_s: float = -math.inf
    _last_arrival_s: float | None = None
    _jitter_s: float = 0.0

    def place(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> Placement:
        """Account for a message of at least one sample. `arrival_s` is when its last one came."""
        count = len(samples)
        came_s = None if arrival_s is None else arrival_s - (count - 1) / self.clock.rate_hz
        skip = repeated = 0
        if self.position == 0:
            self._begin(samples, index, time_s, came_s)
            self.origin_timestamp = self.clock.expected(0)
        elif index is None:
            if time_s is not None and self._timed:
                skip, repeated = self._place_by_time(samples, time_s)
        elif not self._indexed:
            self._begin(samples, index, None, None)
        elif index != self.next_index and time_s is not None and self._began_anew(index, time_s):
            skip = self._restart(samples, index, time_s, came_s)
        elif index != self.next_index:
            skip, repeated = self._place_by_index(samples, index, time_s, came_s)

        self.duplicates += repeated
        if repeated == count:
            return skip, repeated
        if time_s is not None:
            self._follow_time(time_s + repeated / self.clock.rate_hz)
        elif came_s is not None and not self._timed:
            self._follow_arrival(came_s + repeated / self.clock.rate_hz)
        self.received += count - repeated
        self.position += count - repeated
        self.next_index += count - repeated
        self._last_value = samples.item(-1)
        self._last_arrival_s = arrival_s
        return skip, repeated

    def _begin(
        self, samples: Floats, index: int | None, time_s: float | None, came_s: float | None
    ) -> None:
        """Take up a new numbering at the present position."""
        self._indexed = index is not None
        self._first_index = self.next_index = index or 0
        self._first_value = samples.item(0)
        if time_s is not None:
            self._timed = True
        elif came_s is not None:
            self._timed, time_s = False, came_s
        else:
            time_s = self.clock.expected(self.position)
        self.clock.set(self.position, self.next_index, time_s)

    def _place_by_index(
        self, samples: Floats, index: int, time_s: float | None, came_s: float | None
    ) -> Placement:
        ahead = index - self.next_index
        if abs(ahead) <= MAX_GAP_S * self.clock.rate_hz:
            error_s = None
            if time_s is not None and self._timed:
                error_s = time_s - self.clock.expected(self.position + ahead)
            if ahead < 0 and self._is_repeat(samples, index, error_s):
                return 0, min(-ahead, len(samples))
            lead_s = 0.0 if error_s is None else min(-error_s, ahead / self.clock.rate_hz)
            if ahead > 0 and lead_s <= MAX_INDEX_LEAD_S:
                self.gap_samples += ahead
                self.position += ahead
                self.next_index = index
                return ahead, 0
        return self._restart(samples, index, time_s, came_s), 0

    def _began_anew(self, index: int, time_s: float) -> bool:
        """Whether the DAQ has restarted and counted up to `index` while nothing was heard.

        Its new index may then lie near the old one or beyond it, and only the time tells.
        """
        rate_hz = self.clock.rate_hz
        if not (self._timed and 0 <= index / rate_hz <= time_s - self._last_time_s):
            return False
        away_s = time_s - self.clock.expected(self.position)
        unexplained_s = away_s - max(index - self.next_index, 0) / rate_hz
        long_enough = index / rate_hz - CLOCK_JUMP_S <= away_s <= MAX_GAP_S
        return long_enough and unexplained_s > 0 and self._is_jump(unexplained_s)

    def _is_repeat(self, samples: Floats, index: int, error_s: float | None) -> bool:
        """Whether an index that fell back marks samples sent again, rather than a restart."""
        behind = self.next_index - index
        near = behind - len(samples) <= DUPLICATE_REACH
        on_time = error_s is not None and not self._is_jump(error_s)
        if index <= self._first_index:
            same = index == self._first_index and _same(samples.item(0), self._first_value)
            return near and same and (on_time or error_s is None)
        if error_s is None:
            return near
        # A DAQ may stamp a repeat afresh; a restart would land nearer to the first index.
        return on_time or (near and behind <= index - self._first_index)

    def _restart(
        self, samples: Floats, index: int, time_s: float | None, came_s: float | None
    ) -> int:
        """Begin again after the time that the DAQ was away, and return that in samples."""
        away_s = 0.0
        if time_s is not None and self._timed:
            away_s = time_s - self.clock.expected(self.position)
        if not 0 < away_s <= MAX_GAP_S and came_s is not None and self._last_arrival_s is not None:
            away_s = came_s - self._last_arrival_s - 1 / self.clock.rate_hz
        # At least one sample, so that no pulse is fitted across the seam.
        skip = max(round(away_s * self.clock.rate_hz), 1) if 0 < away_s <= MAX_GAP_S else 1
        self.restarts += 1
        self.position += skip
        self._begin(samples, index, time_s, came_s)
        return skip

    def _place_by_time(self, samples: Floats, time_s: float) -> Placement:
        error_s = time_s - self.clock.expected(self.position)
        size_s = abs(error_s)
        tolerance_s = max(_SLIP_SAMPLES / self.clock.rate_hz, _SLIP_JITTERS * self._jitter_s)
        if size_s > MAX_GAP_S:
            return 0, 0
        if size_s > tolerance_s:
            slip = round(size_s * self.clock.rate_hz)
            if error_s > 0:
                self.gap_samples += slip
                self.position += slip
                self.clock.set(self.position, self.next_index, self.clock.expected(self.position))
                return slip, 0
            # An early stamp alone drops nothing: the DAQ may be catching up after a stall.
            if slip <= len(samples):
                if _same(samples.item(slip - 1), self._last_value):
                    return 0, slip
            elif time_s < self._last_time_s and slip - len(samples) <= DUPLICATE_REACH:
                return 0, len(samples)
            size_s = tolerance_s
        self._jitter_s += (size_s - self._jitter_s) / _JITTER_MESSAGES
        return 0, 0

    def _follow_time(self, time_s: float) -> None:
        error_s = time_s - self.clock.expected(self.position)
        self._last_time_s = time_s
        if self._timed and not self._is_jump(error_s):
            self.clock.follow_stamp(self.position, self.next_index, error_s)
            return
        self.clock_jumps += self._timed
        self._timed = True
        self.clock.set(self.position, self.next_index, time_s)

    def _follow_arrival(self, came_s: float) -> None:
        delay_s = came_s - self.clock.expected(self.position)
        last_s = self._last_arrival_s
        if delay_s > SILENCE_S and (last_s is None or came_s - last_s > SILENCE_S):
            self.clock.set(self.position, self.next_index, came_s)
        else:
            self.clock.follow_arrival(self.position, self.next_index, delay_s)

    def _is_jump(self, error_s: float) -> bool:
        return abs(error_s) > CLOCK_JUMP_S + 2 / self.clock.rate_hz


def _same(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))
