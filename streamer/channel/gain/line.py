"""Measures where a line or a bump of the spectrum lies, from a few of its peaks at a time."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.channel.gain.tracker import Reading

# These two were chosen on simulated spectra of `cell-b`, with a swing of the gain over 7 and 48 h.
# A reading takes the larger number of peaks if the smaller leaves it this uncertain.
_FEWEST_PEAKS, _MOST_PEAKS, _GOOD_ERROR = 8, 16, 0.025
_PACE_TIMES_WINDOW = 0.045
# These are chosen by judgement.
_MAX_WAITING_PEAKS = 1024
_RECENTRINGS = 4
_MEDIAN_OVER_MEAN_ERROR = math.sqrt(math.pi / 2)


def line_pace(window: float) -> float:
    """The tracker's pace. A broad bump gives noisy readings, so more must be averaged."""
    return min(_PACE_TIMES_WINDOW / window, 1.0)


@dataclass
class LineMeter:
    """A reading is the median of the peaks in a window that is centred on that median."""

    peaks: list[tuple[float, float]] = field(default_factory=list)
    """The time and the logarithm of the height, of those near the line since the last reading."""

    def add(self, time_s: float, height: float, expected: float, window: float) -> Reading | None:
        """Take a clean peak. The window reaches a factor of 1 + `window` either way."""
        centre, reach = math.log(expected), math.log1p(window)
        if abs(math.log(height) - centre) > 2 * reach:
            return None
        self.peaks = [*self.peaks, (time_s, math.log(height))][-_MAX_WAITING_PEAKS:]
        times_s, levels = np.array(self.peaks).T
        for _ in range(_RECENTRINGS):
            inside = np.abs(levels - centre) <= reach
            if (count := np.count_nonzero(inside)) < _FEWEST_PEAKS:
                return None
            centre = float(np.median(levels[inside]))
        spread = float(np.std(levels[inside], ddof=1))
        # The window moves with the median, which adds to the error of a bump that fills it.
        response = 1 - math.exp(-((reach / spread) ** 2) / 3) if spread else 1.0
        error = _MEDIAN_OVER_MEAN_ERROR * spread / math.sqrt(count) / response
        if error > _GOOD_ERROR and count < _MOST_PEAKS:
            return None
        self.peaks = []
        return Reading(float(times_s[inside].mean()), centre, error)
