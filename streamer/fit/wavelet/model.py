"""Model peaks: copies of the reference peak, moved and scaled."""

from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats, Ints, Mask
from streamer.fit.template.shape import PulseShape
from streamer.fit.wavelet.lengths import Lengths

_KNOTS = 8192


@dataclass(frozen=True, eq=False)
class Peaks:
    """Onsets, in samples, and heights."""

    onsets: Floats = field(default_factory=lambda: np.empty(0))
    heights: Floats = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.onsets)

    def __getitem__(self, which: Mask | Ints) -> "Peaks":
        return Peaks(self.onsets[which], self.heights[which])

    def __add__(self, other: "Peaks") -> "Peaks":
        return Peaks(np.append(self.onsets, other.onsets), np.append(self.heights, other.heights))

    def moved(self, samples: float) -> "Peaks":
        """The same peaks, that many samples later."""
        return Peaks(self.onsets + samples, self.heights)


@dataclass(frozen=True, eq=False)
class PeakModel:
    """The reference peak, tabulated finely enough to be placed between samples."""

    lengths: Lengths
    table: Floats
    knots_per_sample: float

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> "PeakModel":
        """Tabulate a shape, with zeros at both ends to stand for all time before and after."""
        lengths = Lengths.of(shape, rate_hz)
        knots_per_sample = _KNOTS / lengths.reference
        values = shape.at(np.arange(_KNOTS) / knots_per_sample / rate_hz)
        return cls(lengths, np.pad(values, 2), knots_per_sample)

    def columns(self, positions: Floats, onsets: Floats) -> tuple[Floats, Floats]:
        """A unit peak and its slope per sample at the positions, one row for each onset."""
        knots = (positions - onsets[:, None]) * self.knots_per_sample + 2
        np.clip(knots, 0, len(self.table) - 2, out=knots)
        below = knots.astype(np.intp)
        left = self.table[below]
        step = self.table[below + 1] - left
        return left + step * (knots - below), step * self.knots_per_sample

    def draw(self, peaks: Peaks, count: int) -> Floats:
        """The sum of the peaks over samples 0 up to `count`."""
        return peaks.heights @ self.columns(np.arange(count, dtype=float), peaks.onsets)[0]
