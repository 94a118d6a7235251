"""Finds the tops of pulses that left a converter's range and came back in at its other end.

The number of bits and the scale are unknown, and a fast rise can wrap unseen. What always shows
is the return: the falling tail leaps from the lowest value of all to the highest, and falls on.
"""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.noise import difference_rms
from streamer.fit.screening import LEAP_SHARE

# All of these were chosen on simulated data.
# The end of the range lies at least this many times the noise rms from the baseline.
_MIN_HEADROOM_RMS = 20.0
# The tail's slope is measured while it falls by this share of the headroom: a "span".
_FALL_SHARE = 0.25
# A tail has on average done this share of that fall. A plateau with a step at its end has not.
_MIN_MEAN_FALL_SHARE = 0.15
# A return misses the two extremes by no more than this many slopes plus this many noise rms.
_MISS_SLOPES, _MISS_RMS = 2.0, 5.0
# A top lasts this many spans at most, which is some ten decay constants.
_MAX_TOP_SPANS = 36
# Beyond the range a tail is steeper than at its return. Before the pulse, the slope stays below
# this share of that for at least this many samples, which is longer than a fast pulse's top.
_REST_SLOPE_SHARE, _MIN_REST_SAMPLES = 0.7, 5
# This many noise rms below the level before it, a sample is no part of an ordinary rise.
_DIP_RMS = 8.0
# This many equal samples are a dropout.
_DROPOUT_SAMPLES = 3


def wrapped_runs(samples: Floats, pending: int = 0, final: bool = False) -> list[tuple[int, int]]:
    """Start and exclusive stop of each wrapped top, of either sign. NaN is a missing sample.

    A positive pulse that wraps within the last `pending` samples may not have returned yet.
    Unless the samples are `final`, a tail that is still steep at their end may wrap once more.
    """
    index = np.flatnonzero(samples == samples)
    values = samples[index]
    steps, extent = np.diff(values), float(np.ptp(values))
    wraps = -np.sign(steps) * (np.abs(steps) > LEAP_SHARE * extent)
    turns = np.concatenate([[0.0], np.cumsum(wraps)])
    unwrapped, baseline = values + extent * turns, float(np.median(values))
    rms, limit = difference_rms(values), len(values)
    found: list[tuple[int, int]] = []
    leaps = np.flatnonzero(wraps)
    signs = -wraps[leaps]
    far = signs * (values[leaps + 1] - baseline) > _MIN_HEADROOM_RMS * rms
    for leap, sign in zip(leaps[far][::-1].tolist(), signs[far][::-1].tolist(), strict=True):
        after = leap + 1
        if after > limit:
            continue
        headroom, miss = sign * (values[after] - baseline), extent - abs(steps[leap])
        fall = _fall(sign * (unwrapped[after] - unwrapped[after:]), headroom)
        if fall is None or miss > _MISS_SLOPES * fall[1] + _MISS_RMS * rms:
            continue
        span, slope = fall
        if sign < 0 and not found and len(samples) - index[after] < pending:
            found.append((int(index[after]), len(samples)))
            limit = leap
            continue
        first = max(after - _MAX_TOP_SPANS * span, 0)
        left = np.flatnonzero(turns[first:after] == turns[after])
        if len(left):
            start: int | None = first + int(left[-1]) + 1
        else:
            start = _unseen_start(sign * unwrapped[:after], first, span, slope, rms)
        if start is None or (after - start >= _DROPOUT_SAMPLES and not np.ptp(values[start:after])):
            continue
        mean_slope = sign * (unwrapped[after] - unwrapped[-1]) / (len(values) - after)
        goes_on = not (final or found) and mean_slope > _REST_SLOPE_SHARE * slope
        found.append((int(index[start]), len(samples) if goes_on else int(index[after])))
        limit = start - 1
    return found[::-1]


def _fall(fallen: Floats, headroom: float) -> tuple[int, float] | None:
    """The span and slope of a tail that has `fallen` by so much at each sample; None if no tail."""
    span = int(np.argmax(fallen > _FALL_SHARE * headroom))
    if span == 0 or fallen[1 : span + 1].mean() < _MIN_MEAN_FALL_SHARE * fallen[span]:
        return None
    return span, float(fallen[span]) / span


def _unseen_start(before: Floats, first: int, span: int, slope: float, rms: float) -> int | None:
    """Where a pulse began that rose too fast to be seen wrapping; None if none did.

    `before` ends at the supposed return, and is searched from `first` on.
    """
    lag = max(span // 2, 1)
    length = max(lag, _MIN_REST_SAMPLES)
    changes = before[first + lag :] - before[first:-lag]
    moving = np.concatenate([[0], np.cumsum(np.abs(changes) > _REST_SLOPE_SHARE * slope * lag)])
    rests = np.flatnonzero(moving[length:] == moving[:-length])
    if len(rests) == 0:
        return None
    start = first + int(rests[-1]) + length + lag
    if start >= len(before):
        return None
    dips = before[-1] < before[start - 1] - _DIP_RMS * rms
    falls = len(before) - start > 2 * lag and bool(
        (changes[[-1 - lag, -1]] < -_REST_SLOPE_SHARE * slope * lag).all()
    )
    return start if dips or falls else None
