"""Heater steps. A real detector answers them non-linearly, so their edges are masked."""

import math

import numpy as np

from streamer.fit.arrays import Floats, Ints, runs
from streamer.fit.matched.atoms import EDGE, INVERTED, PULSE, STEP, Atoms, make_atom
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import pursue
from streamer.fit.matched.rules import Rules
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution

LARGE_STEP_RMS = 3.0
"""Steps from this many times the noise rms are masked; smaller ones are fitted as they are."""

# The onset of a masked step is known to within this many pulse widths.
_LEAD_WIDTHS = 1.0
# Pulses closer than this many widths can add up to a plateau.
_TRAIN_GAP_WIDTHS = 1.3
_CHI2_PER_PULSE = 13.0
_HOPELESS_MISFIT = 20.0
# Share of a plateau's chi-square that its non-linear edges may leave unexplained.
_EDGE_MISFIT = 0.02


def _of_kind(atoms: Atoms, kind: int) -> list[int]:
    return [index for index, other in enumerate(atoms["kind"].tolist()) if other == kind]


def mask_edges(samples: Floats, atoms: Atoms) -> Floats:
    """The samples with NaN under every edge."""
    edges = _of_kind(atoms, EDGE)
    masked = samples.copy() if edges else samples
    for onset, span in atoms[["onset", "span"]][edges].tolist() if edges else ():
        masked[max(int(onset), 0) : max(int(onset + span), 0)] = np.nan
    return masked


def steps_to_edges(atoms: Atoms, large: float, model: Model, sure: bool = False) -> Atoms:
    """Replace steps higher than `large` by edges, joining those that overlap.

    A `sure` edge is not tried against pulses again.
    """
    shape = model.templates
    masked = (atoms["kind"] == EDGE) | ((atoms["kind"] == STEP) & (abs(atoms["height"]) > large))
    edges: list[Atoms] = []
    for atom in np.sort(atoms[masked], order="onset"):
        start, stop, keep = atom["onset"], atom["onset"] + atom["span"], atom["sure"] or sure
        if atom["kind"] == STEP:
            fading = shape.decay * math.log(8 * max(abs(atom["height"]) / model.noise.rms, 1))
            start, stop = start - _LEAD_WIDTHS * shape.width, start + shape.peak + fading
        if edges and start <= edges[-1]["onset"][0] + edges[-1]["span"][0]:
            last = edges.pop()[0]
            start, stop = min(start, last["onset"]), max(stop, last["onset"] + last["span"])
            keep = keep or last["sure"]
        edges.append(make_atom(EDGE, math.floor(start), atom["height"], math.ceil(stop - start)))
        edges[-1]["sure"] = keep
    others = atoms[~masked]
    for edge in edges:
        since = others["onset"] - edge["onset"]
        others = others[(since < 0) | (since >= edge["span"])]
    return np.concatenate([others, *edges])


def steps_for_pulse_train(
    solution: Solution, segment: Segment, model: Model, rules: Rules
) -> Atoms | None:
    """The atoms with two edges in place of a train of pulses that a plateau explains better."""
    for kind in (PULSE, INVERTED):
        members = _of_kind(solution.atoms, kind)
        if len(members) < 3:
            continue
        order = np.array(members)[np.argsort(solution.atoms["onset"][members])]
        close = np.diff(solution.atoms["onset"][order]) < _TRAIN_GAP_WIDTHS * model.templates.width
        for first, last in runs(close):
            boxed = _try_plateau(solution, order[first : last + 1], segment, model, rules)
            if boxed is not None:
                return boxed
    return None


def _try_plateau(
    solution: Solution, train: Ints, segment: Segment, model: Model, rules: Rules
) -> Atoms | None:
    heights = np.abs(solution.atoms["height"][train]).tolist()
    usual = sorted(heights)[len(heights) // 2]
    bulk = solution.atoms[train[np.array(heights) > 0.2 * max(heights)]]
    if len(bulk) >= 3 and np.median(bulk["misfit"]) > _HOPELESS_MISFIT:
        # Whatever this is, it is not pulses: mask it as a step at each of them.
        bulk["kind"] = STEP
        return steps_to_edges(
            np.concatenate([np.delete(solution.atoms, train), bulk]), 0.0, model, True
        )
    # Real pulses on the plateau stand out from its even train, and stay in the fit.
    even = [index for index, height in zip(train, heights, strict=True) if height < 1.8 * usual]
    if sum(height > 0.55 * usual for height in heights) - (len(train) - len(even)) < 3:
        return None
    onsets = solution.atoms["onset"][even]
    half_gap = (onsets[-1] - onsets[0]) / (2 * (len(onsets) - 1))
    steps = [make_atom(STEP, onsets[0] - half_gap, 0), make_atom(STEP, onsets[-1] + half_gap, 0)]
    atoms = np.concatenate([np.delete(solution.atoms, even), *steps])
    trial = pursue(atoms, segment, model.templates, rules._replace(max_atoms=0)).solution
    allowance = _CHI2_PER_PULSE * (len(even) - 3)
    if len(even) >= 5:
        allowance += _EDGE_MISFIT * float(np.sum(solution.atoms["significance"][even] ** 2))
    if (
        rules.work_left[0] < 0
        or trial.chi2 > solution.chi2 + allowance
        or len(_of_kind(trial.atoms, STEP)) < 2
    ):
        return None
    return steps_to_edges(trial.atoms, 0.0, model, sure=True)
