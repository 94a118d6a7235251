"""A slow channel, such as a thermometer: the times of its readings, and their trend."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamer.channel.trend import ROW_EVERY_S
from streamer.fit.arrays import Floats
from streamer.fit.screening import MAX_MAGNITUDE
from streamer.fit.settings import AnalysisSettings


@dataclass
class SlowClock:
    """Dates readings by their message, since they need not come evenly."""

    last_start: float | None = None
    last_count: int = 0
    step_s: float | None = None
    """Between the readings of one message, as the messages so far suggest."""

    def times(self, count: int, start: float, rate_hz: float | None) -> Floats:
        """Those of a message that has this time, or else arrived at it."""
        if self.last_start is not None and start > self.last_start and self.last_count > 1:
            # A gap can only make the step look longer.
            self.step_s = min((start - self.last_start) / self.last_count, self.step_s or math.inf)
        self.last_start, self.last_count = start, count
        return start + self.spacing_s(rate_hz) * np.arange(count, dtype=float)

    def spacing_s(self, rate_hz: float | None) -> float:
        """Between the readings of the last message. A given rate wins."""
        return 1 / rate_hz if rate_hz else self.step_s or 1 / AnalysisSettings.rate_hz


class SlowRow(NamedTuple):
    """The readings of about half a minute, or a single one."""

    timestamp: float
    mean: float
    low: float
    high: float


@dataclass
class SlowTrend:
    """Gathers readings into rows. One that comes long enough after the last row ends a row."""

    row_ended: float = -math.inf
    count: int = 0
    time_sum: float = 0.0
    value_sum: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def add(self, times: Floats, values: Floats) -> list[SlowRow]:
        """Take readings, of which missing ones are left out."""
        rows = []
        for time, value in zip(times.tolist(), values.tolist(), strict=True):
            if not abs(value) <= MAX_MAGNITUDE:
                continue
            if self.count and not 0 <= time - self.row_ended < 2 * ROW_EVERY_S:
                rows.append(self._end_row(self.row_ended))  # A pause, or a step of the clock.
            self.count += 1
            self.time_sum, self.value_sum = self.time_sum + time, self.value_sum + value
            self.low, self.high = min(self.low, value), max(self.high, value)
            if not 0 <= time - self.row_ended < ROW_EVERY_S:
                rows.append(self._end_row(time))
        return rows

    def _end_row(self, time: float) -> SlowRow:
        row = SlowRow(self.time_sum / self.count, self.value_sum / self.count, self.low, self.high)
        vars(self).update(vars(SlowTrend(row_ended=time)))
        return row
