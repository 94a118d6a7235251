"""The paper's lengths, given for 10 Hz and a 1.75 s rise, scaled to any rate and pulse shape."""

import math
from dataclasses import dataclass

from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape

_PAPER_RISE = DEFAULT_SHAPE.peak_s * 10.0
_PAPER_WIDTH = DEFAULT_SHAPE.width_s * 10.0


@dataclass(frozen=True)
class Lengths:
    """All in samples. `rise` is from onset to maximum, `width` both time constants added."""

    rise: float
    width: float

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> "Lengths":
        """The lengths for pulses of this shape."""
        return cls(shape.peak_s * rate_hz, shape.width_s * rate_hz)

    @property
    def j_max(self) -> int:
        """The coarsest wavelet level to shrink: its scale is about half the rise."""
        return min(max(round(3 + math.log2(self.rise / _PAPER_RISE)), 1), 8)

    @property
    def half_flag(self) -> int:
        """Samples on either side of the centre of the paper's 35."""
        return max(round(17 * self.rise / _PAPER_RISE), 1)

    @property
    def measured(self) -> int:
        """The part of the reference peak that is data: the paper's 8 s."""
        return max(round(80 * self.width / _PAPER_WIDTH), 4)

    @property
    def reference(self) -> int:
        """The whole reference peak: the paper's 1024."""
        return max(round(1024 * self.width / _PAPER_WIDTH), 8)

    @property
    def baseline(self) -> int:
        """The span over which the baseline is a line: the paper's 8192."""
        return 8 * self.reference
