"""Gaussian lines on a sloping background, by extended unbinned likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from streamer.fit.arrays import Floats

_GRID_POINTS = 300
_ERROR_QUANTILES = (np.arange(20) + 0.5) / 20


def widths(sigma: float, errors: Floats, typical: float) -> Floats:
    """The line's width for each peak: one measured worse than most, in pile-up, strays further."""
    return np.sqrt(sigma**2 + np.fmax(errors**2 - typical**2, 0.0))


@dataclass(frozen=True)
class LineModel:
    """Peaks at `x`, between `low` and `high`.

    The parameters are the background at both ends, then each line's share of the peaks, its
    centre and the logarithm of its width.
    """

    x: Floats
    x_errors: Floats
    typical: float
    low: float
    high: float

    def solve(self, guesses: Sequence[tuple[float, float]]) -> Floats:
        """The best parameters near the guessed centres and widths."""
        start, bounds = [0.1, 0.1], [(1e-4, 4.0), (1e-4, 4.0)]
        for centre, sigma in guesses:
            start += [0.8 * np.mean(np.abs(self.x - centre) < 2 * sigma), centre, math.log(sigma)]
            bounds += [(1e-6, 4.0), (centre - 2 * sigma, centre + 2 * sigma)]
            bounds += [(math.log(sigma / 4), math.log(sigma * 3))]
        best = minimize(self._cost_and_slope, start, jac=True, bounds=bounds, method="L-BFGS-B")
        return np.asarray(best.x)

    def cost(self, parameters: Floats) -> float:
        """Minus the logarithm of the likelihood, per peak."""
        return self._cost_and_slope(parameters)[0]

    def errors(self, parameters: Floats) -> Floats:
        """From the expected information, which holds also where the background is empty."""
        grid = np.linspace(self.low, self.high, _GRID_POINTS)
        errors = np.quantile(np.nan_to_num(self.x_errors), _ERROR_QUANTILES)
        x, x_errors = (axis.ravel() for axis in np.meshgrid(grid, errors))
        density, slopes = self._density(parameters, x, x_errors)
        information = (slopes / density) @ slopes.T * (self.high - self.low) * len(self.x) / len(x)
        variances: Floats = np.diag(np.linalg.pinv(information))
        return np.sqrt(np.abs(variances))

    def _cost_and_slope(self, parameters: Floats) -> tuple[float, Floats]:
        density, slopes = self._density(parameters, self.x, self.x_errors)
        area, area_slopes = parameters[:2].mean(), [0.5, 0.5]
        for share, centre, log_sigma in parameters[2:].reshape(-1, 3):
            sigma = widths(math.exp(log_sigma), self.x_errors, self.typical)
            low, high = (self.low - centre) / sigma, (self.high - centre) / sigma
            seen = np.mean(ndtr(high) - ndtr(low))
            area += share * seen
            at_low, at_high = _gaussian(low), _gaussian(high)
            by_centre = (at_low - at_high) / sigma
            by_width = (low * at_low - high * at_high) * math.exp(2 * log_sigma) / sigma**2
            area_slopes += [seen, share * by_centre.mean(), share * by_width.mean()]
        slope = np.array(area_slopes) - (slopes / density).mean(axis=1)
        return float(area - np.log(density).mean()), slope

    def _density(self, parameters: Floats, x: Floats, x_errors: Floats) -> tuple[Floats, Floats]:
        """The density at `x`, and its derivative by each parameter."""
        span = self.high - self.low
        slopes = [(self.high - x) / span**2, (x - self.low) / span**2]
        density = parameters[0] * slopes[0] + parameters[1] * slopes[1]
        for share, centre, log_sigma in parameters[2:].reshape(-1, 3):
            sigma = widths(math.exp(log_sigma), x_errors, self.typical)
            z = (x - centre) / sigma
            unit = _gaussian(z) / sigma
            line = share * unit
            density = density + line
            by_width = line * (z**2 - 1) * math.exp(2 * log_sigma) / sigma**2
            slopes += [unit, line * z / sigma, by_width]
        return density, np.array(slopes)


def _gaussian(z: Floats) -> Floats:
    return np.exp(-0.5 * z**2) / math.sqrt(2 * math.pi)
