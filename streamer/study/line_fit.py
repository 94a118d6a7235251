"""Gaussian lines on a sloping background, by extended unbinned likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from streamer.fit.arrays import Floats
from streamer.study.line_search import Bump, typical_error

# In widths: how far the fit looks to each side of its line, and of a neighbour in reach.
_REACH = 6.0
_NEIGHBOUR_REACH = 3.0
_LEAST_COUNT = 8
_STEP = 1e-5
_BROAD_SHARE = 0.1
_BROAD_ERRORS = 3.0


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error."""

    value: float
    error: float

    def times(self, factor: float) -> "Estimate":
        """The same in another unit."""
        return Estimate(self.value * factor, self.error * factor)


@dataclass(frozen=True)
class Line:
    """A fitted line, in the unit of the peaks. `sigma` is the width for a typical peak."""

    position: Estimate
    sigma: Estimate
    count: Estimate
    peak_error: float
    """The median of the errors that its peaks state."""

    @property
    def broad(self) -> bool:
        """Too wide for one energy, as the bump of muons is."""
        limit = max(_BROAD_SHARE * self.position.value, _BROAD_ERRORS * self.peak_error)
        return self.sigma.value > limit


def widths(sigma: float, errors: Floats, typical: float) -> Floats:
    """The line's width for each peak: one measured worse than most, in pile-up, strays further."""
    return np.sqrt(sigma**2 + np.fmax(errors**2 - typical**2, 0.0))


def fit_lines(energies: Floats, errors: Floats, bumps: Sequence[Bump]) -> list[Line]:
    """A line for each bump that bears a fit. The second round takes its window from the first."""
    guesses, lines = list(bumps), []
    for _ in range(2):
        fits = [(guess, _fit(energies, errors, guess, guesses)) for guess in guesses]
        lines = [line for _, line in fits if line is not None]
        guesses = [
            replace(guess, centre=line.position.value, width=line.sigma.value)
            for guess, line in fits
            if line is not None
        ]
    return lines


def _fit(energies: Floats, errors: Floats, bump: Bump, bumps: Sequence[Bump]) -> Line | None:
    reach = _REACH * bump.width
    # A much wider bump is background here.
    members = [bump] + [
        other
        for other in bumps
        if other is not bump
        and other.width < 3 * bump.width
        and abs(other.centre - bump.centre) < reach + _NEIGHBOUR_REACH * other.width
    ]
    # In widths from the bump's centre, the fit is the same at any scale.
    centres = np.array([one.centre - bump.centre for one in members]) / bump.width
    sigmas = np.array([one.width for one in members]) / bump.width
    low = max(min(-_REACH, *(centres - _NEIGHBOUR_REACH * sigmas)), -bump.centre / bump.width)
    high = max(_REACH, *(centres + _NEIGHBOUR_REACH * sigmas))
    x = (energies - bump.centre) / bump.width
    inside = (x > low) & (x < high)
    typical = typical_error(errors[np.abs(x) < 2])
    model = _Model(x[inside], errors[inside] / bump.width, typical / bump.width, low, high)
    if len(model.x) < _LEAST_COUNT:
        return None

    start, bounds = [0.1, 0.1], [(1e-9, 4.0), (1e-9, 4.0)]
    for centre, sigma in zip(centres, sigmas, strict=True):
        start += [0.8 * np.mean(np.abs(model.x - centre) < 2 * sigma), centre, math.log(sigma)]
        bounds += [(1e-6, 4.0), (centre - 2 * sigma, centre + 2 * sigma)]
        bounds += [(math.log(sigma / 4), math.log(sigma * 3))]
    best = minimize(model.cost, start, bounds=bounds, method="L-BFGS-B").x
    (share, centre, log_sigma), error = best[2:5], model.errors(best)[2:5]
    count = Estimate(float(share), float(error[0])).times(len(model.x))
    if not count.value > max(_LEAST_COUNT, 2 * count.error):
        return None
    return Line(
        position=Estimate(bump.centre + float(centre) * bump.width, float(error[1]) * bump.width),
        sigma=Estimate(1.0, float(error[2])).times(math.exp(log_sigma) * bump.width),
        count=count,
        peak_error=typical,
    )


@dataclass(frozen=True)
class _Model:
    """Parameters: the background at both ends, then each line's share, centre and log width."""

    x: Floats
    x_errors: Floats
    typical: float
    low: float
    high: float

    def cost(self, parameters: Floats) -> float:
        log_density, area = self._evaluate(parameters)
        return area - float(log_density.mean())

    def errors(self, parameters: Floats) -> Floats:
        """From the information that the peaks carry: the sum of their squared scores."""
        here, _ = self._evaluate(parameters)
        steps = _STEP * np.eye(len(parameters))
        scores = np.array([self._evaluate(parameters + step)[0] - here for step in steps]) / _STEP
        return np.sqrt(np.abs(np.diag(np.linalg.pinv(scores @ scores.T))))

    def _evaluate(self, parameters: Floats) -> tuple[Floats, float]:
        span = self.high - self.low
        left, right = parameters[:2]
        density = (left * (self.high - self.x) + right * (self.x - self.low)) / span**2
        area = (left + right) / 2
        for share, centre, log_sigma in parameters[2:].reshape(-1, 3):
            sigma = widths(math.exp(log_sigma), self.x_errors, self.typical)
            bell = np.exp(-0.5 * ((self.x - centre) / sigma) ** 2) / math.sqrt(2 * math.pi)
            density = density + share * bell / sigma
            seen = ndtr((self.high - centre) / sigma) - ndtr((self.low - centre) / sigma)
            area += share * seen.mean()
        return np.log(density), float(area)
