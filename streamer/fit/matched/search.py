"""Where one more atom would lower chi-square the most.

A cheap scan proposes places; `appraise` then projects out everything already fitted, which is
what lets a small pulse show on the flank of a large one.
"""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, leaf, part
from streamer.fit.matched.atoms import INVERTED, PULSE, Atoms
from streamer.fit.matched.design import HEIGHT, fill_column, overlap, support, wave_of
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution, forward_solve
from streamer.fit.matched.templates import JUMP_WAVE, Templates


class Grid(NamedTuple):
    """The onsets that a scan tries, and the squared norms of a probe at each."""

    first: int
    stride: int
    pulse_norms: Floats
    jump_norms: Floats  # At every sample from `first`, with the baseline projected out.


@leaf
def _correlate(out: Floats, probe: Floats, values: Floats, stride: int) -> None:
    for i in range(len(out)):
        out[i] = dot(probe, values[i * stride :])


@part
def make_grid(segment: Segment, shape: Templates, first: int) -> Grid:
    """The part of a scan that does not change while atoms are added."""
    weights = segment.weights[first:]
    squares, probe_squares = np.empty(len(weights)), np.empty(len(shape.probe))
    for i in range(len(squares)):
        squares[i] = weights[i] ** 2
    for i in range(len(probe_squares)):
        probe_squares[i] = shape.probe[i] ** 2
    stride = max(int(shape.peak / 4.5 + 0.5), 1)
    pulse_norms = np.empty(len(weights) // stride)
    _correlate(pulse_norms, probe_squares, squares, stride)

    # A whitened jump is a short transient followed by a constant level.
    jump = shape.white[JUMP_WAVE, 0]
    level, transient = float(jump[-1]), 0.0
    for i in range(len(shape.whitener)):
        transient += (jump[i] - level) ** 2
    jump_norms, after = np.empty(len(weights)), 0.0
    for i in range(len(weights) - 1, -1, -1):
        after += squares[i]
        jump_norms[i] = level**2 * after + (transient + 0.1) / segment.sigma**2
    for term in range(len(segment.basis)):
        row, along = segment.basis[term, first:], 0.0
        for i in range(len(weights) - 1, -1, -1):
            along += level * weights[i] * row[i]
            jump_norms[i] -= along**2
    return Grid(first, stride, pulse_norms, jump_norms)


@part
def scan_pulses(
    weighted: Floats, atoms: Atoms, grid: Grid, shape: Templates
) -> tuple[Floats, Floats]:
    """Rough significance of a further pulse at each grid point, and the freedom left there.

    `weighted` is the white residuals times the weights, from the grid's first sample.
    """
    count, reach = len(grid.pulse_norms), len(shape.probe)
    freedom = np.ones(count)
    for index in range(len(atoms)):
        if atoms[index]["kind"] in (PULSE, INVERTED):
            onset = int(atoms[index]["onset"] + 0.5) - grid.first
            lo = max((onset - reach) // grid.stride + 1, 0)
            for i in range(lo, min((onset + reach) // grid.stride, count)):
                freedom[i] *= shape.freedom[i * grid.stride - onset + reach]
    scores, norms = np.empty(count), grid.pulse_norms
    _correlate(scores, shape.probe, weighted, grid.stride)
    for i in range(count):
        usable = (norms[i] > 0) & (freedom[i] > 2e-4)
        scores[i] = scores[i] / math.sqrt(norms[i] * freedom[i]) if usable else 0.0
    return scores, freedom


@leaf
def quiet_spread(scores: Floats, freedom: Floats, grid: Grid) -> tuple[float, float]:
    """Sum of squares of the scores where no pulse is near, and the samples that this covers.

    Only the negative scores are used, doubled, as no missed pulse can raise those.
    """
    squares, count = 0.0, 0.0
    for i in range(len(scores)):
        if freedom[i] > 0.8 and scores[i] != 0:
            squares += 2 * min(scores[i], 0.0) ** 2 * grid.stride
            count += grid.stride
    return squares, count


@part
def spike_scores(weighted: Floats, shape: Templates) -> Floats:
    """The residuals' inner product with a whitened spike at each sample."""
    spikes = np.zeros(len(weighted))
    for lag in range(len(shape.whitener)):
        add_scaled(spikes, shape.whitener[lag], weighted[lag:])
    return spikes


@part
def scan_glitches(spikes: Floats, grid: Grid, shape: Templates, sigma: float) -> Floats:
    """Onset and rough gain of the best spike, the best jump, and the sharpest jump.

    Once pulses have taken up a jump's bulk, only its sharp edge is left to show where it is.
    """
    best, after = np.zeros((3, 2)), 0.0
    unit = sigma**2 / dot(shape.whitener, shape.whitener)
    for i in range(len(spikes) - 1, -1, -1):
        after += spikes[i]
        if spikes[i] ** 2 * unit > best[0, 1]:
            best[0, 0], best[0, 1] = grid.first + i, spikes[i] ** 2 * unit
        if after**2 > best[1, 1] * grid.jump_norms[i] and grid.jump_norms[i] > 0:
            best[1, 0], best[1, 1] = grid.first + i, after**2 / grid.jump_norms[i]
        if 3 <= i < len(spikes) - 2:
            across = 3 * (spikes[i] - spikes[i - 1]) + 2 * (spikes[i + 1] - spikes[i - 2])
            across += spikes[i + 2] - spikes[i - 3]
            if across**2 * unit / 28 > best[2, 1]:
                best[2, 0], best[2, 1] = grid.first + i, across**2 * unit / 28
    return best


@part
def appraise(
    kind: int,
    onset: float,
    residuals: Floats,
    solution: Solution,
    segment: Segment,
    shape: Templates,
) -> tuple[float, float, float]:
    """Gain in chi-square, height and significance of one more atom, to first order in the rest."""
    wave = wave_of(kind, HEIGHT)
    lo, hi = support(wave, onset, 1.0, len(residuals), shape)
    column = np.empty(hi - lo)
    fill_column(column, wave, onset, lo, False, segment, shape)
    on_baseline, mimicked = np.empty(len(segment.basis)), np.empty(len(solution.scores))
    return _project(column, lo, on_baseline, mimicked, residuals, solution, segment)


@leaf
def _project(
    column: Floats,
    lo: int,
    on_baseline: Floats,
    mimicked: Floats,
    residuals: Floats,
    solution: Solution,
    segment: Segment,
) -> tuple[float, float, float]:
    """The sums of `appraise`. It fills in how far the baseline and the fit mimic the column."""
    design = solution.design
    for term in range(len(on_baseline)):
        on_baseline[term] = dot(column, segment.basis[term, lo:])
    alone = dot(column, column) - dot(on_baseline, on_baseline)
    for i in range(len(mimicked)):
        other = design.values[design.bounds[i] : design.bounds[i + 1]]
        mimicked[i] = overlap(column, lo, other, design.first[i])
        mimicked[i] -= dot(on_baseline, design.on_baseline[i])
    forward_solve(solution.factor, mimicked, 0)
    free = alone - dot(mimicked, mimicked)
    if free <= 1e-6 * alone or alone * segment.sigma**2 < 1e-6:
        return 0.0, 0.0, 0.0
    along = dot(column, residuals[lo:])
    along -= dot(mimicked[design.linear :], solution.scores[design.linear :])
    return along**2 / free, along / free, along / free * math.sqrt(alone)
