"""One fit of a stretch of samples, with heater steps found and masked."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import ATOM, PULSE, SPIKE, Atoms
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import CONVERGED, FOUND_STEP, STRAINED, Outcome, pursue
from streamer.fit.matched.render import raw_residuals
from streamer.fit.matched.rules import Rules
from streamer.fit.matched.segment import Segment, make_segment
from streamer.fit.matched.steps import (
    LARGE_STEP_RMS,
    mask_edges,
    steps_for_pulse_train,
    steps_to_edges,
)

NO_ATOMS: Atoms = np.zeros(0, ATOM)
UNKNOWN_SHAPE_ERROR = 0.1
"""How far a shape may be off until pulses have shown otherwise."""

FULL_WORK = 3e9
"""What one fit may spend, about half a second: one bad channel must not stall the others."""

# More pulses than this for each pulse width leave no baseline to measure them against.
_MAX_PULSES_PER_WIDTH = 1.7
_MAX_ATOMS = 80
_MAX_MASKINGS = 12
_MAX_SUSPECTS = 4
_CHALLENGE_WORK_SHARE = 0.1
_USUAL_TERMS, _MAX_TERMS = 3, 9
# The baseline may bend only on scales much longer than a pulse.
_WIDTHS_PER_TERM = 5
_TERM_CHI2 = 4.0
_PULSES_PER_SUSPECT = 12
# A sample that fits costs 1. A mask costs more, as it could hide any number of pulses.
_MASKED_SAMPLE_CHI2 = 1.6


class Fit(NamedTuple):
    """`residuals` are raw, and NaN where samples were missing or masked."""

    outcome: Outcome
    segment: Segment
    rules: Rules
    residuals: Floats
    chi2: float

    @property
    def atoms(self) -> Atoms:
        """All that was fitted, in no order."""
        return self.outcome.atoms

    @property
    def overloaded(self) -> bool:
        """Whether the samples held more than could be fitted."""
        return self.outcome.ending != CONVERGED


def fit_segment(
    samples: Floats,
    model: Model,
    *,
    first_onset: int,
    threshold: float,
    shape_error: float = UNKNOWN_SHAPE_ERROR,
    carried: Atoms = NO_ATOMS,
    work: float = FULL_WORK,
) -> Fit:
    """Fit pulses from `first_onset` on; earlier samples only inform the baseline."""
    shape = model.templates
    widths = (len(samples) - first_onset) / shape.width
    max_atoms = min(int(_MAX_PULSES_PER_WIDTH * widths) + 10, _MAX_ATOMS)
    large_step = LARGE_STEP_RMS * model.noise.rms
    present = int(np.count_nonzero(samples == samples))
    most_terms = min(2 + int(present / (_WIDTHS_PER_TERM * shape.width)), _MAX_TERMS)
    rules = Rules(
        first_onset,
        float(threshold),
        shape_error,
        max_atoms,
        large_step,
        np.array([work]),
        most_terms,
    )
    problem = _Problem(samples, model, rules)

    attempt = problem.solve(carried, rules, min(_USUAL_TERMS, (most_terms + 2) // 2))
    attempt = problem.with_bent_baseline(problem.with_pulses_for_disturbances(attempt))
    outcome, segment = problem.with_plateaus_for_trains(attempt)

    residuals = raw_residuals(samples, outcome.atoms, segment, shape)
    freedom = segment.used - outcome.parameters - len(segment.basis)
    chi2 = outcome.chi2 * model.inflation**2 / freedom if freedom > 0 else math.nan
    return Fit(outcome, segment, rules, residuals, float(chi2))


class _Attempt(NamedTuple):
    outcome: Outcome
    segment: Segment

    @property
    def atoms(self) -> Atoms:
        return self.outcome.atoms

    @property
    def terms(self) -> int:
        return len(self.segment.basis)

    @property
    def cost(self) -> float:
        """Comparable between attempts with different masks and baselines."""
        return self.outcome.cost + _TERM_CHI2 * self.terms - _MASKED_SAMPLE_CHI2 * self.segment.used

    def beats(self, other: "_Attempt") -> bool:
        return self.outcome.ending == CONVERGED and self.cost < other.cost


class _Problem(NamedTuple):
    """A pursuit is greedy, so its result is tried against other explanations."""

    samples: Floats
    model: Model
    rules: Rules

    def solve(self, atoms: Atoms, rules: Rules, terms: int) -> _Attempt:
        """Pursue from these atoms, masking large steps and bending the baseline as needed."""
        model, terms = self.model, min(terms, self.rules.most_terms)
        for _ in range(_MAX_MASKINGS):
            masked = mask_edges(self.samples, atoms)
            segment = make_segment(masked, model.noise.whitener, model.sigma, terms)
            outcome = pursue(atoms, segment, model.templates, rules)
            if outcome.ending == FOUND_STEP:
                atoms = steps_to_edges(outcome.atoms, rules.large_step, model)
            elif outcome.ending == STRAINED:
                atoms, terms = outcome.atoms, min(terms + 2, rules.most_terms)
            else:
                break
        return _Attempt(outcome, segment)

    def with_pulses_for_disturbances(self, attempt: _Attempt) -> _Attempt:
        """A few close pulses, or a bend in the baseline, can pass for a step."""
        atoms, terms = attempt.atoms, attempt.terms + 2
        if not attempt.outcome.disturbed:
            return attempt
        doubtful = (atoms["kind"] != PULSE) & (atoms["kind"] != SPIKE) & (atoms["sure"] == 0)
        # All at once, as false ones prop each other up; then singly, as one may be real.
        suspects = [atoms[doubtful]] if doubtful.any() else []
        if 1 < doubtful.sum() <= _MAX_SUSPECTS:
            suspects += [atoms[[index]] for index in np.flatnonzero(doubtful)]
        for suspect in suspects:
            atoms = attempt.atoms
            rest = atoms[~np.isin(np.round(atoms["onset"]), np.round(suspect["onset"]))]
            if len(rest) < len(atoms):
                room = len(atoms) + _PULSES_PER_SUSPECT * min(len(suspect), 2)
                room = min(room, self.rules.max_atoms)
                # Against a real step it can only lose, so it must not use up the main budget.
                work_left = self.rules.work_left * _CHALLENGE_WORK_SHARE
                rules = self.rules._replace(pulses_only=True, max_atoms=room, work_left=work_left)
                trial = self.solve(rest, rules, terms)
                attempt = trial if trial.beats(attempt) else attempt
        return attempt

    def with_bent_baseline(self, attempt: _Attempt) -> _Attempt:
        """A stiff baseline measures heights best, so it gets more terms only if it needs them."""
        while attempt.outcome.strain > 3 * _TERM_CHI2 and attempt.terms < self.rules.most_terms:
            trial = self.solve(attempt.atoms, self.rules, attempt.terms + 2)
            if not trial.beats(attempt):
                break
            attempt = trial
        return attempt

    def with_plateaus_for_trains(self, attempt: _Attempt) -> _Attempt:
        """A short heater pulse fits as an even train of particles."""
        for _ in range(_MAX_MASKINGS):
            if not attempt.outcome.bunched:
                break
            boxed = steps_for_pulse_train(attempt.outcome, attempt.segment, self.model, self.rules)
            if boxed is None:
                break
            attempt = self.solve(boxed, self.rules, attempt.terms)
        return attempt
