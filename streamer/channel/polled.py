"""Turns the single samples of a polled instrument into blocks on an even grid.

It mends a time that is an outlier and leaves out repeats. An outage or a step of the clock shows
in the times of its blocks, where the `Timeline` finds it as in any feed without an index.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamer.channel.blocks import HeldBlock
from streamer.channel.resampling import LONGEST_GRID_STEPS, Resampler
from streamer.fit.arrays import Floats

# These values are chosen by judgement.
OTHER_STEP_RATIO = 1.5
"""Steps that differ by less than this factor suit the same grid."""
# An unexpected time is believed once this many samples have not come back to the old clock.
_DOUBTED_SAMPLES = 4
# The clock has stopped if samples have one time for this long, or if so many do.
_STOPPED_S, _STOPPED_SAMPLES = 30.0, 1024
_REMEMBERED_SAMPLES = 512
# Samples are resampled together until they span this long or are so many, which saves work.
_BATCH_S, _BATCH_SAMPLES = 0.5, 256


@dataclass
class PolledSamples:
    """Grid points are whole multiples of the step on the feed's clock, wherever a replay begins."""

    rate_hz: float
    step_s: float
    """The `grid_step_s` of the samples when the grid was chosen."""
    resampler: Resampler | None = None
    accepted: list[HeldBlock] = field(default_factory=list)
    """They wait for the resampler."""
    doubted: list[HeldBlock] = field(default_factory=list)
    """Their times do not follow on from the accepted ones."""
    recent: list[tuple[float, float]] = field(default_factory=list)
    """The times and values of the latest accepted samples, by which a repeat is known."""
    newest: HeldBlock | None = None
    """The last sample that went to the resampler."""
    even_steps: int = 0
    """For how long the steps have shown no unevenness."""

    @property
    def longest_step_s(self) -> float:
        """It follows the grid where it can, since a reader of the store knows only that."""
        is_alike = 1 / OTHER_STEP_RATIO < self.step_s * self.rate_hz < OTHER_STEP_RATIO
        return LONGEST_GRID_STEPS * (1 / self.rate_hz if is_alike else self.step_s)

    @property
    def has_stopped(self) -> bool:
        """Whether the clock stands still. The samples since then are in `doubted`."""
        count = len(self.doubted)
        is_long = count * self.step_s > _STOPPED_S or count >= _STOPPED_SAMPLES
        return count > _DOUBTED_SAMPLES and is_long

    def receive(self, block: HeldBlock) -> Iterator[HeldBlock]:
        """Take one sample that has a time. Yields the blocks that it completes."""
        doubted, time_s = self.doubted, _time_s(block)
        block = block._replace(samples=block.samples.copy())
        step_s = time_s - self.recent[-1][0] if self.recent else self.step_s
        if step_s <= 0 and (time_s, block.samples.item(0)) in self.recent:
            return
        fits = 0 < step_s <= self.longest_step_s + len(doubted) * self.step_s
        if fits and not (doubted and time_s - step_s < _time_s(doubted[0]) < time_s):
            for number, one in enumerate(doubted, -len(doubted)):
                mended_s = time_s + step_s * number / (len(doubted) + 1)
                yield from self._accept(one._replace(time_s=mended_s))
            self.doubted = []
            yield from self._accept(block)
            return
        doubted.append(block)
        if len(doubted) >= _DOUBTED_SAMPLES and any(
            _time_s(one) != time_s for one in doubted[-_DOUBTED_SAMPLES:]
        ):
            yield from self._believe()

    def flush(self) -> Iterator[HeldBlock]:
        """The grid up to the newest sample. More samples may follow."""
        yield from self._believe()
        yield from self._finish()

    def _believe(self) -> Iterator[HeldBlock]:
        """Accept each doubted sample that the next one bears out. The last waits for its own."""
        while len(self.doubted) > 1:
            block = self.doubted.pop(0)
            time_s = _time_s(block)
            if 0 < _time_s(self.doubted[0]) - time_s <= self.longest_step_s:
                yield from self._accept(block)
        if self.doubted and 0 < _time_s(self.doubted[0]) - self.recent[-1][0] < self.longest_step_s:
            yield from self._accept(self.doubted.pop())

    def _accept(self, block: HeldBlock) -> Iterator[HeldBlock]:
        time_s = _time_s(block)
        step_s = time_s - self.recent[-1][0] if self.recent else self.step_s
        self.recent.append((time_s, block.samples.item(0)))
        del self.recent[:-_REMEMBERED_SAMPLES]
        if not 0 < step_s <= self.longest_step_s:
            yield from self._finish()
            self.resampler = None
        if step_s <= 0:  # Nothing tells how long this step took, so no pulse is fitted across it.
            block = block._replace(samples=np.full_like(block.samples, np.nan))
        self.accepted.append(block)
        if time_s - _time_s(self.accepted[0]) >= _BATCH_S or len(self.accepted) >= _BATCH_SAMPLES:
            yield from self._resample()

    def _finish(self) -> Iterator[HeldBlock]:
        yield from self._resample()
        if self.resampler:
            yield from self._blocks(self.resampler.flush())

    def _resample(self) -> Iterator[HeldBlock]:
        accepted, self.accepted = self.accepted, []
        if not accepted:
            return
        if self.resampler is None:
            origin_s = math.floor(_time_s(accepted[0]) * self.rate_hz) / self.rate_hz
            self.resampler = Resampler(self.rate_hz, origin_s, self.step_s, self.longest_step_s)
        # A reader of the store starts at the message that a block names, so it names its first.
        self.newest = accepted[-1]._replace(message=accepted[0].message)
        values = np.concatenate([one.samples for one in accepted]).reshape(len(accepted), -1)
        times_s = np.array([_time_s(one) for one in accepted])
        yield from self._blocks(self.resampler.push(times_s, values))

    def _blocks(self, runs: Iterable[tuple[int, Floats]]) -> Iterator[HeldBlock]:
        newest, resampler = self.newest, self.resampler
        assert newest is not None
        assert resampler is not None
        for point, rows in runs:
            samples = rows[:, 0] if newest.samples.ndim == 1 else rows
            yield newest._replace(samples=samples, first_index=None, time_s=resampler.time_s(point))


def _time_s(block: HeldBlock) -> float:
    assert block.time_s is not None
    return block.time_s
