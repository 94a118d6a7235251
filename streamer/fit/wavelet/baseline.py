"""The baseline as a line through local minima (the paper's 3.2)."""

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.wavelet.lengths import Lengths

# The paper's number of intervals.
MINIMA = 10
# In a shorter interval, even the lowest sample may sit on a pulse. Chosen on simulated data.
_LEAST_INTERVAL_WIDTHS = 4


def minima_baseline(denoised: Floats, lengths: Lengths) -> Floats:
    """At every sample, the line through the minima of ten equal shares of the newest samples.

    A short window has fewer minima, and with fewer than three the line is level.
    """
    known = np.flatnonzero(np.isfinite(denoised))[-lengths.baseline :]
    if not len(known):
        return np.full(len(denoised), np.nan)
    count = min(int(len(known) / max(_LEAST_INTERVAL_WIDTHS * lengths.width, 4)), MINIMA)
    if count < 3:
        return np.full(len(denoised), denoised[known].min())
    lowest = np.array([part[np.argmin(denoised[part])] for part in np.array_split(known, count)])
    centre, minima = lowest.mean(), denoised[lowest]
    slope = (lowest - centre) @ (minima - minima[0]) / np.sum((lowest - centre) ** 2)
    return np.asarray(minima.mean() + slope * (np.arange(len(denoised)) - centre))
