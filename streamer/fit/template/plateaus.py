"""Tells the bump of a heater that was on for a while from that of a pulse."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.maxima import Maxima, find_maxima

# All of these were chosen on simulated data.
MIN_PROMINENCE = 8.0
"""A bump is clear from this many times the noise rms on."""
# A bump's top is what lies within this share of its height from the maximum.
_TOP_SHARE = 0.15
# A pulse's top has its middle a third of the way through its width at half height, or half-way
# behind a strong filter. The top is under half as wide.
_LATE_TOP, _WIDE_TOP = 0.57, 0.68
# Slopes are taken over this share of the width. A second rise gains so many rms plus this share.
_SLOPE_SHARE, _SECOND_RISE_RMS, _SECOND_RISE_SHARE = 0.1, 8.0, 0.05
# Noise decides the form of a bump that is lower than this many times its rms.
_LEAST_HEIGHT_RMS = 20.0


def find_pulse_tops(values: Floats, rms: float, widths: tuple[float, float], reach: int) -> Maxima:
    """The clear maxima of these widths, except those with a flat top or a slower rise than fall."""
    maxima = find_maxima(values, MIN_PROMINENCE * rms, reach, _TOP_SHARE)
    kept = np.zeros(len(maxima), bool)
    for number, (_, height, rise_at, fall_at, *top) in enumerate(maxima.tolist()):
        if widths[0] <= fall_at - rise_at <= widths[1]:
            kept[number] = not _is_plateau(values, rms, height, rise_at, fall_at, *top)
    return np.compress(kept, maxima)


def _is_plateau(
    values: Floats,
    rms: float,
    height: float,
    rise_at: float,
    fall_at: float,
    top_start: float,
    top_stop: float,
) -> bool:
    width = fall_at - rise_at
    is_late = (top_start + top_stop) / 2 - rise_at > _LATE_TOP * width
    if (
        not (is_late or top_stop - top_start > _WIDE_TOP * width)
        or height <= _LEAST_HEIGHT_RMS * rms
    ):
        return False
    upper, lag = values[int(rise_at) : int(top_stop) + 1], max(int(_SLOPE_SHARE * width), 1)
    rises = upper[lag:] - upper[:-lag]
    # Under a heater the rise only slows down. In pile-up, a second pulse speeds it up again.
    regained = np.max(rises - np.minimum.accumulate(rises), initial=0.0)
    return bool(regained < _SECOND_RISE_RMS * rms + _SECOND_RISE_SHARE * height)
