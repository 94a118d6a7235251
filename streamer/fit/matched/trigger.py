"""The trigger: where in the residuals one more component would lower chi-square the most.

The optimal filter proposes onsets cheaply. `estimate_gain` then projects out all that is fitted
already, which lets a small pulse show on the flank of a large one.
"""

import math
from typing import NamedTuple

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.compiled import add_scaled, dot, leaf, multiply, part, sample_loop
from streamer.fit.kernel_records import by_reference
from streamer.fit.matched.components import ComponentArray, is_pulse_shaped
from streamer.fit.matched.design import HEIGHT, fill_column, overlap, support, wave_of
from streamer.fit.matched.segment import Segment
from streamer.fit.matched.solver import Solution, forward_solve
from streamer.fit.matched.templates import JUMP_WAVE, Templates

BEST_SPIKE, BEST_JUMP, SHARPEST_JUMP = range(3)
"""The indices of the results of `scan_disturbances`."""

# Both were chosen on simulated data.
# The optimal filter is evaluated this many times between a pulse's onset and its maximum.
_GRID_POINTS_PER_PEAK = 4.5
# Above this `orthogonal_share`, a grid point is far enough from pulses to measure the noise.
_QUIET_SHARE = 0.8

# Guards against dividing by almost nothing: the least `orthogonal_share` in the scan, the least
# share or squared norm of a column in `estimate_gain`, and a floor under a jump's squared norm.
_MIN_SCAN_SHARE, _MIN_COLUMN_NORM, _JUMP_NORM_FLOOR = 2e-4, 1e-6, 0.1
_EDGE_FILTER = (-1.0, -2.0, -3.0, 3.0, 2.0, 1.0)
_EDGE_FILTER_NORM = sum(tap**2 for tap in _EDGE_FILTER)


class TriggerGrid(NamedTuple):
    """The onsets that the trigger tries, and the squared norms of its filters at each."""

    first: int
    stride: int
    pulse_norms: Floats  # At every `stride`-th sample from `first`.
    jump_norms: Floats  # At every sample from `first`, with the baseline projected out.


@leaf
def _correlate(out: Floats, taps: Floats, values: Floats, stride: int) -> None:
    for i in range(len(out)):
        out[i] = dot(taps, values[i * stride :])


@part
def make_grid(segment: Segment, templates: Templates, first: int) -> TriggerGrid:
    """The part of a scan that does not change while components are added."""
    weights = segment.weights[first:]
    squares, filter_squares = np.empty(len(weights)), np.empty(len(templates.optimal_filter))
    multiply(squares, weights, weights)
    multiply(filter_squares, templates.optimal_filter, templates.optimal_filter)
    stride = max(int(templates.peak / _GRID_POINTS_PER_PEAK + 0.5), 1)
    pulse_norms = np.empty(len(weights) // stride)
    _correlate(pulse_norms, filter_squares, squares, stride)

    # A whitened jump is a short transient followed by a constant level.
    jump = templates.white[JUMP_WAVE, 0]
    level, transient = float(jump[-1]), 0.0
    for i in range(len(templates.whitener)):
        transient += (jump[i] - level) ** 2
    jump_norms, after = np.empty(len(weights)), 0.0
    for i in range(len(weights) - 1, -1, -1):
        after += squares[i]
        jump_norms[i] = level**2 * after + (transient + _JUMP_NORM_FLOOR) / segment.sigma**2
    for term in range(len(segment.basis)):
        row, along = segment.basis[term, first:], 0.0
        for i in range(len(weights) - 1, -1, -1):
            along += level * weights[i] * row[i]
            jump_norms[i] -= along**2
    return by_reference(TriggerGrid(first, stride, pulse_norms, jump_norms))


@part
def scan_pulses(
    weighted: Floats, components: ComponentArray, grid: TriggerGrid, templates: Templates
) -> tuple[Floats, Floats]:
    """The optimal filter's output in sigma at each grid point, and the orthogonal share there.

    That is roughly the share of a further pulse which the fitted ones could not absorb.
    `weighted` is the white residuals times the weights, from the grid's first sample.
    """
    count, reach = len(grid.pulse_norms), len(templates.optimal_filter)
    orthogonal_share = np.ones(count)
    for index in range(len(components)):
        if is_pulse_shaped(components[index]["kind"]):
            onset = int(components[index]["onset"] + 0.5) - grid.first
            lo = max((onset - reach) // grid.stride + 1, 0)
            for i in range(lo, min((onset + reach) // grid.stride, count)):
                orthogonal_share[i] *= templates.orthogonal_share[i * grid.stride - onset + reach]
    scores, norms = np.empty(count), grid.pulse_norms
    _correlate(scores, templates.optimal_filter, weighted, grid.stride)
    for i in range(count):
        usable = (norms[i] > 0) & (orthogonal_share[i] > _MIN_SCAN_SHARE)
        scores[i] = scores[i] / math.sqrt(norms[i] * orthogonal_share[i]) if usable else 0.0
    return scores, orthogonal_share


@leaf
def trigger_noise(
    scores: Floats, orthogonal_share: Floats, grid: TriggerGrid
) -> tuple[float, float]:
    """Sum of squares of the scores where no pulse is near, and the samples that this covers.

    Only the negative scores are used, doubled, as no missed pulse can raise those.
    """
    squares, count = 0.0, 0.0
    for i in range(len(scores)):
        if orthogonal_share[i] > _QUIET_SHARE and scores[i] != 0:
            squares += 2 * min(scores[i], 0.0) ** 2 * grid.stride
            count += grid.stride
    return squares, count


@part
def scan_disturbances(
    weighted: Floats, grid: TriggerGrid, templates: Templates, sigma: float
) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    """Onsets and rough chi-square gains of the best spike, the best jump and the sharpest jump.

    Once pulses have been fitted to most of a jump, only its sharp edge shows where it is.
    """
    spikes = np.zeros(len(weighted))  # The inner product with a whitened spike at each sample.
    for lag in range(len(templates.whitener)):
        add_scaled(spikes, templates.whitener[lag], weighted[lag:])
    spike_at = jump_at = edge_at = 0
    spike = jump = edge = total = 0.0
    norms = grid.jump_norms
    for i in range(len(spikes) - 1, -1, -1):
        total += spikes[i]  # A jump is the sum of spikes at all later samples.
        if spikes[i] ** 2 > spike:
            spike_at, spike = i, spikes[i] ** 2
        if total**2 > jump * norms[i] and norms[i] > 0:
            jump_at, jump = i, total**2 / norms[i]
    edges = np.zeros(len(spikes))
    _filter_edges(edges[len(_EDGE_FILTER) // 2 :], spikes)
    for i in range(len(edges)):
        if edges[i] > edge:
            edge_at, edge = i, edges[i]
    unit = sigma**2 / dot(templates.whitener, templates.whitener)
    onsets = grid.first + spike_at, grid.first + jump_at, grid.first + edge_at
    return onsets, (spike * unit, jump, edge * unit / _EDGE_FILTER_NORM)


@sample_loop
def _filter_edges(squares: Floats, spikes: Floats) -> None:
    for i in range(len(spikes) - len(_EDGE_FILTER) + 1):
        edge = 0.0
        for tap in range(len(_EDGE_FILTER)):
            edge += _EDGE_FILTER[tap] * spikes[i + tap]
        squares[i] = edge**2


@part
def estimate_gain(
    kind: int,
    onset: float,
    residuals: Floats,
    solution: Solution,
    segment: Segment,
    templates: Templates,
) -> tuple[float, float, float]:
    """The chi-square gain, height and significance of one more component, to first order."""
    wave = wave_of(kind, HEIGHT)
    lo, hi = support(wave, onset, 1.0, len(residuals), templates)
    column = np.empty(hi - lo)
    fill_column(column, wave, onset, lo, False, segment, templates)
    on_baseline, absorbed = np.empty(len(segment.basis)), np.empty(len(solution.scores))
    along, free, alone = project(column, lo, on_baseline, absorbed, residuals, solution, segment)
    if free <= _MIN_COLUMN_NORM * alone or alone * segment.sigma**2 < _MIN_COLUMN_NORM:
        return 0.0, 0.0, 0.0
    return along**2 / free, along / free, along / free * math.sqrt(alone)


@leaf
def project(
    column: Floats,
    lo: int,
    on_baseline: Floats,
    absorbed: Floats,
    residuals: Floats,
    solution: Solution,
    segment: Segment,
) -> tuple[float, float, float]:
    """A further column's product with the residuals, and its squared norm with and without the fit.

    It fills in what the baseline and the fit would absorb of the column.
    """
    design = solution.design
    for term in range(len(on_baseline)):
        on_baseline[term] = dot(column, segment.basis[term, lo:])
    alone = dot(column, column) - dot(on_baseline, on_baseline)
    for i in range(len(absorbed)):
        other = design.values[design.bounds[i] : design.bounds[i + 1]]
        absorbed[i] = overlap(column, lo, other, design.first[i])
        absorbed[i] -= dot(on_baseline, design.on_baseline[i])
    forward_solve(solution.factor, absorbed, 0)
    along = dot(column, residuals[lo:])
    along -= dot(absorbed[design.linear :], solution.scores[design.linear :])
    return along, alone - dot(absorbed, absorbed), alone
