"""A sine that may begin suddenly and die away: a burst of ringing, or mains hum."""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamer.fit.arrays import Floats

# After this many decay constants, less is left than the rounding of any sample.
_NEGLIGIBLE_DECAYS = 30


@dataclass(frozen=True)
class Tone:
    """`exp(-damping t) (cosine cos(angle t) + sine sin(angle t))`, t samples after `onset`."""

    onset: int
    """Its first sample. It is zero for a tone that began earlier."""
    angle: float
    """The frequency in radians per sample."""
    damping: float = 0.0
    """One over the decay constant in samples."""
    cosine: float = 0.0
    sine: float = 0.0

    def amplitude(self, sample: float) -> float:
        """Its envelope at a sample, which counts as no earlier than the onset."""
        return math.hypot(self.cosine, self.sine) * math.exp(
            -self.damping * max(sample - self.onset, 0)
        )

    def phasor(self, count: int) -> NDArray[np.complex128]:
        """The unit cosine and sine, as real and imaginary part, from the onset up to `count`."""
        factors = np.full(max(count - self.onset, 0), cmath.exp(complex(-self.damping, self.angle)))
        factors[:1] = 1.0
        # A running product costs a tenth of the exponentials. The floor avoids denormal numbers.
        factors[int(_NEGLIGIBLE_DECAYS / max(self.damping, 1e-9)) :] = 0.0
        return np.cumprod(factors)

    def values(self, count: int) -> Floats:
        """The first `count` samples."""
        values = np.zeros(count)
        values[self.onset :] = (complex(self.cosine, -self.sine) * self.phasor(count)).real
        return values

    def starting_at(self, onset: int) -> Self:
        """The same oscillation, begun at another sample."""
        turn = cmath.exp(complex(-self.damping, self.angle) * (onset - self.onset))
        size = complex(self.cosine, -self.sine) * turn
        return replace(self, onset=onset, cosine=size.real, sine=-size.imag)

    def shifted(self, by: int) -> Self:
        """As it is seen in samples that begin `by` later."""
        later = self.starting_at(max(self.onset, by))
        return replace(later, onset=later.onset - by)
