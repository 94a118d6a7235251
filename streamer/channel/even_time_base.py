"""Decides what to believe of the feed's times, and at which rate its samples come.

A block whose time is not the expected one is held until later blocks show why. It may be an
outlier, or follow a gap, a restart or a step of the clock. The sample rate may have changed, or
the clock may have stopped. Only then does the `Timeline` place it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

from streamer.channel.blocks import HeldBlock
from streamer.channel.clock import Clock
from streamer.channel.clock_notes import ClockNotes
from streamer.channel.rate_meter import RateMeter
from streamer.channel.results import RateSource
from streamer.channel.timeline import CLOCK_JUMP_S, RATE_TOLERANCE, Placement, Timeline
from streamer.channel.unevenness import StepHistory
from streamer.fit.arrays import Floats

# These values are chosen by judgement.
# A time is an outlier if one of the next few blocks is off by less than this share of its error.
_OUTLIER_SHARE, _OUTLIER_REACH_BLOCKS = 0.25, 8
# Held blocks keep the sample rate if their times do to this share. The meter goes on to check it.
_AGREEMENT_SHARE = 0.05
# The clock has stopped if so many blocks, over this long, have the same time.
_STOPPED_BLOCKS, _STOPPED_S = 3, 30.0
# Up to so many samples are held to see whether their times are uneven.
_MAX_SUSPECT_SAMPLES = 300


class Placed(NamedTuple):
    """Samples that end at the timeline's present position. Repeats are left out."""

    samples: Floats
    placement: Placement
    message: int | None


Event = Placed | Literal["rate_ends", "rate_begins"]
"""Between the last two, the timeline is replaced by one at the new rate."""


@dataclass
class EvenTimeBase:
    """The part of `TimeBase` that places evenly spaced samples."""

    timeline: Timeline
    rate_source: RateSource
    origin_s: float = 0.0
    """The sample time of position 0. It is not 0 after a change of sample rate."""
    held: list[HeldBlock] = field(default_factory=list)
    meter: RateMeter | None = None
    """Set while the sample rate is being measured, at first or again."""
    last_measured_hz: float | None = None
    """A result of the meter that contradicted the rate in use. NaN if it found no rate."""
    fault: Literal["unusable", "wrong_rate"] | None = None
    """The times give no rate and are ignored, or they contradict a given rate."""
    notes: ClockNotes = field(default_factory=ClockNotes)
    history: StepHistory = field(default_factory=StepHistory)

    @classmethod
    def open(cls, rate_hz: float, rate_source: RateSource) -> Self:
        """One that has seen no block. While measuring, `rate_hz` is the fallback."""
        return cls(Timeline(Clock(rate_hz)), rate_source)

    @property
    def rate_hz(self) -> float:
        """The sample rate in use."""
        return self.timeline.clock.rate_hz

    @property
    def problem(self) -> str | None:
        """What is wrong with the feed's times just now."""
        if self.fault == "unusable":
            return "The feed's times stand still or give no sample rate, so they are ignored"
        if self.fault == "wrong_rate":
            return f"The feed's times keep departing from {self.rate_hz:g} Hz; check --rate"
        return None

    def _receive_even(self, block: HeldBlock) -> Iterator[Event]:
        timeline = self.timeline
        in_doubt = bool(self.held) or self.rate_source == "measuring"
        in_doubt = in_doubt or (self.fault is None and timeline.is_unexpected(*block.stamped))
        if self.meter is None and not (in_doubt or timeline.drifts):
            yield self._place(block)
            return
        meter = self.meter = self.meter or RateMeter()
        meter.add(len(block.samples), block.first_index, block.time_s)
        offset = self.held[-1].offset + len(self.held[-1].samples) if self.held else 0
        # A copy, since a view would keep the whole message alive.
        self.held.append(block._replace(samples=block.samples.copy(), offset=offset))
        timeline.drifts = False
        is_assumed = self.rate_source == "default" and self.fault is None
        if in_doubt and self._has_stopped(_STOPPED_S):
            self._ignore_times()
        elif in_doubt and (
            self._may_be_uneven() or (meter.done and not is_assumed and self._measure_anew())
        ):
            return
        elif meter.done:
            yield from self._conclude(meter, is_sure=in_doubt or is_assumed)
        elif in_doubt and not self._is_explained():
            return
        yield from self._release()

    def flush(self) -> Iterator[Event]:
        """Place the held blocks on what is known. A meter that is cut short goes on afterwards."""
        if not (self.held and (meter := self.meter)):
            return
        if self._has_stopped(0.0):
            self._ignore_times()
        elif self.rate_source == "measuring" or (meter.messages == len(self.held) > 2):
            rate_hz = meter.rate_hz
            if rate_hz and self.rate_source != "given":
                yield from self._adopt(rate_hz, meter.contradicts(self.rate_hz))
        self._stop_measuring()
        yield from self._release()

    # Weighing the evidence.

    def _may_be_uneven(self) -> bool:
        period_s = None if self.rate_source == "measuring" else 1 / self.rate_hz
        return len(self.held) < _MAX_SUSPECT_SAMPLES and self.history.may_be_uneven(period_s)

    def _has_stopped(self, least_s: float) -> bool:
        """Whether the held blocks have one time, though they last longer than `least_s`."""
        held = self.held
        if len(held) < _STOPPED_BLOCKS or held[0].time_s is None:
            return False
        if held[-1].time_s != held[0].time_s:
            return False
        waited_s = (held[-1].arrival_s or 0.0) - (held[0].arrival_s or 0.0)
        # Until the rate is known, a fast feed with a coarse clock looks the same.
        is_unknown = self.rate_source == "measuring" and least_s > 0
        lasted_s = 0.0 if is_unknown else self._distance(0, len(held) - 1) / self.rate_hz
        return max(waited_s, lasted_s) > least_s + CLOCK_JUMP_S

    def _is_explained(self) -> bool:
        """Whether the newest block fits the old clock, or an earlier held one at the same rate."""
        held, newest = self.held, len(self.held) - 1
        if self.rate_source == "measuring" or newest == 0:
            return False
        if (time_s := held[-1].time_s) is None or self._corrected(0, newest):
            return True
        for number in range(newest - 1, -1, -1):
            if (span_s := self._distance(number, newest) / self.rate_hz) >= CLOCK_JUMP_S:
                error_s = time_s - (held[number].time_s or 0.0) - span_s
                return abs(error_s) <= _AGREEMENT_SHARE * span_s + self.timeline.jitter_s
        return False

    def _distance(self, first: int, last: int) -> int:
        """In samples, from the start of one held block to that of a later one."""
        one, other = self.held[first], self.held[last]
        if one.first_index is not None and other.first_index is not None:
            return other.first_index - one.first_index
        return other.offset - one.offset

    def _corrected(self, number: int, later: int) -> HeldBlock | None:
        """Held block `number` with the time that a later one implies, if its own is an outlier."""
        block, later_s = self.held[number], self.held[later].time_s
        if block.time_s is None or later_s is None:
            return None
        implied_s = later_s - self._distance(number, later) / self.rate_hz
        own, other = (
            self.timeline.error_s(block.first_index, t) for t in (block.time_s, implied_s)
        )
        return block._replace(time_s=implied_s) if abs(other) < _OUTLIER_SHARE * abs(own) else None

    def _measure_anew(self) -> bool:
        """Leave out what the meter saw before the held blocks. True if it then needs more."""
        assert self.meter is not None
        if self.meter.messages > len(self.held):
            self.meter.restart()
            for block in self.held:
                self.meter.add(len(block.samples), block.first_index, block.time_s)
        return not self.meter.done and not self._is_explained()

    def _conclude(self, meter: RateMeter, is_sure: bool) -> Iterator[Event]:
        """Act on a measurement. Unless `is_sure`, another rate must be measured twice."""
        rate_hz, last_hz = meter.rate_hz, self.last_measured_hz
        self.meter = self.last_measured_hz = None
        if not meter.times_s or (rate_hz and not meter.contradicts(self.rate_hz)):
            self.fault = None
        else:
            self.meter, self.last_measured_hz = RateMeter(), rate_hz or math.nan
            if not (is_sure or _agree(last_hz, self.last_measured_hz)):
                return
            if rate_hz is None:
                self._ignore_times()
            else:
                self.fault = "wrong_rate" if self.rate_source == "given" else None
        if rate_hz and self.rate_source != "given":
            yield from self._adopt(rate_hz, meter.contradicts(self.rate_hz))
        self._stop_measuring()

    def _stop_measuring(self) -> None:
        """If no rate has been found, the fallback holds from now on."""
        if self.rate_source == "measuring":
            self.rate_source = "default"

    def _ignore_times(self) -> None:
        self.fault, self.meter, self.timeline.timed = "unusable", RateMeter(), False
        self._stop_measuring()
        self.notes.due = 0

    def _adopt(self, rate_hz: float, is_new: bool) -> Iterator[Event]:
        old, was_measuring = self.timeline, self.rate_source == "measuring"
        if is_new or was_measuring:
            if gap := old.skip_to(*self.held[0].stamped):
                yield Placed(self.held[0].samples[:0], gap, None)
            yield "rate_ends"
            self.timeline, self.notes.due = Timeline(Clock(rate_hz)), 0
            if old.position:
                self.timeline.previous_stop = old.clock.expected(old.position)
            yield "rate_begins"
        self.rate_source = "measured"

    # Placing blocks.

    def _release(self) -> Iterator[Placed]:
        newest = len(self.held) - 1
        for number, block in enumerate(self.held):
            if (
                self.fault is None
                and number < newest
                and self.timeline.is_unexpected(*block.stamped)
            ):
                later = [*range(number + 1, min(number + _OUTLIER_REACH_BLOCKS, newest)), newest]
                block = next(filter(None, (self._corrected(number, one) for one in later)), block)
            yield self._place(block)
        self.held = []

    def _place(self, block: HeldBlock, is_new_grid: bool = False) -> Placed:
        timeline, (samples, index, time_s, arrival_s, message, _) = self.timeline, block
        clock, time_s = timeline.clock, None if self.fault == "unusable" else time_s
        before, anchor, was_timed = timeline.position, clock.anchors[-1], timeline.timed
        if timeline.interrupted:  # The monitor may have been started with another sample rate.
            self.notes.due = 0
        placement = timeline.place(block.stamped[0], index, time_s, arrival_s)
        samples = samples[placement.repeated :] if placement.repeated else samples
        position = timeline.position - len(samples)
        is_due = position >= self.notes.due and not placement.repeated
        if len(samples) and (is_due or clock.anchors[-1] is not anchor):
            expected = anchor.timestamp + (position - anchor.position) / clock.rate_hz
            # An assumed rate makes steps of its own, until the times have shown the true one.
            is_trusted = self.rate_source != "default" and time_s is not None and not is_new_grid
            self.notes.follow(
                timeline,
                position,
                message,
                expected if before else timeline.previous_stop,
                is_trusted and (was_timed or not before),
                self.problem,
            )
        return Placed(samples, placement, message)


def _agree(one_hz: float | None, other_hz: float) -> bool:
    if one_hz is None or math.isnan(other_hz):
        return one_hz is not None and math.isnan(one_hz)
    return abs(one_hz / other_hz - 1) <= RATE_TOLERANCE
