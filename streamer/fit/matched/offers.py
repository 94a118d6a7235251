"""Atoms worth adding to a fit. An offer holds its gain in chi-square as `significance`."""

import math

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import leaf, part
from streamer.fit.matched.atoms import (
    ATOM,
    INVERTED,
    JUMP,
    PULSE,
    SPIKE,
    STEP,
    Atoms,
    with_atom,
    without_atom,
)
from streamer.fit.matched.rules import DISTURBANCE_GAIN, Rules, price
from streamer.fit.matched.search import (
    Grid,
    appraise,
    scan_glitches,
    scan_pulses,
    spike_scores,
)
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution
from streamer.fit.matched.templates import Templates

# Pulses that overlap gain less together than apart.
_SHARED_GAIN = 0.6


@part
def _offer(offers: Atoms, kind: int, onset: float, height: float, gain: float) -> Atoms:
    offers = with_atom(offers, kind, onset, height)
    offers[-1]["significance"] = gain
    return offers


@part
def without_refused(offers: Atoms, refused: Atoms) -> Atoms:
    """The offers that do not lie within the `span` of one that was tried in vain."""
    for index in range(len(offers) - 1, -1, -1):
        for i in range(len(refused)):
            near = abs(refused[i]["onset"] - offers[index]["onset"]) <= refused[i]["span"]
            if near and refused[i]["kind"] == offers[index]["kind"]:
                offers = without_atom(offers, index)
                break
    return offers


@part
def find_offers(
    solution: Solution,
    residuals: Floats,
    segment: Segment,
    shape: Templates,
    rules: Rules,
    grid: Grid,
    refused: Atoms,
) -> tuple[Atoms, Floats, Floats]:
    """Atoms worth trying, with the scan's scores and freedom."""
    weighted, weights = residuals[grid.first :].copy(), segment.weights[grid.first :]
    for i in range(len(weighted)):
        weighted[i] *= weights[i]
    scores, freedom = scan_pulses(weighted, solution.atoms, grid, shape)
    offers = np.zeros(0, ATOM)
    needed = price(PULSE, rules)
    for i in range(len(scores)):
        size = abs(scores[i])
        if scores[i] > 0:
            faint = size**2 < needed * max(0.25, 0.6 * freedom[i])
        else:
            faint = size**2 < 0.6 * DISTURBANCE_GAIN
        before, after = scores[max(i - 1, 0)], scores[min(i + 1, len(scores) - 1)]
        if faint or before * scores[i] > size**2 or after * scores[i] > size**2:
            continue
        # The top of a parabola through the three scores saves the refit a step.
        bend = before - 2 * scores[i] + after
        nudge = (before - after) / (2 * bend) if bend != 0 and freedom[i] > 0.5 else 0.0
        onset, kind = grid.first + (i + nudge) * grid.stride, PULSE if scores[i] > 0 else INVERTED
        gain, height, sigmas = appraise(kind, onset, residuals, solution, segment, shape)
        if kind == PULSE:
            # Beside another pulse, a refit often gains more than the first order promises.
            promising = gain > 0.45 * needed and sigmas**2 > 0.9 * needed
        else:
            promising = gain > DISTURBANCE_GAIN and height < 0 and not rules.pulses_only
        if promising:
            offers = _offer(offers, kind, onset, height, gain)

    glitches = scan_glitches(spike_scores(weighted, shape), grid, shape, segment.sigma)
    for kind, row in ((SPIKE, 0), (JUMP, 1), (STEP, 1), (JUMP, 2)):
        onset, rough_gain = glitches[row, 0], glitches[row, 1]
        if kind == STEP:
            onset -= 0.85 * shape.width  # It is half done where a jump fits best.
        # Near the end, a step and a pulse look alike; only a huge step is told from them.
        in_view = kind != STEP or onset < len(residuals) - 2.5 * shape.width or rough_gain > 1e6
        allowed = kind == SPIKE or not rules.pulses_only
        if allowed and in_view and rough_gain > 0.35 * DISTURBANCE_GAIN:
            gain, height, _ = appraise(kind, onset, residuals, solution, segment, shape)
            # A jump in the right place also frees the atoms that stood in for it.
            if gain > (0.5 if kind == JUMP else 1.0) * DISTURBANCE_GAIN:
                offers = _offer(offers, kind, onset, height, gain)
    return without_refused(offers, refused), scores, freedom


@leaf
def _gain_of_pulses(offers: Atoms) -> float:
    total = 0.0
    for i in range(len(offers)):
        if offers[i]["kind"] == PULSE and offers[i]["significance"] > DISTURBANCE_GAIN:
            total += offers[i]["significance"]
    return total


@leaf
def most_gain(offers: Atoms) -> float:
    """What the best offer gains, or all pulses together."""
    most = max(_gain_of_pulses(offers), DISTURBANCE_GAIN)
    for i in range(len(offers)):
        most = max(most, offers[i]["significance"])
    return most


@leaf
def best_offer(offers: Atoms, rules: Rules) -> int:
    """Index of the offer that gains the most beyond its price.

    A crowd of pulses looks like a step, so a change of level has to beat all pulses together.
    """
    pulses_together = _gain_of_pulses(offers)
    best, highest = 0, -math.inf
    for i in range(len(offers)):
        profit = offers[i]["significance"] - price(offers[i]["kind"], rules)
        if offers[i]["kind"] >= JUMP and profit < _SHARED_GAIN * pulses_together:
            profit = 0.0
        if profit > highest:
            best, highest = i, profit
    return best


@part
def with_clear_pulses(atoms: Atoms, offers: Atoms, best: int, shape: Templates) -> Atoms:
    """Also add the strong pulses that nothing better lies near: fewer rounds, same result."""
    for i in range(len(offers)):
        gain = offers[i]["significance"]
        clear = gain > max(0.02 * offers[best]["significance"], DISTURBANCE_GAIN)
        for j in range(len(offers)):
            near = abs(offers[j]["onset"] - offers[i]["onset"]) < 1.2 * shape.width
            clear = clear and not (near and offers[j]["significance"] > gain)
        if clear and i != best and offers[i]["kind"] == PULSE:
            atoms = with_atom(atoms, offers[i]["kind"], offers[i]["onset"], offers[i]["height"])
    return atoms
