"""Collects a channel's large pulses, and returns their average if the template misses it."""

from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.model import Model
from streamer.fit.template.averaging import (
    AFTER_WIDTHS,
    BEFORE_WIDTHS,
    MIN_PEAK_SAMPLES,
    average_shape,
    cut_out,
)
from streamer.fit.template.shape import PulseShape
from streamer.fit.window import Window

_MIN_HEIGHT_RMS = 15.0
_FIRST_BATCH, _FULL_BATCH = 6, 24
_MAX_PAUSE_HOPS = 1024


@dataclass
class Averager:
    """Looks at 6, 12 and 24 pulses, then pauses for ever longer while the template holds."""

    width: int
    """The pulse width in samples."""
    waiting_onsets: list[int] = field(default_factory=list)
    """The positions of pulses whose tails have not arrived yet."""
    cut_outs: list[Floats] = field(default_factory=list)
    """Aligned pulses of unit height."""
    heights: list[float] = field(default_factory=list)
    batch_size: int = _FIRST_BATCH
    pause_hops: int = 128
    pause_hops_left: int = 0

    def update(
        self, window: Window, pulses: list[tuple[float, float]], model: Model
    ) -> PulseShape | None:
        """Take the position and height of newly settled pulses; return any better shape."""
        peak, rms = model.templates.peak, model.noise.rms
        self.pause_hops_left = max(self.pause_hops_left - 1, 0)
        if self.pause_hops_left or peak < MIN_PEAK_SAMPLES:
            return None
        self.waiting_onsets += [
            round(at) for at, height in pulses if height > _MIN_HEIGHT_RMS * rms
        ]
        before, length = BEFORE_WIDTHS * self.width, (BEFORE_WIDTHS + AFTER_WIDTHS) * self.width
        while self.waiting_onsets and self.waiting_onsets[0] - before + length <= window.end:
            start = self.waiting_onsets.pop(0) - before
            if start >= window.start and (
                found := cut_out(window.since(start)[:length], self.width, peak, rms)
            ):
                self.cut_outs.append(found[0])
                self.heights.append(found[1])
        if len(self.cut_outs) < self.batch_size:
            return None

        rows, heights = np.array(self.cut_outs), np.array(self.heights)
        shape = average_shape(rows, heights, model.shape, model.sampling.rate_hz, model.noise)
        self.batch_size *= 2
        if self.batch_size > _FULL_BATCH:
            self.pause_hops = 1 if shape else min(4 * self.pause_hops, _MAX_PAUSE_HOPS)
            self.pause_hops_left, self.batch_size = self.pause_hops, _FULL_BATCH
            self.waiting_onsets, self.cut_outs, self.heights = [], [], []
        return shape
