"""Finds the edges of large heater steps with no template, so that the fit starts with them masked.

A detector answers a large step in another way than a pulse. Left to itself, the fit then builds
the edge or the whole plateau from pulses, and takes what is left for noise.
"""

import math

import numpy as np

from streamer.fit.arrays import Floats, Ints
from streamer.fit.compiled import kernel
from streamer.fit.matched.components import MASKED_STEP, ComponentArray, one_component
from streamer.fit.matched.model import Model
from streamer.fit.matched.steps import mask_large_steps

# All of these were chosen on simulated data.
# The signal moves where it changes by this many times the noise rms within one width.
_MOVING_RMS = 6.0
# A step is this high, and has the second share of all the way that the signal went meanwhile.
_LEAST_STEP_RMS, _ONE_WAY_SHARE = 40.0, 0.9
# The signal rests for so many widths and samples on both sides, and moves for at most the third.
_REST_WIDTHS, _MIN_REST_SAMPLES, _MAX_EDGE_WIDTHS = 1.0, 4, 10
# It makes this share of its height within one width, which a swing of the baseline does not.
_STEEPEST_SHARE = 0.3
# This share of its height is left when the slope on both sides is taken off.
_BEYOND_DRIFT_SHARE = 0.6
# A change that has this share of its height between two samples is a jump, which is fitted well.
_JUMP_SHARE = 0.9


def with_masked_edges(
    start: ComponentArray, samples: Floats, model: Model, first: int
) -> ComponentArray:
    """The start values, with a masked step for each plain edge that ends after sample `first`."""
    width, rms = model.templates.width, model.noise.rms
    lag, rest = max(round(width), 1), max(math.ceil(_REST_WIDTHS * width), _MIN_REST_SAMPLES)
    masks = []
    for lo, hi in _moves(samples, lag, rest, rms).tolist():
        edge, around = samples[lo : hi + lag], samples[lo - 1 : hi + rest + lag]
        is_slow = hi - lo > _MAX_EDGE_WIDTHS * max(width, _MIN_REST_SAMPLES)
        if hi <= first or is_slow or np.isnan(around).any():
            continue
        rises = around[lag:] - around[:-lag]
        height, drift = abs(edge[-1] - edge[0]), (rises[0] + rises[-1]) / 2
        # A pulse on a steep baseline also ends at another level.
        if abs(edge[-1] - edge[0] - drift * len(edge) / lag) < _BEYOND_DRIFT_SHARE * height:
            continue
        is_step = np.abs(rises).max() > _STEEPEST_SHARE * height
        if is_step and np.abs(np.diff(edge)).max() < _JUMP_SHARE * height:
            mask = one_component(MASKED_STEP, lo, edge[-1] - edge[0])
            mask["masked_samples"], mask["confirmed"] = len(edge) + lag, True
            masks.append(mask)
    return mask_large_steps(np.concatenate([start, *masks]), math.inf, model) if masks else start


@kernel
def _moves(samples: Floats, lag: int, rest: int, rms: float) -> Ints:
    """Start and stop of each movement straight to a far other level, with a rest on both sides.

    The signal moves at a sample if it differs from that `lag` later.
    """
    moves, count, start, stop = np.empty((len(samples) // rest, 2), np.int64), 0, -1, -1
    for i in range(len(samples) - lag):
        if abs(samples[i + lag] - samples[i]) > _MOVING_RMS * rms:
            start, stop = i if start < 0 else start, i + 1
        elif start >= 0 and i + 1 - stop == rest:
            height, lowest, highest = samples[stop + lag - 1] - samples[start], math.inf, -math.inf
            for at in range(start, stop + lag):
                lowest, highest = min(lowest, samples[at]), max(highest, samples[at])
            least = max(_LEAST_STEP_RMS * rms, _ONE_WAY_SHARE * (highest - lowest))
            if start > 0 and abs(height) > least:
                moves[count, 0], moves[count, 1], count = start, stop, count + 1
            start = -1
    return moves[:count]
