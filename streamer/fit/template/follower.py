"""Follows the time constants of a channel's pulses, and how well the template fits them."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import kernel
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO
from streamer.fit.template.shape import UNKNOWN_SHAPE_ERROR, PulseShape

_REMEMBERED_PULSES = 48
_NEWEST_PULSES = 10
# A pulse that measures its width worse than this says nothing.
_USEFUL_VARIANCE = 0.25**2
# The first-order measurement of a change holds up to about here.
_MAX_CHANGE = 0.35


@dataclass
class ShapeFollower:
    """Remembers how recent pulses differed from the template."""

    error: float = UNKNOWN_SHAPE_ERROR
    """Relative uncertainty of the template, including any offset that was not followed."""
    pulses: Floats = field(default_factory=lambda: np.zeros((0, 4)))
    """Rows of `shape_deviations`."""
    drift_per_pulse: float = 0.0
    """The recent relative change of the width from one pulse to the next."""

    @property
    def has_enough_pulses(self) -> bool:
        """Whether an occasional look at new pulses is enough."""
        return len(self.pulses) == _REMEMBERED_PULSES

    def add(self, deviations: Floats, shape: PulseShape, adapt: bool) -> PulseShape:
        """Take in rows of `shape_deviations`. With `adapt`, return any clearly better shape."""
        useful = deviations[deviations[:, 2] < _USEFUL_VARIANCE]
        if len(useful) == 0:
            return shape
        self.pulses = np.concatenate([self.pulses, useful])[-_REMEMBERED_PULSES:]
        d_width, width_error, width_scatter = _robust_mean(self.pulses, 0)
        d_rise, rise_error, rise_scatter = _robust_mean(self.pulses, 1)
        self.drift_per_pulse *= math.exp(-len(useful) / _REMEMBERED_PULSES)
        if adapt and math.hypot(d_width / width_error, d_rise / rise_error) > 1.5:
            better = shape.reshaped(_limited(d_width), _limited(d_rise))
            moved = np.log([better.width_s / shape.width_s, better.bluntness / shape.bluntness])
            self.pulses[:, :2] -= moved
            # The more the shape moves, the less old pulses say about it.
            self.pulses[:, 2:] += moved**2
            self.drift_per_pulse += (
                float(moved[0]) / _REMEMBERED_PULSES if self.has_enough_pulses else 0.0
            )
            shape, d_width, d_rise = better, d_width - moved[0], d_rise - moved[1]
        newest, newest_error, _ = _robust_mean(self.pulses[-_NEWEST_PULSES:], 0)
        # A mean over the remembered pulses trails a drifting shape by over half their number.
        lag = max(abs(newest) - newest_error, abs(self.drift_per_pulse) * _REMEMBERED_PULSES * 0.7)
        spread = max(
            math.hypot(d_width, width_error, width_scatter, lag),
            math.hypot(d_rise, rise_error, rise_scatter) / (2 * RISE_PRIOR_RATIO),
        )
        # A few pulses can agree by chance, or all hide a neighbour.
        prior_error = UNKNOWN_SHAPE_ERROR * 0.7 ** len(self.pulses)
        self.error = min(math.hypot(spread, prior_error), _MAX_CHANGE)
        return shape


def _limited(change: float) -> float:
    return min(max(change, -_MAX_CHANGE), _MAX_CHANGE)


@kernel
def _robust_mean(pulses: Floats, column: int) -> tuple[float, float, float]:
    """Mean, its error, and the scatter beyond the pulses' own errors, blind to hidden pile-up."""
    values, variances = pulses[:, column], pulses[:, column + 2]
    centre, least = 0.0, math.inf
    for candidate in values:  # The weighted median.
        distance = 0.0
        for i in range(len(values)):
            distance += abs(values[i] - candidate) / math.sqrt(variances[i])
        if distance < least:
            centre, least = candidate, distance

    # The scatter grows until half the pulses lie within one error of the centre.
    scatter = 0.0
    while scatter < 1:
        inside = 0
        for i in range(len(values)):
            inside += (values[i] - centre) ** 2 <= variances[i] + scatter**2
        if inside >= 0.45 * len(values):
            break
        scatter = max(1.3 * scatter, 0.003)

    total = 0.0
    for _ in range(3):
        total, moment = 1e-9, 0.0
        for i in range(len(values)):
            spread = variances[i] + scatter**2
            weight = max(1 - (values[i] - centre) ** 2 / (16 * spread), 0.0) ** 2 / spread
            total, moment = total + weight, moment + weight * (values[i] - centre)
        centre += moment / total
    return centre, 1 / math.sqrt(total), scatter
