"""Where a peak is to be fitted: steep rises (the paper's 3.4, step 1)."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from streamer.fit.arrays import Floats, Ints, runs
from streamer.fit.wavelet.lengths import Lengths
from streamer.fit.wavelet.noise import robust_rms

# The paper's trigger threshold, in standard deviations of the derivative.
SIGMAS = 5.0


def derivative_noise(residuals: Floats) -> float:
    """The rms noise of the first derivative; with a floor for data that has none."""
    slopes = np.diff(residuals)
    steepest = np.fmax.reduce(np.abs(slopes), initial=0.0)
    return max(robust_rms(slopes), 1e-4 * float(steepest))


def flag_peaks(signal: Floats, slope_noise: float | Floats, lengths: Lengths) -> Ints:
    """The position of the maximum in each flagged interval.

    Samples whose derivative is above five times its noise are flagged, and each flag is broadened
    over 35 samples, so that one rise makes one interval.
    """
    steep = np.diff(signal, prepend=np.nan) > SIGMAS * slope_noise
    flagged = maximum_filter1d(steep, 2 * lengths.half_flag + 1, mode="constant")
    # Averaged, so that the narrow misfit at a fitted peak's onset does not pass for the maximum.
    broad = uniform_filter1d(np.nan_to_num(signal), lengths.half_flag // 4 * 2 + 1)
    broad[np.isnan(signal)] = -np.inf
    tops = []
    for start, stop in runs(flagged):
        # Before the rise, the tail of an earlier pulse may be higher than this one's maximum.
        rise = start + int(np.argmax(steep[start:stop]))
        tops.append(rise + int(np.argmax(broad[rise:stop])))
    return np.array(tops, dtype=np.int64)
