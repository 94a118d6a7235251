"""The family of curves from which a template is learned: any smooth pulse that starts at zero.

    s(t) = (exp(-t / decay) - exp(-t / rise)) (1 - exp(-t / rise))^order + spline(t)

With order 0 and no spline this is the usual pulse of two exponentials. The order gives the
S-shaped start behind a filter, and the spline all else, such as further tails or an undershoot.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from streamer.fit.arrays import Floats
from streamer.fit.template.shape import PulseShape, two_exponential

FORMULA_PARAMETERS = 3
"""The logarithms of the width and of the bluntness, and the order. The spline's follow them."""

# All of these were chosen on simulated data.
_MAX_ORDER = 24.0
# The spline reaches this far. A slower tail cannot be told from the baseline in one fit.
_SPLINE_WIDTHS = 24
# Knots lie this share of the time since the onset apart, up to two rise times and then later;
# but no closer than this share of the rise time, or than this many samples.
_EARLY_KNOT_STEP, _LATE_KNOT_STEP = 0.22, 0.35
_MIN_KNOT_PEAKS, _MIN_KNOT_SAMPLES = 1 / 16, 0.5
# The table has this many values in a rise time, and covers at least this many decay constants.
_TABLE_STEPS_PER_PEAK, _TABLE_DECAYS = 32, 12
_DERIVATIVE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class TemplateCurve:
    """One member of the family. Times are in seconds."""

    exponentials: PulseShape
    order: float = 0.0
    knots_s: Floats = field(default_factory=lambda: np.zeros(0))
    coefficients: Floats = field(default_factory=lambda: np.zeros(0))
    """Of the cubic B-splines that vanish at the first and at the last knot."""

    @property
    def is_two_exponentials(self) -> bool:
        """Whether neither order nor spline is in use."""
        return self.order == 0 and not self.coefficients.any()

    @cached_property
    def shape(self) -> PulseShape:
        """The curve scaled to unit height."""
        if self.is_two_exponentials:
            return self.exponentials
        times_s, values = self._table
        return PulseShape.from_table(values, float(times_s[1]))

    def with_knots(self, rate_hz: float) -> Self:
        """With knots laid out for the present time scale, and the spline set to zero."""
        peak_s = self._formula_top[0]
        closest_s = max(_MIN_KNOT_PEAKS * peak_s, _MIN_KNOT_SAMPLES / rate_hz)
        knots_s = [0.0]
        while knots_s[-1] < _SPLINE_WIDTHS * self.exponentials.width_s or len(knots_s) < 8:
            share = _EARLY_KNOT_STEP if knots_s[-1] < 2 * peak_s else _LATE_KNOT_STEP
            knots_s.append(knots_s[-1] + max(share * knots_s[-1], closest_s))
        return replace(self, knots_s=np.array(knots_s), coefficients=np.zeros(len(knots_s) - 2))

    def changed(self, step: Floats) -> Self:
        """With `step` added to the parameters, as far as their limits allow."""
        return replace(
            self,
            exponentials=self.exponentials.reshaped(float(step[0]), float(step[1])),
            order=min(max(self.order + float(step[2]), 0.0), _MAX_ORDER),
            coefficients=self.coefficients + step[FORMULA_PARAMETERS:],
        )

    def derivatives(self, times_s: Floats) -> Floats:
        """Those of `shape` by each parameter, along a new first axis."""
        # The bluntness is lowered, since it may be at its upper limit.
        nudges = _DERIVATIVE_STEP * np.array([1.0, -1.0, 1.0])
        steps = np.eye(FORMULA_PARAMETERS, FORMULA_PARAMETERS + len(self.coefficients))
        now = self._formula(times_s)
        formula = [
            (self.changed(nudge * step)._formula(times_s) - now) / nudge
            for nudge, step in zip(nudges, steps, strict=True)
        ]
        splines = np.moveaxis(self._spline(np.eye(len(self.coefficients)), times_s), -1, 0)
        height = 1.0 if self.is_two_exponentials else self._table[1].max()
        return np.asarray(np.concatenate([formula, splines]) / height)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        peak_s, used = self._formula_top[0], np.flatnonzero(self.coefficients)
        spline_end_s = self.knots_s[min(used[-1] + 2, len(self.knots_s) - 1)] if len(used) else 0.0
        end_s = max(peak_s + _TABLE_DECAYS * self.exponentials.decay_s, spline_end_s)
        times_s = np.arange(0.0, end_s, peak_s / _TABLE_STEPS_PER_PEAK)
        return times_s, self._formula(times_s) + self._spline(self.coefficients, times_s)

    def _spline(self, coefficients: Floats, times_s: Floats) -> Floats:
        knots_s, widths = self.knots_s, [(1, 3)] + [(0, 0)] * (coefficients.ndim - 1)
        spline = BSpline.construct_fast(
            np.pad(knots_s, 3, mode="edge"), np.pad(coefficients, widths), 3
        )
        return np.asarray(spline(np.clip(times_s, 0.0, knots_s[-1])), dtype=float)

    def _formula(self, times_s: Floats) -> Floats:
        return self._unscaled_formula(times_s) / self._formula_top[1]

    def _unscaled_formula(self, times_s: Floats) -> Floats:
        rise_s, decay_s = self.exponentials.rise_s, self.exponentials.decay_s
        pulse = two_exponential(times_s, rise_s, decay_s)
        if self.order == 0:
            return pulse
        return np.asarray(pulse * (-np.expm1(-np.maximum(times_s, 0.0) / rise_s)) ** self.order)

    @cached_property
    def _formula_top(self) -> tuple[float, float]:
        """Time and height of the formula's maximum, which no order delays by five rise constants."""
        times_s = self.exponentials.peak_s + np.linspace(0, 5 * self.exponentials.rise_s, 128)
        values = self._unscaled_formula(times_s)
        return float(times_s[values.argmax()]), float(values.max())
