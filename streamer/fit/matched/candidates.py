"""Candidates: the components that the trigger proposes to add to a fit, and the choice of one."""

import math

import numpy as np
from numpy.typing import NDArray

from streamer.fit.arrays import Floats
from streamer.fit.compiled import leaf, multiply, part
from streamer.fit.matched.components import (
    INVERTED,
    JUMP,
    PULSE,
    SPIKE,
    STEP,
    ComponentArray,
    appended,
    removed,
    shifts_baseline,
)
from streamer.fit.matched.penalties import DISTURBANCE_CHI2, FitOptions, chi2_penalty
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution
from streamer.fit.matched.templates import Templates
from streamer.fit.matched.trigger import (
    BEST_JUMP,
    BEST_SPIKE,
    SHARPEST_JUMP,
    TriggerGrid,
    estimate_gain,
    scan_disturbances,
    scan_pulses,
)

CANDIDATE = np.dtype(
    [
        ("kind", np.int64),  # This and the next two are as in `Component`.
        ("onset", np.float64),
        ("height", np.float64),
        ("chi2_gain", np.float64),  # By how much it would lower chi-square, to first order.
    ]
)
CandidateArray = NDArray[np.void]

# All of these were chosen on simulated data.
# Each stage is cheaper and rougher than the next, so it asks only for a share of the penalty.
_SCAN_SHARE = 0.6  # The optimal filter's output, squared, for an isolated pulse of either sign.
_PILEUP_SCAN_SHARE = 0.25  # The same, at the least, on top of a fitted pulse.
_DISTURBANCE_SCAN_SHARE = 0.35  # The scan for spikes and jumps.
_PULSE_GAIN_SHARE = 0.45  # First-order gain. Beside another pulse, a refit often gains more.
_PULSE_SIGNIFICANCE_SHARE = 0.9  # Significance, squared, with the other components fixed.
_JUMP_GAIN_SHARE = 0.5  # First-order gain. A jump also removes the pulses that stood in for it.
# The filter's output is smooth enough to interpolate only above this `orthogonal_share`.
_MIN_SHARE_TO_INTERPOLATE = 0.5
# A jump fits a step best where the step is half done, about this long after its onset.
_STEP_HALF_WIDTHS = 0.85
# This near the end, a step looks like a pulse, unless it gains as much as the second number.
_STEP_END_WIDTHS, _OBVIOUS_STEP_CHI2 = 2.5, 1e6
# A rejected candidate rules out others of its kind within this many grid points.
_REJECTED_STRIDES = 1.5
# Pulses that overlap gain only about this share of the sum of their gains.
_JOINT_GAIN_SHARE = 0.6
# A pulse joins the best candidate if it has this share of its gain and no better one is this near.
_BATCH_GAIN_SHARE, _BATCH_GAP_WIDTHS = 0.02, 1.2


@part
def find_candidates(
    solution: Solution,
    residuals: Floats,
    segment: Segment,
    templates: Templates,
    options: FitOptions,
    grid: TriggerGrid,
) -> tuple[CandidateArray, Floats, Floats]:
    """The candidates in the white residuals, and then both results of `scan_pulses`."""
    weighted = np.empty(max(len(residuals) - grid.first, 0))
    multiply(weighted, residuals[grid.first :], segment.weights[grid.first :])
    scores, orthogonal_share = scan_pulses(weighted, solution.components, grid, templates)
    candidates = np.zeros(0, CANDIDATE)

    # Pulses of either sign: the extremes of the optimal filter's output.
    penalty = chi2_penalty(PULSE, options)
    for i in range(len(scores)):
        size = abs(scores[i])
        if scores[i] > 0:
            faint = size**2 < penalty * max(_PILEUP_SCAN_SHARE, _SCAN_SHARE * orthogonal_share[i])
        else:
            faint = size**2 < _SCAN_SHARE * DISTURBANCE_CHI2
        before, after = scores[max(i - 1, 0)], scores[min(i + 1, len(scores) - 1)]
        if faint or before * scores[i] > size**2 or after * scores[i] > size**2:
            continue
        # The top of a parabola through the three scores saves the refit a step.
        curvature = before - 2 * scores[i] + after
        smooth = curvature != 0 and orthogonal_share[i] > _MIN_SHARE_TO_INTERPOLATE
        offset = (before - after) / (2 * curvature) if smooth else 0.0
        onset, kind = grid.first + (i + offset) * grid.stride, PULSE if scores[i] > 0 else INVERTED
        gain, height, sigmas = estimate_gain(kind, onset, residuals, solution, segment, templates)
        if kind == PULSE:
            significant = sigmas**2 > _PULSE_SIGNIFICANCE_SHARE * penalty
            promising = significant and gain > _PULSE_GAIN_SHARE * penalty
        else:
            promising = gain > DISTURBANCE_CHI2 and height < 0 and not options.pulses_only
        if promising:
            candidates = with_candidate(candidates, kind, onset, height, gain)

    # Spikes, jumps and steps: only the best place for each.
    onsets, rough_gains = scan_disturbances(weighted, grid, templates, segment.sigma)
    trials = (SPIKE, BEST_SPIKE), (JUMP, BEST_JUMP), (STEP, BEST_JUMP), (JUMP, SHARPEST_JUMP)
    for kind, found in trials:
        onset, rough_gain = float(onsets[found]), rough_gains[found]
        allowed = kind == SPIKE or not options.pulses_only
        if kind == STEP:
            onset -= _STEP_HALF_WIDTHS * templates.width
            early = onset < len(residuals) - _STEP_END_WIDTHS * templates.width
            allowed = allowed and (early or rough_gain > _OBVIOUS_STEP_CHI2)
        if allowed and rough_gain > _DISTURBANCE_SCAN_SHARE * DISTURBANCE_CHI2:
            gain, height, _ = estimate_gain(kind, onset, residuals, solution, segment, templates)
            if gain > (_JUMP_GAIN_SHARE if kind == JUMP else 1.0) * DISTURBANCE_CHI2:
                candidates = with_candidate(candidates, kind, onset, height, gain)
    return candidates, scores, orthogonal_share


@part
def with_candidate(
    candidates: CandidateArray, kind: int, onset: float, height: float, chi2_gain: float
) -> CandidateArray:
    """A copy with one more candidate at the end."""
    candidates = appended(candidates, kind, onset, height)
    candidates[-1]["chi2_gain"] = chi2_gain
    return candidates


@part
def without_rejected(
    candidates: CandidateArray, rejected: CandidateArray, grid: TriggerGrid
) -> CandidateArray:
    """The candidates that do not repeat one which a refit has already rejected."""
    for index in range(len(candidates) - 1, -1, -1):
        kind, onset = candidates[index]["kind"], candidates[index]["onset"]
        # Spikes and jumps belong to one sample, so the next sample is a new candidate.
        radius = 0.0 if kind in (SPIKE, JUMP) else _REJECTED_STRIDES * grid.stride
        for i in range(len(rejected)):
            if rejected[i]["kind"] == kind and abs(rejected[i]["onset"] - onset) <= radius:
                candidates = removed(candidates, index)
                break
    return candidates


@leaf
def _gain_of_strong_pulses(candidates: CandidateArray) -> float:
    total = 0.0
    for i in range(len(candidates)):
        if candidates[i]["kind"] == PULSE and candidates[i]["chi2_gain"] > DISTURBANCE_CHI2:
            total += candidates[i]["chi2_gain"]
    return total


@leaf
def largest_gain(candidates: CandidateArray) -> float:
    """The chi-square gain of the best candidate, or of all strong pulses together."""
    largest = max(_gain_of_strong_pulses(candidates), DISTURBANCE_CHI2)
    for i in range(len(candidates)):
        largest = max(largest, candidates[i]["chi2_gain"])
    return largest


@leaf
def best_candidate(candidates: CandidateArray, options: FitOptions) -> int:
    """The index of the candidate that gains the most beyond its penalty.

    Pile-up looks like a step, so a shift of the baseline has to beat all pulses together.
    """
    pulses_together = _JOINT_GAIN_SHARE * _gain_of_strong_pulses(candidates)
    best, highest = 0, -math.inf
    for i in range(len(candidates)):
        net_gain = candidates[i]["chi2_gain"] - chi2_penalty(candidates[i]["kind"], options)
        if shifts_baseline(candidates[i]["kind"]) and net_gain < pulses_together:
            net_gain = 0.0
        if net_gain > highest:
            best, highest = i, net_gain
    return best


@part
def with_separate_pulses(
    components: ComponentArray, candidates: CandidateArray, best: int, templates: Templates
) -> ComponentArray:
    """Add the other strong pulses that have no better candidate near them, to save rounds."""
    for i in range(len(candidates)):
        kind, onset, gain = (
            candidates[i]["kind"],
            candidates[i]["onset"],
            candidates[i]["chi2_gain"],
        )
        wanted = gain > max(_BATCH_GAIN_SHARE * candidates[best]["chi2_gain"], DISTURBANCE_CHI2)
        for j in range(len(candidates)):
            near = abs(candidates[j]["onset"] - onset) < _BATCH_GAP_WIDTHS * templates.width
            wanted = wanted and not (near and candidates[j]["chi2_gain"] > gain)
        if wanted and i != best and kind == PULSE:
            components = appended(components, kind, onset, candidates[i]["height"])
    return components
