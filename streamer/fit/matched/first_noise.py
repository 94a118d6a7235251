"""The first noise model: a rough one from the quietest samples, refined by fitting them."""

import math
from dataclasses import replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import PULSE
from streamer.fit.matched.fit import fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import noise_from_residuals
from streamer.fit.noise import NoiseModel, autocovariance
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape

# All of these were chosen on simulated data.
# The first model is refined this often at most, until its rms changes by less than this share.
_MAX_ROUNDS, _CONVERGED_RMS_CHANGE = 12, 0.02
# Residuals this many times above the quietest samples are misfit, and not noise.
_MAX_RMS_RISE = 3.0
# Meanwhile the threshold is this low, so that many faint pulses are not taken for noise.
_LEARNING_THRESHOLD_SIGMAS = 3.8
# A block of this length is quiet up to this many times the power of the lower quartile of blocks.
_BLOCK_WIDTHS, _MIN_BLOCK_SAMPLES, _QUIET_POWER_RATIO = 4, 48, 4.0
# Blocks down to this length are used if their power is this many times less.
_SHORT_BLOCK_WIDTHS, _MIN_SHORT_BLOCK_SAMPLES, _EDGE_POWER_RATIO = 1, 12, 100.0
# Edges of such power make neighbouring samples correlate by more than this.
_EDGE_CORRELATION = 0.3


def quiet_blocks(samples: Floats, width: float) -> Floats:
    """The samples less a line for each block; NaN in blocks far louder than the quietest."""
    return _quiet_blocks(samples, max(round(_BLOCK_WIDTHS * width), _MIN_BLOCK_SAMPLES))


def _quiet_blocks(samples: Floats, length: int) -> Floats:
    present = samples[~np.isnan(samples)]
    length = min(length, len(present))
    blocks = present[: len(present) // length * length].reshape(-1, length) - present[0]
    time = np.arange(length) - (length - 1) / 2
    blocks -= blocks.mean(axis=1, keepdims=True) + np.outer(blocks @ time / (time @ time), time)
    power = np.mean(blocks**2, axis=1)
    if len(moving := np.sort(power[power > 0])):
        blocks[power > _QUIET_POWER_RATIO * moving[len(moving) // 4]] = np.nan
    return np.ravel(blocks)


def rough_model(samples: Floats, shape: PulseShape, sampling: FitSampling) -> Model | None:
    """A model that errs high, taking all in the quiet blocks for noise. None if all is flat."""
    width = shape.width_s * sampling.rate_hz
    covariance, count = autocovariance(quiet_blocks(samples, width))
    if not covariance[0] > 0:
        return None
    # Where heater steps follow closely, every block holds an edge. Shorter ones fit between them.
    if covariance[1] > _EDGE_CORRELATION * covariance[0]:
        length = max(round(_SHORT_BLOCK_WIDTHS * width), _MIN_SHORT_BLOCK_SAMPLES)
        short, short_count = autocovariance(_quiet_blocks(samples, length))
        if 0 < _EDGE_POWER_RATIO * short[0] < covariance[0]:
            covariance, count = short, short_count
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
    rough_rms, present = model.noise.rms, int(np.count_nonzero(~np.isnan(samples)))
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
        if noise.rms > _MAX_RMS_RISE * rough_rms:
            break
        converged = abs(math.log(noise.rms / model.noise.rms)) < _CONVERGED_RMS_CHANGE
        model = replace(model, noise=noise)
        if converged:
            break
    return model
