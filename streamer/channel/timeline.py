"""Decides where each message belongs in a channel's stream, from its optional index and time."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from streamer.channel.clock import Clock
from streamer.fit.arrays import Floats
from streamer.fit.window import Window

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
RATE_TOLERANCE = 0.01
"""The clock takes up a smaller error of the sample rate as drift."""

# These values are chosen by judgement.
# A time that is further ahead than the wait for its message explains is a step, and no gap. The
# first limit is below the hour of summer time. The second is for a feed faster than real time.
_MAX_LEAD_S, _MAX_FAST_LEAD_S = 1800.0, 43200.0
# Drift is looked at this often, which saves work on a feed of single samples.
_DRIFT_EVERY_SAMPLES = 10

# Without an index: a time is off once it misses by most of a sample and by several mean jitters.
_SLIP_SAMPLES = 0.75
_SLIP_JITTERS = 4.0
_JITTER_MESSAGES = 32
_REPEAT_SLIP_SAMPLES = 2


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
    previous_stop: float | None = None
    """Where the feed's clock stood before position 0, if it ran at another sample rate then."""
    clock_jumps: int = 0
    """Steps of the feed's clock."""
    drifts: bool = False
    """Set when the times have slowly moved off by more than `RATE_TOLERANCE` allows."""
    drift_s: float = 0.0
    """By how much they have, so far."""
    last_timed: tuple[int, float] = (0, 0.0)
    """The position and the time at which that was last looked at."""
    leads_s: tuple[float, float] | None = None
    """By how much the times were ahead of their arrival: after the last step, and at the most."""
    interrupted: bool = False
    """The monitor was down after the last message, so samples may have gone unheard."""
    indexed: bool = False
    timed: bool = False
    first_index: int = 0
    """Of the DAQ's present numbering, like `first_value`."""
    first_value: float = math.nan
    recent: Window = field(default_factory=lambda: Window(capacity=DUPLICATE_REACH + 1))
    """The newest samples of a feed without an index, by which a repeat is known."""
    last_time_s: float = -math.inf
    last_arrival_s: float | None = None
    jitter_s: float = 0.0
    """The mean error of the times, in a feed without an index."""

    def place(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> Placement:
        """Account for a message of at least one sample. `arrival_s` is when its last one came."""
        count, clock, came_s = len(samples), self.clock, self._came_s(len(samples), arrival_s)
        placement = self.classify(samples, index, time_s, came_s)
        kind, skipped, repeated = placement
        if repeated == count:
            return placement
        if index is None and time_s is not None and self.timed and kind == "next":
            self._follow_jitter(time_s)

        jumps = self.clock_jumps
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
            is_new_clock = kind == "restart" or jumps != self.clock_jumps or self.position == 0
            if is_new_clock or self.position - self.last_timed[0] >= _DRIFT_EVERY_SAMPLES:
                self._follow_drift(time_s + repeated / clock.rate_hz, came_s, is_new_clock)
            if index is None:
                self.recent.extend(samples[repeated:])
        elif came_s is not None and not self.timed:
            self._follow_arrival(came_s + repeated / clock.rate_hz)
        self.position += count - repeated
        self.next_index += count - repeated
        self.last_arrival_s, self.interrupted = arrival_s, False
        return placement

    def place_if_on_time(
        self, count: int, index: int, time_s: float, arrival_s: float | None
    ) -> bool:
        """`place` for the usual message, in a fraction of the time. False leaves all as it was.

        That message has the next index and about the expected time, and does not steer the clock.
        """
        clock, position = self.clock, self.position
        if index != self.next_index or not (self.indexed and self.timed) or self.interrupted:
            return False
        error_s = time_s - clock.expected(position)
        if abs(error_s) > CLOCK_JUMP_S or clock.is_due_to_steer(position):
            return False
        clock.follow_stamp(position, index, error_s)
        if position - self.last_timed[0] >= _DRIFT_EVERY_SAMPLES:
            self._follow_drift(time_s, self._came_s(count, arrival_s), False)
        self.position, self.next_index = position + count, index + count
        self.last_time_s, self.last_arrival_s = time_s, arrival_s
        return True

    def skip_to(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> Placement | None:
        """Pass over the gap or the restart before a message, if there is one, and no further."""
        placement = self.classify(samples, index, time_s, self._came_s(len(samples), arrival_s))
        self.position += placement.skipped
        return placement if placement.skipped else None

    def is_unexpected(
        self, samples: Floats, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> bool:
        """Whether a message's time is off, with neither its index nor its samples to explain it."""
        if time_s is None or not self.timed or self.position == 0:
            return False
        error_s = self.error_s(index, time_s)
        if index is not None or abs(error_s) <= self._tolerance_s:
            return self.is_jump(error_s)
        kind = self.classify(samples, index, time_s, self._came_s(len(samples), arrival_s)).kind
        return kind == "gap" or (kind != "repeat" and self.is_jump(error_s))

    def error_s(self, index: int | None, time_s: float) -> float:
        """By how much a time is later than that of this index, or else of the next sample."""
        ahead = index - self.next_index if index is not None and self.indexed else 0
        return time_s - self.clock.expected(self.position + ahead)

    def is_jump(self, error_s: float) -> bool:
        """Whether an error of the time is a step of the clock."""
        return abs(error_s) > CLOCK_JUMP_S + 2 / self.clock.rate_hz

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
            return self._classify_by_time(samples, time_s, came_s)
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
        if away_s is None or not 0 < away_s <= MAX_GAP_S or self._outruns(time_s, came_s):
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
            if had_time_to_count and late_s > 0 and self.is_jump(late_s):
                return False
            if ahead > 0:
                return min(-late_s, ahead / rate_hz) <= MAX_INDEX_LEAD_S
            on_time = not self.is_jump(away_s - ahead / rate_hz)
        if ahead > 0:
            return True
        near = -ahead - len(samples) <= DUPLICATE_REACH
        if index <= self.first_index:
            same = index == self.first_index and _same(samples.item(0), self.first_value)
            return near and same and on_time
        # A DAQ may stamp a repeat afresh; a restart would land nearer to the first index.
        return near if time_s is None else on_time or (near and -ahead <= index - self.first_index)

    def _classify_by_time(self, samples: Floats, time_s: float, came_s: float | None) -> Placement:
        error_s = time_s - self.clock.expected(self.position)
        if not self._tolerance_s < abs(error_s) <= MAX_GAP_S:
            return _NEXT
        slip = self._samples_in(abs(error_s))
        if error_s > 0:
            slip = (
                self._samples_in(self._silence_s(came_s)) if self._outruns(time_s, came_s) else slip
            )
            return Placement("gap", slip) if slip else _NEXT
        # An early stamp alone drops nothing: the DAQ may be catching up after a stall.
        recent = self.recent.values
        if slip <= len(samples):
            repeats = len(recent) > 0 and _same(samples.item(slip - 1), recent.item(-1))
        else:
            # Jitter may shift the place at which the last sample is looked for.
            at = len(recent) - 1 - (slip - len(samples))
            near = recent[max(at - _REPEAT_SLIP_SAMPLES, 0) : max(at + _REPEAT_SLIP_SAMPLES + 1, 0)]
            seen = any(_same(samples.item(-1), value) for value in near.tolist())
            repeats = time_s < self.last_time_s and seen
        return Placement("repeat", repeated=min(slip, len(samples))) if repeats else _NEXT

    def _outruns(self, time_s: float | None, came_s: float | None) -> bool:
        """Whether a time is further ahead than the wait for its message can explain."""
        if time_s is None or came_s is None or self.leads_s is None:
            return False
        first_s, most_s = self.leads_s
        is_fast = most_s - first_s > SILENCE_S + RATE_TOLERANCE * self.position / self.clock.rate_hz
        return time_s - came_s - most_s > (_MAX_FAST_LEAD_S if is_fast else _MAX_LEAD_S)

    def _came_s(self, count: int, arrival_s: float | None) -> float | None:
        return None if arrival_s is None else arrival_s - (count - 1) / self.clock.rate_hz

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
        if self.timed and not self.is_jump(error_s):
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

    def _follow_drift(self, time_s: float, came_s: float | None, is_new_clock: bool) -> None:
        """The clock is steered to the times, which would hide a rate that is a little off."""
        if came_s is not None:
            lead_s = time_s - came_s
            if is_new_clock or self.leads_s is None:
                self.leads_s = lead_s, lead_s
            elif lead_s > self.leads_s[1]:
                self.leads_s = self.leads_s[0], lead_s
        (position, since_s), self.last_timed = self.last_timed, (self.position, time_s)
        span_s = (self.position - position) / self.clock.rate_hz
        drift_s = 0.0 if is_new_clock else self.drift_s + time_s - since_s - span_s
        self.drift_s = math.copysign(max(abs(drift_s) - RATE_TOLERANCE * span_s, 0.0), drift_s)
        if self.is_jump(self.drift_s):
            self.drifts, self.drift_s = True, 0.0


def _same(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))
