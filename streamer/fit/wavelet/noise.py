"""Noise levels that pulses among the samples do not inflate."""

import math

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats


def robust_rms(values: Floats) -> float:
    """The rms of Gaussian noise about zero, from the median size. NaN is left out; 0 if empty."""
    sizes = np.abs(values[np.isfinite(values)])
    if not len(sizes):
        return 0.0
    middle = len(sizes) // 2
    sizes.partition(middle)
    return SIGMA_PER_MEDIAN * float(sizes[middle])


def slow_rms(residuals: Floats, block: int) -> float:
    """The rms of white noise that would move a mean over `block` samples as much as these do."""
    means = residuals[: len(residuals) // block * block].reshape(-1, block).mean(axis=1)
    return max(robust_rms(means) * math.sqrt(block), robust_rms(residuals))
