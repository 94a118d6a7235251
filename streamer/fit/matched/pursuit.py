"""The iteration: detect in the residuals, refit old and new atoms together, prune, repeat."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, kernel, leaf, part
from streamer.fit.matched.atoms import (
    ATOM,
    EDGE,
    INVERTED,
    JUMP,
    PULSE,
    SPIKE,
    STEP,
    Atoms,
    with_atom,
    without_atom,
)
from streamer.fit.matched.design import Design, no_design
from streamer.fit.matched.offers import (
    best_offer,
    find_offers,
    most_gain,
    with_clear_pulses,
    without_refused,
)
from streamer.fit.matched.rules import DISTURBANCE_GAIN, Rules, distortion, price
from streamer.fit.matched.search import (
    make_grid,
    quiet_spread,
)
from streamer.fit.matched.segment import Segment, baseline_strain
from streamer.fit.matched.solver import Solution, note_shape_errors, refit, white_residuals
from streamer.fit.matched.templates import Templates

CONVERGED, FOUND_STEP, STRAINED, OVERLOADED = range(4)
TRAIN_GAP_WIDTHS = 1.3
"""Pulses closer than this can add up to a plateau."""

# A pulse is rigid until its likely distortion is this many sigma.
_FLEXIBLE_SIGMAS = 4.5
# A false step fades as the pulses that it stood for are added; a real one outlasts these rounds.
_ROUNDS_TO_DOUBT_STEP = 6


class Outcome(NamedTuple):
    """A finished pursuit. The last three are measured only if it has converged."""

    atoms: Atoms
    ending: int
    chi2: float
    parameters: int
    disturbed: bool  # It holds something other than pulses.
    bunched: bool  # Three atoms follow each other closely.
    cost: float
    scan_squares: float  # This and the next: see `quiet_spread`.
    scan_count: float
    strain: float  # See `baseline_strain`.


@leaf
def _cost(solution: Solution, rules: Rules) -> float:
    """Chi-square plus the price of every atom: lower is better."""
    total = solution.chi2
    for i in range(len(solution.atoms)):
        total += price(solution.atoms[i]["kind"], rules)
    return total


@leaf
def _set_slack(atoms: Atoms, segment: Segment, shape: Templates, rules: Rules) -> bool:
    """Let large pulses differ a little from the template. Tells whether much has changed."""
    sigmas_per_height = math.sqrt(dot(shape.probe, shape.probe)) / segment.sigma
    changed = False
    for i in range(len(atoms)):
        height, before = abs(atoms[i]["height"]), atoms[i]["slack"]
        slack = height * distortion(height * sigmas_per_height, rules.shape_error)
        is_pulse = atoms[i]["kind"] == PULSE or atoms[i]["kind"] == INVERTED
        if not is_pulse or slack * sigmas_per_height < _FLEXIBLE_SIGMAS:
            slack = 0.0
        if abs(slack - before) > 0.15 * before:
            atoms[i]["slack"], changed = slack, True
    return changed


@part
def _fit(atoms: Atoms, known: Design, segment: Segment, shape: Templates, rules: Rules) -> Solution:
    """Refit until each pulse's slack suits its height; otherwise two fits cannot be compared."""
    _set_slack(atoms, segment, shape, rules)
    solution = refit(atoms, known, segment, shape, rules.work_left)
    for _ in range(3):
        atoms = solution.atoms.copy()
        if not _set_slack(atoms, segment, shape, rules):
            break
        solution = refit(atoms, solution.design, segment, shape, rules.work_left)
    return solution


@part
def _settle(
    atoms: Atoms, known: Design, on_trial: int, segment: Segment, shape: Templates, rules: Rules
) -> Solution:
    """Fit, then drop, weakest first, atoms of the wrong sign or that others can stand in for.

    The caller judges the atom with the index `on_trial` itself.
    """
    solution = _fit(atoms, known, segment, shape, rules)
    needed = np.zeros(len(solution.atoms), np.int64)
    if on_trial < len(needed) and solution.atoms[on_trial]["height"] > 0:
        needed[on_trial] = solution.atoms[on_trial]["kind"] == PULSE
    while True:
        weakest, lowest = -1, 1.0
        for i in range(len(solution.atoms)):
            atom = solution.atoms[i]
            if needed[i] or atom["kind"] == EDGE:
                continue
            # Between close pulses the linear error overstates; only a refit can tell.
            merit = (atom["height"] / atom["error"]) ** 2 / (1.3 * price(atom["kind"], rules))
            if atom["kind"] == (PULSE if atom["height"] < 0 else INVERTED):
                merit = -1 - merit
            elif atom["kind"] == PULSE and atom["sure"]:
                continue
            if merit < lowest:
                weakest, lowest = i, merit
        if weakest < 0 or rules.work_left[0] < 0:
            return solution
        trial = _fit(without_atom(solution.atoms, weakest), solution.design, segment, shape, rules)
        if lowest < 0 or _cost(trial, rules) < _cost(solution, rules):
            solution, needed = trial, np.zeros(len(trial.atoms), np.int64)
        else:
            needed[weakest] = 1
            # One that is plainly needed is not tried again until a new pulse comes near.
            loss = _cost(trial, rules) - _cost(solution, rules)
            solution.atoms[weakest]["sure"] = solution.atoms[weakest]["sure"] or (
                solution.atoms[weakest]["kind"] == PULSE and loss > price(PULSE, rules)
            )


@leaf
def _doubt_neighbours(atoms: Atoms, first_new: int, width: float) -> None:
    for new in range(first_new, len(atoms)):
        for i in range(first_new):
            if atoms[i]["kind"] == PULSE and abs(atoms[i]["onset"] - atoms[new]["onset"]) < width:
                atoms[i]["sure"] = 0


@leaf
def _has_large_step(atoms: Atoms, rules: Rules) -> bool:
    for i in range(len(atoms)):
        if atoms[i]["kind"] == STEP and abs(atoms[i]["height"]) > rules.large_step:
            return True
    return False


@leaf
def _note_misfits(atoms: Atoms, residuals: Floats, width: float) -> None:
    length = max(int(2 * width), 16)
    for i in range(len(atoms)):
        near = residuals[max(int(atoms[i]["onset"]) - length // 4, 0) :][:length]
        atoms[i]["misfit"] = (dot(near, near) - len(near)) / math.sqrt(2 * length)


@part
def _outcome(
    solution: Solution,
    ending: int,
    rules: Rules,
    shape: Templates,
    squares: float,
    count: float,
    strain: float,
) -> Outcome:
    atoms, disturbed, bunched = solution.atoms, False, False
    for i in range(len(atoms)):
        near = 0
        for j in range(len(atoms)):
            near += abs(atoms[j]["onset"] - atoms[i]["onset"]) < TRAIN_GAP_WIDTHS * shape.width
        disturbed, bunched = disturbed or atoms[i]["kind"] != PULSE, bunched or near >= 3
    chi2, parameters, cost = solution.chi2, len(solution.scores), _cost(solution, rules)
    return Outcome(
        atoms, ending, chi2, parameters, disturbed, bunched, cost, squares, count, strain
    )


@kernel
def pursue(atoms: Atoms, segment: Segment, shape: Templates, rules: Rules) -> Outcome:
    """Grow a fit from `atoms` until nothing significant is left.

    With no room for any atom, `rules.max_atoms` being zero, it only refits and prunes.
    """
    solution = _settle(atoms.copy(), no_design(), len(atoms), segment, shape, rules)
    if rules.max_atoms == 0:
        note_shape_errors(solution)
        return _outcome(solution, CONVERGED, rules, shape, 0.0, 0.0, 0.0)
    grid = make_grid(segment, shape, rules.first_onset)
    refused, singly, changed = np.zeros(0, ATOM), False, True
    offers, residuals, scores, freedom = refused, np.zeros(0), np.zeros(0), np.zeros(0)
    ending, squares, count, strain, rounds_with_step = OVERLOADED, 0.0, 0.0, 0.0, 0
    for _ in range(4 * rules.max_atoms):
        if rules.work_left[0] < 0:
            break
        if changed:
            residuals = white_residuals(solution, segment)
            offers, scores, freedom = find_offers(
                solution, residuals, segment, shape, rules, grid, refused
            )
        if len(offers) == 0:
            ending = CONVERGED
            squares, count = quiet_spread(scores, freedom, grid)
            strain = baseline_strain(residuals, segment)
            _note_misfits(solution.atoms, residuals, shape.width)
            break
        if len(solution.atoms) >= rules.max_atoms or rounds_with_step == _ROUNDS_TO_DOUBT_STEP:
            break
        if len(segment.basis) < rules.most_terms and baseline_strain(
            residuals, segment
        ) > most_gain(offers):
            ending = STRAINED
            break
        best = best_offer(offers, rules)
        kind, onset = offers[best]["kind"], offers[best]["onset"]
        grown = with_atom(solution.atoms, kind, onset, offers[best]["height"])
        if kind == PULSE and not singly:
            grown = with_clear_pulses(grown, offers, best, shape)
        _doubt_neighbours(grown, len(solution.atoms), shape.width)
        alone = len(grown) == len(solution.atoms) + 1
        trial = _settle(grown, solution.design, len(grown) - alone, segment, shape, rules)
        gained = _cost(solution, rules) - _cost(trial, rules)
        changed = gained > 0.5
        if changed:
            solution, singly = trial, False
            if gained > DISTURBANCE_GAIN:
                refused = refused[:0]  # Much has changed: they deserve another try.
            rounds_with_step = rounds_with_step + 1 if _has_large_step(trial.atoms, rules) else 0
        elif not alone:
            singly = True
        else:
            refused = with_atom(refused, kind, onset, 0.0)
            refused[-1]["span"] = 0.0 if kind in (SPIKE, JUMP) else 1.5 * grid.stride
            offers = without_refused(offers, refused)
    if _has_large_step(solution.atoms, rules) and rules.work_left[0] >= 0:
        ending = FOUND_STEP
    return _outcome(solution, ending, rules, shape, squares, count, strain)
