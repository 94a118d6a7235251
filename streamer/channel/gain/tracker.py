"""Follows the height of a reference, through outliers, steps and pauses."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from streamer.channel.gain.drift import TYPICAL_SLOPE_PER_S, DriftFilter

# These values are chosen by judgement. tests/benchmarks/bench_heater.py measures what they give.
_OUTLIER_SIGMAS = 4.0
_LEAST_ERROR = 1e-4  # Keeps a noiseless signal from making every reading an outlier.
# Outliers in a row that agree are a step. Pile-up only adds height, so a step up needs more.
_READINGS_FOR_STEP_DOWN, _READINGS_FOR_STEP_UP = 2, 3
_MOST_OUTLIERS = 6  # After so many in a row, the prediction is given up even if they disagree.
_INTERVALS_KEPT = 9
_OVERDUE_INTERVALS, _LEAST_OVERDUE_S = 4.5, 600.0
_LONGEST_EXTRAPOLATION_INTERVALS = 3.0


class Reading(NamedTuple):
    """The logarithm of the reference's height in signal units, and its standard error."""

    time_s: float
    level: float
    error: float


class Estimate(NamedTuple):
    """The reference's height in signal units."""

    height: float
    relative_error: float
    is_certain: bool


@dataclass
class HeightTracker:
    """Times are sample time."""

    pace: float = 1.0
    """Below 1, only a slower drift is followed, and more readings are averaged."""
    drift: DriftFilter | None = None
    is_confirmed: bool = False
    """Whether a second reading has agreed with the first."""
    outliers: list[Reading] = field(default_factory=list)
    """Since the last reading that was taken."""
    intervals_s: list[float] = field(default_factory=list)
    is_interrupted: bool = False
    """Whether a pause of unknown length has come since the last reading."""

    @property
    def overdue_s(self) -> float | None:
        """The age from which the last reading is too old. None until there have been two."""
        if not self.intervals_s:
            return None
        return max(_OVERDUE_INTERVALS * median(self.intervals_s), _LEAST_OVERDUE_S)

    def estimate(self, time_s: float) -> Estimate | None:
        """From the readings so far. None before the first."""
        if (drift := self.drift) is None:
            return None
        age_s, interval_s = time_s - drift.time_s, median(self.intervals_s or [0.0])
        # A slope holds for a while only. From then on the level is kept, and its error grows.
        reach_s = min(age_s, _LONGEST_EXTRAPOLATION_INTERVALS * interval_s)
        level, error = drift.predict(drift.time_s + reach_s)
        unseen_s = age_s - reach_s + 3600.0 * self.is_interrupted
        doubt = math.expm1(abs(self.outliers[-1].level - level)) if self.outliers else 0.0
        error = math.hypot(error, min(TYPICAL_SLOPE_PER_S * unseen_s, 1.0), doubt)
        is_recent = age_s < (self.overdue_s or 0.0) and not self.is_interrupted
        is_certain = self.is_confirmed and is_recent and not self.outliers
        return Estimate(math.exp(level), error, is_certain)

    def add(self, reading: Reading) -> None:
        """Take a reading, or set it aside until later ones tell a step from an outlier."""
        reading = reading._replace(error=max(reading.error, _LEAST_ERROR))
        drift = self.drift
        if drift is None or self._is_lost(drift, reading.time_s):
            self._start([reading])
        elif _agrees(drift, reading):
            interval_s = reading.time_s - drift.time_s
            self.intervals_s = [*self.intervals_s, interval_s][-_INTERVALS_KEPT:]
            drift.update(*reading)
            self.is_confirmed, self.outliers = True, []
        else:
            self.outliers.append(reading)
            is_up = reading.level > drift.predict(reading.time_s)[0]
            needed = _READINGS_FOR_STEP_UP if is_up else _READINGS_FOR_STEP_DOWN
            if len(last := self.outliers[-needed:]) == needed and _are_alike(last, self.pace):
                self._start(last)
            elif len(self.outliers) >= _MOST_OUTLIERS:
                self._start([reading])

    def _is_lost(self, drift: DriftFilter, time_s: float) -> bool:
        """After a long pause the prediction is too vague to judge a reading by."""
        if self.is_interrupted or time_s - drift.time_s > (self.overdue_s or math.inf):
            if not self.is_confirmed:  # Twice in a row: the readings have become rarer.
                self.intervals_s = []
            return not self.outliers or self.is_interrupted
        return False

    def _start(self, readings: list[Reading]) -> None:
        self.drift = DriftFilter.open(self.pace, *readings[0])
        for reading in readings[1:]:
            self.drift.update(*reading)
        if len(readings) > 1 and not self.intervals_s:
            self.intervals_s = [readings[1].time_s - readings[0].time_s]
        self.is_confirmed, self.outliers, self.is_interrupted = len(readings) > 1, [], False


def _agrees(drift: DriftFilter, reading: Reading) -> bool:
    level, error = drift.predict(reading.time_s, with_scatter=True)
    return abs(reading.level - level) < _OUTLIER_SIGMAS * math.hypot(error, reading.error)


def _are_alike(readings: list[Reading], pace: float) -> bool:
    drift = DriftFilter.open(pace, *readings[0])
    for reading in readings[1:]:
        if not _agrees(drift, reading):
            return False
        drift.update(*reading)
    return True
