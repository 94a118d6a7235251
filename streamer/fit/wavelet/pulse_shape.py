"""How a fitted peak compares with the reference peak. It is no part of the paper's fit."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.wavelet.model import PeakModel, PeakParameters

# These are as in the matched method, so that both report the same quantities.
# Chi-square is summed over this span, of which a quarter lies before the onset.
_CHI2_WIDTHS, _MIN_CHI2_SAMPLES = 2, 16
# The shape is measured from so many widths before the onset to so many after. Chosen on
# simulated data.
_WIDTHS_BEFORE, _WIDTHS_AFTER = 3, 5


def reduced_chi2(
    residuals: Floats, onset: float, width: float, noise_rms: float, slow_noise: float
) -> float:
    """Over the pulse. `slow_noise` is the `slow_rms` of the noise."""
    length = max(int(_CHI2_WIDTHS * width), _MIN_CHI2_SAMPLES)
    near = residuals[max(int(onset) - length // 4, 0) :][:length]
    near = near[np.isfinite(near)]
    if len(near) <= 2 or noise_rms == 0:
        return math.nan
    # Onset and height each absorb one sample's worth of white noise, and more of coloured noise.
    absorbed = min(2 * (slow_noise / noise_rms) ** 2, len(near) / 2)
    return float(np.sum((near / noise_rms) ** 2)) / (len(near) - absorbed)


def time_constant_ratios(
    residuals: Floats, peaks: PeakParameters, index: int, model: PeakModel, slow_noise: float
) -> tuple[float, float]:
    """One peak's rise and decay constants over the reference peak's; NaN where too uncertain.

    They come from one linear step, in which the offset and all peaks nearby are free as well.
    """
    onset, height, width = peaks.onsets[index], peaks.heights[index], model.lengths.width
    first, last = onset - _WIDTHS_BEFORE * width, onset + _WIDTHS_AFTER * width
    present = np.flatnonzero(np.isfinite(residuals))
    present = present[(present >= first) & (present <= last)]
    positions = present.astype(float)
    near = peaks.onsets[(peaks.onsets > first - _WIDTHS_AFTER * width) & (peaks.onsets < last)]
    offset = np.ones(len(present))
    rows = np.vstack(
        (model.shape_columns(positions, onset), *model.columns(positions, near), offset)
    )
    if len(present) <= len(rows):
        return math.nan, math.nan
    inverse = np.linalg.inv(rows @ rows.T + 1e-9 * np.eye(len(rows)))[:2]
    errors = np.sqrt(np.abs(inverse.diagonal())) * slow_noise / height
    d_width, d_rise = inverse @ (rows @ residuals[present]) / height
    return model.shape.time_constant_ratios(d_width, errors[0], d_rise, errors[1])
