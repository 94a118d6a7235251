"""One fit of a segment of samples: the greedy fit, tried against other explanations."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.attempt import ADDED_TERMS, MAX_RESTARTS, Attempt, make_attempt
from streamer.fit.matched.components import (
    NO_COMPONENTS,
    PULSE,
    SPIKE,
    Component,
    ComponentArray,
    by_onset,
)
from streamer.fit.matched.edges import with_masked_edges
from streamer.fit.matched.greedy import CONVERGED, FOUND_LARGE_STEP, GreedyResult
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import FitOptions
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.steps import (
    LARGE_STEP_RMS,
    is_plain_jump,
    mask_large_steps,
    steps_for_pulse_train,
)
from streamer.fit.results import Pulse

FULL_WORK = 3e9
"""The operations that one fit may spend, about half a second, so that no channel stalls others."""

# The rest were chosen on simulated data.
# Denser pile-up leaves no baseline to measure against. A short segment needs the spare components.
_MAX_PULSES_PER_WIDTH, _SPARE_COMPONENTS, _MAX_COMPONENTS = 1.7, 10, 80
# The baseline is at least a line, and as a rule a parabola.
_MIN_TERMS, _USUAL_TERMS, _MAX_TERMS = 2, 3, 9
# Each term beyond a line needs this much data, so that the baseline cannot follow a pulse.
_WIDTHS_PER_TERM = 5
# The predicted gain from which more baseline terms are tried.
_TRY_TERMS_CHI2 = 12.0
# Up to this many disturbances are tried one by one against pulses. Each may become this many
# pulses, and a trial has this share of the work: against a real step, it would use up all.
_MAX_SUSPECTS, _PULSES_PER_SUSPECT, _TRIAL_WORK_SHARE = 4, 12, 0.1

NO_MISFIT: Floats = np.zeros(0)


class AtypicalPulse(NamedTuple):
    """A pulse with a shape of its own. All counts from the first sample of the fit."""

    pulse: Pulse
    waveform: Floats
    misfit_variance: Floats


class Fit(NamedTuple):
    """A finished fit, and what it was made from."""

    result: GreedyResult
    segment: Segment
    options: FitOptions
    residuals: Floats  # In signal units, and NaN where samples were missing or masked.
    in_order: list[Component]  # The components by onset.
    largest_residual: float
    chi2: float  # Reduced.
    atypical: tuple[AtypicalPulse, ...] = ()  # They were subtracted before it.

    @property
    def components(self) -> ComponentArray:
        """All that was fitted, in no order."""
        return self.result.components

    @property
    def noise_residuals(self) -> Floats:
        """The residuals, with NaN also where the misfit of a large pulse may exceed the noise."""
        if not len(variance := self.segment.misfit_variance):
            return self.residuals
        return np.where(variance > self.segment.sigma**2, np.nan, self.residuals)

    @property
    def overloaded(self) -> bool:
        """Whether the samples held more than could be fitted."""
        return self.result.ending != CONVERGED


def fit_segment(
    samples: Floats,
    model: Model,
    *,
    first_onset: int,
    threshold: float,
    start: ComponentArray = NO_COMPONENTS,
    known_misfit: Floats = NO_MISFIT,
    work: float = FULL_WORK,
    pulses_only: bool = False,
) -> Fit:
    """Fit pulses from `first_onset` on; earlier samples only inform the baseline.

    `known_misfit` is the variance that is left of pulses which have been subtracted already.
    """
    templates = model.templates
    widths = (len(samples) - first_onset) / templates.width
    max_components = min(int(_MAX_PULSES_PER_WIDTH * widths) + _SPARE_COMPONENTS, _MAX_COMPONENTS)
    present = np.count_nonzero(samples == samples)
    max_terms = min(_MIN_TERMS + int(present / (_WIDTHS_PER_TERM * templates.width)), _MAX_TERMS)
    rms = model.noise.rms
    options = FitOptions(
        first_onset,
        float(threshold),
        model.sigma,
        rms,
        max_components,
        LARGE_STEP_RMS * rms,
        np.array([work]),
        max_terms,
        pulses_only,
    )
    problem = _Problem(samples, known_misfit, model, options)

    start = start if pulses_only else with_masked_edges(start, samples, model, first_onset)
    terms = _MIN_TERMS if model.is_crowded else min(_USUAL_TERMS, (_MIN_TERMS + max_terms) // 2)
    attempt = problem.solve(start, options, terms)
    if attempt.result.has_disturbance:
        attempt = problem.with_pulses_for_disturbances(attempt)
    if attempt.result.baseline_gain > _TRY_TERMS_CHI2:
        attempt = problem.with_more_baseline_terms(attempt)
    if attempt.result.has_train and not pulses_only:
        attempt = problem.with_plateaus_for_trains(attempt)
    result, segment, residuals, largest_residual, degrees, _ = attempt
    chi2 = result.chi2 * model.inflation**2 / degrees if degrees > 0 else math.nan
    return Fit(
        result, segment, options, residuals, by_onset(result.components), largest_residual, chi2
    )


def _terms(attempt: Attempt) -> int:
    return len(attempt.segment.basis)


def _beats(trial: Attempt, other: Attempt) -> bool:
    return trial.result.ending == CONVERGED and trial.cost < other.cost


class _Problem(NamedTuple):
    """A greedy fit can end in a local minimum, so each `with_` method tries another start."""

    samples: Floats
    known_misfit: Floats
    model: Model
    options: FitOptions

    def solve(self, start: ComponentArray, options: FitOptions, terms: int) -> Attempt:
        """Make an attempt, and another whenever it has found a step that has to be masked."""
        for _ in range(MAX_RESTARTS):
            attempt = make_attempt(
                self.samples, self.known_misfit, start, terms, self.model.templates, options
            )
            if attempt.result.ending != FOUND_LARGE_STEP:
                break
            start = mask_large_steps(attempt.result.components, options.large_step, self.model)
            terms = _terms(attempt)
        return attempt

    def with_pulses_for_disturbances(self, attempt: Attempt) -> Attempt:
        """Refit without the disturbances: pile-up or a curved baseline can look like a step."""
        components, terms = attempt.result.components, _terms(attempt) + ADDED_TERMS
        kinds = components["kind"]
        unproved = (kinds != PULSE) & (kinds != SPIKE) & (components["confirmed"] == 0)
        if attempt.result.ending == CONVERGED:
            unproved &= ~is_plain_jump(components, self.model)
        # First all at once, since false ones depend on each other; then singly, as one may be real.
        suspects = [components[unproved]] if unproved.any() else []
        if 1 < unproved.sum() <= _MAX_SUSPECTS:
            suspects += [components[[index]] for index in np.flatnonzero(unproved)]
        for suspect in suspects:
            components = attempt.result.components
            rest = components[~np.isin(np.round(components["onset"]), np.round(suspect["onset"]))]
            if len(rest) < len(components):
                room = len(components) + _PULSES_PER_SUSPECT * min(len(suspect), 2)
                options = self.options._replace(
                    pulses_only=True,
                    max_components=min(room, self.options.max_components),
                    work_left=self.options.work_left * _TRIAL_WORK_SHARE,
                )
                trial = self.solve(rest, options, terms)
                attempt = trial if _beats(trial, attempt) else attempt
        return attempt

    def with_more_baseline_terms(self, attempt: Attempt) -> Attempt:
        """Add terms only while the residuals ask for them, since each costs energy resolution."""
        max_terms = self.options.max_baseline_terms
        while attempt.result.baseline_gain > _TRY_TERMS_CHI2 and _terms(attempt) < max_terms:
            trial = self.solve(
                attempt.result.components, self.options, _terms(attempt) + ADDED_TERMS
            )
            if not _beats(trial, attempt):
                break
            attempt = trial
        return attempt

    def with_plateaus_for_trains(self, attempt: Attempt) -> Attempt:
        """Try two steps for each even train of pulses, which is how a heater burst is fitted."""
        for _ in range(MAX_RESTARTS):
            if not attempt.result.has_train:
                break
            start = steps_for_pulse_train(attempt, self.samples, self.model, self.options)
            if start is None:
                break
            attempt = self.solve(start, self.options, _terms(attempt))
        return attempt
