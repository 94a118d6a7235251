"""What calibration takes from a recording: its peaks, and the true rate of each line."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamer.offline.calibration.calibration import (
    LINE_REACH_SIGMAS,
    Calibration,
    LineRate,
    PeakEnergies,
)
from streamer.offline.calibration.line_model import widths
from streamer.offline.estimate import Estimate, binomial
from streamer.offline.injection import ReferenceRun, inject

_PULSES_PER_LINE = 400


def spectrum_of(reference: ReferenceRun) -> PeakEnergies:
    """The unflagged peaks of a recording."""
    found, settings = reference.found, reference.settings
    energies, errors = found.energies[found.clean], found.errors[found.clean]
    flagged = len(found.clean) - len(energies)
    return PeakEnergies(reference.channel, energies, errors, settings.unit, settings.gain, flagged)


def with_rates(
    calibration: Calibration,
    reference: ReferenceRun,
    on_progress: Callable[[float], object] = lambda done: None,
) -> Calibration:
    """Add each line's rate. Its efficiency is the share of injected pulses that land in it."""
    positions = [line.fit.position.value for line in calibration.lines]
    trials = inject(reference, positions, _PULSES_PER_LINE, on_progress=on_progress)
    lines = []
    for line, position in zip(calibration.lines, positions, strict=True):
        own = trials.energies == position
        counted = own & trials.clean
        landed = 0
        if counted.any():
            found, fit = trials.found_energies[counted], line.fit
            sigma = widths(fit.sigma.value, trials.found_errors[counted], fit.peak_error)
            landed = int(np.sum(np.abs(found - np.median(found)) < LINE_REACH_SIGMAS * sigma))
        rate = (
            _rate(line.fit.count, binomial(landed, int(own.sum())), reference) if landed else None
        )
        lines.append(replace(line, rate=rate))
    warnings = tuple(
        f"no pulse injected at {line.energy:g} {calibration.unit} came back, so it has no rate"
        for line in lines
        if line.rate is None
    )
    return replace(calibration, lines=tuple(lines), warnings=calibration.warnings + warnings)


def _rate(count: Estimate, efficiency: Estimate, reference: ReferenceRun) -> LineRate:
    share = math.hypot(count.error / count.value, efficiency.error / efficiency.value)
    rate_hz = count.value / (reference.live_s * efficiency.value)
    return LineRate(Estimate(rate_hz, rate_hz * share), efficiency, reference.live_s)
