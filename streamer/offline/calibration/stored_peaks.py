"""Spectra from the peaks in a data folder."""

import math

import numpy as np

from streamer.config import AnalysisConfig
from streamer.offline.calibration.calibration import PeakEnergies
from streamer.store.reader import Reader

MAX_PEAKS = 200_000
"""The newest so many of a channel are used. They fix a line far better than a gain is stable."""


def stored_spectrum(reader: Reader, channel: str) -> PeakEnergies:
    """All at the gain and in the unit of the newest peak, whatever each was published with."""
    newest = reader.newest_peaks(channel, MAX_PEAKS)
    peaks = [one for one in newest if math.isfinite(one.energy) and not one.is_heater]
    if not peaks:
        return PeakEnergies(channel, np.empty(0), np.empty(0), AnalysisConfig().unit, None)
    heights = reader.peak_history(channel, math.inf).records["height"][::-1][: len(peaks)]
    energies, errors = np.array([(one.energy, one.energy_error) for one in peaks]).T
    gain = float(f"{energies[0] / heights[0]:.12g}")
    rescaled = gain * heights
    clean = np.array([not one.flags for one in peaks])
    errors = errors * rescaled / energies
    flagged = len(peaks) - int(clean.sum())
    return PeakEnergies(channel, rescaled[clean], errors[clean], peaks[0].unit, gain, flagged)
