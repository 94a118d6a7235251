"""Large pulses that do not have the template's shape, such as a second population or glitches.

The fit explains one as a row of pulses, as a step, or not at all. It is therefore fitted with a
shape of its own and subtracted, what that misses counts as noise, and the rest is fitted again.
"""

import math
from itertools import pairwise, zip_longest

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import PULSE, SPIKE, Component, by_onset
from streamer.fit.matched.fit import AtypicalPulse, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.own_shape import MIN_BUMP_RMS, Bump, OwnShape, find_bumps, fit_own_shape
from streamer.fit.matched.render import add_components
from streamer.fit.matched.report import fits_poorly
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.results import Pulse
from streamer.fit.template.candidates import local_rms
from streamer.fit.template.scatter import MISFIT_MARGIN, TYPICAL_MISFIT_PROFILE, span_edges, spread_over_spans

# All of these were chosen on simulated data.
# The fit follows a change of width up to this size, and twice that of the rise. A pulse is
# suspect if it exceeds that by this many errors.
_LINEAR_CHANGE, _CHANGE_SIGMAS = 0.1, 2.0
# A fit is looked at more closely from this reduced chi-square on.
_SUSPECT_CHI2 = 1.3
# A bump on the tail of an earlier pulse has to exceed that one's misfit so many times.
_MISFIT_RMS = 3.0
# Components belong to a bump until this many of its widths after its fall.
_REACH_WIDTHS = 2.0
# A disturbance below this share of a bump's height is no part of it.
_MIN_PIECE_SHARE = 0.02
# The own shape replaces pulses that fit well if its chi-square, plus the first number, is below
# theirs plus the second for each of them.
_ATYPICAL_CHI2, _PIECE_CHI2 = 45.0, 18.0
# So many pulses in one bump are too unlikely, if the own shape misses it by less than this share.
_MANY_PIECES, _CLOSE_MISFIT = 4, 0.04
# With a larger misfit than this, a bump is no pulse.
_MAX_MISFIT = 0.25
# What the own shape misses is smoother than the template's misfit, and has this further margin.
_OWN_MARGIN = 2.0
# Where no samples show the misfit yet, it is taken to be this share of the largest.
_UNSEEN_SHARE = 0.1
# The median of a squared standard normal value.
_MEDIAN_SQUARE = 0.455


def with_atypical_pulses(fit: Fit, samples: Floats, known_misfit: Floats, model: Model) -> Fit:
    """The fit of these samples, repeated without the atypical pulses if there are any."""
    if not _is_suspect(fit, model):
        return fit
    bumps = find_bumps(samples, model, MIN_BUMP_RMS * model.noise.rms)
    rms = np.sqrt(summed(known_misfit, np.full(len(samples), model.noise.rms**2)))
    bumps = [
        bump
        for bump in bumps
        if bump.top > fit.options.first_onset and bump.height > _MISFIT_RMS * rms[int(bump.top)]
    ]
    found: list[AtypicalPulse] = []
    for bump, following in zip_longest(bumps, bumps[1:]):
        stop = following.foot if following else math.inf
        if (own := _as_atypical(bump, stop, fit, samples, model)) is None:
            continue
        found.append(one := _atypical_pulse(own, model))
        samples = samples - summed(one.waveform, np.zeros(len(samples)))[: len(samples)]
        known_misfit = summed(known_misfit, one.misfit_variance)
        fit = fit_segment(
            samples,
            model,
            first_onset=fit.options.first_onset,
            threshold=fit.options.threshold,
            start=fit.components[fit.components["onset"] < own.start],
            known_misfit=known_misfit[: len(samples)],
        )
    return fit._replace(atypical=tuple(found))


def outstanding_pulses(samples: Floats, model: Model) -> list[Pulse]:
    """Those that stand far above all else, in samples which could not be fitted."""
    present, lag = samples[samples == samples], math.ceil(model.templates.width)
    if len(present) <= 4 * lag:
        return []
    bumps = find_bumps(samples, model, MIN_BUMP_RMS * local_rms(present, lag, model.noise.rms))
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


def _is_suspect(fit: Fit, model: Model) -> bool:
    """A quick test, since most fits hold nothing of the kind."""
    if fit.overloaded or fit.result.has_disturbance or fit.result.has_train:
        return True
    large = fit.components[fit.components["height"] > MIN_BUMP_RMS / 2 * model.noise.rms]
    return any(_is_missed(one, fit, model) or _is_reshaped(one) for one in by_onset(large))


def _is_missed(pulse: Component, fit: Fit, model: Model) -> bool:
    return pulse.chi2 > _SUSPECT_CHI2 and fits_poorly(pulse, fit, model)


def _is_reshaped(pulse: Component) -> bool:
    return (
        max(abs(pulse.d_width), abs(pulse.d_rise) / 2) > _LINEAR_CHANGE * pulse.height
        or abs(pulse.width_change) > _LINEAR_CHANGE + _CHANGE_SIGMAS * pulse.width_change_error
        or abs(pulse.rise_change) > 2 * _LINEAR_CHANGE + _CHANGE_SIGMAS * pulse.rise_change_error
    )


def _as_atypical(
    bump: Bump, stop: float, fit: Fit, samples: Floats, model: Model
) -> OwnShape | None:
    """The bump's own shape, unless the fit has explained it well enough."""
    templates = model.templates
    first = min(bump.foot, bump.top - templates.peak) - templates.width / 2
    last = min(bump.fall_at + _REACH_WIDTHS * bump.width, stop - templates.peak)
    pieces = [
        one
        for one in by_onset(fit.components)
        if one.onset < last and one.onset + one.masked_samples > first and one.kind != SPIKE
    ]
    large = [one for one in pieces if abs(one.height) > _MIN_PIECE_SHARE * bump.height]
    is_unexplained = (
        fit.overloaded
        or not large
        or any(one.kind != PULSE or one.masked_samples for one in large)
        or fits_poorly(max(large, key=lambda one: one.height), fit, model)
    )
    main = [one for one in large if one.height > bump.height / 4]
    if not (is_unexplained or len(pieces) > 2 or any(map(_is_reshaped, main))):
        return None

    earlier = fit.components[(fit.components["onset"] < first) & (fit.components["kind"] == PULSE)]
    alone = samples.copy()
    add_components(alone, -1.0, earlier, templates, model.sigma)
    if (own := fit_own_shape(alone, bump, stop, model)) is None:
        return None
    misfit = _misfit_share(own, model)
    if is_unexplained:
        return own if misfit < _MAX_MISFIT else None
    if len(pieces) >= _MANY_PIECES and misfit < _CLOSE_MISFIT:
        if np.nansum(own.residuals**2) > 4 * len(own.residuals) * model.noise.rms**2:
            return own
    theirs = fit.residuals[own.start : own.start + len(own.residuals)]
    loss = np.nansum(own.residuals**2 - theirs**2) / _noise_at_pulse(model) ** 2
    return own if loss + _ATYPICAL_CHI2 < _PIECE_CHI2 * len(pieces) else None


def _noise_at_pulse(model: Model) -> float:
    """The rms of white noise that would hide a pulse as well as the real noise does."""
    templates = model.templates
    norms = map(np.linalg.norm, (templates.raw[PULSE_WAVE, 0], templates.optimal_filter))
    return model.sigma * float(np.divide(*norms))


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
            # The median leaves out a pulse on the tail, but the rise has too few samples for it.
            is_tail = start > own.onset - own.start + 2 * width
            mean = np.median(squares) / _MEDIAN_SQUARE if is_tail else squares.mean()
            seen[span] = max(mean - noise.sigma**2 * (1 + 2 * math.sqrt(2 / len(squares))), 0.0)
    largest = _MAX_MISFIT**2 * power / width * TYPICAL_MISFIT_PROFILE**2
    misfits = np.sqrt(np.where(seen == seen, np.minimum(seen, largest), _UNSEEN_SHARE**2 * largest))
    misfits = MISFIT_MARGIN * _OWN_MARGIN * spread_over_spans(misfits)
    variance = np.append(np.zeros(edges[0]), np.repeat(misfits**2, np.diff(edges)))

    significance, misfit = math.sqrt(power) / model.sigma, _misfit_share(own, model)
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
