"""Collects a channel's large pulses, and offers their average if the template misses it."""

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
_MAX_REST_HOPS = 1024


@dataclass
class Averager:
    """Looks at 6, 12 and 24 pulses, then rests for ever longer while the template holds."""

    width: int
    _waiting_onsets: list[int] = field(default_factory=list)
    _pulses: list[Floats] = field(default_factory=list)
    _heights: list[float] = field(default_factory=list)
    _batch: int = _FIRST_BATCH
    _rest_hops: int = 128
    _resting_hops: int = 0

    def update(
        self, window: Window, pulses: list[tuple[float, float]], model: Model
    ) -> PulseShape | None:
        """Take the position and height of newly settled pulses; return any better shape."""
        peak, rms = model.templates.peak, model.noise.rms
        self._resting_hops = max(self._resting_hops - 1, 0)
        if self._resting_hops or peak < MIN_PEAK_SAMPLES:
            return None
        self._waiting_onsets += [
            round(at) for at, height in pulses if height > _MIN_HEIGHT_RMS * rms
        ]
        before, length = BEFORE_WIDTHS * self.width, (BEFORE_WIDTHS + AFTER_WIDTHS) * self.width
        while self._waiting_onsets and self._waiting_onsets[0] - before + length <= window.end:
            start = self._waiting_onsets.pop(0) - before
            if start >= window.start and (
                found := cut_out(window.since(start)[:length], self.width, peak, rms)
            ):
                self._pulses.append(found[0])
                self._heights.append(found[1])
        if len(self._pulses) < self._batch:
            return None

        rows, heights = np.array(self._pulses), np.array(self._heights)
        shape = average_shape(rows, heights, model.shape, model.sampling.rate_hz, model.noise)
        self._batch *= 2
        if self._batch > _FULL_BATCH:
            self._rest_hops = 1 if shape else min(4 * self._rest_hops, _MAX_REST_HOPS)
            self._resting_hops, self._batch = self._rest_hops, _FULL_BATCH
            self._waiting_onsets, self._pulses, self._heights = [], [], []
        return shape
