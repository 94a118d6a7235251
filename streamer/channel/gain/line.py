"""Measures where a line or a bump of the spectrum lies, from a few of its peaks at a time."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.channel.gain.tracker import Reading

# These values are chosen by judgement.
_PEAKS_PER_READING = 16
_MAX_PEAKS = 1024
_RECENTRINGS = 4
_MEDIAN_OVER_MEAN_ERROR = math.sqrt(math.pi / 2)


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
        self.peaks = [*self.peaks, (time_s, math.log(height))][-_MAX_PEAKS:]
        times_s, levels = np.array(self.peaks).T
        for _ in range(_RECENTRINGS):
            inside = np.abs(levels - centre) <= reach
            if (count := np.count_nonzero(inside)) < _PEAKS_PER_READING:
                return None
            centre = float(np.median(levels[inside]))
        self.peaks = []
        error = _MEDIAN_OVER_MEAN_ERROR * float(np.std(levels[inside], ddof=1)) / math.sqrt(count)
        return Reading(float(times_s[inside].mean()), centre, error)
