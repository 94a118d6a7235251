"""Efficiency, bias and resolution against energy, in a user's own recording."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamer.channel.results import ShapeSource
from streamer.errors import InputError
from streamer.fit.settings import MethodName, Polarity
from streamer.offline.estimate import Estimate, binomial
from streamer.offline.executors import Progress
from streamer.offline.injection import ReferenceRun, Trials, inject
from streamer.offline.scoring import robust_width

_USUAL_NOISE_MULTIPLES = (0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 30, 100)
_LEAST_FOR_WIDTH = 5
# For Gaussian errors: the standard errors of the median and the robust width, in sigma / sqrt(n).
_MEDIAN_ERROR = 1.253
_WIDTH_ERROR = 1.166


@dataclass(frozen=True)
class AtEnergy:
    """The pulses of one energy. Those recovered with a flag count as `flagged` alone."""

    energy: float
    injected: int
    recovered: int
    flagged: int
    efficiency: Estimate
    bias: Estimate
    """The median of found less injected energy."""
    resolution: Estimate


@dataclass(frozen=True)
class EfficiencyCurve:
    """One channel of a recording. Energies and the noise are in `unit`."""

    file: str
    channel: str
    method: MethodName
    unit: str
    shape_source: ShapeSource
    rise_s: float
    decay_s: float
    polarity: Polarity
    noise_rms: float
    own_peaks: int
    elapsed_s: float
    live_s: float
    seed: int
    passes: int
    points: tuple[AtEnergy, ...]


def measure_efficiency(
    reference: ReferenceRun,
    energies: Sequence[float] = (),
    pulses_each: int = 100,
    seed: int = 0,
    on_progress: Progress = lambda done: None,
) -> EfficiencyCurve:
    """Without `energies`, a series from below the threshold to far above it is tried."""
    check_energies(energies)
    found, noise = reference.found, reference.require_noise()
    usual = (float(f"{multiple * noise:.2g}") for multiple in _USUAL_NOISE_MULTIPLES)
    chosen = sorted(set(energies or usual))
    trials = inject(reference, chosen, pulses_each, seed, on_progress)
    return EfficiencyCurve(
        file=str(reference.recording.path),
        channel=reference.channel,
        method=reference.settings.method,
        unit=reference.settings.unit,
        shape_source=found.status.shape_source,
        rise_s=float(reference.shape.rise_s),
        decay_s=float(reference.shape.decay_s),
        polarity=found.status.polarity,
        noise_rms=noise,
        own_peaks=len(found.onsets),
        elapsed_s=found.samples / reference.settings.rate_hz,
        live_s=reference.live_s,
        seed=seed,
        passes=trials.passes,
        points=tuple(_at_energy(trials, energy) for energy in chosen),
    )


def check_energies(energies: Sequence[float]) -> None:
    """Refuse what cannot be injected."""
    if not all(0 < energy < math.inf for energy in energies):
        raise InputError("--energy takes energies above zero; the polarity gives the sign")


def _at_energy(trials: Trials, energy: float) -> AtEnergy:
    own = trials.energies == energy
    misses = trials.found_energies[own & trials.clean] - energy
    bias = resolution = Estimate(math.nan, math.nan)
    if len(misses) >= _LEAST_FOR_WIDTH:
        width = robust_width(misses)
        error = width / math.sqrt(len(misses))
        bias = Estimate(float(np.median(misses)), _MEDIAN_ERROR * error)
        resolution = Estimate(width, _WIDTH_ERROR * error)
    injected = int(own.sum())
    flagged = int(np.isfinite(trials.found_energies[own]).sum()) - len(misses)
    efficiency = binomial(len(misses), injected)
    return AtEnergy(energy, injected, len(misses), flagged, efficiency, bias, resolution)
