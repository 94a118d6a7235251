"""The least-squares problem for a set of atoms at fixed onsets."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats, Ints
from streamer.fit.compiled import dot, leaf, part
from streamer.fit.matched.atoms import EDGE, INVERTED, JUMP, PULSE, SPIKE, STEP, Atoms
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import (
    BEND_WAVE,
    CREEP_WAVE,
    JUMP_WAVE,
    PULSE_WAVE,
    SPIKE_WAVE,
    STEP_WAVE,
    STRETCH_WAVE,
    Templates,
    sample_wave,
)

HEIGHT, STRETCH, BEND, SLOPE = range(4)
"""What a column's coefficient means for its atom."""

# A tail is followed until it is this many times the noise.
_NEGLIGIBLE_TAIL = 0.02


class Design(NamedTuple):
    """Whitened columns, each stored over its own support only, and their normal equations.

    The baseline is projected out. Column `i` belongs to atom `owner[i]` and starts at sample
    `first[i]`. The first columns are the atoms' heights in order; from `linear` on come slopes.
    """

    values: Floats
    bounds: Ints
    first: Ints
    owner: Ints
    role: Ints
    wave: Ints
    onset: Floats
    linear: int
    on_baseline: Floats
    gram: Floats
    projection: Floats


@leaf
def wave_of(kind: int, role: int) -> int:
    """The table that one column of an atom is drawn from."""
    if role == STRETCH:
        return CREEP_WAVE if kind == EDGE else STRETCH_WAVE
    if role == BEND:
        return BEND_WAVE
    if kind == SPIKE:
        return SPIKE_WAVE
    if kind == STEP:
        return STEP_WAVE
    return JUMP_WAVE if kind in (JUMP, EDGE) else PULSE_WAVE


@leaf
def support(
    wave: int, onset: float, sigmas: float, count: int, shape: Templates
) -> tuple[int, int]:
    """The samples, of `count`, that a waveform `sigmas` times the noise reaches."""
    first = math.ceil(onset)
    length = shape.raw.shape[2]
    if wave in (JUMP_WAVE, STEP_WAVE):
        length = count - first
    elif wave == SPIKE_WAVE:
        length = len(shape.whitener)
    elif wave != CREEP_WAVE:
        tail = shape.decay * math.log(3 * max(sigmas, 2.0) / _NEGLIGIBLE_TAIL)
        length = min(length, (int(shape.peak + tail) + len(shape.whitener) + 8) // 16 * 16)
    lo = min(max(first, 0), count)
    return lo, min(max(first + length, lo), count)


@leaf
def fill_column(
    out: Floats, wave: int, onset: float, lo: int, slope: bool, segment: Segment, shape: Templates
) -> None:
    """The whitened, weighted waveform from sample `lo` on."""
    sample_wave(out, shape.white[wave], lo - onset, slope)
    weights = segment.weights[lo:]
    for i in range(len(out)):
        out[i] *= weights[i]


@leaf
def overlap(left: Floats, left_first: int, right: Floats, right_first: int) -> float:
    """Inner product of two columns that start at different samples."""
    lag = right_first - left_first
    return dot(left[max(lag, 0) :], right[max(-lag, 0) :])


@part
def _list_columns(atoms: Atoms) -> tuple[Ints, Ints, int]:
    owner, role = np.zeros(4 * len(atoms), np.int64), np.zeros(4 * len(atoms), np.int64)
    count = linear = 0
    for meaning in range(SLOPE + 1):
        linear = count
        for i in range(len(atoms)):
            kind = atoms[i]["kind"]
            if meaning == SLOPE:
                wanted = kind in (PULSE, INVERTED, STEP)
            else:
                creeps = meaning == STRETCH and kind == EDGE
                wanted = meaning == HEIGHT or creeps or atoms[i]["slack"] > 0
            if wanted:
                owner[count], role[count] = i, meaning
                count += 1
    return owner[:count], role[:count], linear


@part
def no_design() -> Design:
    """A design with no column to reuse."""
    ints, floats, matrix = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
    return Design(floats, ints, ints, ints, ints, ints, floats, len(ints), matrix, matrix, floats)


@leaf
def _same_column(known: Design, wave: int, role: int, onset: float, length: int) -> int:
    """The index of a known column that serves, or -1."""
    for i in range(len(known.onset)):
        if known.onset[i] == onset and known.wave[i] == wave and known.role[i] == role:
            return i if known.bounds[i + 1] - known.bounds[i] > 0.93 * length else -1
    return -1


@part
def make_design(atoms: Atoms, segment: Segment, shape: Templates, known: Design) -> Design:
    """Columns and normal equations of the atoms where they stand.

    A step moves few atoms, so most of it is copied from the `known` design of the same segment.
    """
    owner, role, linear = _list_columns(atoms)
    count, terms = len(owner), len(segment.basis)
    first, bounds = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    waves, onsets, source = np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.int64)
    for i in range(count):
        atom = atoms[owner[i]]
        waves[i], onsets[i] = wave_of(atom["kind"], role[i]), atom["onset"]
        sigmas = abs(atom["height"]) / segment.sigma
        first[i], stop = support(waves[i], onsets[i], sigmas, len(segment.data), shape)
        source[i] = old = _same_column(known, waves[i], role[i], onsets[i], stop - first[i])
        length = stop - first[i] if old < 0 else known.bounds[old + 1] - known.bounds[old]
        bounds[i + 1] = bounds[i] + length

    values, projection = np.empty(bounds[count]), np.empty(count)
    on_baseline, gram = np.empty((count, terms)), np.empty((count, count))
    design = Design(
        values, bounds, first, owner, role, waves, onsets, linear, on_baseline, gram, projection
    )
    _fill(design, source, known, segment, shape)
    return design


@leaf
def _fill(design: Design, source: Ints, known: Design, segment: Segment, shape: Templates) -> None:
    """Compute each column and its products, or copy those of column `source[i]` of `known`."""
    values, bounds, first, _, role, waves, onsets, _, on_baseline, gram, projection = design
    terms = len(segment.basis)
    for i in range(len(first)):
        column, lo, old = values[bounds[i] : bounds[i + 1]], first[i], source[i]
        if old < 0:
            fill_column(column, waves[i], onsets[i], lo, role[i] == SLOPE, segment, shape)
            projection[i] = dot(column, segment.data[lo:])
            for term in range(terms):
                on_baseline[i, term] = dot(column, segment.basis[term, lo:])
        else:
            copied, projection[i] = known.values[known.bounds[old] :], known.projection[old]
            for sample in range(len(column)):
                column[sample] = copied[sample]
            for term in range(terms):
                on_baseline[i, term] = known.on_baseline[old, term]
        for j in range(i + 1):
            if old >= 0 and source[j] >= 0:
                gram[i, j] = known.gram[max(old, source[j]), min(old, source[j])]
                continue
            total = 0.0
            if first[j] < lo + len(column) and lo < first[j] + bounds[j + 1] - bounds[j]:
                total = overlap(column, lo, values[bounds[j] : bounds[j + 1]], first[j])
            for term in range(terms):
                total -= on_baseline[i, term] * on_baseline[j, term]
            gram[i, j] = total
