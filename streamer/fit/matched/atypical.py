"""Large pulses that do not have the template's shape, such as a second population or glitches.

The fit explains one as a row of pulses, as a step, or not at all. It is therefore fitted with a
shape of its own and subtracted, what that misses counts as noise, and the rest is fitted again.
"""

import math
from bisect import bisect_left
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import ONSET, PULSE, SPIKE, Component
from streamer.fit.matched.diagnostics import Occupancy
from streamer.fit.matched.fit import AtypicalPulse, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.own_shape import MIN_BUMP_RMS, Bump, OwnShape, find_bumps, fit_own_shape
from streamer.fit.matched.render import draw_components
from streamer.fit.matched.report import fits_poorly
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.noise import difference_rms
from streamer.fit.results import Pulse
from streamer.fit.template.candidates import local_rms
from streamer.fit.template.scatter import (
    MISFIT_MARGIN,
    TYPICAL_MISFIT_PROFILE,
    span_edges,
    spread_over_spans,
)

# All of these were chosen on simulated data.
# The fit follows a change of width up to this size, and twice that of the rise. A pulse is
# suspect if it exceeds that by this many errors.
_LINEAR_CHANGE, _CHANGE_SIGMAS = 0.1, 2.0
# A fit is looked at more closely from this reduced chi-square on.
_SUSPECT_CHI2 = 1.3
# Components belong to a bump until this many of its widths after its fall. That usually makes
# the second number of the template's widths.
_REACH_WIDTHS, _USUAL_REACH_WIDTHS = 2.0, 4.0
# A disturbance below this share of a bump's height is no part of it.
_MIN_PIECE_SHARE = 0.02
# The own shape replaces pulses that fit well if its chi-square, plus the first number, is below
# theirs plus the second for each of them.
_ATYPICAL_CHI2, _PIECE_CHI2 = 45.0, 18.0
# The number of pulses in a bump is suspect from this excess on. From the second it is too unlikely,
# if the own shape misses the bump by less than this share.
_SUSPECT_COUNT_SIGMAS, _UNLIKELY_COUNT_SIGMAS, _CLOSE_MISFIT = 1.5, 3.5, 0.1
# Few counts are not Gaussian, so their variance is taken to be higher by this.
_LEAST_COUNT_VARIANCE = 0.3
# With a larger misfit than this, a bump is no pulse.
_MAX_MISFIT = 0.25
# In a crowded channel it is more likely pile-up from this misfit on.
_MAX_CROWDED_MISFIT = 0.03
# What the own shape misses is smoother than the template's misfit, and has this further margin.
_OWN_MARGIN = 2.0
# Where no samples show the misfit yet, it is at least this share.
_UNSEEN_MISFIT = 0.005


def with_atypical_pulses(
    fit: Fit, samples: Floats, known_misfit: Floats, model: Model, occupancy: Occupancy
) -> Fit:
    """The fit of these samples, repeated without the atypical pulses if there are any."""
    if not _is_suspect(fit, model, occupancy):
        return fit
    bumps = find_bumps(samples, model, MIN_BUMP_RMS * model.noise.rms)
    found: list[AtypicalPulse] = []
    for bump, following in zip_longest(bumps, bumps[1:]):
        stop, top = following.foot if following else math.inf, int(bump.top)
        # On the tail of an earlier one, a bump may be no more than what that one's shape misses.
        uncertainty = math.sqrt(known_misfit[top : top + 1].sum())
        if top < fit.options.first_onset or bump.height < MIN_BUMP_RMS * uncertainty:
            continue
        pieces = _pieces(bump, stop, fit.in_order, model)
        if (own := _as_atypical(bump, stop, pieces, fit, samples, model, occupancy)) is None:
            continue
        found.append(one := _atypical_pulse(own, model))
        samples = summed(samples, -one.waveform[: len(samples)])
        known_misfit = summed(known_misfit, one.misfit_variance)
        fit = fit_segment(
            samples,
            model,
            first_onset=fit.options.first_onset,
            threshold=fit.options.threshold,
            start=fit.components[fit.components["onset"] < own.start],
            known_misfit=known_misfit,
        )
    return fit._replace(atypical=tuple(found))


def outstanding_pulses(samples: Floats, model: Model) -> list[Pulse]:
    """Those that stand far above all else, in samples which could not be fitted.

    Each is held against the signal's changes over its own width, since the template may be wrong.
    """
    present, fast_rms = samples[samples == samples], difference_rms(samples)
    bumps = [
        bump
        for bump in find_bumps(samples, model, MIN_BUMP_RMS * fast_rms)
        if len(present) > 4 * (lag := math.ceil(bump.width))
        and bump.height > MIN_BUMP_RMS * local_rms(present, lag, fast_rms)
    ]
    fitted = [
        fit_own_shape(samples, bump, following.foot if following else math.inf, model)
        for bump, following in zip_longest(bumps, bumps[1:])
    ]
    return [
        _atypical_pulse(own, model).pulse
        for own in fitted
        if own and _misfit_share(own, model) < _MAX_MISFIT
    ]


def summed(one: Floats, other: Floats) -> Floats:
    """Of two arrays that begin together, each continued with zeros."""
    total = np.zeros(max(len(one), len(other)))
    total[: len(one)] += one
    total[: len(other)] += other
    return total


def _is_suspect(fit: Fit, model: Model, occupancy: Occupancy) -> bool:
    """A quick test, since most fits hold nothing of the kind."""
    if fit.overloaded or fit.result.has_disturbance:
        return True
    # A brief pulse can pass for a block of loud noise, and get no component at all.
    if fit.largest_residual > MIN_BUMP_RMS * model.noise.rms:
        return True
    reach, components = _USUAL_REACH_WIDTHS * model.templates.width, fit.in_order
    least_height = MIN_BUMP_RMS / 3 * model.noise.rms
    for index, one in enumerate(components):
        if one.height > least_height:
            count = bisect_left(components, one.onset + reach, index, key=ONSET) - index
            if (
                _excess_sigmas(count, _USUAL_REACH_WIDTHS, occupancy) > _SUSPECT_COUNT_SIGMAS
                or _is_reshaped(one)
                or (one.chi2 > _SUSPECT_CHI2 and fits_poorly(one, model))
            ):
                return True
    return False


def _excess_sigmas(count: int, widths: float, occupancy: Occupancy) -> float:
    """By how many Poisson errors so many pulses exceed one pulse with its usual pile-up."""
    expected = occupancy.per_width * widths
    return (count - 1 - expected) / math.sqrt(expected + _LEAST_COUNT_VARIANCE)


def _is_reshaped(pulse: Component) -> bool:
    return (
        max(abs(pulse.d_width), abs(pulse.d_rise) / 2) > _LINEAR_CHANGE * pulse.height
        or abs(pulse.width_change) > _LINEAR_CHANGE + _CHANGE_SIGMAS * pulse.width_change_error
        or abs(pulse.rise_change) > 2 * _LINEAR_CHANGE + _CHANGE_SIGMAS * pulse.rise_change_error
    )


class _Pieces(NamedTuple):
    """The components that lie within a bump, between these positions."""

    start: float
    stop: float
    components: list[Component]


def _pieces(bump: Bump, limit: float, components: list[Component], model: Model) -> _Pieces:
    templates = model.templates
    start = min(bump.foot, bump.top - templates.peak) - templates.width / 2
    stop = min(bump.fall_at + _REACH_WIDTHS * bump.width, limit - templates.peak)
    inside = [one for one in components if start - one.masked_samples < one.onset < stop]
    return _Pieces(start, stop, [one for one in inside if one.kind != SPIKE])


def _as_atypical(
    bump: Bump,
    stop: float,
    pieces: _Pieces,
    fit: Fit,
    samples: Floats,
    model: Model,
    occupancy: Occupancy,
) -> OwnShape | None:
    """The bump's own shape, unless its pieces explain it well enough."""
    large = [one for one in pieces.components if abs(one.height) > _MIN_PIECE_SHARE * bump.height]
    main = max(large, key=lambda one: one.height, default=None)
    is_unexplained = fit.overloaded or main is None or any(one.kind != PULSE for one in large)
    is_poor = main is not None and fits_poorly(main, model)
    widths = max(pieces.stop - pieces.start, 0.0) / model.templates.width
    excess = _excess_sigmas(len(pieces.components), widths, occupancy)
    is_reshaped = main is not None and _is_reshaped(main)
    usual_width = sum(model.shape.half_widths_s) * model.sampling.rate_hz
    is_split = excess > _SUSPECT_COUNT_SIGMAS and abs(bump.width / usual_width - 1) > _LINEAR_CHANGE
    if not (is_unexplained or is_poor or is_reshaped or is_split):
        return None

    components, alone = fit.components, samples.copy()
    earlier = components[(components["onset"] < pieces.start) & (components["kind"] == PULSE)]
    draw_components(alone, -1.0, earlier, model.templates, model.sigma)
    if (own := fit_own_shape(alone, bump, stop, model)) is None:
        return None
    misfit = _misfit_share(own, model)
    if is_unexplained or is_poor:
        is_crowded = occupancy.is_crowded and not fit.overloaded
        return own if misfit < (_MAX_CROWDED_MISFIT if is_crowded else _MAX_MISFIT) else None
    if excess > _UNLIKELY_COUNT_SIGMAS and misfit < _CLOSE_MISFIT:
        return own
    theirs = fit.residuals[own.start : own.start + len(own.residuals)]
    loss = np.nansum(own.residuals**2 - theirs**2) / _noise_at_pulse(model) ** 2
    return own if loss + _ATYPICAL_CHI2 < _PIECE_CHI2 * len(pieces.components) else None


def _noise_at_pulse(model: Model) -> float:
    """The rms of white noise that would hide a pulse as well as the real noise does."""
    templates = model.templates
    raw, white = templates.raw[PULSE_WAVE, 0], templates.optimal_filter
    return model.sigma * math.sqrt((raw @ raw) / (white @ white))


def _misfit_share(own: OwnShape, model: Model) -> float:
    """The rms of the residuals beyond the noise, over that of the pulse."""
    excess = np.nansum(own.residuals**2 - model.noise.rms**2)
    return math.sqrt(max(excess, 0.0) / (own.waveform @ own.waveform))


def _atypical_pulse(own: OwnShape, model: Model) -> AtypicalPulse:
    noise, shape, rate_hz = model.noise, model.shape, model.sampling.rate_hz
    order, width = len(noise.whitener) - 1, own.rise + own.decay
    residuals = np.append(own.residuals, own.later_residuals)
    white = np.convolve(residuals, noise.whitener)[: len(residuals)]
    white[:order] = np.nan
    white_pulse = np.convolve(own.waveform, noise.whitener)
    power = float(white_pulse @ white_pulse)

    edges = span_edges(math.ceil(own.onset), float(own.waveform.argmax()), width).clip(0)
    seen = np.full(len(TYPICAL_MISFIT_PROFILE), np.nan)
    for span, (start, stop) in enumerate(pairwise((edges - own.start).clip(0))):
        squares = white[start:stop] ** 2
        if len(squares := squares[squares == squares]):
            mean = squares.mean()
            seen[span] = max(mean - noise.sigma**2 * (1 + 2 * math.sqrt(2 / len(squares))), 0.0)
    # On the tail, more than this is other pulses.
    misfit = _misfit_share(own, model)
    largest = (2 * misfit + _UNSEEN_MISFIT) ** 2 * power / width * TYPICAL_MISFIT_PROFILE**2
    is_tail = edges[:-1] > own.onset + 2 * width
    misfits = np.sqrt(np.where(is_tail | np.isnan(seen), np.fmin(seen, largest), seen))
    misfits = MISFIT_MARGIN * _OWN_MARGIN * spread_over_spans(misfits)
    variance = np.append(np.zeros(edges[0]), np.repeat(misfits**2, np.diff(edges)))

    significance = math.sqrt(power) / model.sigma
    near = white[max(edges[1] - own.start, order) : max(edges[-4] - own.start, order + 1)]
    pulse = Pulse(
        onset=own.onset,
        height=own.height,
        height_error=math.hypot(own.height / significance, noise.rms if misfit else 0.0),
        snr=own.height / max(float(np.nanmax(np.abs(own.residuals))), noise.rms),
        significance=significance,
        flags=("poor_fit",),
        chi2=float(np.nansum(near**2)) / max(len(near), 1) / noise.sigma**2,
        rise_ratio=own.rise / (shape.rise_s * rate_hz),
        decay_ratio=own.decay / (shape.decay_s * rate_hz),
    )
    return AtypicalPulse(pulse, own.waveform, variance)
