"""One Gauss-Newton step in the template's parameters, from fitted records."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from streamer.fit.arrays import Floats, Ints
from streamer.fit.matched.components import PULSE
from streamer.fit.matched.fit import Fit
from streamer.fit.matched.model import Model
from streamer.fit.matched.template_gradient import template_columns
from streamer.fit.matched.templates import whiten
from streamer.fit.template.curve import FORMULA_PARAMETERS, TemplateCurve
from streamer.fit.template.shape import MAX_SHAPE_CHANGE

# All of these were chosen on simulated data.
# The prior rms of one step in the logarithms of width and bluntness.
_STEP_PRIORS = (0.3, 0.6)
# The prior rms of a spline coefficient: this much early on, and less by the square root of time.
_SPLINE_PRIOR = 0.1
# Each coefficient of the spline has to gain this much chi-square. That decides whether there is
# one, and where it begins and ends; but it is at least this many widths long.
_COEFFICIENT_CHI2, _MIN_SPLINE_WIDTHS = 3.0, 3
# Beyond this many widths it has to gain this much more. So long a spline reaches under later
# pulses, and the noise that it takes up there leaves faint false peaks.
_LONG_SPLINE_WIDTHS, _LONG_SPLINE_CHI2 = 10, 2.0
# Pulses below this share of the usual large one add nothing to the template.
_USEFUL_HEIGHT_SHARE = 0.1
# In a step, a pulse's width may differ from the template's by this share at most.
_OWN_WIDTH = 0.005
# A record counts less if its chi-square exceeds twice the usual excess by this much.
_OUTLIER_SIGMAS = 4.0


def improved_curve(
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
    penalties = _COEFFICIENT_CHI2 + _LONG_SPLINE_CHI2 * (centres > _LONG_SPLINE_WIDTHS)
    values = np.append(np.zeros(FORMULA_PARAMETERS), curve.coefficients)
    is_bluntest = curve.exponentials.bluntness > 0.999
    # In terms of the new values, so that leaving a coefficient out sets it to zero.
    target = gradient + hessian @ values
    # Rounding can make the Hessian indefinite, and it would then have no Cholesky factor.
    ridge = 2 * max(-np.linalg.eigvalsh(hessian)[0], 0.0)
    curvature = hessian + np.diag(precisions + ridge)

    def solved(formula: int, first: int, stop: int) -> tuple[float, Floats]:
        """Penalised gain and values, with only some parameters of the formula and the spline."""
        free = np.r_[:formula, FORMULA_PARAMETERS + first : FORMULA_PARAMETERS + stop]
        new = np.zeros(len(values))
        new[free] = np.linalg.solve(curvature[free][:, free], target[free])
        if new[1] > 0 and is_bluntest:
            return solved(1, first, stop)
        return float(new @ target - penalties[first:stop].sum()), new

    def gains(formula: int, order: Ints) -> Floats:
        """The penalised gain with none, one, two and so on of the coefficients in this order."""
        free = np.append(np.arange(formula), FORMULA_PARAMETERS + order)
        inverse = np.linalg.inv(np.linalg.cholesky(curvature[free][:, free]))
        scores = inverse @ target[free]
        totals = np.cumsum(np.append(0.0, scores**2))[formula:]
        totals[1:] -= np.cumsum(penalties[order])
        if formula > 1 and is_bluntest:  # Where the bluntness would grow, it has to stay.
            grows = np.cumsum(inverse[:, 1] * scores)[formula - 1 :] > 0
            return np.where(grows, gains(1, order), totals)
        return totals

    formula = FORMULA_PARAMETERS if move_formula else 0
    latest_first, earliest_stop = int(sum(centres <= 0)), int(sum(centres < _MIN_SPLINE_WIDTHS))
    stop = earliest_stop + int(gains(formula, np.arange(len(centres)))[earliest_stop:].argmax())
    first = int(gains(formula, np.arange(stop)[::-1])[::-1][:latest_first].argmax())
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
    is_used = derivatives[:, 0] != 0  # A spline reaches a sample further between the samples.
    extents = np.array(
        [is_used.argmax(axis=1) - 1, is_used.shape[1] - is_used[:, ::-1].argmax(axis=1)]
    )
    extents = np.ascontiguousarray(extents.T.clip(0))
    hessians, gradients, excesses = [], [], []
    for fit in fits:
        # What all pulses share belongs in the template, and not in their own widths.
        fitted = fit.components.copy()
        fitted["shape_prior"] = np.minimum(
            fitted["shape_prior"], _OWN_WIDTH * abs(fitted["height"])
        )
        chosen = (fitted["kind"] == PULSE) & (fitted["height"] > _USEFUL_HEIGHT_SHARE * height)
        if (chosen := chosen & (fitted["onset"] > lead)).any():
            segment = fit.segment
            columns, absorbed, gradient, chi2 = template_columns(
                fitted, chosen, derivatives, extents, earlier, segment, model.templates
            )
            hessians.append(columns @ columns.T - absorbed @ absorbed.T)
            gradients.append(gradient)
            excesses.append(max(chi2 - segment.used, 0.0) / math.sqrt(2 * segment.used))
    tolerated = 2 * statistics.median(excesses) + _OUTLIER_SIGMAS
    weights = (tolerated / np.maximum(excesses, tolerated)) ** 2
    return np.tensordot(weights, hessians, 1), weights @ gradients
