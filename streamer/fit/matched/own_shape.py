"""Finds a large pulse without the template, and fits it with time constants of its own."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import leastsq

from streamer.fit.arrays import Floats, bridged
from streamer.fit.matched.model import Model
from streamer.fit.maxima import find_maxima
from streamer.fit.recursive_filter import filtered
from streamer.fit.template.shape import PulseShape, two_exponential

# All of these were chosen on simulated data.
MIN_BUMP_RMS = 15.0
"""A lower pulse does not show whether it has the template's shape."""
# A bump this narrow at half height is a spike, unless the template is hardly wider.
_MIN_BUMP_SAMPLES, _MIN_BUMP_WIDTHS = 3.0, 0.7
# A bump's top is the middle of this upper share, which is steadier than its highest sample.
_TOP_SHARE = 0.1
# A plateau is wider at 90 % of its height than this share of its width at half height. The rise
# of a heater burst is longer than this many times its fall.
_MAX_TOP_SHARE, _MAX_RISE_OVER_FALL = 0.55, 1.2
# A pulse begins this many of its upper half-rises before half height.
_FOOT_RISES = 1.5
# The fit reaches this many of the bump's widths before its foot, and past its fall to half height.
_WIDTHS_BEFORE, _WIDTHS_AFTER, _MIN_SAMPLES_AROUND = 1.5, 3.0, 12
# Its time constants stay within these many samples, and this many times the template's width.
_MIN_CONSTANT_SAMPLES, _MAX_CONSTANT_WIDTHS = 0.05, 40
_MAX_EVALUATIONS, _TOLERANCE = 60, 1e-4
# Its height and width are within this factor of the bump's.
_MAX_BUMP_RATIO = 1.7
# The top is averaged over this share of the upper half-rise.
_TOP_RISES = 0.5
# The waveform is continued for this many of its widths.
_DRAWN_WIDTHS = 16


class Bump(NamedTuple):
    """A maximum of the samples that looks like a pulse. Positions are in samples."""

    rise_at: float
    """Where it passes half its height, like `fall_at`."""
    top: float
    fall_at: float
    height: float

    @property
    def foot(self) -> float:
        """About where it begins."""
        return self.rise_at - _FOOT_RISES * (self.top - self.rise_at) - 1

    @property
    def width(self) -> float:
        """At half height."""
        return self.fall_at - self.rise_at


class OwnShape(NamedTuple):
    """One pulse's fit. It is the template with both time constants exchanged."""

    onset: float
    height: float
    """The plain height, wherever the fit misses that."""
    rise: float
    """In samples, like the next."""
    decay: float
    waveform: Floats
    """From the first of all samples, until it has died away."""
    start: int
    residuals: Floats
    """Of the samples from `start` on that were fitted."""
    later_residuals: Floats
    """Of those that follow, as far as the waveform reaches."""


def find_bumps(samples: Floats, model: Model, least_height: float) -> list[Bump]:
    """Those of any width that are neither spikes nor plateaus, in order of time."""
    present = samples == samples
    if np.count_nonzero(present) < _MIN_SAMPLES_AROUND:
        return []
    narrowest = min(_MIN_BUMP_SAMPLES, _MIN_BUMP_WIDTHS * model.templates.width)
    maxima = find_maxima(bridged(samples), least_height, len(samples), _TOP_SHARE)
    bumps = [
        (Bump(rise_at, (top_start + top_stop) / 2, fall_at, height), top_stop - top_start)
        for _, height, rise_at, fall_at, top_start, top_stop in maxima.tolist()
    ]
    return [
        bump
        for bump, top_width in bumps
        if max(narrowest, top_width / _MAX_TOP_SHARE) <= bump.width
        and bump.top - bump.rise_at < _MAX_RISE_OVER_FALL * (bump.fall_at - bump.top)
        and present[max(int(bump.foot), 0) : int(bump.fall_at) + 1].all()
    ]


def fit_own_shape(samples: Floats, bump: Bump, stop: float, model: Model) -> OwnShape | None:
    """Least squares on the samples around a bump and before `stop`, over a level baseline.

    They are not whitened, since that would stress the details in which this shape is wrong too.
    """
    around = max(bump.width, _MIN_SAMPLES_AROUND)
    start = max(int(bump.foot - _WIDTHS_BEFORE * around), 0)
    data = samples[start : int(min(bump.fall_at + _WIDTHS_AFTER * around, stop))]
    present = data == data
    if not present[: max(int(bump.foot) - start, 0)].any() or start + len(data) <= bump.fall_at:
        return None
    centred = data[present] - data[present].mean()
    limits = np.log([_MIN_CONSTANT_SAMPLES, _MAX_CONSTANT_WIDTHS * model.templates.width]).tolist()

    def drawn(values: Floats, count: int) -> Floats:
        onset, *logarithms = values.tolist()
        constants = [math.exp(min(max(one, limits[0]), limits[1])) for one in logarithms]
        return _with_constants(np.arange(count) - onset, constants, model)

    def misses(values: Floats) -> Floats:
        pulse = drawn(values, len(data))[present]
        pulse -= pulse.sum() / len(pulse)
        return np.asarray(centred - pulse * (pulse @ centred / max(pulse @ pulse, 1e-300)))

    first = PulseShape.from_half_widths(bump.top - bump.rise_at, bump.fall_at - bump.top)
    values = np.array([0.0, math.log(0.8 * first.rise_s), math.log(1.1 * first.decay_s)])
    values[0] = bump.top - start - drawn(values, len(data)).argmax()
    values = leastsq(
        misses, values, full_output=True, ftol=_TOLERANCE, maxfev=_MAX_EVALUATIONS, epsfcn=1e-10
    )[0]

    rise, decay = sorted(np.exp(values[1:].clip(*limits)).tolist())
    count = len(data) + math.ceil(_DRAWN_WIDTHS * max(rise + decay, model.templates.width))
    pulse = drawn(values, count)
    columns = np.array([pulse[: len(data)], np.ones(len(data))])
    sizes = np.linalg.lstsq(columns.T[present], data[present])[0]
    waveform, residuals = sizes[0] * pulse, data - sizes @ columns
    height = _height(waveform[: len(data)], residuals, bump, start, model.noise.rms)
    # The fit may have run off to something else nearby, such as a step.
    ratios = np.array([height / bump.height, np.sum(pulse > pulse.max() / 2) / bump.width])
    is_alike = ratios.min() > 1 / _MAX_BUMP_RATIO and ratios.max() < _MAX_BUMP_RATIO
    if not (is_alike and waveform.max() > model.noise.rms):
        return None
    waveform = np.append(np.zeros(start), waveform)
    end = int(min(len(samples), len(waveform), stop))
    later = (samples[:end] - waveform[:end] - sizes[1])[start + len(data) :]
    onset = start + float(values[0])
    return OwnShape(onset, height, rise, decay, waveform, start, residuals, later)


def _with_constants(lags: Floats, constants: list[float], model: Model) -> Floats:
    """The template through a filter that takes out its time constants and puts in these."""
    shape, rate_hz = model.shape, model.sampling.rate_hz
    if shape.table is None:
        return two_exponential(lags, *constants)

    def polynomial(rise: float, decay: float) -> list[float]:
        one, other = math.exp(-1 / rise), math.exp(-1 / decay)
        return [1.0, -one - other, one * other]

    zeros = polynomial(shape.rise_s * rate_hz, shape.decay_s * rate_hz)
    return filtered(zeros, polynomial(*constants), shape.at(lags / rate_hz))


def _height(fitted: Floats, residuals: Floats, bump: Bump, start: int, noise_rms: float) -> float:
    span = int(_TOP_RISES * (bump.top - bump.rise_at)) | 1
    level = float(np.nanmean(residuals[: int(bump.foot) - start]))
    seen = uniform_filter1d(fitted + np.nan_to_num(residuals - level), span).max()
    difference = float(seen - uniform_filter1d(fitted, span).max())
    return float(fitted.max()) + (difference if abs(difference) > noise_rms else 0.0)
