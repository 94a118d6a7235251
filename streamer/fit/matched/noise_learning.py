"""The noise model, and with it the noise spectrum, learned from the residuals of the fit."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.misfits import without_misfits
from streamer.fit.matched.model import Model
from streamer.fit.matched.templates import PULSE_WAVE, Templates
from streamer.fit.noise import MAX_ORDER, NoiseModel, autocovariance

# All of these were chosen on simulated data.
MIN_NOISE_SAMPLES = 32
"""No noise model is learned from fewer samples."""
# The least noise, as a share of the largest height: the tables are no more exact than this.
_RELATIVE_NOISE_FLOOR = 2e-5


def _absorbed_per_pulse(templates: Templates) -> Floats:
    """The autocovariance, summed over samples, that a pulse's fit removes from unit noise."""
    length, absorbed = len(templates.optimal_filter), np.zeros(MAX_ORDER + 1)
    for power in range(2):  # The template for the height, and its derivative for the onset.
        white = templates.white[PULSE_WAVE, power, :length].astype(float)
        raw = templates.raw[PULSE_WAVE, power, :length].astype(float)
        absorbed += autocovariance(raw)[0] * (length / (white @ white))
    return absorbed


def noise_covariance(
    residuals: Floats, pulses_per_sample: float, model: Model, largest_height: float
) -> tuple[Floats, int] | None:
    """The noise's autocovariance, from residuals that were fitted under `model`, and their count.

    Each fitted pulse takes some noise with it, at the frequencies that the trigger uses. Unless
    that is added back, a high rate makes the noise look low and causes false triggers.
    """
    covariance, count = autocovariance(without_misfits(residuals, model))
    if count < MIN_NOISE_SAMPLES:
        return None
    old = model.noise
    # The ratio keeps the correction small while the old model is still far too loud.
    unit = old.sigma**2 * min(covariance[0] / old.rms**2, 1.0)
    covariance += pulses_per_sample * unit * _absorbed_per_pulse(model.templates)
    covariance[0] += (_RELATIVE_NOISE_FLOOR * largest_height) ** 2
    return (covariance, count) if covariance[0] > 0 else None


def noise_from_residuals(
    residuals: Floats, pulses_per_sample: float, model: Model, largest_height: float
) -> NoiseModel:
    """The model of `noise_covariance`, or the old one if the residuals give none."""
    found = noise_covariance(residuals, pulses_per_sample, model, largest_height)
    return NoiseModel.from_autocovariance(*found) if found else model.noise
