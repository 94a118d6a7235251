"""One fit of a stretch of samples, with heater steps found and masked."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import ATOM, Atoms
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import FOUND_STEP, OVERLOADED, Rules, pursue
from streamer.fit.matched.render import raw_residuals
from streamer.fit.matched.segment import Segment, make_segment
from streamer.fit.matched.solver import Solution
from streamer.fit.matched.steps import (
    LARGE_STEP_RMS,
    mask_edges,
    steps_for_pulse_train,
    steps_to_edges,
    without_false_edges,
)

NO_ATOMS: Atoms = np.zeros(0, ATOM)
UNKNOWN_SHAPE_ERROR = 0.1
"""How far a shape may be off until pulses have shown otherwise."""

# More pulses than this for each pulse width leave no baseline to measure them against.
_MAX_PULSES_PER_WIDTH = 1.7
_MAX_ATOMS = 80
_MAX_MASKINGS = 12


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

    atoms = carried
    for _ in range(_MAX_MASKINGS):
        segment = make_segment(mask_edges(samples, atoms), noise.whitener, model.sigma, terms)
        solution, outcome, scan_squares, scan_count = pursue(atoms, segment, shape, rules)
        if outcome == FOUND_STEP:
            atoms = steps_to_edges(solution.atoms, rules.large_step, model)
        elif (fewer := without_false_edges(solution.atoms, model)) is not None:
            atoms, rules = fewer, rules._replace(large_step=math.inf)
        elif (boxed := steps_for_pulse_train(solution, segment, model)) is not None:
            atoms = boxed
        else:
            break
    else:
        outcome = OVERLOADED

    residuals = raw_residuals(samples, solution.atoms, segment, shape)
    freedom = np.count_nonzero(segment.weights) - len(solution.scores) - terms
    chi2 = solution.chi2 * model.inflation**2 / freedom if freedom > 0 else math.nan
    overloaded = outcome == OVERLOADED
    return Fit(solution, segment, rules, residuals, overloaded, chi2, scan_squares, scan_count)
