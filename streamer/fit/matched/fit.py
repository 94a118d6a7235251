"""One fit of a segment of samples: the greedy fit, tried against other explanations."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.components import NO_COMPONENTS, PULSE, SPIKE, ComponentArray
from streamer.fit.matched.edges import with_masked_edges
from streamer.fit.matched.greedy import (
    CONVERGED,
    FOUND_LARGE_STEP,
    NEEDS_BASELINE_TERMS,
    NEEDS_WEIGHTS,
    GreedyResult,
    greedy_fit,
)
from streamer.fit.matched.model import Model
from streamer.fit.matched.penalties import FitOptions
from streamer.fit.matched.render import raw_residuals
from streamer.fit.matched.segment import Segment, make_segment
from streamer.fit.matched.steps import (
    LARGE_STEP_RMS,
    is_plain_jump,
    mask_large_steps,
    steps_for_pulse_train,
    without_masked_samples,
)
from streamer.fit.matched.template_error import misfit_variance
from streamer.fit.results import Pulse
from streamer.fit.template.scatter import MISFIT_MARGIN

FULL_WORK = 3e9
"""The operations that one fit may spend, about half a second, so that no channel stalls others."""

# The rest were chosen on simulated data.
# Denser pile-up leaves no baseline to measure against. A short segment needs the spare components.
_MAX_PULSES_PER_WIDTH, _SPARE_COMPONENTS, _MAX_COMPONENTS = 1.7, 10, 80
# How often a fit starts again with another mask, baseline or weights.
# After the second number of them, the weights can only fall.
_MAX_RESTARTS, _FREE_RESTARTS = 24, 3
# The baseline is at least a line, and as a rule a parabola. It gains terms two at a time.
_MIN_TERMS, _USUAL_TERMS, _MAX_TERMS, _ADDED_TERMS = 2, 3, 9, 2
# Each term beyond a line needs this much data, so that the baseline cannot follow a pulse.
_WIDTHS_PER_TERM = 5
# The penalty for each baseline term, and the predicted gain from which two more are tried.
_TERM_CHI2, _TRY_TERMS_CHI2 = 4.0, 12.0
# Up to this many disturbances are tried one by one against pulses. Each may become this many
# pulses, and a trial has this share of the work: against a real step, it would use up all.
_MAX_SUSPECTS, _PULSES_PER_SUSPECT, _TRIAL_WORK_SHARE = 4, 12, 0.1
# A sample that fits adds 1 to chi-square. A masked one adds more, since a mask can hide pulses.
_MASKED_SAMPLE_CHI2 = 1.6
# A finished fit is repeated if its pulses need less than this share of the weighting that it had.
_STALE_WEIGHTS_SHARE = 0.75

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
    present = int(np.count_nonzero(samples == samples))
    max_terms = min(_MIN_TERMS + int(present / (_WIDTHS_PER_TERM * templates.width)), _MAX_TERMS)
    options = FitOptions(
        first_onset=first_onset,
        threshold=float(threshold),
        max_components=max_components,
        large_step=LARGE_STEP_RMS * model.noise.rms,
        work_left=np.array([work]),
        max_baseline_terms=max_terms,
        pulses_only=pulses_only,
    )
    problem = _Problem(samples, known_misfit, model, options)

    start = start if pulses_only else with_masked_edges(start, samples, model, first_onset)
    attempt = problem.solve(start, options, min(_USUAL_TERMS, (_MIN_TERMS + max_terms) // 2))
    attempt = problem.with_pulses_for_disturbances(attempt)
    attempt = problem.with_more_baseline_terms(attempt)
    result, segment = attempt if pulses_only else problem.with_plateaus_for_trains(attempt)

    residuals = raw_residuals(samples, result.components, segment, templates)
    degrees: float = segment.used - result.parameters - len(segment.basis)
    if len(segment.misfit_variance):  # The part of it that is only a margin adds no chi-square.
        degrees -= (1 - MISFIT_MARGIN**-2) * float(segment.misfit_variance @ segment.weights**2)
    chi2 = result.chi2 * model.inflation**2 / degrees if degrees > 0 else math.nan
    return Fit(result, segment, options, residuals, float(chi2))


def _weighting(variance: Floats, sigma: float) -> float:
    """How many samples' worth of weight this misfit variance takes away."""
    return float(variance @ (1 / (variance + sigma**2))) if len(variance) else 0.0


class _Attempt(NamedTuple):
    result: GreedyResult
    segment: Segment

    @property
    def components(self) -> ComponentArray:
        return self.result.components

    @property
    def terms(self) -> int:
        return len(self.segment.basis)

    @property
    def cost(self) -> float:
        """The penalised chi-square, made comparable between different masks and baselines."""
        with_terms = self.result.penalised_chi2 + _TERM_CHI2 * self.terms
        weighted_down = _weighting(self.segment.misfit_variance, self.segment.sigma)
        return with_terms + _MASKED_SAMPLE_CHI2 * (weighted_down - self.segment.used)

    def beats(self, other: "_Attempt") -> bool:
        return self.result.ending == CONVERGED and self.cost < other.cost


class _Problem(NamedTuple):
    """A greedy fit can end in a local minimum, so each `with_` method tries another start."""

    samples: Floats
    known_misfit: Floats
    model: Model
    options: FitOptions

    def solve(self, start: ComponentArray, options: FitOptions, terms: int) -> _Attempt:
        """Run the greedy fit, and again whenever it asks for a mask, weights or baseline terms."""
        model, terms, may_relax = self.model, min(terms, options.max_baseline_terms), True
        least_variance = NO_MISFIT
        for restarts in range(_MAX_RESTARTS):
            samples, variance = without_masked_samples(self.samples, start), self._misfit(start)
            # Two explanations may each be the better one under the other's weights.
            if len(least_variance):
                variance = np.maximum(variance, least_variance) if len(variance) else least_variance
            least_variance = variance if restarts >= _FREE_RESTARTS else NO_MISFIT
            segment = make_segment(samples, model.noise.whitener, model.sigma, terms, variance)
            result = greedy_fit(start, segment, model.templates, options)
            start = result.components
            if result.ending == FOUND_LARGE_STEP:
                start = mask_large_steps(start, options.large_step, model)
            elif result.ending == NEEDS_BASELINE_TERMS:
                terms = min(terms + _ADDED_TERMS, options.max_baseline_terms)
            elif (
                result.ending == CONVERGED and may_relax and self._has_stale_weights(start, segment)
            ):
                may_relax = False
            elif result.ending != NEEDS_WEIGHTS:
                break
        return _Attempt(result, segment)

    def _misfit(self, components: ComponentArray) -> Floats:
        model, length = self.model, len(self.samples)
        return misfit_variance(components, self.known_misfit, length, model.templates, model.sigma)

    def _has_stale_weights(self, components: ComponentArray, segment: Segment) -> bool:
        """Whether samples are weighted down for a pulse that has since shrunk or gone."""
        if not (before := _weighting(segment.misfit_variance, segment.sigma)):
            return False
        return _weighting(self._misfit(components), segment.sigma) < _STALE_WEIGHTS_SHARE * before

    def with_pulses_for_disturbances(self, attempt: _Attempt) -> _Attempt:
        """Refit without the disturbances: pile-up or a curved baseline can look like a step."""
        if not attempt.result.has_disturbance:
            return attempt
        components, terms = attempt.components, attempt.terms + _ADDED_TERMS
        kinds = components["kind"]
        unproved = (kinds != PULSE) & (kinds != SPIKE) & (components["confirmed"] == 0)
        if attempt.result.ending == CONVERGED:
            unproved &= ~is_plain_jump(components, self.model)
        # First all at once, since false ones depend on each other; then singly, as one may be real.
        suspects = [components[unproved]] if unproved.any() else []
        if 1 < unproved.sum() <= _MAX_SUSPECTS:
            suspects += [components[[index]] for index in np.flatnonzero(unproved)]
        for suspect in suspects:
            components = attempt.components
            rest = components[~np.isin(np.round(components["onset"]), np.round(suspect["onset"]))]
            if len(rest) < len(components):
                room = len(components) + _PULSES_PER_SUSPECT * min(len(suspect), 2)
                options = self.options._replace(
                    pulses_only=True,
                    max_components=min(room, self.options.max_components),
                    work_left=self.options.work_left * _TRIAL_WORK_SHARE,
                )
                trial = self.solve(rest, options, terms)
                attempt = trial if trial.beats(attempt) else attempt
        return attempt

    def with_more_baseline_terms(self, attempt: _Attempt) -> _Attempt:
        """Add terms only while the residuals ask for them, since each costs energy resolution."""
        max_terms = self.options.max_baseline_terms
        while attempt.result.baseline_gain > _TRY_TERMS_CHI2 and attempt.terms < max_terms:
            trial = self.solve(attempt.components, self.options, attempt.terms + _ADDED_TERMS)
            if not trial.beats(attempt):
                break
            attempt = trial
        return attempt

    def with_plateaus_for_trains(self, attempt: _Attempt) -> _Attempt:
        """Try two steps for each even train of pulses, which is how a heater burst is fitted."""
        for _ in range(_MAX_RESTARTS):
            if not attempt.result.has_train:
                break
            start = steps_for_pulse_train(attempt.result, attempt.segment, self.model, self.options)
            if start is None:
                break
            attempt = self.solve(start, self.options, attempt.terms)
        return attempt
