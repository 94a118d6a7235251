"""Predicts a drifting level from earlier readings, with Kalman filters of level and slope.

How fast a gain wanders and how much a heater scatters differ between cells. So there is one filter
for each guess, and each counts by how well it has predicted the recent readings.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from streamer.fit.arrays import Floats

# Levels are logarithms. The variance that one gains in a second, and that its slope gains, in
# 1/s and 1/s³. These span from 0.1 % in a day to 10 % in a quarter of an hour.
_WANDERS = [(0.0, 10.0**power) for power in range(-20, -9)] + [
    (10.0**power, 1e-18) for power in range(-9, -5)
]
# The scatter of the readings beyond their stated errors.
_SCATTERS = (0.0, 0.003, 0.01, 0.03)
_LEVEL_NOISE, _SLOPE_NOISE, _SCATTER = np.array(
    [(*wander, scatter) for wander, scatter in product(_WANDERS, _SCATTERS)]
).T
# By judgement: a scatter of 1 % is e times less likely than none, before any reading.
_LOG_PRIOR = -_SCATTER / 0.01
_MEMORY_READINGS = 40  # By judgement, for the weights.
TYPICAL_SLOPE_PER_S = 0.15 / 3600
"""About the steepest drift of the scenario `heater`. It stands in for a slope that is not known."""


@dataclass
class DriftFilter:
    """Each array has an entry for each guess, as of the last reading."""

    pace: float
    """All guesses expect the level to move this many times as fast."""
    time_s: float
    level: Floats
    slope: Floats
    level_variance: Floats
    covariance: Floats
    slope_variance: Floats
    log_likelihood: Floats

    @classmethod
    def open(cls, pace: float, time_s: float, level: float, error: float) -> Self:
        """One that has had a single reading."""
        zeros = np.zeros(len(_SCATTER))
        variances = error**2 + _SCATTER**2, zeros, zeros + TYPICAL_SLOPE_PER_S**2
        return cls(pace, time_s, zeros + level, zeros, *variances, zeros)

    def predict(self, time_s: float, with_scatter: bool = False) -> tuple[float, float]:
        """The level and its standard error, or `with_scatter` those of an exact reading."""
        level, variance, _, _ = self._advanced(time_s)
        scores = self.log_likelihood + _LOG_PRIOR
        weights = np.exp(scores - scores.max())
        mean = float(np.average(level, weights=weights))
        variance = variance + (level - mean) ** 2 + with_scatter * _SCATTER**2
        return mean, math.sqrt(np.average(variance, weights=weights))

    def update(self, time_s: float, reading: float, error: float) -> None:
        """Take the next reading."""
        level, variance, covariance, slope_variance = self._advanced(time_s)
        residual, total = reading - level, variance + error**2 + _SCATTER**2
        self.time_s = time_s
        self.level = level + variance / total * residual
        self.slope = self.slope + covariance / total * residual
        self.level_variance = variance * (1 - variance / total)
        self.covariance = covariance * (1 - variance / total)
        self.slope_variance = slope_variance - covariance**2 / total
        remembered = (1 - 1 / _MEMORY_READINGS) * self.log_likelihood
        self.log_likelihood = remembered - (residual**2 / total + np.log(total)) / 2

    def _advanced(self, time_s: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The level, its variance, its covariance with the slope, and the slope's variance."""
        age_s = self.pace * max(time_s - self.time_s, 0.0)
        variance = self.level_variance + age_s * (2 * self.covariance + _LEVEL_NOISE)
        variance += age_s**2 * self.slope_variance + age_s**3 * _SLOPE_NOISE / 3
        covariance = self.covariance + age_s * self.slope_variance + age_s**2 * _SLOPE_NOISE / 2
        slope_variance = self.slope_variance + age_s * _SLOPE_NOISE
        return self.level + age_s * self.slope, variance, covariance, slope_variance
