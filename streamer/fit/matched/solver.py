"""Joint fit of heights and onsets: Levenberg-Marquardt on the onsets, all else solved exactly."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, leaf, part
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import PULSE, ComponentArray
from streamer.fit.matched.design import (
    CREEP,
    D_ONSET,
    D_RISE,
    D_WIDTH,
    HEIGHT,
    Design,
    empty_design,
    make_design,
)
from streamer.fit.matched.penalties import RISE_PRIOR_RATIO
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates

# These trade time against accuracy, and were chosen on simulated data.
_MAX_ITERATIONS, _MAX_FAILED_ITERATIONS = 25, 4
# A refit has converged when an iteration gains less than this.
_CONVERGED_CHI2 = 0.2
# While much is unexplained, this share of the excess over this chi-square per sample will do.
_ROUGH_CONVERGENCE_SHARE, _USUAL_CHI2_PER_SAMPLE = 0.005, 1.15
# A component whose move gains less stays where it is, which saves building its columns again.
_NEGLIGIBLE_MOVE_CHI2 = 0.02
# Levenberg-Marquardt damping, as a share of the diagonal, and its factors on success and failure.
_FIRST_DAMPING, _MIN_DAMPING, _MIN_DAMPING_AFTER_FAILURE = 3e-3, 1e-5, 0.01
_DAMPING_DECREASE, _DAMPING_INCREASE = 6, 12
# An onset moves at most by the sum of these in one iteration.
_MAX_MOVE_PEAKS, _MAX_MOVE_SAMPLES = 0.4, 0.3
# A move is a coefficient over the new height, which counts as at least this share of the old one.
_MIN_HEIGHT_SHARE = 0.5
# An iteration with n columns is counted as (n + 5)^2 (n + 200) operations: their inner products
# over some 200 samples, the Cholesky factor, and an overhead.
_OVERHEAD_COLUMNS, _COLUMN_SAMPLES = 5, 200

# Guards against a singular matrix. The second keeps a component inside a gap at zero height.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-13, 1e-12


class Solution(NamedTuple):
    """Fitted components, and the linear algebra behind them."""

    components: ComponentArray
    design: Design
    factor: Floats  # The lower Cholesky factor of the normal equations.
    scores: Floats  # Solves `factor @ scores = projection`. Each square is a column's chi2 gain.
    chi2: float  # With the shape priors, but not the penalties.


@leaf
def forward_solve(factor: Floats, vector: Floats, start: int) -> None:
    """Solve `factor @ x = vector` in place. The vector is zero before `start`."""
    for i in range(start, len(vector)):
        vector[i] = (vector[i] - dot(factor[i, start:i], vector[start:])) / factor[i, i]


@part
def _back_solve(factor: Floats, scores: Floats) -> Floats:
    """Coefficients of the first `len(scores)` columns, with the others held at zero."""
    solved = scores.copy()
    for i in range(len(solved) - 1, -1, -1):
        solved[i] /= factor[i, i]
        add_scaled(solved, -solved[i], factor[i, :i])
    return solved


@leaf
def _factorise(
    factor: Floats, components: ComponentArray, design: Design, sigma: float, damping: float
) -> None:
    """Cholesky factor of the normal equations, with damping on onsets and priors on shapes."""
    for i in range(len(factor)):
        row = factor[i]
        for j in range(i):
            row[j] = (design.gram[i, j] - dot(row[:j], factor[j])) / factor[j, j]
        ridge = _RELATIVE_RIDGE * design.gram[i, i] + _ABSOLUTE_RIDGE / sigma**2
        prior = components[design.owner[i]]["shape_prior"]
        if design.role[i] == D_ONSET:
            ridge += damping * design.gram[i, i]
        elif design.role[i] in (D_WIDTH, D_RISE):
            ridge += 1 / (prior * (RISE_PRIOR_RATIO if design.role[i] == D_RISE else 1.0)) ** 2
        row[i] = math.sqrt(max(design.gram[i, i] - dot(row[:i], row), 0.0) + abs(ridge))


@part
def _solve(
    components: ComponentArray, design: Design, segment: Segment, damping: float
) -> Solution:
    """Set all linear parameters. Onset columns come last, so the factor also gives their moves."""
    factor = np.empty(design.gram.shape)
    _factorise(factor, components, design, segment.sigma, damping)
    scores = design.projection.copy()
    forward_solve(factor, scores, 0)
    solved = _back_solve(factor, scores[: design.linear])
    for i in range(design.linear):
        component = components[design.owner[i]]
        if design.role[i] == HEIGHT:
            component["height"] = solved[i]
            component["d_width"], component["d_rise"] = 0.0, 0.0  # They may have no column.
        elif design.role[i] == D_WIDTH:
            component["d_width"] = solved[i]
        elif design.role[i] == D_RISE:
            component["d_rise"] = solved[i]
        elif design.role[i] == CREEP:
            component["creep"] = solved[i]
    chi2 = segment.null_chi2 - dot(scores[: design.linear], scores)
    return by_reference(Solution(components, design, factor, scores, chi2))


@part
def _stepped(solution: Solution, limit: float) -> ComponentArray:
    """The components with their onsets moved by one damped Gauss-Newton step of at most `limit`."""
    design, components = solution.design, solution.components.copy()
    solved = _back_solve(solution.factor, solution.scores)
    for i in range(design.linear, len(solved)):
        component = components[design.owner[i]]
        height = solved[design.owner[i]]
        if component["kind"] == PULSE:
            height = max(height, _MIN_HEIGHT_SHARE * abs(component["height"]))
        if solved[i] ** 2 * design.gram[i, i] > _NEGLIGIBLE_MOVE_CHI2 and height != 0:
            component["onset"] += min(max(solved[i] / height, -limit), limit)
    return components


@leaf
def _turned_negative(before: ComponentArray, after: ComponentArray) -> bool:
    """Two close pulses of opposite sign can mimic a third; the fit must not slide there."""
    for i in range(len(before)):
        if before[i]["kind"] == PULSE and after[i]["height"] < 0 < before[i]["height"]:
            return True
    return False


@part
def refit(
    components: ComponentArray,
    known: Design,
    segment: Segment,
    templates: Templates,
    work_left: Floats,
) -> Solution:
    """Fit all components together, starting from their onsets. Columns of `known` are reused."""
    damping, limit = _FIRST_DAMPING, _MAX_MOVE_PEAKS * templates.peak + _MAX_MOVE_SAMPLES
    best = _solve(components, make_design(components, segment, templates, known), segment, damping)
    columns, failures = len(best.scores), 0
    for _ in range(_MAX_ITERATIONS):
        work_left[0] -= (columns + _OVERHEAD_COLUMNS) ** 2 * (columns + _COLUMN_SAMPLES)
        onset_scores = best.scores[best.design.linear :]
        unexplained = best.chi2 - _USUAL_CHI2_PER_SAMPLE * len(segment.data)
        enough = max(_CONVERGED_CHI2, _ROUGH_CONVERGENCE_SHARE * unexplained)
        predicted_gain = dot(onset_scores, onset_scores)
        if predicted_gain < enough or failures == _MAX_FAILED_ITERATIONS or work_left[0] < 0:
            break
        moved = _stepped(best, limit)
        eased = max(damping / _DAMPING_DECREASE, _MIN_DAMPING)
        trial = _solve(moved, make_design(moved, segment, templates, best.design), segment, eased)
        if trial.chi2 < best.chi2 and not _turned_negative(best.components, trial.components):
            gained, best, damping = best.chi2 - trial.chi2, trial, eased
            if gained < enough:
                break
        else:
            failures += 1
            damping = max(damping * _DAMPING_INCREASE, _MIN_DAMPING_AFTER_FAILURE)
            limit /= 2
            best = _solve(best.components, best.design, segment, damping)
    best = _solve(best.components, best.design, segment, _MIN_DAMPING)
    for i in range(len(best.components)):
        component = best.components[i]
        component["height_error"] = math.sqrt(_variance(best, i))
        component["significance"] = component["height"] * math.sqrt(
            max(best.design.gram[i, i], 0.0)
        )
    return best


@part
def solve_in_place(components: ComponentArray, segment: Segment, templates: Templates) -> Solution:
    """Fit all but the onsets."""
    design = make_design(components, segment, templates, empty_design())
    return _solve(components, design, segment, _MIN_DAMPING)


@part
def _variance(solution: Solution, column: int) -> float:
    """Variance of one coefficient with all others free."""
    unit = np.zeros(len(solution.scores))
    unit[column] = 1.0
    forward_solve(solution.factor, unit, column)
    return dot(unit, unit)


@part
def white_residuals(solution: Solution, segment: Segment) -> Floats:
    """What the components and the baseline leave, in standard deviations."""
    design, residuals = solution.design, segment.data.copy()
    solved = _back_solve(solution.factor, solution.scores[: design.linear])
    absorbed = np.zeros(len(segment.basis))
    for i in range(design.linear):
        column = design.values[design.bounds[i] : design.bounds[i + 1]]
        add_scaled(residuals[design.first[i] :], -solved[i], column)
        add_scaled(absorbed, solved[i], design.on_baseline[i])
    for term in range(len(absorbed)):
        add_scaled(residuals, absorbed[term], segment.basis[term])
    return residuals
