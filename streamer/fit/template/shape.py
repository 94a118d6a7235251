"""The shape that all pulses of a channel share."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from streamer.fit.arrays import Floats

UNKNOWN_SHAPE_ERROR = 0.1
"""The relative error assumed of a template until pulses have measured it. It is a guess."""

# Closer than this, the difference of exponentials cancels to rounding error.
_EQUAL_CONSTANTS = 1e-6
# Keeps the rise constant above zero.
_MIN_BLUNTNESS = 1e-3
# Below this share of the height, a table's tail is taken for noise.
_FAINTEST_TAIL = 3e-3


def peak_time(rise: float, decay: float) -> float:
    """When a two-exponential pulse peaks, in the unit of its time constants."""
    if abs(decay - rise) < _EQUAL_CONSTANTS * decay:
        return decay
    return math.log(decay / rise) * rise * decay / (decay - rise)


def two_exponential(time: Floats, rise: float, decay: float) -> Floats:
    """`exp(-t/decay) - exp(-t/rise)` scaled to unit height, and zero before the onset."""
    rise, decay = sorted((rise, decay))
    top = peak_time(rise, decay)
    after = np.maximum(time, 0.0)
    fall: Floats = np.exp((top - after) / decay)
    if decay - rise < _EQUAL_CONSTANTS * decay:
        return fall * after / top
    gap = 1 / rise - 1 / decay
    return fall * np.expm1(-gap * after) / math.expm1(-gap * top)


@dataclass(frozen=True, eq=False)
class PulseShape:
    """A pulse of unit height with its onset at time zero.

    Without a table it is the two-exponential form. With one, the table is the shape, continued
    by the decay, and the time constants only describe it.
    """

    rise_s: float
    decay_s: float
    table: Floats | None = None
    table_step_s: float = 0.0

    @classmethod
    def from_table(cls, values: Floats, step_s: float) -> "PulseShape":
        """A measured shape: `values` start at the onset and have a positive maximum."""
        table = values / values.max()
        steps = np.arange(len(table), dtype=float)
        top = max(float(np.argmax(table)), 0.5)

        def misfit(guess: Floats) -> Floats:
            rise, decay = np.exp(guess[:2])
            return np.asarray(guess[2] * two_exponential(steps - guess[3], rise, decay) - table)

        start = [math.log(top / 2), math.log(max(table.sum() / 2, top)), 1.0, 0.0]
        rise, decay = sorted(np.exp(least_squares(misfit, start).x[:2]))
        return cls(float(rise) * step_s, float(decay) * step_s, table, step_s)

    @property
    def peak_s(self) -> float:
        """Time from the onset to the maximum."""
        if self.table is None:
            return peak_time(self.rise_s, self.decay_s)
        return max(float(np.argmax(self.table)), 0.5) * self.table_step_s

    @property
    def width_s(self) -> float:
        """The time scale by which the fit's lengths grow: both constants added."""
        return self.rise_s + self.decay_s

    @cached_property
    def tail_s(self) -> float:
        """A decay constant that bounds the whole tail, even a table's slower or negative one."""
        if self.table is None:
            return self.decay_s
        envelope = np.maximum.accumulate(np.abs(self.table)[::-1])[::-1]
        late_s = np.arange(len(envelope)) * self.table_step_s - self.peak_s
        seen = envelope > _FAINTEST_TAIL
        return max(self.decay_s, float(np.max(late_s[seen] / np.log(3 / envelope[seen]))))

    @property
    def bluntness(self) -> float:
        """From 0 for an instant rise to 1 for equal constants, where it is still smooth."""
        return 4 * self.rise_s * self.decay_s / self.width_s**2

    def reshaped(self, d_width: float, d_rise: float) -> "PulseShape":
        """The shape with the logarithms of its width and its bluntness changed by these amounts."""
        factor = math.exp(d_width)
        bluntness = min(max(self.bluntness * math.exp(d_rise), _MIN_BLUNTNESS), 1.0)
        rise_s = self.width_s * (1 - math.sqrt(1 - bluntness)) / 2
        decay_s = self.width_s - rise_s
        table = self.table
        if table is not None:
            time_s = np.arange(len(table), dtype=float) * self.table_step_s
            table = table + two_exponential(time_s, rise_s, decay_s)
            table -= two_exponential(time_s, self.rise_s, self.decay_s)
            table /= table.max()
        return PulseShape(rise_s * factor, decay_s * factor, table, self.table_step_s * factor)

    def at(self, time_s: Floats) -> Floats:
        """The pulse at the given times after its onset."""
        if self.table is None:
            return two_exponential(time_s, self.rise_s, self.decay_s)
        knots_s = np.arange(len(self.table)) * self.table_step_s
        inside = CubicSpline(knots_s, self.table)(np.clip(time_s, 0.0, knots_s[-1]))
        beyond = np.exp(-np.maximum(time_s - knots_s[-1], 0.0) / self.decay_s)
        return np.where(time_s < 0, 0.0, inside * beyond)


DEFAULT_SHAPE = PulseShape(rise_s=1.1, decay_s=3.0)
