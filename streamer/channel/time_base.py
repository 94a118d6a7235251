"""Where a channel's samples lie in time.

`EvenTimeBase` places evenly spaced samples, which is all that most feeds need. This module adds
those that prove to have been taken at uneven times, and puts them on an even grid first.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamer.channel.blocks import HeldBlock
from streamer.channel.even_time_base import Event, EvenTimeBase, Placed
from streamer.channel.polled import OTHER_STEP_RATIO, PolledSamples
from streamer.channel.rate_meter import RATES_HZ
from streamer.channel.resampling import grid_rate_hz, grid_step_s
from streamer.channel.unevenness import WINDOWS_STEPS, StepHistory

__all__ = ["Event", "Placed", "TimeBase"]

# These values are chosen by judgement.
# The rate in use serves as the grid for uneven samples if it is within this share of their own.
_SAME_GRID_SHARE = 0.1
# A given rate is wrong for them if it is off by this factor.
_WRONG_GRID_RATIO = 2.5
# They count as even again after so many steps with no sign of unevenness.
_EVEN_AGAIN_STEPS = 4096
# The clock is set to the grid if it is further off.
_OFF_GRID_S = 1e-4


@dataclass
class TimeBase(EvenTimeBase):
    """Its fields are its whole state, since they go into the checkpoint."""

    polled: PolledSamples | None = None
    """Set while the samples come at uneven times. The sample rate is then that of their grid."""
    is_new_grid: bool = False
    """The next block makes up for the samples that were taken as even. That is no clock step."""

    def receive(self, block: HeldBlock) -> Iterator[Event]:
        """Take a block. Act on each event before asking for the next, as the timeline moves on."""
        is_due = self.history.add(len(block.samples), block.first_index, block.time_s)
        if self.polled and (len(block.samples) > 1 or block.time_s is None):
            yield from self._end_grid()
        if self.polled:
            yield from self._receive_uneven(self.polled, block, is_due)
        elif is_due and self.history.is_uneven and (step_s := self._own_step_s()):
            self.held.append(block)
            yield from self._begin_grid(step_s)
        else:
            yield from self._receive_even(block)

    def place_if_usual(
        self, count: int, index: int | None, time_s: float | None, arrival_s: float | None
    ) -> bool:
        """`receive` for a block that leaves nothing to decide. False leaves all as it was."""
        timeline = self.timeline
        if self.meter or self.held or self.fault or self.polled or timeline.drifts:
            return False
        if index is None or time_s is None or self.history.is_look_next:
            return False
        is_placed = timeline.position < self.notes.due and timeline.place_if_on_time(
            count, index, time_s, arrival_s
        )
        if is_placed:
            self.history.add(count, index, time_s)
        return is_placed

    def flush(self) -> Iterator[Event]:
        """Place all that is held, on what is known."""
        if self.polled:
            yield from self._place_on_grid(self.polled.flush())
        yield from super().flush()

    def _own_step_s(self) -> float | None:
        """The step of a grid that suits the latest samples. None if their times give none."""
        steps_s = self.history.latest(WINDOWS_STEPS[0])
        if 2 * (steps_s > 0).sum() <= len(steps_s):
            return None
        step_s = grid_step_s(steps_s)
        return step_s if RATES_HZ[0] <= 1 / step_s <= RATES_HZ[1] else None

    def _begin_grid(self, step_s: float) -> Iterator[Event]:
        """Put the held blocks, of which there is at least one, and all later ones on a grid."""
        held, ratio = self.held, step_s * self.rate_hz
        # Blocks of several samples, or with no time, cannot go on the grid and are placed first.
        even = [n for n, one in enumerate(held, 1) if len(one.samples) > 1 or one.time_s is None]
        self.held, held = held[: max(even, default=0)], held[max(even, default=0) :]
        yield from self._release()
        self.meter = self.last_measured_hz = self.fault = None
        if self.rate_source == "given":
            is_wrong = not 1 / _WRONG_GRID_RATIO < ratio < _WRONG_GRID_RATIO
            self.fault = "wrong_rate" if is_wrong else None
        else:
            self.held = [held[0]._replace(first_index=None)]
            yield from self._adopt(grid_rate_hz(step_s), abs(ratio - 1) > _SAME_GRID_SHARE)
            self.held = []
        self.polled, self.is_new_grid = PolledSamples(self.rate_hz, step_s), True
        self.timeline.indexed, self.timeline.jitter_s, self.notes.due = False, 0.0, 0
        for block in held:
            yield from self._place_on_grid(self.polled.receive(block))

    def _receive_uneven(
        self, polled: PolledSamples, block: HeldBlock, is_due: bool
    ) -> Iterator[Event]:
        step_s = self._own_step_s() if self.history.count % WINDOWS_STEPS[0] == 0 else None
        if is_due and step_s:
            polled.even_steps += WINDOWS_STEPS[0]
            if self.history.is_uneven:
                polled.even_steps = 0
            if self._has_new_pace(polled, step_s):
                yield from self._end_grid()
                self.held = [block]
                yield from self._begin_grid(step_s)
                return
        yield from self._place_on_grid(polled.receive(block))
        if polled.has_stopped:
            stopped, polled.doubted = polled.doubted, []
            yield from self._end_grid()
            self._ignore_times()
            self.held, self.history = stopped, StepHistory()
            yield from self._release()
        elif polled.even_steps >= _EVEN_AGAIN_STEPS:
            yield from self._end_grid()

    def _has_new_pace(self, polled: PolledSamples, step_s: float) -> bool:
        """Both a short and a long window have to show it, so that a few stalls change nothing."""
        longer_s = grid_step_s(self.history.latest(WINDOWS_STEPS[1]))
        low, high = sorted(one / polled.step_s for one in (step_s, longer_s))
        return low > OTHER_STEP_RATIO or high < 1 / OTHER_STEP_RATIO

    def _end_grid(self) -> Iterator[Placed]:
        assert self.polled is not None
        yield from self._place_on_grid(self.polled.flush())
        self.polled, self.fault, self.timeline.drifts, self.notes.due = None, None, False, 0

    def _place_on_grid(self, blocks: Iterable[HeldBlock]) -> Iterator[Placed]:
        for block in blocks:
            timeline = self.timeline
            error_s = timeline.error_s(None, block.time_s or 0.0)
            # Whole samples that are missing are a gap. The clock takes up the rest at once.
            rest_s = error_s - max(round(error_s * self.rate_hz), 0) / self.rate_hz
            if timeline.position and abs(rest_s) > _OFF_GRID_S and not timeline.is_jump(rest_s):
                position, clock = timeline.position, timeline.clock
                clock.set(position, timeline.next_index, clock.expected(position) + rest_s)
            yield self._place(block, self.is_new_grid)
            self.is_new_grid = False
