"""Measures, on fitted records, how large pulses differ from the template."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import SIGMA_PER_MEDIAN, Floats, Ints, Mask, median
from streamer.fit.matched.components import PULSE, Component
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO
from streamer.fit.matched.templates import PULSE_WAVE
from streamer.fit.noise import NoiseModel
from streamer.fit.template.satellites import background_per_width, residuals_with_satellites
from streamer.fit.template.scatter import (
    LARGE_SHARE,
    MISFIT_MARGIN,
    TYPICAL_MISFIT_PROFILE,
    PulseScatter,
    span_edges,
    spread_over_spans,
)
from streamer.fit.template.shape import MAX_SHAPE_CHANGE

# All of these were chosen on simulated data.
# The noise model may be off by this share of its variance, which is then no misfit.
_NOISE_VARIANCE_ERROR = 0.05
# A record's own noise counts from this many times that variance, which chance seldom gives, and
# up to the second number.
_LEAST_NOISE_LEVEL, _MAX_NOISE_LEVEL = 1.2, 2.5
# A misfit counts only by as much as it exceeds this many of its errors.
_MISFIT_SIGMAS = 2.0
# The noise leaves a template as uncertain as if this many parameters had been fitted.
_FORMULA_PARAMETERS, _SPLINE_PARAMETERS = 3, 12
# A few pulses can agree by chance. These allowances for that shrink by a factor with each pulse.
_FIRST_WIDTH_SCATTER, _FIRST_MISFIT, _SHRINKING = 0.1, 0.02, 0.7
# By span, since the first pulses can hide a further tail in false pulses.
_FIRST_MISFITS, _SHRINKING_MISFIT = np.array([3, 6, 6, 6, 6, 6, 6, 4, 2]) / 100, 0.55
# A rise of a few samples is known only once pulses have come at many phases between two samples.
_FAST_RISE_MISFITS, _SHRINKING_RISE = np.array([4, 4, 4, 2, 1, 0, 0, 0, 0]) / 10, 0.9
# The scatter of the width is the least of these within which 68 % of the pulses lie, less this many
# errors of that share.
_WIDTH_SCATTERS, _SHARE_SIGMAS = np.r_[0, np.geomspace(0.002, MAX_SHAPE_CHANGE, 30)], 2.5
# The usual height is a median, in which pulses count less below this significance. Those within
# this share of it are near.
_DECISIVE_SIGNIFICANCE, _NEAR_OFFSET = 100.0, 0.25
# With fewer pulses away from the usual height, no trend is measured: they may be pile-up.
_MIN_TREND_PULSES, _MIN_SPAN_PULSES = 3, 8
# What changes the rise and the top lies in these spans. A larger trend is not that of one kind.
_EARLY_SPANS, _MAX_SEEN_TREND = slice(1, 5), 0.04
# A slope of the width against height counts from this many errors on, and up to this size.
_SLOPE_SIGMAS, _MAX_SLOPE = 3.0, 0.1
# The least trend of the misfit, times the number of pulses in one width.
_LEAST_TREND_PER_WIDTH = 8.5e-4


class LargePulse(NamedTuple):
    """A large pulse in the fit of a record."""

    fitted: Component
    fit: Fit
    clear_until: float
    """The onset of the next large pulse, or the end of the record."""


def large_pulses(
    fits: Sequence[Fit], first_onset: float, height: float, width: float
) -> list[LargePulse]:
    """Those that are comparable with `height`, begin after `first_onset` and have been measured.

    Of two within one `width`, only the higher counts. They may be pieces of one pulse.
    """
    found = []
    for fit in fits:
        every = [one for one in fit.in_order if one.kind == PULSE]
        every = [one for one in every if one.height > LARGE_SHARE * height]
        large = [
            one
            for one in every
            if not any(abs(o.onset - one.onset) < width and o.height > one.height for o in every)
        ]
        ends = [*(one.onset for one in large[1:]), len(fit.residuals)]
        found += [
            LargePulse(one, fit, end)
            for one, end in zip(large, ends, strict=False)
            if one.onset > first_onset and one.width_change_error < math.inf
        ]
    return found


def _significances(pulses: Sequence[LargePulse], model: Model, noise: NoiseModel) -> Floats:
    """Against the noise alone."""
    white = np.convolve(model.templates.raw[PULSE_WAVE, 0], noise.whitener)
    heights = np.array([pulse.fitted.height for pulse in pulses])
    return np.asarray(heights * math.sqrt(white @ white) / noise.sigma)


def measure_scatter(pulses: Sequence[LargePulse], model: Model, noise: NoiseModel) -> PulseScatter:
    """The scatter of pulses that were fitted with `model`, against the true `noise`."""
    templates = model.templates
    heights = np.array([pulse.fitted.height for pulse in pulses])
    sigmas = _significances(pulses, model, noise)
    usual = _weighted_median(heights, np.minimum(sigmas, _DECISIVE_SIGNIFICANCE) ** 2)
    offsets = heights / usual - 1
    # Pulses of about the usual height give the scatter, and the others its trend.
    near = np.abs(offsets) <= _NEAR_OFFSET
    far = ~near & (np.sum(~near) >= _MIN_TREND_PULSES)
    allowance, trend_allowance = _SHRINKING ** len(pulses), _SHRINKING ** int(far.sum())

    edges = span_edges(templates.lead, templates.peak, templates.width)
    powers = sigmas**2 / templates.width
    per_width = background_per_width([pulse[:2] for pulse in pulses], model)

    def excess_of(chosen: Mask) -> tuple[Floats, Floats]:
        some = list(compress(pulses, chosen))
        residuals = residuals_with_satellites([pulse[:2] for pulse in some], per_width, model)
        return _excess(some, residuals, powers[chosen], edges, noise)

    seen, (excess, variances) = _misfit(*excess_of(near)), excess_of(far)
    squares = offsets[far, None] ** 2
    seen_trend = _misfit((excess - seen**2) / squares, variances / squares**2)
    parameters = _FORMULA_PARAMETERS if model.shape.table is None else _SPLINE_PARAMETERS
    of_noise = math.sqrt(parameters / (sigmas @ sigmas))
    rise = max(templates.peak - templates.lead, 1.0)
    unseen = np.linalg.norm(
        [
            of_noise * TYPICAL_MISFIT_PROFILE,
            _FIRST_MISFITS * _SHRINKING_MISFIT ** len(pulses),
            _FAST_RISE_MISFITS * _SHRINKING_RISE ** len(pulses) / rise**1.5,
        ],
        axis=0,
    )
    levers = sigmas * offsets
    changes, errors = _shape_changes(pulses)
    width = _width_scatter(changes[:, near], errors[:, near])
    error_of_mean = 1 / math.sqrt(np.sum(1 / (errors**2 + width**2), axis=1).min())
    width = math.hypot(width, seen.max(), error_of_mean, _FIRST_WIDTH_SCATTER * allowance)
    # No readout is quite linear. Allowing for that costs real pile-up, so less where it is dense.
    least_trend = min(_LEAST_TREND_PER_WIDTH / per_width, _FIRST_MISFIT)
    unseen_trend = math.hypot(
        min(math.sqrt(_SPLINE_PARAMETERS / (levers @ levers + 1)), _FIRST_MISFIT),
        _FIRST_MISFIT * trend_allowance,
        least_trend,
        _slope(changes[0], np.hypot(errors[0], width), offsets),
    )
    return PulseScatter(
        min(width, MAX_SHAPE_CHANGE),
        tuple(np.hypot(MISFIT_MARGIN * seen, unseen).tolist()),
        usual,
        min(float(seen_trend[_EARLY_SPANS].max()), _MAX_SEEN_TREND),
        tuple(np.hypot(MISFIT_MARGIN * seen_trend, unseen_trend * TYPICAL_MISFIT_PROFILE).tolist()),
    )


def _slope(changes: Floats, errors: Floats, offsets: Floats) -> float:
    """The size of the median slope between all pairs of pulses, or zero if that may be chance."""
    if np.sum(np.abs(offsets) > _NEAR_OFFSET) < _MIN_TREND_PULSES:
        return 0.0
    first, second = np.triu_indices(len(offsets), 1)
    runs, rises = offsets[first] - offsets[second], changes[first] - changes[second]
    # No giant, which may be of another kind, outweighs the rest.
    weights = np.minimum(runs**2, 1.0) / (errors[first] ** 2 + errors[second] ** 2)
    slope = abs(_weighted_median(rises / np.where(runs, runs, np.inf), weights))
    error = math.sqrt(len(offsets) / (2 * weights.sum()))
    return min(slope, _MAX_SLOPE) if slope > _SLOPE_SIGMAS * error else 0.0


def _excess(
    pulses: Sequence[LargePulse],
    residuals: list[Floats],
    powers: Floats,
    edges: Ints,
    noise: NoiseModel,
) -> tuple[Floats, Floats]:
    """By pulse and span: the whitened residuals' excess over the noise, and its variance.

    It is a share of the pulse's power, and NaN where there is no sample.
    """
    sums, counts = np.zeros((2, len(pulses), len(edges) - 1))
    # The pulses of one record often share its residuals.
    whitened = {
        key: _whitened(values, noise) for key, values in {id(one): one for one in residuals}.items()
    }
    levels = np.array([whitened[id(values)][1] for values in residuals]).reshape(-1, 1)
    for row, ((fitted, _, clear_until), values) in enumerate(zip(pulses, residuals, strict=True)):
        last = len(values) if clear_until >= len(values) else int(clear_until) + min(edges[0], 0)
        at_edges = whitened[id(values)][0][
            :, np.maximum(np.minimum(math.ceil(fitted.onset) + edges, last), 0)
        ]
        sums[row], counts[row] = at_edges[:, 1:] - at_edges[:, :-1]
    counts[counts == 0] = np.nan
    excess = (sums / counts - levels * (1 + _NOISE_VARIANCE_ERROR)) / powers[:, None]
    return excess, 2 * levels**2 / counts / powers[:, None] ** 2


def _whitened(residuals: Floats, noise: NoiseModel) -> tuple[Floats, float]:
    """Running sums of the whitened residuals' squares and number, and their `_noise_level`."""
    white = np.convolve(residuals, noise.whitener / noise.sigma)[: len(residuals)]
    white[: len(noise.whitener) - 1] = np.nan
    sums = np.zeros((2, len(white) + 1))
    np.fmax(white**2, 0.0).cumsum(out=sums[0, 1:])
    (white == white).cumsum(out=sums[1, 1:])
    return sums, _noise_level(white)


def _noise_level(white: Floats) -> float:
    """A record's own noise variance over the model's, which may be from a quieter time.

    Differences of neighbours show it, since a misfit is smooth nearly everywhere.
    """
    squares = (white[1:] - white[:-1]) ** 2
    if not len(squares := squares[squares == squares]):
        return 1.0
    level = median(squares) / 2 * SIGMA_PER_MEDIAN**2
    return min(level, _MAX_NOISE_LEVEL) if level > _LEAST_NOISE_LEVEL else 1.0


def _misfit(excesses: Floats, all_variances: Floats) -> Floats:
    """In each span, the root of as much of the pulses' median excess as is significant."""
    misfit = np.zeros(excesses.shape[1])
    for span, seen in enumerate(~np.isnan(excesses.T)):
        # In dense pile-up, few pulses show their late spans.
        if not seen.any() or seen.sum() < min(len(seen) / 2, _MIN_SPAN_PULSES):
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
    least_share = 0.68 - _SHARE_SIGMAS * math.sqrt(0.68 * 0.32 / changes.shape[1])
    enough = within.mean(axis=2).min(axis=1) >= max(least_share, 0.3)
    return float(_WIDTH_SCATTERS[enough.argmax() if enough.any() else -1])


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[totals.searchsorted(totals[-1] / 2)]])
