"""Joint fit of heights and onsets: Levenberg-Marquardt on the onsets, all else solved exactly."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, leaf, part
from streamer.fit.matched.atoms import PULSE, Atoms
from streamer.fit.matched.design import BEND, HEIGHT, SLOPE, STRETCH, Design, make_design
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import Templates

_MAX_STEPS = 25
_CONVERGED_CHI2 = 0.2
_MIN_DAMPING = 1e-5
# An atom whose move is worth less stays where it is, which saves building its columns again.
_NEGLIGIBLE_MOVE_CHI2 = 0.02
# While much is still unexplained, onsets need only be right to this share of that.
_ROUGH_CONVERGENCE = 0.005
# The rise is less certain than the width.
BEND_SLACK = 1.5


class Solution(NamedTuple):
    """Fitted atoms, with the Cholesky factor of their design and its solved projections."""

    atoms: Atoms
    design: Design
    factor: Floats
    scores: Floats
    chi2: float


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
def _factorise(factor: Floats, atoms: Atoms, design: Design, sigma: float, damping: float) -> None:
    """Cholesky factor of the normal equations, with damping on slopes and priors on shapes."""
    for i in range(len(factor)):
        row = factor[i]
        for j in range(i):
            row[j] = (design.gram[i, j] - dot(row[:j], factor[j])) / factor[j, j]
        # The small constant keeps an atom that lies wholly in a gap at zero height.
        ridge = 1e-13 * design.gram[i, i] + 1e-12 / sigma**2
        slack = atoms[design.owner[i]]["slack"]
        if design.role[i] == SLOPE:
            ridge += damping * design.gram[i, i]
        elif design.role[i] != HEIGHT and slack > 0:
            ridge += 1 / (slack * (BEND_SLACK if design.role[i] == BEND else 1.0)) ** 2
        row[i] = math.sqrt(max(design.gram[i, i] - dot(row[:i], row), 0.0) + abs(ridge))


@part
def _solve(atoms: Atoms, design: Design, segment: Segment, damping: float) -> Solution:
    """Set the atoms' heights. As slopes come last, one factor also holds the step in the onsets."""
    factor = np.empty(design.gram.shape)
    _factorise(factor, atoms, design, segment.sigma, damping)
    scores = design.projection.copy()
    forward_solve(factor, scores, 0)
    solved = _back_solve(factor, scores[: design.linear])
    for i in range(design.linear):
        atom = atoms[design.owner[i]]
        if design.role[i] == HEIGHT:
            atom["height"], atom["stretch"], atom["bend"] = solved[i], 0.0, 0.0
        elif design.role[i] == STRETCH:
            atom["stretch"] = solved[i]
        else:
            atom["bend"] = solved[i]
    chi2 = segment.energy - dot(scores[: design.linear], scores)
    return Solution(atoms, design, factor, scores, chi2)


@part
def _stepped(solution: Solution, limit: float) -> Atoms:
    """The atoms with their onsets moved by one damped Gauss-Newton step of at most `limit`."""
    design, atoms = solution.design, solution.atoms.copy()
    solved = _back_solve(solution.factor, solution.scores)
    for i in range(design.linear, len(solved)):
        atom = atoms[design.owner[i]]
        height = solved[design.owner[i]]
        if atom["kind"] == PULSE:
            height = max(height, 0.5 * abs(atom["height"]))
        if solved[i] ** 2 * design.gram[i, i] > _NEGLIGIBLE_MOVE_CHI2 and height != 0:
            atom["onset"] += min(max(solved[i] / height, -limit), limit)
    return atoms


@leaf
def _turned_negative(before: Atoms, after: Atoms) -> bool:
    """Two close pulses of opposite sign can mimic a third; the fit must not slide there."""
    for i in range(len(before)):
        if before[i]["kind"] == PULSE and after[i]["height"] < 0 < before[i]["height"]:
            return True
    return False


@part
def refit(
    atoms: Atoms, known: Design, segment: Segment, shape: Templates, work_left: Floats
) -> Solution:
    """Fit all atoms together, starting from their onsets. `known` lends its columns."""
    damping, limit = 3e-3, 0.4 * shape.peak + 0.3
    best = _solve(atoms, make_design(atoms, segment, shape, known), segment, damping)
    columns, failures = len(best.scores), 0
    for _ in range(_MAX_STEPS):
        work_left[0] -= (columns + 5) ** 2 * (columns + 200)
        promised = best.scores[best.design.linear :]
        enough = max(_CONVERGED_CHI2, _ROUGH_CONVERGENCE * (best.chi2 - 1.15 * len(segment.data)))
        if dot(promised, promised) < enough or failures == 4 or work_left[0] < 0:
            break
        moved = _stepped(best, limit)
        eased = max(damping / 6, _MIN_DAMPING)
        trial = _solve(moved, make_design(moved, segment, shape, best.design), segment, eased)
        if trial.chi2 < best.chi2 and not _turned_negative(best.atoms, trial.atoms):
            gained, best, damping = best.chi2 - trial.chi2, trial, eased
            if gained < enough:
                break
        else:
            failures += 1
            damping, limit = max(damping * 12, 0.01), limit / 2
            best = _solve(best.atoms, best.design, segment, damping)
    best = _solve(best.atoms, best.design, segment, _MIN_DAMPING)
    for i in range(len(best.atoms)):
        atom = best.atoms[i]
        atom["error"] = math.sqrt(_variance(best, i))
        atom["significance"] = atom["height"] * math.sqrt(max(best.design.gram[i, i], 0.0))
    return best


@part
def note_shape_errors(solution: Solution) -> None:
    """Set the errors of stretch and bend."""
    design = solution.design
    for column in range(len(solution.atoms), design.linear):
        atom, error = solution.atoms[design.owner[column]], math.sqrt(_variance(solution, column))
        if design.role[column] == STRETCH:
            atom["stretch_error"] = error
        else:
            atom["bend_error"] = error


@part
def _variance(solution: Solution, column: int) -> float:
    """Variance of one coefficient with all others free."""
    unit = np.zeros(len(solution.scores))
    unit[column] = 1.0
    forward_solve(solution.factor, unit, column)
    return dot(unit, unit)


@part
def white_residuals(solution: Solution, segment: Segment) -> Floats:
    """What the atoms and the baseline leave, in standard deviations."""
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
