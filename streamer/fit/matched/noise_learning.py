"""The noise model, and with it the noise spectrum, learned from the residuals of the fit."""

import math
from dataclasses import replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, kernel
from streamer.fit.matched.components import PULSE
from streamer.fit.matched.fit import fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.templates import PULSE_WAVE, Templates
from streamer.fit.noise import MAX_ORDER, NoiseModel, autocovariance
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape

# All of these were chosen on simulated data.
MIN_NOISE_SAMPLES = 32
"""No noise model is learned from fewer samples."""
# The first model is refined this often at most, until its rms changes by less than this share.
_MAX_ROUNDS, _CONVERGED_RMS_CHANGE = 12, 0.02
# Meanwhile the threshold is this low, so that many faint pulses are not taken for noise.
_LEARNING_THRESHOLD_SIGMAS = 3.6
# A block of this length is quiet up to this many times the power of the lower quartile of blocks.
_BLOCK_WIDTHS, _MIN_BLOCK_SAMPLES, _QUIET_POWER_RATIO = 4, 48, 4.0
# The least noise, as a share of the largest height: the tables are no more exact than this.
_RELATIVE_NOISE_FLOOR = 2e-5


@kernel
def _absorbed_per_pulse(templates: Templates) -> Floats:
    """The autocovariance, summed over samples, that a pulse's fit removes from unit noise."""
    absorbed, length = np.zeros(MAX_ORDER + 1), len(templates.optimal_filter)
    for power in range(2):  # The template for the height, and its derivative for the onset.
        raw, white = np.empty(length), np.empty(length)
        for i in range(len(raw)):
            raw[i] = templates.raw[PULSE_WAVE, power, i]
            white[i] = templates.white[PULSE_WAVE, power, i]
        for lag in range(len(absorbed)):
            absorbed[lag] += dot(raw, raw[lag:]) / dot(white, white)
    return absorbed


def noise_covariance(
    residuals: Floats, pulses_per_sample: float, model: Model, largest_height: float
) -> tuple[Floats, int] | None:
    """The noise's autocovariance, from residuals that were fitted under `model`, and their count.

    Each fitted pulse takes some noise with it, at the frequencies that the trigger uses. Unless
    that is added back, a high rate makes the noise look low and causes false triggers.
    """
    covariance, count = autocovariance(residuals)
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


def quiet_blocks(samples: Floats, width: float) -> Floats:
    """The samples less a line for each block; NaN in blocks far louder than the quietest."""
    present = samples[~np.isnan(samples)]
    length = min(max(round(_BLOCK_WIDTHS * width), _MIN_BLOCK_SAMPLES), len(present))
    blocks = present[: len(present) // length * length].reshape(-1, length) - present[0]
    time = np.arange(length) - (length - 1) / 2
    blocks -= blocks.mean(axis=1, keepdims=True) + np.outer(blocks @ time / (time @ time), time)
    power = np.mean(blocks**2, axis=1)
    if len(moving := np.sort(power[power > 0])):
        blocks[power > _QUIET_POWER_RATIO * moving[len(moving) // 4]] = np.nan
    return np.ravel(blocks)


def rough_model(samples: Floats, shape: PulseShape, sampling: FitSampling) -> Model | None:
    """A model that errs high, taking all in the quiet blocks for noise. None if all is flat."""
    covariance, count = autocovariance(quiet_blocks(samples, shape.width_s * sampling.rate_hz))
    if not covariance[0] > 0:
        return None
    return Model(shape, sampling, NoiseModel.from_autocovariance(covariance, count))


def first_model(
    samples: Floats, shape: PulseShape, sampling: FitSampling, first_onset: int
) -> Model | None:
    """Learn the noise with nothing to go on; None if the samples never move.

    It starts from above, and comes down as pulses are fitted and removed. From below, coloured
    noise would be fitted as pulses and never show.
    """
    if (model := rough_model(samples, shape, sampling)) is None:
        return None
    present = int(np.count_nonzero(~np.isnan(samples)))
    for _ in range(_MAX_ROUNDS):
        fit = fit_segment(
            samples, model, first_onset=first_onset, threshold=_LEARNING_THRESHOLD_SIGMAS
        )
        if fit.overloaded:
            break
        heights = fit.components["height"][fit.components["kind"] == PULSE]
        noise = noise_from_residuals(
            fit.noise_residuals, len(heights) / present, model, heights.max(initial=0.0)
        )
        converged = abs(math.log(noise.rms / model.noise.rms)) < _CONVERGED_RMS_CHANGE
        model = replace(model, noise=noise)
        if converged:
            break
    return model
