"""Model peaks: copies of the reference peak, moved and scaled."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamer.fit.arrays import Floats, Ints, Mask
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.lengths import Lengths

# Eight knots for each of the 1024 samples of the paper's reference peak.
_KNOTS = 8192
# A slow tail or an undershoot is followed for this many of its time constants, down to 0.01 %.
_TAIL_CONSTANTS = 10
_DERIVATIVE_STEP = 0.01


@dataclass(frozen=True, eq=False)
class PeakParameters:
    """Onsets, in samples, and heights."""

    onsets: Floats = field(default_factory=lambda: np.empty(0))
    heights: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, which: Mask | Ints) -> "PeakParameters":
        return PeakParameters(self.onsets[which], self.heights[which])

    def __add__(self, other: "PeakParameters") -> "PeakParameters":
        return PeakParameters(
            np.append(self.onsets, other.onsets), np.append(self.heights, other.heights)
        )

    def moved(self, samples: float) -> "PeakParameters":
        """The same peaks, that many samples later."""
        return PeakParameters(self.onsets + samples, self.heights)


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The reference peak, tabulated finely enough to be placed between samples."""

    shape: PulseShape
    rate_hz: float

    @cached_property
    def lengths(self) -> Lengths:
        """The paper's lengths for this shape."""
        return Lengths.of(self.shape, self.rate_hz)

    @cached_property
    def knots_per_sample(self) -> float:
        """How finely the table is spaced."""
        return _KNOTS / self.lengths.reference

    @cached_property
    def length(self) -> float:
        """Samples from the onset to the end: the paper's length, or more for a slow tail."""
        tail = _TAIL_CONSTANTS * self.shape.tail_s * self.rate_hz
        return min(max(tail, self.lengths.reference), self.lengths.baseline)

    @cached_property
    def half_rise(self) -> float:
        """Samples from the onset to half the height."""
        return (int(np.argmax(self.table > 0.5)) - 2 - self._lead_knots) / self.knots_per_sample

    @cached_property
    def _lead_knots(self) -> int:
        return math.ceil(self.shape.lead_s * self.rate_hz * self.knots_per_sample)

    @cached_property
    def table(self) -> Floats:
        """The shape, with zeros at both ends to stand for all time before and after."""
        knots = np.arange(-self._lead_knots, round(self.length * self.knots_per_sample))
        return np.pad(self.shape.at(knots / self.knots_per_sample / self.rate_hz), 2)

    def columns(self, positions: Floats, onsets: Floats) -> tuple[Floats, Floats]:
        """A unit peak and its slope per sample at the positions, one row for each onset."""
        knots = (positions - onsets[:, None]) * self.knots_per_sample + (self._lead_knots + 2)
        np.clip(knots, 0, len(self.table) - 2, out=knots)
        below = knots.astype(np.intp)
        left = self.table[below]
        step = self.table[below + 1] - left
        return left + step * (knots - below), step * self.knots_per_sample

    def shape_columns(self, positions: Floats, onset: float) -> Floats:
        """The change of a unit peak with the logarithms of its width and bluntness, in two rows."""
        (pulse,), (slope,) = self.columns(positions, np.array([onset]))
        (sharper,), _ = self._sharper.columns(positions, np.array([onset]))
        return np.array([(onset - positions) * slope, (pulse - sharper) / _DERIVATIVE_STEP])

    @cached_property
    def _sharper(self) -> "PeakModel":
        return PeakModel(self.shape.reshaped(0.0, -_DERIVATIVE_STEP), self.rate_hz)

    def draw(self, peaks: PeakParameters, count: int) -> Floats:
        """The sum of the peaks over samples 0 up to `count`."""
        return peaks.heights @ self.columns(np.arange(count, dtype=float), peaks.onsets)[0]
