"""Measures, on fitted records, how large pulses differ from the template."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from streamer.fit.arrays import Floats, Ints
from streamer.fit.matched.components import PULSE, Component, by_onset
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO
from streamer.fit.matched.templates import D_RISE_WAVE, D_WIDTH_WAVE, PULSE_WAVE
from streamer.fit.noise import NoiseModel
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.records import LARGE_SHARE
from streamer.fit.template.scatter import (
    MISFIT_MARGIN,
    TYPICAL_MISFIT_PROFILE,
    PulseScatter,
    span_edges,
    spread_over_spans,
)
from streamer.fit.template.shape import MAX_SHAPE_CHANGE, PulseShape

# All of these were chosen on simulated data.
# The noise model may be off by this share of its variance, which is then no misfit.
_NOISE_VARIANCE_ERROR = 0.05
# A misfit counts only by as much as it exceeds this many of its errors.
_MISFIT_SIGMAS = 2.0
# The noise leaves a template as uncertain as if this many parameters had been fitted.
_EFFECTIVE_PARAMETERS = 12
# A few pulses can agree by chance. These allowances for that shrink by a factor with each pulse.
_FIRST_WIDTH_SCATTER, _FIRST_MISFIT, _SHRINKING = 0.1, 0.02, 0.7
# The scatter of the width is the least of these within which this share of the pulses lie.
_WIDTH_SCATTERS, _SHARE_WITHIN_SCATTER = np.r_[0, np.geomspace(0.002, MAX_SHAPE_CHANGE, 30)], 0.55
# The usual height is a median, in which pulses count less below this significance. Those within
# this share of it are near.
_DECISIVE_SIGNIFICANCE, _NEAR_OFFSET = 100.0, 0.25
# The mean pulse reaches this many widths past the maximum, and the mismatch counts fewer.
_MEAN_PULSE_WIDTHS, _MISMATCH_WIDTHS = 6, 3


class LargePulse(NamedTuple):
    """A large pulse in the fit of a record."""

    fitted: Component
    fit: Fit
    clear_until: float
    """The onset of the next large pulse, or the end of the record."""


def large_pulses(fits: Sequence[Fit], first_onset: float, height: float) -> list[LargePulse]:
    """Those that are comparable with `height`, begin after `first_onset` and have been measured."""
    found = []
    for fit in fits:
        large = [
            one
            for one in by_onset(fit.components)
            if one.kind == PULSE and one.height > LARGE_SHARE * height
        ]
        ends = [*(one.onset for one in large[1:]), len(fit.residuals)]
        found += [
            LargePulse(one, fit, end)
            for one, end in zip(large, ends, strict=False)
            if one.onset > first_onset and one.width_change_error < math.inf
        ]
    return found


def measure_scatter(pulses: Sequence[LargePulse], model: Model, noise: NoiseModel) -> PulseScatter:
    """The scatter of pulses that were fitted with `model`, against the true `noise`."""
    templates = model.templates
    heights = np.array([pulse.fitted.height for pulse in pulses])
    white = np.convolve(templates.raw[PULSE_WAVE, 0], noise.whitener)
    significances = heights * math.sqrt(white @ white) / noise.sigma
    usual = _weighted_median(heights, np.minimum(significances, _DECISIVE_SIGNIFICANCE) ** 2)
    offsets = heights / usual - 1
    # Pulses of about the usual height give the scatter, and the others its trend.
    far = np.abs(offsets) > _NEAR_OFFSET
    allowance, trend_allowance = _SHRINKING ** len(pulses), _SHRINKING ** int(far.sum())

    edges = span_edges(templates.lead, templates.peak, templates.width)
    excess, variances = _excess(pulses, significances**2 / templates.width, edges, noise)
    seen = _misfit(excess[~far], variances[~far])
    squares = offsets[far, None] ** 2
    seen_trend = _misfit((excess[far] - seen**2) / squares, variances[far] / squares**2)
    unseen = math.hypot(
        math.sqrt(_EFFECTIVE_PARAMETERS / (significances @ significances)),
        _FIRST_MISFIT * allowance,
    )
    levers = significances * offsets
    unseen_trend = math.hypot(
        min(math.sqrt(_EFFECTIVE_PARAMETERS / (levers @ levers + 1)), _FIRST_MISFIT),
        _FIRST_MISFIT * trend_allowance,
    )

    changes, errors = _shape_changes(pulses)
    width = _width_scatter(changes[:, ~far], errors[:, ~far])
    reach = np.abs(offsets[far])
    width_trend = _width_scatter(changes[:, far] / reach, np.hypot(errors[:, far], width) / reach)
    error_of_mean = 1 / math.sqrt(np.sum(1 / (errors**2 + width**2), axis=1).min())
    width = math.hypot(width, seen.max(), error_of_mean, _FIRST_WIDTH_SCATTER * allowance)
    return PulseScatter(
        min(width, MAX_SHAPE_CHANGE),
        tuple(np.hypot(MISFIT_MARGIN * seen, unseen * TYPICAL_MISFIT_PROFILE).tolist()),
        usual,
        math.hypot(
            width_trend, seen_trend.max(), unseen_trend, _FIRST_WIDTH_SCATTER * trend_allowance
        ),
        tuple(np.hypot(MISFIT_MARGIN * seen_trend, unseen_trend * TYPICAL_MISFIT_PROFILE).tolist()),
    )


def _excess(
    pulses: Sequence[LargePulse], powers: Floats, edges: Ints, noise: NoiseModel
) -> tuple[Floats, Floats]:
    """By pulse and span: the whitened residuals' excess over the noise, and its variance.

    It is a share of the pulse's power, and NaN where there is no sample.
    """
    sums, counts = np.zeros((2, len(pulses), len(edges) - 1))
    for row, (fitted, fit, clear_until) in enumerate(pulses):
        white = np.convolve(fit.residuals, noise.whitener)[: len(fit.residuals)] / noise.sigma
        white[: len(noise.whitener) - 1] = np.nan
        last = len(white)
        if clear_until < last:
            last = max(int(clear_until) + min(edges[0], 0), 0)
        bounds, present = (math.ceil(fitted.onset) + edges).clip(0, last), white == white
        for total, values in ((sums, np.where(present, white**2, 0.0)), (counts, present)):
            total[row] = np.diff(np.append(0, np.cumsum(values))[bounds])
    counts[counts == 0] = np.nan
    excess = (sums / counts - 1 - _NOISE_VARIANCE_ERROR) / powers[:, None]
    return excess, 2 / counts / powers[:, None] ** 2


def _misfit(excesses: Floats, all_variances: Floats) -> Floats:
    """In each span, the root of as much of the pulses' median excess as is significant."""
    misfit = np.zeros(excesses.shape[1])
    for span, seen in enumerate(~np.isnan(excesses.T)):
        if not seen.any():
            continue
        excess, variances = excesses[seen, span], all_variances[seen, span]
        # The higher pulses show a small misfit best, but none may outweigh all others.
        weights = 1 / np.maximum(variances, np.sort(variances)[len(variances) // 4])
        weights = 1 / (1 / weights + max(_weighted_median(excess, weights), 0.0) ** 2)
        error = math.sqrt(math.pi / 2 * (weights**2 @ variances)) / weights.sum()
        misfit[span] = math.sqrt(max(_weighted_median(excess, weights) - _MISFIT_SIGMAS * error, 0))
    return spread_over_spans(misfit)


def _shape_changes(pulses: Sequence[LargePulse]) -> tuple[Floats, Floats]:
    """Each pulse's change of width and of rise in two rows, scaled alike, and their errors."""
    rows = np.array(
        [
            (one.width_change, one.rise_change, one.width_change_error, one.rise_change_error)
            for one, _, _ in pulses
        ]
    ).T
    scales = np.array([[1.0], [RISE_PRIOR_RATIO]])
    return rows[:2] / scales, rows[2:] / scales


def _width_scatter(changes: Floats, errors: Floats) -> float:
    """The rms that has to be added to the errors to explain both rows of changes."""
    if not changes.size:
        return 0.0
    within = changes**2 <= errors**2 + _WIDTH_SCATTERS[:, None, None] ** 2
    enough = within.mean(axis=2).min(axis=1) >= _SHARE_WITHIN_SCATTER
    return float(_WIDTH_SCATTERS[enough.argmax() if enough.any() else -1])


def check_shape(pulses: Sequence[LargePulse], model: Model) -> ShapeCheck:
    """The mean pulse, with its neighbours and the baseline taken off, beside the template."""
    templates = model.templates
    lead = math.ceil(templates.peak / 2)
    lags = np.arange(-lead, math.ceil(templates.peak + _MEAN_PULSE_WIDTHS * templates.width))
    waves = np.pad(templates.raw[:, 0], ((0, 0), (lead, len(lags))))[:, : len(lags)].astype(float)
    differences, heights = [], np.array([pulse.fitted.height for pulse in pulses])
    for fitted, fit, _ in pulses:
        index = np.arange(len(fit.residuals))
        left = np.interp(fitted.onset + lags, index, fit.residuals, np.nan, np.nan)
        own = fitted.d_width * waves[D_WIDTH_WAVE] + fitted.d_rise * waves[D_RISE_WAVE]
        differences.append((left + own) / fitted.height)
    known, template = ~np.isnan(differences), waves[PULSE_WAVE]
    filled, near = (
        np.nan_to_num(differences),
        lags < templates.peak + _MISMATCH_WIDTHS * templates.width,
    )
    weights = known * np.minimum(heights, np.median(heights))[:, None] ** 2
    mean = (weights * filled).sum(axis=0) / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
    # Twice the noise variance is taken off, since coloured noise varies much from pulse to pulse.
    noise = 2 * known[:, near].sum(axis=1) * (model.noise.rms / heights) ** 2
    excess = float(np.median((filled[:, near] ** 2).sum(axis=1) - noise))
    mismatch = math.sqrt(max(excess, 0.0) / (template @ template))
    times_s = (lags - templates.lead) / model.sampling.rate_hz
    return ShapeCheck(times_s, template + mean, template, len(pulses), mismatch)


def compare_with_given(
    given: PulseShape, learned: PulseShape, check: ShapeCheck, noise: NoiseModel, rate_hz: float
) -> tuple[PulseScatter, ShapeCheck]:
    """Scatter and check for a shape that the user gave, from those of the learned one."""
    scatter = learned.scatter
    edges = span_edges(0, given.peak_s * rate_hz, given.width_s * rate_hz)
    reach_s = 2 * (given.peak_s + learned.peak_s)
    lags = np.arange(min(edges[0], -int(reach_s * rate_hz)), edges[-1])
    times_s, curve = lags / rate_hz, given.at(lags / rate_hz)

    def fitted(delay_s: float, columns: Floats) -> tuple[Floats, Floats]:
        pulse = learned.at(times_s + delay_s)
        sizes = np.linalg.lstsq(columns.T, pulse)[0]
        return sizes, pulse - sizes @ columns

    delay_s = minimize_scalar(
        lambda delay_s: float(np.sum(fitted(delay_s, curve[None])[1] ** 2)),
        bounds=(
            learned.peak_s - given.peak_s - reach_s / 2,
            learned.peak_s - given.peak_s + reach_s / 2,
        ),
        options={"xatol": 1e-4 * given.peak_s},
    ).x
    (height,), rigid = fitted(delay_s, curve[None])
    difference = float(np.linalg.norm(rigid) / np.linalg.norm(rigid + height * curve))
    # The learned shape has errors of its own, which are not the given one's fault.
    uncertainty = max(scatter.misfit) if check.pulse_count else 0.0
    mismatch = math.sqrt(check.mismatch**2 + max(difference**2 - 4 * uncertainty**2, 0.0))
    check = ShapeCheck(
        check.times_s - delay_s,
        check.mean_pulse,
        height * given.at(check.times_s - delay_s),
        check.pulse_count,
        mismatch,
    )

    variants = [given.reshaped(0.01, 0.0).at(times_s), given.reshaped(0.0, -0.01).at(times_s)]
    variants.append(given.at(times_s + 0.01 * given.peak_s))
    sizes, left = fitted(delay_s, np.array([curve, *(100 * (one - curve) for one in variants)]))
    white, own = (np.convolve(one, noise.whitener)[: len(lags)] for one in (left, height * curve))
    squares = np.diff(np.append(0, np.cumsum(white**2))[edges - lags[0]]) / np.diff(edges)
    misfit = MISFIT_MARGIN * np.sqrt(squares * given.width_s * rate_hz / (own @ own))
    width = np.hypot(scatter.width, np.abs(sizes[1:3] / height / (1, RISE_PRIOR_RATIO)).max())
    misfits = tuple(np.hypot(misfit, scatter.misfit).tolist())
    return replace(scatter, width=min(float(width), MAX_SHAPE_CHANGE), misfit=misfits), check


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[totals.searchsorted(totals[-1] / 2)]])
