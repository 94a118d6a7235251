"""How the samples that a method fits relate to the raw ones."""

from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats


@dataclass(frozen=True)
class FitSampling:
    """The fit's samples: `rate_hz` of them a second, each the mean of `binned` raw ones."""

    rate_hz: float
    binned: int = 1

    @property
    def onset_shift(self) -> float:
        """In bins. Templates count from a bin's last raw sample, and positions from its middle."""
        return (self.binned - 1) / (2 * self.binned)

    def times_s(self, samples: Floats) -> Floats:
        """Times of the raw samples in each bin, along a new last axis."""
        return (samples[..., None] - np.arange(self.binned) / self.binned) / self.rate_hz
