"""Learns the template and its scatter from records of large pulses, in rounds.

Each round fits the records, measures the scatter, and takes a Gauss-Newton step in the template's
parameters. A cold start assumes a large misfit, so that no pulse is explained as several. As the
template improves, the measured misfit falls, and smaller pulses on the tails come into the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import COMPONENT, PULSE
from streamer.fit.matched.fit import FULL_WORK, Fit, fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.noise_learning import noise_from_residuals, rough_model
from streamer.fit.matched.template_gradient import template_columns, without_margin
from streamer.fit.matched.templates import whiten
from streamer.fit.noise import NoiseModel
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.comparison import check_shape, scatter_about_given
from streamer.fit.template.curve import FORMULA_PARAMETERS, TemplateCurve
from streamer.fit.template.measure import large_pulses, measure_scatter
from streamer.fit.template.records import PulseRecord
from streamer.fit.template.scatter import TYPICAL_MISFIT_PROFILE, PulseScatter
from streamer.fit.template.shape import MAX_SHAPE_CHANGE, PulseShape

# All of these were chosen on simulated data.
_MAX_ROUNDS = 12
# A cold start assumes this scatter of the width, and this misfit.
_COLD_WIDTH_SCATTER, _COLD_MISFIT = 0.3, 0.25
# Its first rounds add white noise of these shares of the pulse height. Without that, whitening
# would lean on the highest frequencies, at which a wrong template is all wrong.
_COLD_WHITE_NOISE = (0.04, 0.012, 0.004, 0.001, 0.0003)
# After this round only the spline moves, in which the template is linear.
_LAST_ROUND_OF_FORMULA = 2
# The prior rms of one step in the logarithms of width and bluntness.
_STEP_PRIORS = (0.3, 0.6)
# The prior rms of a spline coefficient: this much early on, and less by the square root of time.
_SPLINE_PRIOR = 0.1
# Each coefficient of the spline has to gain this much chi-square. That decides whether there is
# one, and where it begins and ends; but it is at least this many widths long.
_COEFFICIENT_CHI2, _MIN_SPLINE_WIDTHS = 3.0, 3
# The rounds end when a step gains less than this for each parameter, the misfit changes by less
# than this factor, and the noise changes by less than this share.
_CONVERGED_CHI2, _CONVERGED_MISFIT_RATIO, _CONVERGED_NOISE_CHANGE = 4.0, 1.5, 0.05
# A spline is dropped on trial if that raises the misfit by less than this factor.
_SIMPLER_MISFIT_RATIO = 3.0
# Pulses below this share of the usual large one add nothing to the template.
_USEFUL_HEIGHT_SHARE = 0.1
# In a step, a pulse's width may differ from the template's by this share at most.
_OWN_WIDTH = 0.005
# A record counts less if its chi-square exceeds twice the usual excess by this much.
_OUTLIER_SIGMAS = 4.0
# Slow noise has bumps too, but none of this significance under its own noise model.
# A misfit can take it from a real pulse too, but not from one this high.
_MIN_SIGNIFICANCE, _CERTAIN_HEIGHT_RMS = 8.0, 40.0
# A fitted pulse this many times higher than any bump of its record is a piece of something else.
_MAX_HEIGHT_RATIO = 2.5
# Noise models of the same channel differ in their whitened rms by less than this factor.
_SAME_NOISE_RATIO = 1.6
# A record counts for the noise if its residual variance is below this many times the median.
_USUAL_VARIANCE_RATIO = 2.0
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
    known_noise = live.noise if live and live.sampling == sampling else None
    height = float(np.median([record.height for record in records]))
    if isinstance(start, LearnedTemplate):
        curve, scatter, noise, floors = start.curve, start.shape.scatter, start.noise, []
    else:
        curve = TemplateCurve(PulseShape(start.rise_s, start.decay_s))
        scatter = PulseScatter(_COLD_WIDTH_SCATTER, tuple(_COLD_MISFIT * TYPICAL_MISFIT_PROFILE))
        rough = rough_model(np.concatenate([one.samples for one in records]), start, sampling)
        if rough is None:
            return None
        noise = _quieter(rough.noise, known_noise)
        floors = [share * height for share in _COLD_WHITE_NOISE]
        floors = floors[:1] + [floor for floor in floors[1:] if floor > noise.sigma]

    assumed = noise.with_white_noise(floors[0]) if floors else noise
    may_simplify, fitted = True, None
    for number in range(_MAX_ROUNDS):
        model = Model(replace(curve.shape, scatter=scatter), sampling, assumed)
        lead = math.ceil(model.templates.width)
        fits = [fit for one in records if (fit := _fit(one, model, lead))]
        if not (found := large_pulses(fits, lead, height, model.templates.width)):
            if fitted is None:
                return None
            curve, model = fitted  # The last step was one too far.
            break
        pulses, fitted = found, (curve, model)
        noise_before, noise = (
            noise,
            _quieter(_noise(fits, replace(model, noise=noise)), known_noise),
        )
        assumed = noise.with_white_noise(floors[number + 1]) if number + 1 < len(floors) else noise
        scatter_before, scatter = scatter, measure_scatter(pulses, model, assumed)
        move_formula = bool(floors) and number <= _LAST_ROUND_OF_FORMULA
        is_first = bool(floors) and number == 0
        curve, gain = _improved(curve, fits, model, lead, height, move_formula, not is_first)
        if number >= len(floors) and (
            gain < _CONVERGED_CHI2
            and abs(math.log(_misfit_size(scatter) / _misfit_size(scatter_before)))
            < math.log(_CONVERGED_MISFIT_RATIO)
            and abs(math.log(noise.rms / noise_before.rms)) < _CONVERGED_NOISE_CHANGE
        ):
            plain = may_simplify and _as_two_exponentials(curve, scatter, noise, sampling)
            if not plain or number == _MAX_ROUNDS - 1:
                break
            curve, scatter, may_simplify = TemplateCurve(plain), plain.scatter, False
    if not any(
        one.significance > _MIN_SIGNIFICANCE or one.height > _CERTAIN_HEIGHT_RMS * noise.rms
        for one, _, _ in pulses
    ):
        return None
    shape = replace(curve.shape, scatter=scatter)
    check = check_shape(pulses, replace(model, noise=noise), given or model.shape)
    if given is not None:
        given = replace(given, scatter=scatter_about_given(given, shape, noise, sampling.rate_hz))
    return LearnedTemplate(curve, shape, noise, given or shape, check)


def _as_two_exponentials(
    curve: TemplateCurve, scatter: PulseScatter, noise: NoiseModel, sampling: FitSampling
) -> PulseShape | None:
    """They are worth another try if the spline does little more than make up for a wrong start."""
    if curve.is_two_exponentials:
        return None
    shape = replace(curve.shape, scatter=scatter)
    plain = PulseShape(shape.rise_s, shape.decay_s)
    about_plain = scatter_about_given(plain, shape, noise, sampling.rate_hz)
    is_close = _misfit_size(about_plain) < _SIMPLER_MISFIT_RATIO * _misfit_size(scatter)
    return replace(plain, scatter=about_plain) if is_close else None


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
    fit = fit_segment(
        samples, model, first_onset=0, threshold=threshold, start=start, work=_RECORD_WORK
    )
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


def _improved(
    curve: TemplateCurve,
    fits: Sequence[Fit],
    model: Model,
    lead: int,
    height: float,
    move_formula: bool,
    allow_spline: bool,
) -> tuple[TemplateCurve, float]:
    """The curve after one step, and the chi-square that this gains for each free parameter."""
    if curve.is_two_exponentials:
        curve, move_formula = curve.with_knots(model.sampling.rate_hz), True
    hessian, gradient = _normal_equations(curve, fits, model, lead, height)

    # The priors hold the spline near zero, and the formula near where it is.
    centres = curve.centres_s / curve.exponentials.width_s
    precisions = 1 / np.append(_STEP_PRIORS, _SPLINE_PRIOR / np.sqrt(1 + np.abs(centres))) ** 2
    values = np.append(np.zeros(FORMULA_PARAMETERS), curve.coefficients)
    # In terms of the new values, so that leaving a coefficient out sets it to zero.
    target, curvature = gradient + hessian @ values, hessian + np.diag(precisions)

    def solved(formula: int, first: int, stop: int) -> tuple[float, Floats]:
        """Penalised gain and values, with only some parameters of the formula and the spline."""
        free = np.r_[:formula, FORMULA_PARAMETERS + first : FORMULA_PARAMETERS + stop]
        new = np.zeros(len(values))
        new[free] = np.linalg.solve(curvature[free][:, free], target[free])
        if new[1] > 0 and curve.exponentials.bluntness > 0.999:  # It is at its limit.
            return solved(1, first, stop)
        return float(new @ target) - _COEFFICIENT_CHI2 * (stop - first), new

    formula = FORMULA_PARAMETERS if move_formula else 0
    latest_first, earliest_stop = np.sum(centres <= 0), np.sum(centres < _MIN_SPLINE_WIDTHS)
    stop = max(range(earliest_stop, len(centres) + 1), key=lambda at: solved(formula, 0, at)[0])
    first = max(range(latest_first), key=lambda at: solved(formula, at, stop)[0])
    (gain, new), count = solved(formula, first, stop), stop - first
    if curve.is_two_exponentials:
        plain_gain, plain = solved(formula, 0, 0)
        new, count = (new, count) if allow_spline and gain > plain_gain else (plain, 0)
    step = new - values
    gain_per_parameter = float(step @ hessian @ step) / (count + FORMULA_PARAMETERS)
    # The first-order model holds only so far.
    excess = max(abs(step[0]) / MAX_SHAPE_CHANGE, abs(step[1]) / (2 * MAX_SHAPE_CHANGE), 1.0)
    return curve.changed(step / excess), gain_per_parameter


def _normal_equations(
    curve: TemplateCurve, fits: Sequence[Fit], model: Model, lead: int, height: float
) -> tuple[Floats, Floats]:
    """For the curve's parameters, with all that belongs to single records left free."""
    tables, before = curve.derivative_tables(model.sampling)
    derivatives, earlier = whiten(tables, model.noise.whitener), before - model.templates.lead
    hessians, gradients, excesses = [], [], []
    for fit in fits:
        # What all pulses share belongs in the template, and not in their own widths.
        fitted = fit.components.copy()
        fitted["shape_prior"] = np.minimum(fitted["shape_prior"], _OWN_WIDTH * abs(fitted["height"]))
        chosen = (fitted["kind"] == PULSE) & (fitted["height"] > _USEFUL_HEIGHT_SHARE * height)
        if (chosen := chosen & (fitted["onset"] > lead)).any():
            segment = without_margin(fit.segment)
            columns, absorbed, gradient, chi2 = template_columns(
                fitted, chosen, derivatives, earlier, segment, model.templates
            )
            hessians.append(columns @ columns.T - absorbed @ absorbed.T)
            gradients.append(gradient)
            excesses.append(max(chi2 - segment.used, 0.0) / math.sqrt(2 * segment.used))
    tolerated = 2 * np.median(excesses) + _OUTLIER_SIGMAS
    weights = (tolerated / np.maximum(excesses, tolerated)) ** 2
    return np.tensordot(weights, hessians, 1), weights @ gradients
