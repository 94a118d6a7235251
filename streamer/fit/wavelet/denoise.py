"""Wavelet shrinkage by conditional means (the paper's 3.1, after Percival and Walden)."""

import math

import numpy as np
import pywt

from streamer.errors import InputError
from streamer.fit.arrays import Floats, Mask
from streamer.fit.wavelet.noise import robust_rms

# Daubechies D(4), chosen on simulated data for the lowest contamination.
_WAVELET = pywt.Wavelet("db2")


def denoise(samples: Floats, j_max: int = 3, p: float = 0.9) -> Floats:
    """The samples with the noise of the `j_max` finest wavelet levels shrunk away.

    `p` is the prior probability that a coefficient holds noise alone. Any length will do, and
    missing samples come back as NaN.
    """
    if j_max < 1 or not 0 < p < 1:
        raise InputError(f"denoising needs j_max >= 1 and 0 < p < 1, not {j_max} and {p}")
    samples = np.asarray(samples, dtype=float)
    present = np.isfinite(samples)
    known = np.flatnonzero(present)
    count = len(samples)
    levels = min(j_max, len(known).bit_length() - 2)
    if levels < 1:
        return np.where(present, samples, np.nan)
    level = samples[known[0]]
    bridged = samples - level
    if len(known) < count:
        bridged = np.interp(np.arange(count), known, bridged[known])

    # The transform is circular and wants a multiple of its coarsest step.
    edge = (_WAVELET.dec_len - 1) * 2**levels
    padded = np.pad(bridged, (edge, edge + -count % 2**levels), mode="symmetric")
    counted = np.zeros(len(padded), dtype=bool)
    counted[edge : edge + count] = present
    smooth, *details = pywt.swt(padded, _WAVELET, levels, trim_approx=True)
    shrunk = [_conditional_mean(detail, counted, p) for detail in details]
    restored = pywt.iswt([smooth, *shrunk], _WAVELET)[edge : edge + count]
    return np.where(present, restored + level, np.nan)


def _conditional_mean(coefficients: Floats, counted: Mask, p: float) -> Floats:
    """The expected signal in each coefficient, if it is zero with probability `p`, else Gaussian.

    Each level has its own noise, so coloured noise is shrunk like white.
    """
    observed = coefficients[counted]
    noise = robust_rms(observed)
    if noise <= 1e-12 * np.abs(observed).max():
        return coefficients
    signal_variance = max(float(np.mean((observed / noise) ** 2)) - 1, 0.0) / (1 - p)
    gain = signal_variance / (signal_variance + 1)
    exponent = np.minimum(gain * (coefficients / noise) ** 2 / 2, 100.0)
    odds_of_noise = p / (1 - p) * math.sqrt(signal_variance + 1) * np.exp(-exponent)
    return np.asarray(coefficients * gain / (1 + odds_of_noise))
