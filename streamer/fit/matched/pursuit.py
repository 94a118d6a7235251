"""The iteration: detect in the residuals, refit old and new atoms together, prune, repeat."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import dot, kernel, part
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
from streamer.fit.matched.search import (
    Grid,
    appraise,
    make_grid,
    quiet_spread,
    scan_glitches,
    scan_pulses,
)
from streamer.fit.matched.segment import Segment, baseline_strain
from streamer.fit.matched.solver import Solution, refit, white_residuals
from streamer.fit.matched.templates import Templates

CONVERGED, FOUND_STEP, OVERLOADED = range(3)

# Pulses are fitted from this share of the threshold on. Left in the residuals, the faint ones would
# pass for noise; and beside a known pulse there are few places to look, so less evidence will do.
_FITTED_THRESHOLD = 0.72
# Chi-square that a disturbance has to explain.
_DISTURBANCE_GAIN = 36.0
# Detectors are not linear: the shape is taken to be 1 % off for each 600 sigma, up to 10 %.
_DISTORTION_PER_SIGMA = 1 / 60_000
_MAX_DISTORTION = 0.1
# A pulse is rigid until its likely distortion is this many sigma.
_FLEXIBLE_SIGMAS = 4.5
# A false step fades as the pulses that it stood for are added; a real one outlasts these rounds.
_ROUNDS_TO_DOUBT_STEP = 6


class Rules(NamedTuple):
    """What a pursuit may add."""

    first_onset: int
    threshold: float
    shape_error: float  # Relative uncertainty of the pulse's width and rise.
    max_atoms: int
    large_step: float  # Stop at a step this high, so that the caller can mask it.
    pulses_only: bool = False  # Add no disturbance but spikes.


class Outcome(NamedTuple):
    """A finished pursuit. The last three are measured only if it has converged."""

    solution: Solution
    ending: int
    cost: float
    scan_squares: float  # This and the next: see `quiet_spread`.
    scan_count: float
    strain: float  # See `baseline_strain`.


@part
def distortion(significance: float, shape_error: float) -> float:
    """Relative uncertainty of the shape of a pulse of this significance."""
    return math.hypot(shape_error, min(abs(significance) * _DISTORTION_PER_SIGMA, _MAX_DISTORTION))


@part
def _price(kind: int, rules: Rules) -> float:
    """The chi-square that an atom must save."""
    return (_FITTED_THRESHOLD * rules.threshold) ** 2 if kind == PULSE else _DISTURBANCE_GAIN


@part
def _cost(solution: Solution, rules: Rules) -> float:
    """Chi-square plus the price of every atom: lower is better."""
    total = solution.chi2
    for i in range(len(solution.atoms)):
        total += _price(solution.atoms[i]["kind"], rules)
    return total


@part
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
def _fit(atoms: Atoms, segment: Segment, shape: Templates, rules: Rules) -> Solution:
    """Refit until each pulse's slack suits its height; otherwise two fits cannot be compared."""
    _set_slack(atoms, segment, shape, rules)
    solution = refit(atoms, segment, shape)
    for _ in range(3):
        atoms = solution.atoms.copy()
        if not _set_slack(atoms, segment, shape, rules):
            break
        solution = refit(atoms, segment, shape)
    return solution


@part
def _settle(atoms: Atoms, segment: Segment, shape: Templates, rules: Rules) -> Solution:
    """Fit, then drop, weakest first, atoms of the wrong sign or that others can stand in for."""
    solution = _fit(atoms, segment, shape, rules)
    needed = np.zeros(len(solution.atoms), np.int64)
    while True:
        weakest, lowest = -1, 1.0
        for i in range(len(solution.atoms)):
            atom = solution.atoms[i]
            if needed[i] or atom["kind"] == EDGE:
                continue
            # Between close pulses the linear error overstates; only a refit can tell.
            merit = (atom["height"] / atom["error"]) ** 2 / (1.3 * _price(atom["kind"], rules))
            if atom["kind"] == (PULSE if atom["height"] < 0 else INVERTED):
                merit = -1 - merit
            if merit < lowest:
                weakest, lowest = i, merit
        if weakest < 0:
            return solution
        trial = _fit(without_atom(solution.atoms, weakest), segment, shape, rules)
        if lowest < 0 or _cost(trial, rules) < _cost(solution, rules):
            solution, needed = trial, np.zeros(len(trial.atoms), np.int64)
        else:
            needed[weakest] = 1


@part
def _offer(
    offers: Atoms, kind: int, onset: float, height: float, gain: float, refused: Atoms
) -> Atoms:
    """Add a candidate, with its gain as `significance`, unless it was tried in vain before."""
    for i in range(len(refused)):
        if refused[i]["kind"] == kind and abs(refused[i]["onset"] - onset) <= refused[i]["span"]:
            return offers
    offers = with_atom(offers, kind, onset, height)
    offers[-1]["significance"] = gain
    return offers


@part
def _candidates(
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
    price = _price(PULSE, rules)
    for i in range(len(scores)):
        size = abs(scores[i])
        if scores[i] > 0:
            faint = size**2 < price * max(0.25, 0.5 * freedom[i])
        else:
            faint = size**2 < 0.6 * _DISTURBANCE_GAIN
        before, after = scores[max(i - 1, 0)], scores[min(i + 1, len(scores) - 1)]
        if faint or before * scores[i] > size**2 or after * scores[i] > size**2:
            continue
        onset, kind = float(grid.first + i * grid.stride), PULSE if scores[i] > 0 else INVERTED
        gain, height, sigmas = appraise(kind, onset, residuals, solution, segment, shape)
        if kind == PULSE:
            # Beside another pulse, a refit often gains more than the first order promises.
            promising = gain > 0.4 * price and sigmas**2 > 0.9 * price
        else:
            promising = gain > _DISTURBANCE_GAIN and height < 0 and not rules.pulses_only
        if promising:
            offers = _offer(offers, kind, onset, height, gain, refused)

    spike_at, spike_gain, jump_at, jump_gain = scan_glitches(weighted, grid, shape, segment.sigma)
    for kind in range(SPIKE, (SPIKE if rules.pulses_only else STEP) + 1):
        if (spike_gain if kind == SPIKE else jump_gain) < 0.4 * _DISTURBANCE_GAIN:
            continue
        onset = float(spike_at if kind == SPIKE else jump_at)
        if kind == STEP:
            onset -= 0.85 * shape.width  # It is half done where a jump fits best.
        gain, height, _ = appraise(kind, onset, residuals, solution, segment, shape)
        # Near the end, a step and a pulse look alike.
        in_view = kind != STEP or onset < len(residuals) - 2.5 * shape.width
        if gain > _DISTURBANCE_GAIN and in_view:
            offers = _offer(offers, kind, onset, height, gain, refused)
    return offers, scores, freedom


@part
def _best_offer(offers: Atoms, rules: Rules) -> int:
    best, highest = 0, -math.inf
    for i in range(len(offers)):
        profit = offers[i]["significance"] - _price(offers[i]["kind"], rules)
        if profit > highest:
            best, highest = i, profit
    return best


@part
def _with_clear_pulses(atoms: Atoms, offers: Atoms, best: int, shape: Templates) -> Atoms:
    """Also add the strong pulses that nothing better lies near: fewer rounds, same result."""
    for i in range(len(offers)):
        gain = offers[i]["significance"]
        clear = gain > max(0.02 * offers[best]["significance"], _DISTURBANCE_GAIN)
        for j in range(len(offers)):
            near = abs(offers[j]["onset"] - offers[i]["onset"]) < 2 * shape.width
            clear = clear and not (near and offers[j]["significance"] > gain)
        if clear and i != best and offers[i]["kind"] == PULSE:
            atoms = with_atom(atoms, offers[i]["kind"], offers[i]["onset"], offers[i]["height"])
    return atoms


@part
def _has_large_step(atoms: Atoms, rules: Rules) -> bool:
    for i in range(len(atoms)):
        if atoms[i]["kind"] == STEP and abs(atoms[i]["height"]) > rules.large_step:
            return True
    return False


@kernel
def pursue(atoms: Atoms, segment: Segment, shape: Templates, rules: Rules) -> Outcome:
    """Grow a fit from `atoms` until nothing significant is left.

    With no room for any atom, `rules.max_atoms` being zero, it only refits and prunes.
    """
    grid = make_grid(segment, shape, rules.first_onset)
    solution = _settle(atoms.copy(), segment, shape, rules)
    refused, singly = np.zeros(0, ATOM), False
    ending, squares, count, strain, rounds_with_step = OVERLOADED, 0.0, 0.0, 0.0, 0
    for _ in range(4 * rules.max_atoms):
        residuals = white_residuals(solution, segment)
        offers, scores, freedom = _candidates(
            solution, residuals, segment, shape, rules, grid, refused
        )
        if len(offers) == 0:
            ending = CONVERGED
            squares, count = quiet_spread(scores, freedom, grid)
            strain = baseline_strain(residuals, segment)
            break
        if len(solution.atoms) >= rules.max_atoms or rounds_with_step == _ROUNDS_TO_DOUBT_STEP:
            break
        best = _best_offer(offers, rules)
        kind, onset = offers[best]["kind"], offers[best]["onset"]
        grown = with_atom(solution.atoms, kind, onset, offers[best]["height"])
        if kind == PULSE and not singly:
            grown = _with_clear_pulses(grown, offers, best, shape)
        trial = _settle(grown, segment, shape, rules)
        gained = _cost(solution, rules) - _cost(trial, rules)
        if gained > 0.5:
            solution, singly = trial, False
            if gained > _DISTURBANCE_GAIN:
                refused = refused[:0]  # Much has changed: they deserve another try.
            rounds_with_step = rounds_with_step + 1 if _has_large_step(trial.atoms, rules) else 0
        elif len(grown) > len(solution.atoms) + 1:
            singly = True
        else:
            refused = with_atom(refused, kind, onset, 0.0)
            refused[-1]["span"] = 0.0 if kind in (SPIKE, JUMP) else 1.5 * grid.stride
    if _has_large_step(solution.atoms, rules):
        ending = FOUND_STEP
    return Outcome(solution, ending, _cost(solution, rules), squares, count, strain)
