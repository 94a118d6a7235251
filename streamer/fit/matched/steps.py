"""Heater steps. A real detector answers them non-linearly, so their edges are masked."""

import math
from itertools import zip_longest
from statistics import median, median_high

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.matched.atoms import ATOM, EDGE, INVERTED, PULSE, STEP, Atoms, make_atom
from streamer.fit.matched.model import Model
from streamer.fit.matched.pursuit import TRAIN_GAP_WIDTHS, Outcome, pursue
from streamer.fit.matched.rules import Rules
from streamer.fit.matched.segment import Segment

LARGE_STEP_RMS = 3.0
"""Steps from this many times the noise rms are masked; smaller ones are fitted as they are."""

# The onset of a masked step is known to within this many pulse widths.
_LEAD_WIDTHS = 1.0
_CHI2_PER_PULSE = 13.0
_HOPELESS_MISFIT = 20.0
# Share of a plateau's chi-square that its non-linear edges may leave unexplained.
_EDGE_MISFIT = 0.02


def _of_kind(atoms: Atoms, kind: int) -> list[int]:
    return [index for index, other in enumerate(atoms["kind"].tolist()) if other == kind]


def mask_edges(samples: Floats, atoms: Atoms) -> Floats:
    """The samples with NaN under every edge."""
    if not (edges := _of_kind(atoms, EDGE)):
        return samples
    masked = samples.copy()
    for edge in atoms[edges]:
        masked[max(int(edge["onset"]), 0) : max(int(edge["onset"] + edge["span"]), 0)] = np.nan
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
    outcome: Outcome, segment: Segment, model: Model, rules: Rules
) -> Atoms | None:
    """The atoms with two edges in place of a train of pulses that a plateau explains better."""
    rows = enumerate(outcome.atoms.tolist())
    members = sorted((*row[:3], index) for index, row in rows if row[0] in (PULSE, INVERTED))
    gap, train = TRAIN_GAP_WIDTHS * model.templates.width, dict[int, float]()
    for (kind, onset, height, index), following in zip_longest(members, members[1:]):
        train[index] = abs(height)
        if following is None or following[0] != kind or following[1] - onset >= gap:
            if (
                len(train) >= 3
                and (boxed := _try_plateau(outcome, train, segment, model, rules)) is not None
            ):
                return boxed
            train = {}
    return None


def _try_plateau(
    outcome: Outcome, train: dict[int, float], segment: Segment, model: Model, rules: Rules
) -> Atoms | None:
    """`train` holds the heights of a row of pulses, in order and by their index."""
    atoms, highest = outcome.atoms, max(train.values())
    bulk = [index for index, height in train.items() if height > 0.2 * highest]
    if len(bulk) >= 3 and median(atoms["misfit"][bulk].tolist()) > _HOPELESS_MISFIT:
        # Whatever this is, it is not pulses: mask it as a step at each of them.
        steps = atoms[bulk]
        steps["kind"] = STEP
        return steps_to_edges(np.concatenate([np.delete(atoms, [*train]), steps]), 0.0, model, True)

    # Real pulses on the plateau stand out from its even train, and stay in the fit.
    usual = median_high(train.values())
    even = [index for index, height in train.items() if height < 1.8 * usual]
    alike = sum(train[index] > 0.55 * usual for index in even)
    if alike < max(3, 0.6 * len(train)):
        return None
    onsets = atoms["onset"][even]
    half_gap = (onsets[-1] - onsets[0]) / (2 * (len(onsets) - 1))
    ends = [make_atom(STEP, onsets[0] - half_gap, 0), make_atom(STEP, onsets[-1] + half_gap, 0)]
    boxed = np.concatenate([np.delete(atoms, even), *ends], dtype=ATOM)
    trial = pursue(boxed, segment, model.templates, rules._replace(max_atoms=0))
    allowance = _CHI2_PER_PULSE * (len(even) - 3)
    if len(even) >= 5:
        allowance += _EDGE_MISFIT * float(np.sum(atoms["significance"][even] ** 2))
    worse = rules.work_left[0] < 0 or trial.chi2 > outcome.chi2 + allowance
    if worse or len(_of_kind(trial.atoms, STEP)) < 2:
        return None
    return steps_to_edges(trial.atoms, 0.0, model, sure=True)
