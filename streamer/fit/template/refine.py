"""Learns the template and its scatter from records of large pulses, in rounds.

Each round fits the records, measures the scatter, and takes a Gauss-Newton step in the template's
parameters. A cold start assumes a large misfit, so that no pulse is explained as several. As the
template improves, the measured misfit falls, and smaller pulses on the tails come into the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamer.fit.matched.components import COMPONENT, PULSE, SPIKE
from streamer.fit.matched.first_noise import rough_model
from streamer.fit.matched.fit import FULL_WORK, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import noise_from_residuals
from streamer.fit.maxima import find_maxima
from streamer.fit.noise import NoiseModel
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.comparison import check_shape, scatter_about_given
from streamer.fit.template.curve import TemplateCurve
from streamer.fit.template.measure import LargePulse, large_pulses, measure_scatter
from streamer.fit.template.records import PulseRecord
from streamer.fit.template.scatter import TYPICAL_MISFIT_PROFILE, PulseScatter
from streamer.fit.template.shape import PulseShape
from streamer.fit.template.step import improved_curve

# All of these were chosen on simulated data.
_MAX_ROUNDS = 12
# A cold start assumes this scatter of the width, and this misfit.
_COLD_WIDTH_SCATTER, _COLD_MISFIT = 0.3, 0.25
# Its first rounds add white noise of these shares of the pulse height. Without that, whitening
# would lean on the highest frequencies, at which a wrong template is all wrong.
_COLD_WHITE_NOISE = (0.04, 0.012, 0.004, 0.001, 0.0003)
# That misfit leaves no significance to a pulse of fewer samples, which is tried again with this.
_NARROW_SAMPLES, _NARROW_MISFIT = 6, 0.04
# After this round only the spline moves, in which the template is linear.
_LAST_ROUND_OF_FORMULA = 2
# The rounds end when a step gains less than this for each parameter, the misfit changes by less
# than this factor, and the noise changes by less than this share.
_CONVERGED_CHI2, _CONVERGED_MISFIT_RATIO, _CONVERGED_NOISE_CHANGE = 4.0, 1.5, 0.05
# A step of two exponentials alone lands on the minimum, and needs no check up to this gain.
_CONVERGED_PLAIN_CHI2 = 25.0
# In the first round from a learned template, twice the pulses alone lower the misfit this much.
_MORE_PULSES_MISFIT_RATIO = 2.2
# A spline is dropped on trial if that raises the misfit by less than this factor.
_SIMPLER_MISFIT_RATIO = 3.0
# A curve has a second rise if its slope has a further maximum of this share of the first, while
# the pulse is above this share of its height.
_SECOND_RISE_SHARE, _SECOND_RISE_LEVEL = 0.03, 0.05
# The trial of a regular companion starts from this scatter of the width, and this misfit. It may
# add this many components to each large pulse.
_TRIAL_WIDTH_SCATTER, _TRIAL_MISFIT, _COMPANIONS = 0.15, 0.003, 1.3
# It has no spline for so many rounds.
_TRIAL_ROUNDS = 4
# Slow noise has bumps too, but none of this significance under its own noise model.
# A misfit can take it from a real pulse too, but not from one this high.
_MIN_SIGNIFICANCE, _CERTAIN_HEIGHT_RMS = 8.0, 40.0
# A fitted pulse this many times higher than any bump of its record is a piece of something else.
_MAX_HEIGHT_RATIO = 2.5
# Noise models of the same channel differ in their whitened rms by less than this factor.
_SAME_NOISE_RATIO = 1.6
# A record counts for the noise if its residual variance is below this many times the median.
_USUAL_VARIANCE_RATIO = 2.0
# A disturbance below this share of a record's height may be part of its pulses.
_FAINT_DISTURBANCE_SHARE = 0.1
_RECORD_WORK = FULL_WORK / 30


@dataclass(frozen=True)
class LearnedTemplate:
    """All that records have shown of a channel's pulses."""

    curve: TemplateCurve
    shape: PulseShape
    """The curve, with its scatter."""
    noise: NoiseModel
    for_fit: PulseShape
    """The shape that the user gave, with the scatter about it; or else `shape`."""
    check: ShapeCheck
    """Of that one."""


class _Estimate(NamedTuple):
    """What a round starts from."""

    curve: TemplateCurve
    scatter: PulseScatter
    noise: NoiseModel


class _Round(NamedTuple):
    """The records as they were fitted with one estimate."""

    model: Model
    fits: list[Fit]
    pulses: list[LargePulse]


def learn_template(
    records: Sequence[PulseRecord],
    sampling: FitSampling,
    start: LearnedTemplate | PulseShape,
    given: PulseShape | None = None,
    live: Model | None = None,
) -> LearnedTemplate | None:
    """Refine a learned template, or start cold from a rough shape. None if no pulse is found.

    `live` is the model of the running fit, whose noise rests on far more samples than these.
    """
    height = float(np.median([record.height for record in records]))
    known_noise = live.noise if live and live.sampling == sampling else None
    learning = _Learning(records, sampling, height, known_noise)
    if isinstance(start, LearnedTemplate):
        result = learning.rounds(_Estimate(start.curve, start.shape.scatter, start.noise))
    else:
        result = learning.cold_rounds(start)
    if result is None:
        return None
    (curve, scatter, noise), last = learning.simplest(*result, given)
    if not any(
        one.significance > _MIN_SIGNIFICANCE or one.height > _CERTAIN_HEIGHT_RMS * noise.rms
        for one, _, _ in last.pulses
    ):
        return None
    shape = replace(curve.shape, scatter=scatter)
    check = check_shape(last.pulses, replace(last.model, noise=noise), given or last.model.shape)
    if given is not None:
        given = replace(given, scatter=scatter_about_given(given, shape, noise, sampling.rate_hz))
    return LearnedTemplate(curve, shape, noise, given or shape, check)


class _Learning(NamedTuple):
    records: Sequence[PulseRecord]
    sampling: FitSampling
    height: float
    """Of the usual record."""
    known_noise: NoiseModel | None

    def cold_rounds(self, shape: PulseShape) -> tuple[_Estimate, _Round] | None:
        samples = np.concatenate([one.samples for one in self.records])
        if (rough := rough_model(samples, shape, self.sampling)) is None:
            return None
        noise = _quieter(rough.noise, self.known_noise)
        floors = [share * self.height for share in _COLD_WHITE_NOISE]
        floors[1:] = [floor for floor in floors[1:] if floor > noise.sigma]
        start = _plain_estimate(shape, _COLD_WIDTH_SCATTER, _COLD_MISFIT, noise)
        result = self.rounds(start, floors)
        if result is None and shape.width_s * self.sampling.rate_hz < _NARROW_SAMPLES:
            for record in self.records:  # The others may be full of steps.
                own = rough_model(record.samples, shape, self.sampling)
                noise = own.noise if own and own.noise.rms < noise.rms else noise
            start = _plain_estimate(shape, _COLD_WIDTH_SCATTER, _NARROW_MISFIT, noise)
            return self.rounds(start, [_COLD_WHITE_NOISE[1] * self.height])
        return result

    def rounds(
        self, estimate: _Estimate, floors: Sequence[float] = (), first_with_spline: int = 0
    ) -> tuple[_Estimate, _Round] | None:
        """The final estimate and the last round. The first add white noise of the rms `floors`."""
        curve, scatter, noise = estimate
        assumed, result = noise.with_white_noise(floors[0]) if floors else noise, None
        for number in range(_MAX_ROUNDS):
            model = Model(replace(curve.shape, scatter=scatter), self.sampling, assumed)
            lead, before = math.ceil(model.templates.width), _Estimate(curve, scatter, noise)
            fits = [fit for one in self.records if (fit := _fit(one, model, lead))]
            if not (pulses := large_pulses(fits, lead, self.height, model.templates.width)):
                break  # The last step was one too far.
            noise = _quieter(_noise(fits, replace(model, noise=noise)), self.known_noise)
            assumed = noise.with_white_noise(floors[number + 1]) if floors[number + 1 :] else noise
            scatter = measure_scatter(pulses, model, assumed)
            result = _Estimate(curve, scatter, noise), _Round(model, fits, pulses)
            move_formula = bool(floors) and number <= _LAST_ROUND_OF_FORMULA
            allow_spline = number >= max(first_with_spline, bool(floors))
            curve, gain = improved_curve(
                curve, fits, model, lead, self.height, move_formula, allow_spline
            )
            misfit_ratio = _misfit_size(scatter) / _misfit_size(before.scatter)
            fall = _CONVERGED_MISFIT_RATIO if number else _MORE_PULSES_MISFIT_RATIO
            if (
                number >= max(len(floors), first_with_spline)
                and gain < (_CONVERGED_PLAIN_CHI2 if curve.is_two_exponentials else _CONVERGED_CHI2)
                and 1 / fall < misfit_ratio < _CONVERGED_MISFIT_RATIO
                and abs(math.log(noise.rms / before.noise.rms)) < _CONVERGED_NOISE_CHANGE
            ):
                return _Estimate(curve, scatter, noise), result[1]
        return result

    def simplest(
        self, estimate: _Estimate, last: _Round, given: PulseShape | None
    ) -> tuple[_Estimate, _Round]:
        """Try two exponentials again where a spline may stand for something else."""
        curve, scatter, noise = estimate
        if curve.is_two_exponentials:
            return estimate, last
        shape = replace(curve.shape, scatter=scatter)
        plain = PulseShape(shape.rise_s, shape.decay_s)
        about_plain = scatter_about_given(plain, shape, noise, self.sampling.rate_hz)
        if _misfit_size(about_plain) < _SIMPLER_MISFIT_RATIO * _misfit_size(scatter):
            # It does little more than make up for a wrong start.
            return self.rounds(_Estimate(TemplateCurve(plain), about_plain, noise)) or (
                estimate,
                last,
            )
        if _has_second_rise(shape):
            # It may be a real second pulse that follows each one. Then none is needed beside that.
            start = _plain_estimate(given or plain, _TRIAL_WIDTH_SCATTER, _TRIAL_MISFIT, noise)
            trial = self.rounds(start, first_with_spline=_TRIAL_ROUNDS)
            if trial and trial[0].curve.is_two_exponentials:
                old, new = (
                    sum(len(fit.components) for fit in one.fits) for one in (last, trial[1])
                )
                if new <= old + _COMPANIONS * len(last.pulses):
                    return trial
        return estimate, last


def _plain_estimate(shape: PulseShape, width: float, misfit: float, noise: NoiseModel) -> _Estimate:
    scatter = PulseScatter(width, tuple((misfit * TYPICAL_MISFIT_PROFILE).tolist()))
    return _Estimate(TemplateCurve(PulseShape(shape.rise_s, shape.decay_s)), scatter, noise)


def _has_second_rise(shape: PulseShape) -> bool:
    assert shape.table is not None
    slopes = np.diff(shape.table[: np.flatnonzero(shape.table > _SECOND_RISE_LEVEL)[-1] + 1])
    tops = find_maxima(np.append(0.0, slopes), _SECOND_RISE_SHARE * slopes.max(), len(slopes), 0.5)
    return len(tops) > 1


def _quieter(measured: NoiseModel, known: NoiseModel | None) -> NoiseModel:
    """Pulses that were missed add slow noise. Only fast noise shows that `known` does not apply."""
    applies = known and abs(math.log(measured.sigma / known.sigma)) < math.log(_SAME_NOISE_RATIO)
    return known if known and applies and known.rms < measured.rms else measured


def _fit(record: PulseRecord, model: Model, lead: int) -> Fit | None:
    """Pulses may begin in `lead` missing samples before the record, to stand for earlier tails.

    None if the record holds too much, or something far larger than its pulses such as a step.
    """
    start = np.zeros(len(record.tops) + 1, COMPONENT)
    start["onset"][1:], start["height"] = lead + record.tops - model.templates.peak, model.noise.rms
    start["height"][1:] = record.heights
    samples = np.append(np.full(lead, np.nan), record.samples)
    threshold = AnalysisSettings.threshold
    fit_from = partial(
        fit_segment, samples, model, first_onset=0, threshold=threshold, work=_RECORD_WORK
    )
    fit = fit_from(start=start)
    fitted = fit.components
    others = fitted[(fitted["kind"] != PULSE) & (fitted["kind"] != SPIKE)]
    if len(others) and np.abs(others["height"]).max() < _FAINT_DISTURBANCE_SHARE * record.height:
        # A small jump or step is more likely what the template's tail misses.
        start = fitted[fitted["kind"] == PULSE]
        fit = fit_from(start=start, pulses_only=True)
        fitted = fit.components
    inside = (fitted["kind"] == PULSE) & (fitted["onset"] > lead)
    inside &= fitted["onset"] < len(samples) - 2 * model.templates.width
    is_too_large = (fitted["height"][inside] > _MAX_HEIGHT_RATIO * record.height).any()
    return None if fit.overloaded or is_too_large else fit


def _noise(fits: Sequence[Fit], model: Model) -> NoiseModel:
    parts = [fit.noise_residuals for fit in fits]
    variances = np.array([np.nansum(one**2) / max(np.sum(one == one), 1) for one in parts])
    limit = _USUAL_VARIANCE_RATIO * np.median(variances)
    fits = [fit for fit, variance in zip(fits, variances, strict=True) if variance <= limit]
    residuals = np.concatenate([fit.noise_residuals for fit in fits])
    heights = np.concatenate([fit.components["height"] for fit in fits])
    highest = heights.max(initial=0.0)
    return noise_from_residuals(residuals, len(heights) / len(residuals), model, highest)


def _misfit_size(scatter: PulseScatter) -> float:
    return math.hypot(*scatter.misfit)
