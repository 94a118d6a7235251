"""One fit of a stretch of samples, with heater steps found and masked."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import ATOM, PULSE, SPIKE, Atoms
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import CONVERGED, FOUND_STEP, Rules, cost, pursue
from streamer.fit.matched.render import raw_residuals
from streamer.fit.matched.segment import Segment, make_segment
from streamer.fit.matched.solver import Solution
from streamer.fit.matched.steps import (
    LARGE_STEP_RMS,
    mask_edges,
    steps_for_pulse_train,
    steps_to_edges,
)

NO_ATOMS: Atoms = np.zeros(0, ATOM)
UNKNOWN_SHAPE_ERROR = 0.1
"""How far a shape may be off until pulses have shown otherwise."""

# More pulses than this for each pulse width leave no baseline to measure them against.
_MAX_PULSES_PER_WIDTH = 1.7
_MAX_ATOMS = 80
_MAX_MASKINGS = 12
_MAX_SUSPECTS = 4
_PULSES_PER_SUSPECT = 6


@dataclass(frozen=True, slots=True)
class Fit:
    """`residuals` are raw, and NaN where samples were missing or masked."""

    solution: Solution
    segment: Segment
    rules: Rules
    residuals: Floats
    overloaded: bool
    chi2: float
    scan_squares: float
    scan_count: float

    @property
    def atoms(self) -> Atoms:
        """All that was fitted, in no order."""
        return self.solution.atoms


def fit_segment(
    samples: Floats,
    model: Model,
    *,
    first_onset: int,
    threshold: float,
    shape_error: float = UNKNOWN_SHAPE_ERROR,
    carried: Atoms = NO_ATOMS,
) -> Fit:
    """Fit pulses from `first_onset` on; earlier samples only inform the baseline."""
    shape, noise = model.templates, model.noise
    widths = (len(samples) - first_onset) / shape.width
    max_atoms = min(int(_MAX_PULSES_PER_WIDTH * widths) + 10, _MAX_ATOMS)
    rules = Rules(first_onset, float(threshold), shape_error, max_atoms, LARGE_STEP_RMS * noise.rms)
    present = np.count_nonzero(samples == samples)
    # The baseline may bend only on scales much longer than a pulse.
    terms = min(2 + int(present / (9 * shape.width)), 4)

    problem = _Problem(samples, model, terms)

    attempt = problem.solve(carried, rules)
    attempt = _simpler_with_pulses(attempt, problem, rules) or attempt
    for _ in range(_MAX_MASKINGS):
        boxed = steps_for_pulse_train(attempt.solution, attempt.segment, model)
        if boxed is None:
            break
        attempt = problem.solve(boxed, rules)

    solution, segment, outcome, scan_squares, scan_count = attempt
    residuals = raw_residuals(samples, solution.atoms, segment, shape)
    freedom = np.count_nonzero(segment.weights) - len(solution.scores) - terms
    chi2 = solution.chi2 * model.inflation**2 / freedom if freedom > 0 else math.nan
    overloaded = outcome != CONVERGED
    return Fit(solution, segment, rules, residuals, overloaded, chi2, scan_squares, scan_count)


class _Attempt(NamedTuple):
    solution: Solution
    segment: Segment
    outcome: int
    scan_squares: float
    scan_count: float

    def cost(self, rules: Rules) -> float:
        """Comparable between masks: a masked sample costs what it would if it fitted."""
        return cost(self.solution, rules) - int(np.count_nonzero(self.segment.weights))


class _Problem(NamedTuple):
    samples: Floats
    model: Model
    baseline_terms: int

    def solve(self, atoms: Atoms, rules: Rules) -> _Attempt:
        """Pursue from these atoms, masking each large step as it turns up."""
        model = self.model
        for _ in range(_MAX_MASKINGS):
            masked = mask_edges(self.samples, atoms)
            segment = make_segment(masked, model.noise.whitener, model.sigma, self.baseline_terms)
            solution, outcome, squares, count = pursue(atoms, segment, model.templates, rules)
            if outcome != FOUND_STEP:
                break
            atoms = steps_to_edges(solution.atoms, rules.large_step, model)
        return _Attempt(solution, segment, outcome, squares, count)


def _simpler_with_pulses(attempt: _Attempt, problem: _Problem, rules: Rules) -> _Attempt | None:
    """A better fit without some new disturbances. Greed takes a few close pulses for a step."""
    atoms, better = attempt.solution.atoms, None
    if not atoms["kind"].any():
        return None
    doubtful = (atoms["kind"] != PULSE) & (atoms["kind"] != SPIKE) & (atoms["sure"] == 0)
    # All at once, as false ones prop each other up; then singly, as one may be real.
    suspects = [atoms[doubtful]] if doubtful.any() else []
    if 1 < doubtful.sum() <= _MAX_SUSPECTS:
        suspects += [atoms[[index]] for index in np.flatnonzero(doubtful)]
    for suspect in suspects:
        atoms = attempt.solution.atoms
        rest = atoms[~np.isin(np.round(atoms["onset"]), np.round(suspect["onset"]))]
        if len(rest) == len(atoms):
            continue
        room = min(len(atoms) + _PULSES_PER_SUSPECT * min(len(suspect), 2), rules.max_atoms)
        trial = problem.solve(rest, rules._replace(pulses_only=True, max_atoms=room))
        if trial.outcome == CONVERGED and trial.cost(rules) < attempt.cost(rules):
            attempt = better = trial
    return better
