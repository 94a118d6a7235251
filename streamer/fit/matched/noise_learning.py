"""The noise model, learned from what the fit leaves."""

import math
from dataclasses import replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, kernel
from streamer.fit.matched.atoms import PULSE
from streamer.fit.matched.fit import fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.templates import PULSE_WAVE, Sampling, Templates
from streamer.fit.noise import MAX_ORDER, NoiseModel, autocovariance
from streamer.fit.template.shape import PulseShape

MIN_NOISE_SAMPLES = 32
_MAX_ROUNDS = 12
_BLOCK_WIDTHS = 4
_CALM_POWER = 4.0
# Low enough to get past a crowd of faint pulses that pass for noise.
_EAGER_THRESHOLD = 3.6
# Even on noise-free data, the tables are only this exact.
_RELATIVE_NOISE_FLOOR = 2e-5


@kernel
def _absorbed_per_pulse(shape: Templates) -> Floats:
    """Summed lagged products of the unit noise that one pulse's height and onset soak up."""
    absorbed = np.zeros(MAX_ORDER + 1)
    for power in range(2):
        raw, white = np.empty(len(shape.probe)), np.empty(len(shape.probe))
        for i in range(len(raw)):
            raw[i], white[i] = shape.raw[PULSE_WAVE, power, i], shape.white[PULSE_WAVE, power, i]
        for lag in range(len(absorbed)):
            absorbed[lag] += dot(raw, raw[lag:]) / dot(white, white)
    return absorbed


def noise_from_residuals(
    residuals: Floats, pulses_per_sample: float, model: Model, largest_height: float
) -> NoiseModel:
    """A new model from residuals that were fitted under `model`.

    Each fitted pulse takes some noise with it, just where the next detection looks. Unless that
    is given back, a high rate makes the noise look low and breeds fakes.
    """
    covariance, count = autocovariance(residuals)
    if count < MIN_NOISE_SAMPLES:
        return model.noise
    old = model.noise
    # The ratio keeps the correction small while the old model is still far too loud.
    unit = old.sigma**2 * min(covariance[0] / old.rms**2, 1.0)
    covariance += pulses_per_sample * unit * _absorbed_per_pulse(model.templates)
    covariance[0] += (_RELATIVE_NOISE_FLOOR * largest_height) ** 2
    return NoiseModel.from_autocovariance(covariance, count) if covariance[0] > 0 else old


def calm_blocks(samples: Floats, width: float) -> Floats:
    """The samples less a line for each block; NaN in blocks far louder than the calmest."""
    present = samples[~np.isnan(samples)]
    length = min(max(round(_BLOCK_WIDTHS * width), 48), len(present))
    blocks = present[: len(present) // length * length].reshape(-1, length) - present[0]
    time = np.arange(length) - (length - 1) / 2
    blocks -= blocks.mean(axis=1, keepdims=True) + np.outer(blocks @ time / (time @ time), time)
    power = np.mean(blocks**2, axis=1)
    if len(moving := np.sort(power[power > 0])):
        blocks[power > _CALM_POWER * moving[len(moving) // 4]] = np.nan
    return np.ravel(blocks)


def rough_model(samples: Floats, shape: PulseShape, sampling: Sampling) -> Model | None:
    """Takes all in the calmer stretches for noise, so it errs high. None if nothing moves."""
    covariance, count = autocovariance(calm_blocks(samples, shape.width_s * sampling.rate_hz))
    if not covariance[0] > 0:
        return None
    return Model(shape, sampling, NoiseModel.from_autocovariance(covariance, count))


def first_model(
    samples: Floats, shape: PulseShape, sampling: Sampling, first_onset: int
) -> Model | None:
    """Learn the noise with nothing to go on; None if the samples never move.

    It starts from above, and comes down as pulses are fitted and removed. From below, coloured
    noise would be fitted as pulses and never show.
    """
    if (model := rough_model(samples, shape, sampling)) is None:
        return None
    present = int(np.count_nonzero(~np.isnan(samples)))
    for _ in range(_MAX_ROUNDS):
        fit = fit_segment(samples, model, first_onset=first_onset, threshold=_EAGER_THRESHOLD)
        if fit.overloaded:
            break
        heights = fit.atoms["height"][fit.atoms["kind"] == PULSE]
        noise = noise_from_residuals(
            fit.residuals, len(heights) / present, model, heights.max(initial=0.0)
        )
        settled = abs(math.log(noise.rms / model.noise.rms)) < 0.02
        model = replace(model, noise=noise)
        if settled:
            break
    return model
