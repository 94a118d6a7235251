"""Spectra: histograms of energy, a range for them when nobody knows the scale, and the noise."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamer.fit.arrays import Floats

_ROUND_NUMBERS = (1, 1.5, 2, 3, 5, 8, 10)
_SHARE_IN_RANGE = 0.98
_HEADROOM = 1.2
_SHRINK_BELOW = 0.4
_NOISE_MULTIPLE = 100
_NOISE_SEGMENT_SAMPLES = 256
_HANN = np.hanning(_NOISE_SEGMENT_SAMPLES + 1)[:-1]


@dataclass(frozen=True)
class Histogram:
    """A bin holds its lower edge and not its upper one."""

    edges: list[float]
    counts: list[int]
    underflow: int
    overflow: int


def histogram(energies: Floats, low: float, high: float, bins: int) -> Histogram:
    """Count energies in equal bins from `low` to `high`."""
    edges = _edges(low, high, bins)
    counts = np.bincount(edges.searchsorted(energies, side="right"), minlength=bins + 2).tolist()
    return Histogram(edges.tolist(), counts[1:-1], underflow=counts[0], overflow=counts[-1])


def upper_edge(energies: Floats, noise: float, previous: float | None) -> float:
    """A round top for a spectrum that starts at zero, kept at `previous` while that still suits.

    It holds nearly all energies, so that a rare giant does not squeeze the rest into one bin.
    Before the first peak it follows the noise, given in energy units.
    """
    if len(energies):
        rank = math.ceil(_SHARE_IN_RANGE * len(energies)) - 1
        needed = float(np.partition(energies, rank)[rank])
    else:
        needed = _NOISE_MULTIPLE * noise
    if not 1e-300 < needed < 1e300:
        return previous or 1.0
    if previous and _SHRINK_BELOW * previous < needed < previous:
        return previous
    exponent = math.floor(math.log10(_HEADROOM * needed))
    candidates = [float(f"{number}e{exponent}") for number in _ROUND_NUMBERS]
    return next((top for top in candidates if top >= _HEADROOM * needed), candidates[-1])


def noise_density(residuals: Floats, rate_hz: float) -> tuple[Floats, Floats] | None:
    """Frequencies and amplitude spectral density, or None while too few residuals are not NaN."""
    present = residuals == residuals
    if present.sum() < _NOISE_SEGMENT_SAMPLES:
        return None
    filled = np.where(present, residuals, 0.0)
    # Welch's method. SciPy's takes much longer, which counts with many cells.
    segments = sliding_window_view(filled, len(_HANN))[:: len(_HANN) // 2]
    power = np.mean(np.abs(np.fft.rfft(segments * _HANN)) ** 2, axis=0)
    power *= 2 / (rate_hz * (_HANN @ _HANN))
    frequencies_hz = np.fft.rfftfreq(len(_HANN), 1 / rate_hz).astype(np.float64)
    # The two end bins hold half a band each, and would read as dips.
    return frequencies_hz[1:-1], np.sqrt(power[1:-1] / present.mean())


@functools.lru_cache(maxsize=256)
def _edges(low: float, high: float, bins: int) -> Floats:
    # Through text, so that an edge is published as 0.3 and not as 0.30000000000000004.
    return np.array([float(f"{edge:.12g}") for edge in np.linspace(low, high, bins + 1)])
