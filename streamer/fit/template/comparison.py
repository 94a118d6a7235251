"""Compares the large pulses with the template in use, which may be one that the user gave."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import fminbound

from streamer.fit.arrays import Floats
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO
from streamer.fit.matched.templates import D_RISE_WAVE, D_WIDTH_WAVE, PULSE_WAVE
from streamer.fit.noise import NoiseModel
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.measure import LargePulse
from streamer.fit.template.scatter import MISFIT_MARGIN, PulseScatter, span_edges
from streamer.fit.template.shape import MAX_SHAPE_CHANGE, PulseShape

# All of these were chosen on simulated data.
# The mean pulse reaches this many widths past the maximum, and the mismatch counts fewer.
_MEAN_PULSE_WIDTHS, _MISMATCH_WIDTHS = 6, 3
# The mismatch is that which all but this share of the pulses exceed. The rest may be another kind.
_MISMATCH_QUANTILE = 0.3
# This many times the noise variance is taken off, since that of coloured noise varies much.
_NOISE_VARIANCES = 1.5
# The relative change by which a shape is differentiated.
_STEP = 0.01


def check_shape(pulses: Sequence[LargePulse], model: Model, judged: PulseShape) -> ShapeCheck:
    """Pulses that were fitted with `model`, less their neighbours and baseline, beside `judged`."""
    templates = model.templates
    lead = math.ceil(templates.peak / 2)
    lags = np.arange(-lead, math.ceil(templates.peak + _MEAN_PULSE_WIDTHS * templates.width))
    waves = np.pad(templates.raw[:, 0], ((0, 0), (lead, len(lags))))[:, : len(lags)].astype(float)
    rows, heights = [], np.array([pulse.fitted.height for pulse in pulses])
    for fitted, fit, _ in pulses:
        index = np.arange(len(fit.residuals))
        left = np.interp(fitted.onset + lags, index, fit.residuals, np.nan, np.nan)
        own = fitted.d_width * waves[D_WIDTH_WAVE] + fitted.d_rise * waves[D_RISE_WAVE]
        rows.append((left + own) / fitted.height)
    known, differences = ~np.isnan(rows), np.nan_to_num(rows)
    weights = known * np.minimum(heights, np.median(heights))[:, None] ** 2
    total = np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
    mean = waves[PULSE_WAVE] + (weights * differences).sum(axis=0) / total

    times_s = (lags - templates.lead) / model.sampling.rate_hz
    times_s = times_s - _delay_s(mean, times_s, judged, model.shape)
    template = _sampled(judged, times_s, model)
    # Each pulse may have its own height, onset and level.
    near = lags < templates.peak + _MISMATCH_WIDTHS * templates.width
    free = np.linalg.qr(np.array([template, np.gradient(template), np.ones(len(lags))]).T[near])[0]
    seen = (waves[PULSE_WAVE] + differences)[:, near]
    noise = _NOISE_VARIANCES * known[:, near].sum(axis=1) * (model.noise.rms / heights) ** 2
    excess = np.sum((seen - seen @ free @ free.T) ** 2, axis=1) - noise
    mismatch = math.sqrt(max(np.quantile(excess, _MISMATCH_QUANTILE), 0.0) / (mean @ mean))
    scale = (template @ template) / (template @ mean)
    return ShapeCheck(times_s, scale * mean, template, len(pulses), mismatch)


def scatter_about_given(
    given: PulseShape, learned: PulseShape, noise: NoiseModel, rate_hz: float
) -> PulseScatter:
    """That about the learned shape, and what the given one misses of it."""
    scatter = learned.scatter
    edges = span_edges(0, given.peak_s * rate_hz, given.width_s * rate_hz)
    lags = np.arange(edges[0] - math.ceil(2 * learned.peak_s * rate_hz), edges[-1])
    times_s = lags / rate_hz
    curve = given.at(times_s)
    pulse = learned.at(times_s + _delay_s(learned.at(times_s), times_s, given, learned))
    variants = [given.reshaped(_STEP, 0.0).at(times_s), given.reshaped(0.0, -_STEP).at(times_s)]
    variants.append(given.at(times_s + _STEP * given.peak_s))
    columns = np.array([curve, *((one - curve) / _STEP for one in variants)])
    sizes = np.linalg.lstsq(columns.T, pulse)[0]

    white, own = (np.convolve(one, noise.whitener) for one in (pulse - sizes @ columns, pulse))
    squares = np.diff(np.append(0, np.cumsum(white**2))[edges - lags[0]]) / np.diff(edges)
    power = own[: len(lags)] @ own[: len(lags)] / (given.width_s * rate_hz)
    misfit = np.hypot(MISFIT_MARGIN * np.sqrt(squares / power), scatter.misfit)
    width = math.hypot(scatter.width, np.abs(sizes[1:3] / sizes[0] / (1, RISE_PRIOR_RATIO)).max())
    return replace(scatter, width=min(width, MAX_SHAPE_CHANGE), misfit=tuple(misfit.tolist()))


def _sampled(shape: PulseShape, times_s: Floats, model: Model) -> Floats:
    """As the fit sees it, averaged over bins."""
    sampling = model.sampling
    return np.asarray(shape.at(sampling.times_s(times_s * sampling.rate_hz)).mean(axis=-1))


def _delay_s(pulse: Floats, times_s: Floats, shape: PulseShape, like: PulseShape) -> float:
    """The onset at which `shape` suits a pulse best, which is `like` that shape from time zero."""
    if shape is like:
        return 0.0

    def missed(delay_s: float) -> float:
        curve = shape.at(times_s - delay_s)
        return -float(curve @ pulse) / max(float(np.linalg.norm(curve)), 1e-300)

    middle_s, reach_s = like.peak_s - shape.peak_s, like.peak_s + shape.peak_s
    limits = middle_s - reach_s, middle_s + reach_s
    return float(fminbound(missed, *limits, xtol=1e-4 * like.peak_s))
