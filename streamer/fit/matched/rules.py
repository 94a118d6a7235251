"""What an atom has to earn to be fitted, and how far a pulse may differ from the template."""

import math
from typing import NamedTuple

from streamer.fit.arrays import Floats
from streamer.fit.compiled import leaf, part
from streamer.fit.matched.atoms import (
    PULSE,
)

# Pulses are fitted from this share of the threshold on. Left in the residuals, the faint ones would
# pass for noise; and beside a known pulse there are few places to look, so less evidence will do.
_FITTED_THRESHOLD = 0.76
# Chi-square that a disturbance has to explain.
DISTURBANCE_GAIN = 36.0
# Detectors are not linear: the shape is taken to be 1 % off for each 600 sigma, up to 10 %.
_DISTORTION_PER_SIGMA = 1 / 60_000
_MAX_DISTORTION = 0.1


class Rules(NamedTuple):
    """What a pursuit may add."""

    first_onset: int
    threshold: float
    shape_error: float  # Relative uncertainty of the pulse's width and rise.
    max_atoms: int
    large_step: float  # Stop at a step this high, so that the caller can mask it.
    work_left: Floats  # One number, counted down by every solve; a pursuit ends when it runs out.
    most_terms: int  # Of the baseline. With fewer, stop where more would gain the most.
    pulses_only: bool = False  # Add no disturbance but spikes.


@part
def distortion(significance: float, shape_error: float) -> float:
    """Relative uncertainty of the shape of a pulse of this significance."""
    return math.hypot(shape_error, min(abs(significance) * _DISTORTION_PER_SIGMA, _MAX_DISTORTION))


@leaf
def price(kind: int, rules: Rules) -> float:
    """The chi-square that an atom must save."""
    return (_FITTED_THRESHOLD * rules.threshold) ** 2 if kind == PULSE else DISTURBANCE_GAIN
