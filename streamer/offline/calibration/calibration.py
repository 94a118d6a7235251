"""Gain and resolution from known lines."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.offline.calibration.line_choice import KnownLines, choose
from streamer.offline.calibration.line_fit import Line, fit_lines
from streamer.offline.calibration.line_search import find_bumps
from streamer.offline.estimate import Estimate

LEAST_PEAKS = 20
# The least significance of a bump. With --near or --range fewer places count, so it can be lower.
_SIGNIFICANCE = 3.5
_HINTED_SIGNIFICANCE = 3.0
_UNLIKELY = 0.01
_NEAR_THRESHOLD_ERRORS = 8.0
LINE_REACH_SIGMAS = 3.5


@dataclass(frozen=True, eq=False)
class PeakEnergies:
    """The unflagged peaks of one channel. `gain` is the one they were made with, if known."""

    channel: str
    energies: Floats
    errors: Floats
    unit: str
    gain: float | None
    flagged: int = 0
    since: float | None = None
    """The start of the calibration that they are under, if it has one."""


@dataclass(frozen=True)
class LineRate:
    """The counts of a line over live time and efficiency."""

    rate_hz: Estimate
    efficiency: Estimate
    live_s: float


@dataclass(frozen=True)
class CalibratedLine:
    """A known energy and the line taken for it, which is in the unit of the peaks."""

    energy: float
    fit: Line
    rate: LineRate | None = None


@dataclass(frozen=True)
class Calibration:
    """`factor` turns the energies of the peaks into `unit`."""

    spectrum: PeakEnergies
    unit: str
    factor: Estimate
    lines: tuple[CalibratedLine, ...]
    reason: str
    """Why these lines were taken."""
    others: tuple[Line, ...]
    warnings: tuple[str, ...]

    @property
    def gain(self) -> Estimate | None:
        """Energy per unit of signal; None if the gain behind the peaks is not known."""
        return None if self.spectrum.gain is None else self.factor.times(self.spectrum.gain)


def calibrate(spectrum: PeakEnergies, known: KnownLines) -> Calibration:
    """Find the known lines, and fit one factor to them: zero height is zero energy."""
    usable = np.isfinite(spectrum.energies) & (spectrum.energies > 0)
    energies, errors = spectrum.energies[usable], spectrum.errors[usable]
    if len(energies) < LEAST_PEAKS:
        raise InputError(
            f"too few peaks: {len(energies)} usable and {spectrum.flagged} flagged, where a fit "
            f"needs {LEAST_PEAKS}; record for longer"
        )
    least = _HINTED_SIGNIFICANCE if known.near or known.within else _SIGNIFICANCE
    seen = fit_lines(energies, errors, find_bumps(energies, errors, least))
    chosen, reason = choose(seen, known, spectrum.unit)
    lines = tuple(
        map(CalibratedLine, known.energies, (_with_skew(one, energies) for one in chosen))
    )

    slopes = np.array([line.fit.position.value / line.energy for line in lines])
    weights = np.array([line.energy / line.fit.position.error for line in lines]) ** 2
    slope, error = float(np.average(slopes, weights=weights)), float(weights.sum() ** -0.5)
    misfit, freedom = float(weights @ (slopes - slope) ** 2), len(lines) - 1
    warnings = [
        f"the {line.energy:g} {known.unit} line is near the threshold, which can shift it"
        for line in lines
        if line.fit.position.value < _NEAR_THRESHOLD_ERRORS * line.fit.peak_error
    ]
    warnings += [
        f"{line.energy:g} {known.unit} was given to a broad bump, whose top, centre and mean may "
        "differ; the error includes that, and a narrow line calibrates better"
        for line in lines
        if line.fit.broad
    ]
    if freedom and chdtrc(freedom, misfit) < _UNLIKELY:
        error *= math.sqrt(misfit / freedom)
        warnings.append(
            f"the lines disagree on the gain (chi-square {misfit:.1f} for {freedom}), so its error "
            "was widened: the response is not linear, or a line is mistaken"
        )
    factor = Estimate(1 / slope, error / slope**2)
    others = tuple(line for line in seen if line not in chosen)
    return Calibration(spectrum, known.unit, factor, lines, reason, others, tuple(warnings))


def _with_skew(line: Line, energies: Floats) -> Line:
    """A Gaussian finds a centre between the top and the mean of a skewed bump, as of muons."""
    own = energies[np.abs(energies - line.position.value) < LINE_REACH_SIGMAS * line.sigma.value]
    if not (line.broad and len(own)):
        return line
    # By Pearson's rule, the top is three times as far from the mean as the median is.
    half_span = 1.5 * float(own.mean() - np.median(own))
    error = math.hypot(line.position.error, half_span)
    return replace(line, position=Estimate(line.position.value, error))
