"""The thresholds and priors of a fit: what a component must gain, and how far a shape may vary."""

import math
from typing import NamedTuple

from streamer.fit.arrays import Floats
from streamer.fit.compiled import leaf, part
from streamer.fit.matched.components import PULSE

# All of these were chosen on simulated data.
# Pulses are fitted from this share of the threshold on, though not published. Left in the
# residuals, the faint ones would raise the learned noise.
_FITTED_THRESHOLD_SHARE = 0.72
DISTURBANCE_CHI2 = 36.0
"""The chi-square that anything but a pulse has to gain: six standard deviations."""
RISE_PRIOR_RATIO = 1.5
"""The prior rms of `d_rise` over that of `d_width`, since the rise is the less certain."""
# Detectors are not linear: the shape is taken to be 1 % off for each 600 sigma, up to 10 %.
_NONLINEARITY_PER_SIGMA = 1 / 60_000
_MAX_NONLINEARITY = 0.1


class FitOptions(NamedTuple):
    """What a greedy fit may add, and when it has to stop."""

    first_onset: int  # The trigger searches from this sample on.
    threshold: float  # In standard deviations.
    sigma: float  # Of the whitened noise, as in `Model`.
    noise_rms: float
    max_components: int
    large_step: float  # In signal units. The fit stops at a higher step, for the caller to mask.
    work_left: Floats  # One number, which every refit counts down. The fit stops below zero.
    max_baseline_terms: int  # With fewer, the fit stops if more terms would gain the most.
    pulses_only: bool = False  # Add no disturbance but spikes.
    refit_only: bool = False  # Add nothing: only refit and prune.


@leaf
def chi2_penalty(kind: int, options: FitOptions) -> float:
    """By how much a component must lower chi-square to stay in the fit."""
    if kind == PULSE:
        # However high the threshold, a plain pulse must not be left to pass for noise.
        return min((_FITTED_THRESHOLD_SHARE * options.threshold) ** 2, DISTURBANCE_CHI2)
    return DISTURBANCE_CHI2


@part
def shape_uncertainty(significance: float, shape_error: float) -> float:
    """The relative uncertainty of one pulse's shape: the template's error and non-linearity."""
    nonlinearity = min(abs(significance) * _NONLINEARITY_PER_SIGMA, _MAX_NONLINEARITY)
    return math.hypot(shape_error, nonlinearity)
