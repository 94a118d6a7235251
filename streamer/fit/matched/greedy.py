"""The greedy fit: trigger on the residuals, refit all components together, prune, repeat."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.compiled import dot, leaf, part
from streamer.fit.matched.candidates import (
    CANDIDATE,
    best_candidate,
    find_candidates,
    largest_gain,
    with_candidate,
    with_separate_pulses,
    without_rejected,
)
from streamer.fit.matched.components import (
    INVERTED,
    MASKED_STEP,
    PULSE,
    STEP,
    ComponentArray,
    appended,
    is_pulse_shaped,
    removed,
)
from streamer.fit.matched.design import Design, empty_design
from streamer.fit.matched.penalties import (
    DISTURBANCE_CHI2,
    FitOptions,
    chi2_penalty,
    shape_uncertainty,
)
from streamer.fit.matched.pulse_shape import measure_shapes
from streamer.fit.matched.segment import Segment, baseline_gain
from streamer.fit.matched.solver import Solution, refit, white_residuals
from streamer.fit.matched.template_error import height_offset, needs_weights, width_scatter
from streamer.fit.matched.templates import Templates
from streamer.fit.matched.trigger import make_grid, trigger_noise

CONVERGED, FOUND_LARGE_STEP, NEEDS_BASELINE_TERMS, NEEDS_WEIGHTS, OVERLOADED = range(5)
"""Why a greedy fit ended. `OVERLOADED` means that it ran out of components, rounds or work."""

# All of these were chosen on simulated data.
TRAIN_GAP_WIDTHS, MIN_TRAIN_PULSES = 1.3, 3
"""Pulses this close, and at least this many, can add up to the plateau of a heater burst."""
# A pulse keeps to the template until its shape's uncertainty is worth this many sigma.
_FREE_SHAPE_SIGMAS = 4.5
# A shape prior is renewed when it is off by this share, with this many refits at most.
_PRIOR_TOLERANCE, _MAX_PRIOR_REFITS = 0.15, 3
# Removal is tried while (height / error)^2 is below this many penalties. The margin is there
# because the linear error is unreliable between close pulses, and only a refit can tell.
_PRUNING_MARGIN = 1.3
# A candidate is accepted if the penalised chi-square falls by this much.
_MIN_IMPROVEMENT_CHI2 = 0.5
_MAX_ROUNDS_PER_COMPONENT = 4
# A false step shrinks as the pulses that it stood for are added. A real one outlasts these rounds.
_ROUNDS_TO_CONFIRM_STEP = 6


class GreedyResult(NamedTuple):
    """A finished greedy fit. The last three fields are measured only if it has converged."""

    components: ComponentArray
    ending: int
    chi2: float
    parameters: int
    has_disturbance: bool
    has_train: bool  # `MIN_TRAIN_PULSES` components follow each other closely.
    penalised_chi2: float
    trigger_squares: float  # This and the next are the results of `trigger_noise`.
    trigger_samples: float
    baseline_gain: float  # The chi-square that two more baseline terms would gain.


@part
def greedy_fit(
    start: ComponentArray, segment: Segment, templates: Templates, options: FitOptions
) -> GreedyResult:
    """Add components to those of `start` until the residuals hold nothing significant."""
    solution = _fit_and_prune(start.copy(), empty_design(), len(start), segment, templates, options)
    if options.refit_only:
        return _result(solution, CONVERGED, options, templates, 0.0, 0.0, 0.0)
    grid = make_grid(segment, templates, options.first_onset)
    candidates, rejected = np.zeros(0, CANDIDATE), np.zeros(0, CANDIDATE)
    residuals, scores, orthogonal_share = np.zeros(0), np.zeros(0), np.zeros(0)
    ending, squares, samples, gain_of_terms = OVERLOADED, 0.0, 0.0, 0.0
    changed, one_at_a_time, rounds_with_step = True, False, 0
    for _ in range(_MAX_ROUNDS_PER_COMPONENT * options.max_components):
        if options.work_left[0] < 0:
            break
        if changed and needs_weights(solution.components, segment, templates):
            ending = NEEDS_WEIGHTS
            break
        # Trigger on the residuals.
        if changed:
            residuals = white_residuals(solution, segment)
            candidates, scores, orthogonal_share = find_candidates(
                solution, residuals, segment, templates, options, grid
            )
        candidates = without_rejected(candidates, rejected, grid)

        # Stop if nothing is left, or if the caller has to change the problem.
        if len(candidates) == 0:
            ending = CONVERGED
            squares, samples = trigger_noise(scores, orthogonal_share, grid)
            gain_of_terms = baseline_gain(residuals, segment)
            measure_shapes(solution, residuals, segment, templates)
            break
        count = len(solution.components)
        if count >= options.max_components or rounds_with_step == _ROUNDS_TO_CONFIRM_STEP:
            break
        may_add_terms = len(segment.basis) < options.max_baseline_terms
        if may_add_terms and baseline_gain(residuals, segment) > largest_gain(candidates):
            ending = NEEDS_BASELINE_TERMS
            break

        # Add the best candidate, and refit.
        best = best_candidate(candidates, options)
        kind, onset = candidates[best]["kind"], candidates[best]["onset"]
        height = candidates[best]["height"]
        grown = appended(solution.components, kind, onset, height)
        if kind == PULSE and not one_at_a_time:
            grown = with_separate_pulses(grown, candidates, best, templates)
        _unconfirm_neighbours(grown, count, templates.width)
        added_one = len(grown) == count + 1
        exempt = count if added_one else len(grown)
        trial = _fit_and_prune(grown, solution.design, exempt, segment, templates, options)

        # Keep the result if it is better.
        gained = _penalised_chi2(solution, options) - _penalised_chi2(trial, options)
        changed = gained > _MIN_IMPROVEMENT_CHI2
        if changed:
            solution, one_at_a_time = trial, False
            if gained > DISTURBANCE_CHI2:
                rejected = rejected[:0]  # The fit has changed so much that they may now succeed.
            has_step = _has_large_step(trial.components, options)
            rounds_with_step = rounds_with_step + 1 if has_step else 0
        elif not added_one:
            one_at_a_time = True
        else:
            rejected = with_candidate(rejected, kind, onset, height, candidates[best]["chi2_gain"])
    has_step = _has_large_step(solution.components, options)
    if has_step and ending != NEEDS_WEIGHTS and options.work_left[0] >= 0:
        ending = FOUND_LARGE_STEP
    return _result(solution, ending, options, templates, squares, samples, gain_of_terms)


@leaf
def _penalised_chi2(solution: Solution, options: FitOptions) -> float:
    """What the fit minimises: chi-square, with the shape priors, plus every component's penalty."""
    total = solution.chi2
    for i in range(len(solution.components)):
        total += chi2_penalty(solution.components[i]["kind"], options)
    return total


@part
def _fit_and_prune(
    components: ComponentArray,
    known: Design,
    exempt: int,
    segment: Segment,
    templates: Templates,
    options: FitOptions,
) -> Solution:
    """Fit, then remove components that have the wrong sign or do not gain their penalty.

    No removal is tried for a positive pulse at the index `exempt`, since the caller has the fit
    without it already. An index past the end exempts none.
    """
    solution = _fit_with_priors(components, known, segment, templates, options)
    needed = np.zeros(len(solution.components), np.int64)
    if exempt < len(needed) and solution.components[exempt]["height"] > 0:
        needed[exempt] = solution.components[exempt]["kind"] == PULSE
    while True:
        # Those of the wrong sign rank below zero and go first. From a rank of 1 on, all stay.
        weakest, lowest = -1, 1.0
        for i in range(len(solution.components)):
            component = solution.components[i]
            if needed[i] or component["kind"] == MASKED_STEP:
                continue
            limit = _PRUNING_MARGIN * chi2_penalty(component["kind"], options)
            rank = (component["height"] / component["height_error"]) ** 2 / limit
            if component["kind"] == (PULSE if component["height"] < 0 else INVERTED):
                rank = -1 - rank
            elif component["kind"] == PULSE and component["confirmed"]:
                continue
            if rank < lowest:
                weakest, lowest = i, rank
        if weakest < 0 or options.work_left[0] < 0:
            return solution
        others = removed(solution.components, weakest)
        trial = _fit_with_priors(others, solution.design, segment, templates, options)
        loss = _penalised_chi2(trial, options) - _penalised_chi2(solution, options)
        if lowest < 0 or loss < 0:
            solution, needed = trial, np.zeros(len(trial.components), np.int64)
        else:
            needed[weakest] = 1
            # A pulse that is plainly needed is not tried again until a new component comes near.
            kept = solution.components[weakest]
            if kept["kind"] == PULSE and loss > chi2_penalty(PULSE, options):
                kept["confirmed"] = 1


@part
def _fit_with_priors(
    components: ComponentArray,
    known: Design,
    segment: Segment,
    templates: Templates,
    options: FitOptions,
) -> Solution:
    """Refit until each shape prior suits its pulse's height, so that fits can be compared."""
    _set_shape_priors(components, segment, templates, options)
    solution = refit(components, known, segment, templates, options.work_left)
    for _ in range(_MAX_PRIOR_REFITS):
        components = solution.components.copy()
        if not _set_shape_priors(components, segment, templates, options):
            break
        solution = refit(components, solution.design, segment, templates, options.work_left)
    return solution


@leaf
def _set_shape_priors(
    components: ComponentArray, segment: Segment, templates: Templates, options: FitOptions
) -> bool:
    """Let large pulses differ a little from the template. Returns whether any prior changed."""
    norm = math.sqrt(dot(templates.optimal_filter, templates.optimal_filter))
    sigmas_per_height = norm / segment.sigma
    changed = False
    for i in range(len(components)):
        height, before = abs(components[i]["height"]), components[i]["shape_prior"]
        scatter = width_scatter(height_offset(components, i, templates), templates)
        prior = height * shape_uncertainty(height * sigmas_per_height, scatter)
        negligible = prior * sigmas_per_height < _FREE_SHAPE_SIGMAS
        if negligible or not is_pulse_shaped(components[i]["kind"]):
            prior = 0.0
        if abs(prior - before) > _PRIOR_TOLERANCE * before:
            components[i]["shape_prior"], changed = prior, True
    return changed


@leaf
def _unconfirm_neighbours(components: ComponentArray, first_new: int, width: float) -> None:
    """A new component may replace a pulse within one width, so that pulse can be pruned again."""
    for new in range(first_new, len(components)):
        for i in range(first_new):
            near = abs(components[i]["onset"] - components[new]["onset"]) < width
            if near and components[i]["kind"] == PULSE:
                components[i]["confirmed"] = 0


@leaf
def _has_large_step(components: ComponentArray, options: FitOptions) -> bool:
    for i in range(len(components)):
        if components[i]["kind"] == STEP and abs(components[i]["height"]) > options.large_step:
            return True
    return False


@part
def _result(
    solution: Solution,
    ending: int,
    options: FitOptions,
    templates: Templates,
    trigger_squares: float,
    trigger_samples: float,
    gain_of_terms: float,
) -> GreedyResult:
    components, has_disturbance, has_train = solution.components, False, False
    gap = TRAIN_GAP_WIDTHS * templates.width
    for i in range(len(components)):
        near = 0
        for j in range(len(components)):
            near += abs(components[j]["onset"] - components[i]["onset"]) < gap
        has_disturbance = has_disturbance or components[i]["kind"] != PULSE
        has_train = has_train or near >= MIN_TRAIN_PULSES
    return GreedyResult(
        components,
        ending,
        solution.chi2,
        len(solution.scores),
        has_disturbance,
        has_train,
        _penalised_chi2(solution, options),
        trigger_squares,
        trigger_samples,
        gain_of_terms,
    )
