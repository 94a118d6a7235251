"""An autoregressive model of the noise, which also absorbs vibration lines.

With A the Fourier transform of `whitener`, the noise spectrum is sigma^2 / |A(f)|^2.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats, median
from streamer.fit.compiled import dot, kernel

# All of these were chosen on simulated data.
_SPECTRUM_POINTS = 4096
MAX_ORDER = 32
"""The longest memory of the model, in samples."""
COEFFICIENT_CHI2 = 6.0
"""The penalty for each coefficient of the model, in twice the log-likelihood."""
_MIN_SAMPLES_PER_COEFFICIENT = 24
# This share of the variance is added as white noise. Without it, whitening would rely on bands
# that a lock-in's filter has emptied.
_WHITE_FLOOR_SHARE = 1e-3
# If fewer than this share of neighbours differ, the median difference says nothing. The noise is
# then half the smallest change, and at least this share of the largest.
_MIN_CHANGING_SHARE, _NOISE_FLOOR_SHARE = 0.6, 1e-3


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Convolving the noise with `whitener` leaves white noise of rms `sigma`."""

    whitener: Floats
    sigma: float
    rms: float
    """Of the noise itself, before whitening."""

    @classmethod
    def from_autocovariance(cls, covariance: Floats, count: int) -> "NoiseModel":
        """The best model that `count` samples with this autocovariance can support."""
        max_order = count // _MIN_SAMPLES_PER_COEFFICIENT
        whitener, variance = _levinson(covariance[: 1 + max_order], count)
        return cls(whitener, math.sqrt(variance), math.sqrt(covariance[0]))

    def with_white_noise(self, rms: float) -> "NoiseModel":
        """The model of this noise with white noise added."""
        power = self.sigma**2 / np.abs(np.fft.rfft(self.whitener, _SPECTRUM_POINTS)) ** 2
        covariance = np.fft.irfft(power + rms**2)[: MAX_ORDER + 1]
        return NoiseModel.from_autocovariance(covariance, _SPECTRUM_POINTS)


@kernel
def autocovariance(values: Floats) -> tuple[Floats, int]:
    """Covariance at lags 0 to `MAX_ORDER` of zero-mean values, and how many are not NaN."""
    filled = np.zeros(len(values))
    count = 0
    for i in range(len(values)):
        if not math.isnan(values[i]):
            filled[i] = values[i]
            count += 1
    covariance = np.zeros(MAX_ORDER + 1)
    for lag in range(MAX_ORDER + 1):
        covariance[lag] = dot(filled, filled[lag:]) / max(count, 1)
    return covariance, count


@kernel
def _levinson(covariance: Floats, count: int) -> tuple[Floats, float]:
    """Levinson-Durbin recursion, keeping the order with the best penalised likelihood."""
    whitener = np.zeros(len(covariance))
    whitener[0] = 1.0
    variance = covariance[0] * (1 + _WHITE_FLOOR_SHARE)
    best, best_variance = whitener[:1].copy(), variance
    for order in range(1, len(covariance)):
        reflection = 0.0
        for lag in range(order):
            reflection -= whitener[lag] * covariance[order - lag] / variance
        if abs(reflection) >= 1:
            break
        before = whitener.copy()
        for lag in range(1, order + 1):
            whitener[lag] += reflection * before[order - lag]
        variance *= 1 - reflection**2
        if count * math.log(best_variance / variance) > COEFFICIENT_CHI2 * (order + 1 - len(best)):
            best, best_variance = whitener[: order + 1].copy(), variance
    return best, best_variance


def difference_rms(samples: Floats) -> float:
    """Noise rms as if it were white, from differences of neighbours; blind to pulses and steps.

    Noise-free and coarsely digitised data get a floor, so that the result is zero only for a
    channel that never moves.
    """
    steps = np.abs(samples[1:] - samples[:-1])
    if not math.isfinite(steps.sum()):
        steps = steps[np.isfinite(steps)]
    if not (moving := np.count_nonzero(steps)):
        return 0.0
    if moving < _MIN_CHANGING_SHARE * len(steps):
        moves = steps[steps > 0]
        return float(max(moves.min() / 2, moves.max() * _NOISE_FLOOR_SHARE))
    return median(steps) * SIGMA_PER_MEDIAN / math.sqrt(2)
