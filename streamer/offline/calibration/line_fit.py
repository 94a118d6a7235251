"""The lines of a spectrum, each fitted in a window of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from streamer.fit.arrays import Floats
from streamer.offline.calibration.line_model import LineModel
from streamer.offline.calibration.line_search import UNLIKE_WIDTHS, Bump, typical_error
from streamer.offline.estimate import Estimate

# In widths: how far the fit looks to each side of its line, and of a neighbour in reach.
_REACH = 6.0
_NEIGHBOUR_REACH = 3.0
_LEAST_COUNT = 8
# Five standard deviations, since the search tries thousands of places and widths.
_LINE_CHI2 = 25.0
_SURE_ERRORS = 8.0
# Under a line that is not so many times narrower, a bump is too curved to pass for a slope.
# In simulations, the curve of the muon bump gave false lines of a sixth of its width.
_CURVED_WIDTHS = 12.0
# Where a hidden neighbour is tried, and the width of both.
_SHOULDERS = ((-4.0, 1.2), (-1.8, 0.7), (1.8, 0.7), (4.0, 1.2))
_SHOULDER_CHI2 = 16.0
# Whether a round looks for shoulders, and whether its windows are good enough to judge a line.
_ROUNDS = ((False, False), (True, False), (False, True), (False, True))
_BROAD_SHARE = 0.1
_BROAD_ERRORS = 3.0


@dataclass(frozen=True)
class Line:
    """A fitted line, in the unit of the peaks. `sigma` is the width for a typical peak."""

    position: Estimate
    sigma: Estimate
    count: Estimate
    peak_error: float
    """The median of the errors that its peaks state."""

    def stands_out(self, noise_error: float) -> bool:
        """More than a fluctuation, which is weak or far narrower than the noise allows."""
        strong = self.count.value > max(_LEAST_COUNT, 2 * self.count.error)
        is_too_narrow = self.sigma.value <= min(noise_error, self.peak_error) / _BROAD_ERRORS
        return self.beyond_doubt or (strong and not is_too_narrow)

    @property
    def beyond_doubt(self) -> bool:
        """So strong that neither chance nor a wrong background could have made it."""
        return self.count.value > _SURE_ERRORS * self.count.error

    @property
    def broad(self) -> bool:
        """Too wide for one energy, as the bump of muons is."""
        limit = max(_BROAD_SHARE * self.position.value, _BROAD_ERRORS * self.peak_error)
        return self.sigma.value > limit


def fit_lines(energies: Floats, errors: Floats, bumps: Sequence[Bump]) -> list[Line]:
    """A line for each bump that bears a fit. Each round takes its windows from the one before."""
    lines: list[Line] = []
    # The errors of high peaks also allow for a change of shape, and can far exceed their scatter.
    noise_error = typical_error(errors[errors <= typical_error(errors)])
    for look_for_shoulders, final in _ROUNDS:
        fits = [_BumpFit.of(energies, errors, noise_error, bump, bumps) for bump in bumps]
        lines = [line for fit in fits if fit for line in fit.lines(look_for_shoulders, final)]
        bumps = []
        # Two fits may have come upon the same line.
        for line in sorted(_without_parts(lines), key=lambda line: line.position.error):
            new = Bump(line.position.value, line.sigma.value)
            if all(abs(new.centre - old.centre) > min(new.width, old.width) for old in bumps):
                bumps = [*bumps, new]
    return sorted(_without_parts(lines), key=lambda line: line.position.value)


def _without_parts(lines: list[Line]) -> list[Line]:
    """Two Gaussians fit a skewed bump better than one, but the narrower is no line of its own."""

    def is_part(line: Line, whole: Line) -> bool:
        sigma, whole_sigma = line.sigma.value, whole.sigma.value
        near = abs(line.position.value - whole.position.value) < sigma + 2 * whole_sigma
        ratio = UNLIKE_WIDTHS if line.beyond_doubt else _CURVED_WIDTHS
        wide = sigma > max(_BROAD_ERRORS * line.peak_error, whole_sigma / ratio)
        return whole.broad and near and wide and sigma < whole_sigma

    return [line for line in lines if not any(is_part(line, whole) for whole in lines)]


def _window(bump: Bump, bumps: Sequence[Bump]) -> tuple[list[Bump], tuple[float, float]]:
    """The bumps to fit together, this one first, and the energies between which to do it."""
    low, high = bump.centre - _REACH * bump.width, bump.centre + _REACH * bump.width
    members, floor, ceiling = [bump], 0.0, math.inf
    for other in bumps:
        distance, margin = other.centre - bump.centre, _NEIGHBOUR_REACH * other.width
        in_reach = abs(distance) < _REACH * bump.width + margin
        # A much wider bump is background here, and the window stops short of a much narrower one.
        if other is bump or not in_reach or other.width > UNLIKE_WIDTHS * bump.width:
            continue
        if other.width * UNLIKE_WIDTHS > bump.width or abs(distance) - margin < 2 * bump.width:
            members.append(other)
            low, high = min(low, other.centre - margin), max(high, other.centre + margin)
        elif distance < 0:
            floor = max(floor, other.centre + margin)
        else:
            ceiling = min(ceiling, other.centre - margin)
    return members, (max(low, floor), min(high, ceiling))


@dataclass(frozen=True)
class _BumpFit:
    """One bump among its neighbours. In widths from its centre, the fit is alike at any scale."""

    bump: Bump
    model: LineModel
    guesses: list[tuple[float, float]]
    """Centre and width of each line, the bump's own first."""
    noise_error: float
    """The error of the best measured peaks, in their own unit."""

    @classmethod
    def of(
        cls, energies: Floats, errors: Floats, noise_error: float, bump: Bump, bumps: Sequence[Bump]
    ) -> Self | None:
        members, edges = _window(bump, bumps)
        low, high = ((edge - bump.centre) / bump.width for edge in edges)
        x, x_errors = (energies - bump.centre) / bump.width, errors / bump.width
        inside = (x > low) & (x < high)
        if inside.sum() < _LEAST_COUNT:
            return None
        model = LineModel(
            x[inside], x_errors[inside], typical_error(x_errors[abs(x) < 2]), low, high
        )
        guesses = [((m.centre - bump.centre) / bump.width, m.width / bump.width) for m in members]
        return cls(bump, model, guesses, noise_error)

    def lines(self, look_for_shoulder: bool, final: bool) -> list[Line]:
        """The bump's line, or two if it hides a neighbour too close to make a bump of its own."""
        alone = self.model.solve(self.guesses)
        lines = [line for line in self._read(alone, [0]) if line.stands_out(self.noise_error)]
        doubtful = final and not all(line.beyond_doubt for line in lines)
        if doubtful and self._chi2_between(self.guesses[1:], alone) < _LINE_CHI2:
            return []
        if not (look_for_shoulder and lines) or lines[0].broad:
            return lines
        splits = [[(0.0, width), (at, width), *self.guesses[1:]] for at, width in _SHOULDERS]
        split = min(map(self.model.solve, splits), key=self.model.cost)
        gain = 2 * len(self.model.x) * (self.model.cost(alone) - self.model.cost(split))
        pair = self._read(split, [0, 1])
        if gain < _SHOULDER_CHI2 or min(line.count.value for line in pair) < _LEAST_COUNT:
            return lines
        apart = abs(pair[0].position.value - pair[1].position.value)
        return pair if apart > sum(line.sigma.value for line in pair) else lines

    def _chi2_between(self, others: list[tuple[float, float]], best: Floats) -> float:
        """Twice the logarithm of the likelihood ratio, against a spectrum of the `others` alone."""
        without = self.model.cost(self.model.solve(others))
        return 2 * len(self.model.x) * (without - self.model.cost(best))

    def _read(self, best: Floats, which: list[int]) -> list[Line]:
        values, errors = best[2:].reshape(-1, 3), self.model.errors(best)[2:].reshape(-1, 3)
        width, lines = self.bump.width, []
        for (share, centre, log_sigma), error in zip(
            values[which].tolist(), errors[which].tolist(), strict=True
        ):
            line = Line(
                position=Estimate(self.bump.centre + centre * width, error[1] * width),
                sigma=Estimate(1.0, error[2]).times(math.exp(log_sigma) * width),
                count=Estimate(share, error[0]).times(len(self.model.x)),
                peak_error=self.model.typical * width,
            )
            lines.append(line)
        return lines
