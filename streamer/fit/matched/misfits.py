"""Keeps what the fit left of a large disturbance out of the noise estimate."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats
from streamer.fit.matched.model import Model

# All of these were chosen on simulated data.
# A residual of this many times the rms is no noise, nor are those within so many widths of it.
_MISFIT_RMS, _REACH_WIDTHS = 8.0, 1.0
# If that leaves out more than this share, the noise itself has changed.
_MAX_SHARE = 0.5


def without_misfits(residuals: Floats, model: Model) -> Floats:
    """The residuals, with NaN around those that are far larger than the rest and than the model."""
    sizes = np.abs(residuals)
    if not (sizes > _MISFIT_RMS * model.noise.rms).any():
        return residuals
    present = sizes == sizes
    rms = max(SIGMA_PER_MEDIAN * float(np.median(sizes[present])), model.noise.rms)
    reach = math.ceil(_REACH_WIDTHS * model.templates.width)
    near = maximum_filter1d(sizes > _MISFIT_RMS * rms, 2 * reach + 1)
    return residuals if near[present].mean() > _MAX_SHARE else np.where(near, np.nan, residuals)
