"""The shape that all pulses of a channel share."""

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from streamer.fit.arrays import Floats
from streamer.fit.recursive_filter import filtered
from streamer.fit.template.scatter import PulseScatter

MAX_SHAPE_CHANGE = 0.35
"""Up to this relative change, a shape is linear enough in its width. Chosen on simulated data."""

# Closer than this, the difference of exponentials cancels to rounding error.
_EQUAL_CONSTANTS = 1e-6
# A ratio of time constants is given only if its relative error is below this.
_MAX_RATIO_ERROR = 0.25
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
    lead_steps: int = 0
    """How many of the table's values lie before the onset, as the foot of an S-shaped rise does."""
    scatter: PulseScatter = field(default_factory=PulseScatter)

    @classmethod
    def from_table(cls, values: Floats, step_s: float, lead_steps: int = 0) -> "PulseShape":
        """A measured shape: `values` have a positive maximum, and the onset at `lead_steps`.

        Its time constants are those of two exponentials with the same lean and width.
        """
        table = values / values.max()
        like = cls.from_half_widths(*(steps * step_s for steps in _half_widths(table)))
        return cls(like.rise_s, like.decay_s, table, step_s, lead_steps)

    @classmethod
    def from_half_widths(cls, up_s: float, down_s: float) -> "PulseShape":
        """Two exponentials that take so long from half height to the maximum, and down again."""
        leans, rise_shares, half_widths = _two_exponential_leans()
        rise_share = float(np.interp(up_s / (up_s + down_s), leans, rise_shares))
        width_s = (up_s + down_s) / float(np.interp(rise_share, rise_shares, half_widths))
        return cls(rise_share * width_s, (1 - rise_share) * width_s)

    @cached_property
    def peak_s(self) -> float:
        """Time from the onset to the maximum."""
        if self.table is None:
            return peak_time(self.rise_s, self.decay_s)
        return max(float(np.argmax(self.table)) - self.lead_steps, 0.5) * self.table_step_s

    @property
    def lead_s(self) -> float:
        """How long before its onset the pulse begins."""
        return self.lead_steps * self.table_step_s

    @cached_property
    def width_s(self) -> float:
        """The time scale by which the fit's lengths grow: both constants added."""
        return self.rise_s + self.decay_s

    @cached_property
    def tail_s(self) -> float:
        """A decay constant that bounds the whole tail, even a table's slower or negative one."""
        if self.table is None:
            return self.decay_s
        envelope = np.maximum.accumulate(np.abs(self.table)[::-1])[::-1]
        late_s = np.arange(len(envelope)) * self.table_step_s - self.lead_s - self.peak_s
        seen = envelope > _FAINTEST_TAIL
        return max(self.decay_s, float(np.max(late_s[seen] / np.log(3 / envelope[seen]))))

    @cached_property
    def half_widths_s(self) -> tuple[float, float]:
        """The times from half height up to the maximum, and from there down to half."""
        step_s = self.peak_s / 32
        up, down = _half_widths(
            self.at(np.arange(-self.lead_s, self.peak_s + 4 * self.width_s, step_s))
        )
        return up * step_s, down * step_s

    @cached_property
    def bluntness(self) -> float:
        """From 0 for an instant rise to 1 for equal constants, where it is still smooth."""
        return 4 * self.rise_s * self.decay_s / self.width_s**2

    def reshaped(self, d_width: float, d_rise: float) -> "PulseShape":
        """The shape with the logarithms of its width and its bluntness changed by these amounts."""
        factor, rise_s = math.exp(d_width), self._rise_s_at(d_rise)
        decay_s = self.width_s - rise_s
        table, step_s = self.table, self.table_step_s
        if table is not None and d_rise:
            # A filter that takes out the old time constants and puts in the new ones.
            old, new = (
                np.convolve([1 + one, 1 - one], [1 + other, 1 - other])
                for one, other in 2
                / step_s
                * np.array([[self.rise_s, self.decay_s], [rise_s, decay_s]])
            )
            table = filtered(old.tolist(), new.tolist(), table)
            table /= table.max()
        rise_s, decay_s, step_s = rise_s * factor, decay_s * factor, step_s * factor
        return replace(self, rise_s=rise_s, decay_s=decay_s, table=table, table_step_s=step_s)

    def time_constant_ratios(
        self, d_width: float, width_error: float, d_rise: float, rise_error: float
    ) -> tuple[float, float]:
        """Rise and decay over this shape's after a measured change; NaN where too uncertain."""
        if not width_error < _MAX_RATIO_ERROR:
            return math.nan, math.nan
        factor, step = math.exp(min(max(d_width, -2), 2)), min(rise_error, 1.0)
        # The nearer the two constants are, the more the rise moves with the bluntness.
        spread = math.log(self._rise_s_at(step) / self._rise_s_at(-step)) / 2
        if not math.hypot(width_error, spread) < _MAX_RATIO_ERROR:
            return math.nan, factor
        rise_s = self._rise_s_at(min(d_rise, 2))
        return factor * rise_s / self.rise_s, factor * (self.width_s - rise_s) / self.decay_s

    def _rise_s_at(self, d_rise: float) -> float:
        bluntness = max(self.bluntness * math.exp(d_rise), _MIN_BLUNTNESS)
        return self.width_s * (1 - math.sqrt(1 - bluntness) if bluntness < 1 else 1.0) / 2

    def at(self, time_s: Floats) -> Floats:
        """The pulse at the given times after its onset."""
        if self.table is None:
            return two_exponential(time_s, self.rise_s, self.decay_s)
        start_s, end_s = self._spline.x[[0, -1]]
        inside = self._spline(np.clip(time_s, start_s, end_s))
        beyond = np.exp(-np.maximum(time_s - end_s, 0.0) / self.decay_s)
        return np.where(time_s < start_s, 0.0, inside * beyond)

    @cached_property
    def _spline(self) -> PPoly:
        """In two pieces, since the pulse may have a corner at its onset."""
        assert self.table is not None
        lead = self.lead_steps
        times_s = np.arange(-lead, len(self.table) - lead) * self.table_step_s
        parts = [slice(lead + 1), slice(lead, None)] if lead else [slice(None)]
        pieces = [CubicSpline(times_s[part], self.table[part]).c for part in parts]
        return PPoly.construct_fast(np.hstack(pieces), times_s)


def _half_widths(pulse: Floats) -> tuple[float, float]:
    """The steps from half height up to the maximum of a unit pulse, and from there down to half."""
    padded = np.pad(pulse, 1)
    top = int(padded.argmax())
    before, after = np.flatnonzero(padded[:top] < 0.5)[-1], top + np.argmax(padded[top:] < 0.5)
    up = before + (0.5 - padded[before]) / (padded[before + 1] - padded[before])
    down = after - (0.5 - padded[after]) / (padded[after - 1] - padded[after])
    # The top of a parabola through the three highest values.
    left, middle, right = padded[top - 1 : top + 2]
    exact_top = top + (left - right) / (2 * min(left - 2 * middle + right, -1e-12))
    return float(exact_top - up), float(down - exact_top)


@cache
def _two_exponential_leans() -> tuple[Floats, Floats, Floats]:
    """For pulses of unit width: the rising share of the half-height width, the rise, that width."""
    rise_shares, time = np.geomspace(_MIN_BLUNTNESS / 4, 0.5, 48), np.arange(0, 2, 2e-4)
    pulses = (two_exponential(time, share, 1 - share) for share in rise_shares)
    up, down = np.array([_half_widths(pulse) for pulse in pulses]).T
    return up / (up + down), rise_shares, (up + down) * time[1]


DEFAULT_SHAPE = PulseShape(rise_s=1.1, decay_s=3.0)
