"""The family of curves from which a template is learned: two exponentials plus a cubic spline.

    s(t) = exp(-t / decay) - exp(-t / rise) + spline(t)

The spline gives all that the data ask for, such as further tails or an undershoot. It may begin
before the onset and have a corner there, so it can also turn the sharp start of the exponentials
into the S-shaped one behind a filter.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from streamer.fit.arrays import Floats
from streamer.fit.matched.templates import Tables, tabulate
from streamer.fit.noise import MAX_ORDER
from streamer.fit.sampling import FitSampling
from streamer.fit.template.shape import PulseShape

FORMULA_PARAMETERS = 2
"""The logarithms of the width and of the bluntness. The spline's coefficients follow them."""

# All of these were chosen on simulated data.
# The spline reaches from so many rise times before the onset to so many widths after it. A slower
# tail cannot be told from the baseline in one fit.
_LEAD_PEAKS, _SPLINE_WIDTHS = 1.5, 24
# Knots lie this share of the time from the onset apart: within two rise times after it, and
# elsewhere. They are no closer than this share of the rise time, or than this many samples.
_RISE_KNOT_STEP, _KNOT_STEP = 0.25, 0.38
_MIN_KNOT_PEAKS, _MIN_KNOT_SAMPLES = 1 / 12, 0.5
_KNOT_SCALE_STEP = 1.15
# The table has this many values in a rise time, and covers at least this many decay constants.
_TABLE_STEPS_PER_PEAK, _TABLE_DECAYS = 32, 12
_DERIVATIVE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class TemplateCurve:
    """One member of the family. Times are in seconds from the onset."""

    exponentials: PulseShape
    knots_s: Floats = field(default_factory=lambda: np.zeros(0))
    """The onset is among them three times, which allows the corner."""
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    """Of the B-splines on these knots."""

    @property
    def is_two_exponentials(self) -> bool:
        """Whether the spline is zero."""
        return not self.coefficients.any()

    @property
    def centres_s(self) -> Floats:
        """Where each B-spline is largest, roughly."""
        return self.knots_s[2:-2]

    @cached_property
    def shape(self) -> PulseShape:
        """The curve scaled to unit height."""
        if self.is_two_exponentials:
            return self.exponentials
        return PulseShape.from_table(*self._table)

    def with_knots(self, rate_hz: float) -> Self:
        """With knots laid out for the present time scale, and the spline set to zero."""
        # Rounded, so that the splines' tables can be used again.
        peak_s, width_s = (
            _KNOT_SCALE_STEP ** round(math.log(time_s, _KNOT_SCALE_STEP))
            for time_s in (self.exponentials.peak_s, self.exponentials.width_s)
        )
        closest_s = max(_MIN_KNOT_PEAKS * peak_s, _MIN_KNOT_SAMPLES / rate_hz)
        before, after = [0.0], [0.0]
        while before[-1] < _LEAD_PEAKS * peak_s or len(before) < 4:
            before.append(before[-1] + max(_KNOT_STEP * before[-1], closest_s))
        while after[-1] < _SPLINE_WIDTHS * width_s or len(after) < 8:
            share = _RISE_KNOT_STEP if after[-1] < 2 * peak_s else _KNOT_STEP
            after.append(after[-1] + max(share * after[-1], closest_s))
        knots_s = np.concatenate([-np.array(before[::-1]), [0.0], after])
        return replace(self, knots_s=knots_s, coefficients=np.zeros(len(knots_s) - 4))

    def changed(self, step: Floats) -> Self:
        """With `step` added to the parameters."""
        return replace(
            self,
            exponentials=self.exponentials.reshaped(float(step[0]), float(step[1])),
            coefficients=self.coefficients + step[FORMULA_PARAMETERS:],
        )

    def derivative_tables(self, sampling: FitSampling) -> tuple[Tables, int]:
        """Those of `shape` by each parameter, and how many samples before the onset they begin."""
        splines, before = _spline_tables(tuple(self.knots_s.tolist()), sampling)
        exponentials = self.exponentials

        def of_formula(samples: Floats) -> Floats:
            times_s = (samples - before - sampling.onset_shift) / sampling.rate_hz
            now = exponentials.at(times_s)
            wider = exponentials.reshaped(_DERIVATIVE_STEP, 0.0).at(times_s)
            # The bluntness is lowered, since it may be at its upper limit.
            sharper = exponentials.reshaped(0.0, -_DERIVATIVE_STEP).at(times_s)
            return np.array([wider - now, now - sharper]) / _DERIVATIVE_STEP

        height = 1.0 if self.is_two_exponentials else self._table[0].max()
        tables = np.concatenate([tabulate(of_formula, splines.shape[2]), splines])
        return tables / np.float32(height), before

    @cached_property
    def _table(self) -> tuple[Floats, float, int]:
        """Values, the time between them, and how many lie before the onset."""
        exponentials, used = self.exponentials, np.flatnonzero(self.coefficients)
        step_s = exponentials.peak_s / _TABLE_STEPS_PER_PEAK
        end_s = exponentials.peak_s + _TABLE_DECAYS * exponentials.decay_s
        lead = max(math.ceil(-self.knots_s[used[0]] / step_s), 0)
        times_s = np.arange(-lead, max(end_s, self.knots_s[used[-1] + 4]) / step_s + 1) * step_s
        return (
            exponentials.at(times_s) + _spline(self.knots_s, self.coefficients, times_s),
            step_s,
            lead,
        )


def _spline(knots_s: Floats, coefficients: Floats, times_s: Floats) -> Floats:
    padding = [(3, 3)] + [(0, 0)] * (coefficients.ndim - 1)
    spline = BSpline.construct_fast(np.pad(knots_s, 3, "edge"), np.pad(coefficients, padding), 3)
    return np.asarray(spline(np.clip(times_s, knots_s[0], knots_s[-1])), dtype=float)


@lru_cache(maxsize=16)
def _spline_tables(knots_s: tuple[float, ...], sampling: FitSampling) -> tuple[Tables, int]:
    """The middle of a bin stands for its mean, which only slows the learning down a little."""
    before = math.ceil(-knots_s[0] * sampling.rate_hz)
    length = before + math.ceil(knots_s[-1] * sampling.rate_hz) + MAX_ORDER + 1

    def splines(samples: Floats) -> Floats:
        times_s = (samples - before - sampling.onset_shift) / sampling.rate_hz
        return np.moveaxis(_spline(np.array(knots_s), np.eye(len(knots_s) - 4), times_s), -1, 0)

    return tabulate(splines, length), before
