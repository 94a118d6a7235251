"""How each pulse of a finished fit compares with the template."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, leaf, part
from streamer.fit.matched.components import PULSE
from streamer.fit.matched.design import fill_column, support
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution
from streamer.fit.matched.templates import D_RISE_WAVE, D_WIDTH_WAVE, Templates
from streamer.fit.matched.trigger import project

# Both were chosen on simulated data.
# Chi-square is summed over this span, of which a quarter lies before the onset.
_CHI2_WIDTHS, _MIN_CHI2_SAMPLES = 2, 16
# A fainter pulse does not show its width to better than a quarter.
_MIN_SHAPE_SIGMAS = 10.0


@part
def measure_shapes(
    solution: Solution, residuals: Floats, segment: Segment, templates: Templates
) -> None:
    """Set each component's chi-square, and the width and rise that each pulse has if left free."""
    _set_chi2(solution, residuals, segment, templates.width)
    terms, count = len(segment.basis), len(solution.scores)
    for i in range(len(solution.components)):
        one = solution.components[i]
        one["width_change_error"] = one["rise_change_error"] = math.inf
        if one["kind"] != PULSE or one["significance"] < _MIN_SHAPE_SIGMAS:
            continue
        lo, hi = support(D_WIDTH_WAVE, one["onset"], 1.0, len(residuals), templates)
        columns, on_baseline = np.empty((2, hi - lo)), np.empty((2, terms))
        absorbed, along, norm = np.empty((2, count)), np.empty(2), np.empty(2)
        for row in range(2):
            wave = D_RISE_WAVE if row else D_WIDTH_WAVE
            fill_column(columns[row], wave, one["onset"], lo, False, segment, templates)
            along[row], norm[row], _ = project(
                columns[row], lo, on_baseline[row], absorbed[row], residuals, solution, segment
            )
        mixed = dot(columns[0], columns[1]) - dot(on_baseline[0], on_baseline[1])
        mixed -= dot(absorbed[0], absorbed[1])
        determinant = norm[0] * norm[1] - mixed**2
        if determinant > 0 and norm[0] > 0:
            scale = determinant * one["height"]
            one["width_change"] = (norm[1] * along[0] - mixed * along[1]) / scale
            one["rise_change"] = (norm[0] * along[1] - mixed * along[0]) / scale
            one["width_change_error"] = math.sqrt(norm[1] * determinant) / scale
            one["rise_change_error"] = math.sqrt(norm[0] * determinant) / scale


@leaf
def _set_chi2(solution: Solution, residuals: Floats, segment: Segment, width: float) -> None:
    length = max(int(_CHI2_WIDTHS * width), _MIN_CHI2_SAMPLES)
    for i in range(len(solution.components)):
        one = solution.components[i]
        lo = max(int(one["onset"]) - length // 4, 0)
        weighted = against_noise = used = 0.0
        for at in range(lo, min(lo + length, len(residuals))):
            misfit = segment.misfit_variance[at] if len(segment.misfit_variance) else 0.0
            weighted += residuals[at] ** 2
            against_noise += residuals[at] ** 2 / (1 - misfit * segment.weights[at] ** 2)
            used += segment.weights[at] > 0
        one["chi2_excess"] = (weighted - used) / math.sqrt(2 * length)
        one["chi2"] = against_noise / (used - 2) if used > 2 else math.nan
