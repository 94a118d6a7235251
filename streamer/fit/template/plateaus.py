"""Tells the bump of a heater that was on for a while from that of a pulse."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.signal import peak_widths

from streamer.fit.arrays import Floats, Ints, Mask

# All of these were chosen on simulated data.
# A bump's top is what lies within this share of its height from the maximum.
_TOP_SHARE = 0.15
# A pulse's top has its middle a third of the way through its width at half height, or half-way
# behind a strong filter. The top is under half as wide.
_LATE_TOP, _WIDE_TOP = 0.57, 0.68
# Slopes are taken over this share of the width. A second rise gains so many rms plus this share.
_SLOPE_SHARE, _SECOND_RISE_RMS, _SECOND_RISE_SHARE = 0.1, 8.0, 0.05
# Noise decides the form of a bump that is lower than this many times its rms.
_LEAST_HEIGHT_RMS = 20.0


def are_plateaus(values: Floats, tops: Ints, bumps: Mapping[str, Any], rms: float) -> Mask:
    """Which have a flat top or rise more slowly than they fall. `bumps` is from `find_peaks`."""
    known = bumps["prominences"], bumps["left_bases"], bumps["right_bases"]
    widths, _, left, right = peak_widths(values, tops, _TOP_SHARE, known)
    is_late = (left + right) / 2 - bumps["left_ips"] > _LATE_TOP * bumps["widths"]
    is_wide = widths > _WIDE_TOP * bumps["widths"]
    found = np.asarray((is_late | is_wide) & (bumps["prominences"] > _LEAST_HEIGHT_RMS * rms))
    for bump in np.flatnonzero(found):
        start, lag = int(bumps["left_ips"][bump]), max(int(_SLOPE_SHARE * bumps["widths"][bump]), 1)
        upper = values[start : int(right[bump]) + 1]
        rises = upper[lag:] - upper[:-lag]
        # Under a heater the rise only slows down. In pile-up, a second pulse speeds it up again.
        regained = np.max(rises - np.minimum.accumulate(rises), initial=0.0)
        found[bump] = (
            regained < _SECOND_RISE_RMS * rms + _SECOND_RISE_SHARE * bumps["prominences"][bump]
        )
    return found
