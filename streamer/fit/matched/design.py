"""The least-squares problem for a set of components at fixed onsets."""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats, Ints
from streamer.fit.compiled import dot, leaf, multiply, part, set_scaled
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import (
    INVERTED,
    JUMP,
    MASKED_STEP,
    PULSE,
    SPIKE,
    STEP,
    ComponentArray,
)
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.templates import (
    CREEP_WAVE,
    D_RISE_WAVE,
    D_WIDTH_WAVE,
    JUMP_WAVE,
    PULSE_WAVE,
    SPIKE_WAVE,
    STEP_WAVE,
    VECTOR_SAMPLES,
    Templates,
    sample_wave,
)

HEIGHT, D_WIDTH, D_RISE, CREEP, D_ONSET = range(5)
"""A column's role: which parameter of its component the coefficient is."""

# A tail stays below this many heights times exp(-t / decay), by `PulseShape.tail_s`.
_TAIL_BOUND = 3
# The rest trade time against accuracy, and were chosen on simulated data.
# A tail is followed down to this share of the noise, for a pulse of at least this many sigma.
_NEGLIGIBLE_TAIL_SIGMAS, _MIN_HEIGHT_SIGMAS = 0.02, 2.0
# A known column is reused if it has this share of the length wanted.
_MIN_REUSED_LENGTH_SHARE = 0.93


class Design(NamedTuple):
    """The whitened design matrix and its normal equations, with the baseline projected out.

    The first columns are the components' heights, in order. Shape terms follow, and from the
    index `linear` on come the derivatives in the onsets.
    """

    values: Floats  # All columns end to end, each only over the samples that it reaches.
    bounds: Ints  # Column i is `values[bounds[i] : bounds[i + 1]]`.
    first: Ints  # The sample at which each column starts.
    owner: Ints  # The index of its component.
    role: Ints
    wave: Ints
    onset: Floats
    linear: int
    on_baseline: Floats  # Its inner product with each baseline term.
    gram: Floats  # Its inner product with each earlier column and itself.
    projection: Floats  # Its inner product with the data.


@leaf
def wave_of(kind: int, role: int) -> int:
    """The table that one column of a component is drawn from."""
    if role == D_WIDTH:
        return D_WIDTH_WAVE
    if role == D_RISE:
        return D_RISE_WAVE
    if role == CREEP:
        return CREEP_WAVE
    if kind == SPIKE:
        return SPIKE_WAVE
    if kind == STEP:
        return STEP_WAVE
    return JUMP_WAVE if kind in (JUMP, MASKED_STEP) else PULSE_WAVE


@leaf
def support(
    wave: int, onset: float, sigmas: float, count: int, templates: Templates
) -> tuple[int, int]:
    """The samples, of `count`, that a waveform `sigmas` times the noise reaches."""
    first = math.ceil(onset)
    length = templates.raw.shape[2]
    if wave in (JUMP_WAVE, STEP_WAVE):
        length = count - first
    elif wave == SPIKE_WAVE:
        length = len(templates.whitener)
    elif wave != CREEP_WAVE:
        fall = _TAIL_BOUND * max(sigmas, _MIN_HEIGHT_SIGMAS) / _NEGLIGIBLE_TAIL_SIGMAS
        reach = int(templates.peak + templates.decay * math.log(fall)) + len(templates.whitener)
        length = min(length, (reach + VECTOR_SAMPLES // 2) // VECTOR_SAMPLES * VECTOR_SAMPLES)
    lo = min(max(first, 0), count)
    return lo, min(max(first + length, lo), count)


@leaf
def fill_column(
    out: Floats,
    wave: int,
    onset: float,
    lo: int,
    slope: bool,
    segment: Segment,
    templates: Templates,
) -> None:
    """The whitened, weighted waveform from sample `lo` on."""
    sample_wave(out, templates.white[wave], lo - onset, slope)
    multiply(out, out, segment.weights[lo:])


@leaf
def overlap(left: Floats, left_first: int, right: Floats, right_first: int) -> float:
    """Inner product of two columns that start at different samples."""
    lag = right_first - left_first
    return dot(left[max(lag, 0) :], right[max(-lag, 0) :])


@part
def _list_columns(components: ComponentArray) -> tuple[Ints, Ints, int]:
    """The `owner` and `role` of each column, and `linear`, as in `Design`."""
    owner, role = np.zeros(4 * len(components), np.int64), np.zeros(4 * len(components), np.int64)
    for i in range(len(components)):
        owner[i], role[i] = i, HEIGHT
    count = len(components)
    for i in range(len(components)):
        masked = components[i]["kind"] == MASKED_STEP
        if masked or components[i]["shape_prior"] > 0:
            owner[count], role[count] = i, CREEP if masked else D_WIDTH
            count += 1
    for i in range(len(components)):
        if components[i]["shape_prior"] > 0:
            owner[count], role[count] = i, D_RISE
            count += 1
    linear = count
    for i in range(len(components)):
        if components[i]["kind"] in (PULSE, INVERTED, STEP):  # The others stay on their sample.
            owner[count], role[count] = i, D_ONSET
            count += 1
    return owner[:count], role[:count], linear


@part
def empty_design() -> Design:
    """A design with no column to reuse."""
    ints, floats, matrix = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
    return by_reference(
        Design(floats, ints, ints, ints, ints, ints, floats, len(ints), matrix, matrix, floats)
    )


@leaf
def _same_column(known: Design, wave: int, role: int, onset: float, length: int) -> int:
    """The index of a known column that serves, or -1."""
    for i in range(len(known.onset)):
        if known.onset[i] == onset and known.wave[i] == wave and known.role[i] == role:
            known_length = known.bounds[i + 1] - known.bounds[i]
            return i if known_length > _MIN_REUSED_LENGTH_SHARE * length else -1
    return -1


@part
def make_design(
    components: ComponentArray, segment: Segment, templates: Templates, known: Design
) -> Design:
    """Columns and normal equations of the components where they stand.

    An iteration moves few of them, so most columns are copied from the `known` design.
    """
    owner, role, linear = _list_columns(components)
    count, terms = len(owner), len(segment.basis)
    first, bounds = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    waves, onsets, source = np.zeros(count, np.int64), np.zeros(count), np.zeros(count, np.int64)
    for i in range(count):
        component = components[owner[i]]
        waves[i], onsets[i] = wave_of(component["kind"], role[i]), component["onset"]
        sigmas = abs(component["height"]) / segment.sigma
        first[i], stop = support(waves[i], onsets[i], sigmas, len(segment.data), templates)
        source[i] = old = _same_column(known, waves[i], role[i], onsets[i], stop - first[i])
        length = stop - first[i] if old < 0 else known.bounds[old + 1] - known.bounds[old]
        bounds[i + 1] = bounds[i] + length

    values, projection = np.empty(bounds[count]), np.empty(count)
    on_baseline, gram = np.empty((count, terms)), np.empty((count, count))
    design = by_reference(
        Design(
            values, bounds, first, owner, role, waves, onsets, linear, on_baseline, gram, projection
        )
    )
    _fill(design, source, known, segment, templates)
    return design


@leaf
def _fill(
    design: Design, source: Ints, known: Design, segment: Segment, templates: Templates
) -> None:
    """Compute each column and its products, or copy those of column `source[i]` of `known`."""
    values, bounds, first, role = design.values, design.bounds, design.first, design.role
    on_baseline, gram, projection = design.on_baseline, design.gram, design.projection
    terms = len(segment.basis)
    for i in range(len(first)):
        column, lo, old = values[bounds[i] : bounds[i + 1]], first[i], source[i]
        if old < 0:
            wave, onset = design.wave[i], design.onset[i]
            fill_column(column, wave, onset, lo, role[i] == D_ONSET, segment, templates)
            projection[i] = dot(column, segment.data[lo:])
            for term in range(terms):
                on_baseline[i, term] = dot(column, segment.basis[term, lo:])
        else:
            set_scaled(column, 1.0, known.values[known.bounds[old] :])
            projection[i] = known.projection[old]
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
