"""A square wave of any period and duty cycle, known by its sharp edges of one size."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from streamer.fit.arrays import Floats, Ints, Mask
from streamer.fit.noise import difference_rms

# All of these were chosen on simulated data. An "rms" is that of the steps between samples.
# A step of this many rms is seldom noise. From the second size on, every edge can be placed.
_CLEAR_STEP_RMS, _RESOLVED_SIZE_RMS = 3.5, 8.0
# A step below this share of the wave's size is no part of an edge.
_MIN_STEP_SHARE = 0.02
# Edges agree in size within this many rms plus this share.
_SIZE_RMS, _SIZE_SHARE = 3.5, 0.03
# A bin or a converter's filter spreads an edge over this many steps at most.
_MAX_EDGE_STEPS = 3
# The levels just before and after an edge differ by its size, within this factor.
_LEVEL_CHANGE_RATIO = 2.0
# The slope under an edge is the median of so many steps.
_SLOPE_STEPS = 7
# A wave's edges cover this share of the samples, with no gap above this many times their mean.
_MIN_COVERED_SHARE, _MAX_GAP_RATIO = 0.3, 8.0
# A step on a slope of its own size is this much less likely to be an edge, as it starts a pulse.
_SLOPE_PENALTY = 1.5
# A new wave needs this many edges, and this share of them have to alternate.
_MIN_EDGES, _MIN_ALTERNATING_SHARE = 3, 0.7


@dataclass(frozen=True, eq=False)
class SquareWave:
    """`size` times `levels`, which are 0 where it is low and 1 where it is high."""

    size: float
    levels: Floats
    onset: int = 0

    def amplitude(self, sample: float) -> float:
        """The same at any sample."""
        return abs(self.size)

    def values(self, count: int) -> Floats:
        """The first `count` samples. The last known level goes on."""
        return self.size * np.pad(
            self.levels[:count], (0, max(count - len(self.levels), 0)), "edge"
        )

    def shifted(self, by: int) -> Self:
        """As it is seen in samples that begin `by` later."""
        return replace(self, levels=self.levels[min(by, len(self.levels) - 1) :])


def square_wave_size(samples: Floats) -> float:
    """The size of a square wave in the samples, NaN where missing; zero if there is none."""
    present = samples[samples == samples]
    steps, rms = np.diff(present), _step_rms(present)
    if min(steps.max(initial=0.0), -steps.min(initial=0.0)) <= _CLEAR_STEP_RMS * rms:
        return 0.0
    starts, stops, sizes = _runs(_sharp(steps), _CLEAR_STEP_RMS * rms)
    touches = np.concatenate([[False], starts[1:] == stops[:-1], [False]])
    alone = ~(touches[1:] | touches[:-1])[: len(sizes)]  # A spike returns at once.
    starts, stops, sizes = starts[alone], stops[alone], sizes[alone]
    # Nor does noise stay at the new level.
    stays = present[np.minimum(stops + 1, len(steps))] - present[np.maximum(starts - 1, 0)]
    # And where a heater's far larger step begins or bends, the signal moves on.
    is_edge = (stays / sizes > 1 / _LEVEL_CHANGE_RATIO) & (stays / sizes < _LEVEL_CHANGE_RATIO)
    starts, sizes = starts[is_edge], sizes[is_edge]
    # Pulses of one sign make sharp steps too, so both signs have to agree.
    fewer = min(sizes[sizes > 0], -sizes[sizes < 0], key=len)
    if len(fewer) == 0:
        return 0.0
    size = float(np.median(fewer))
    agrees = np.abs(np.abs(sizes) - size) < _tolerance(size, rms)
    alike, gaps = sizes[agrees], np.diff(starts[agrees])
    # A burst of ringing has sharp steps too, but they crowd together.
    if gaps.sum() < _MIN_COVERED_SHARE * len(steps) or gaps.max() > _MAX_GAP_RATIO * gaps.mean():
        return 0.0
    turns = np.count_nonzero(np.diff(alike > 0))
    # Where edges are missed, the rest no longer alternate, but there are many of them.
    missed = size < _RESOLVED_SIZE_RMS * rms and turns > 2 * _MIN_EDGES
    enough = turns >= max(_MIN_EDGES - 1, _MIN_ALTERNATING_SHARE * (len(alike) - 1))
    return size if enough or missed else 0.0


def is_resolved(samples: Floats, size: float) -> bool:
    """Whether a square wave of this size stands so far above the noise that it can be traced."""
    return size > _RESOLVED_SIZE_RMS * _step_rms(samples)


def trace_square_wave(samples: Floats, size: float) -> SquareWave | None:
    """The square wave of this size in the samples, NaN where missing; None if it has no edge."""
    index = np.flatnonzero(samples == samples)
    steps, rms = np.diff(samples[index]), _step_rms(samples)
    sharp = _sharp(steps)
    starts, stops, sizes = _runs(sharp, max(_CLEAR_STEP_RMS * rms, _MIN_STEP_SHARE * size))
    allowed = min(2 * _tolerance(size, rms), size / 2)
    gains = 1 - np.abs(np.abs(sizes) - size) / allowed
    kept = _alternating(sizes > 0, gains - _SLOPE_PENALTY * np.abs(steps - sharp)[starts] / size)
    if not kept:
        return None
    inside = starts[kept, None] + np.arange(_MAX_EDGE_STEPS)
    within = inside < stops[kept, None]
    shares = sharp[np.minimum(inside, len(sharp) - 1)] / np.abs(sizes[kept, None])
    changes = np.zeros(len(samples))
    changes[index[inside[within] + 1]] = shares[within]
    levels = np.cumsum(changes)
    return SquareWave(size, levels - levels.min())


def without_square_wave(samples: Floats) -> Floats:
    """The samples, NaN where missing, less any square wave."""
    size = square_wave_size(samples)
    wave = trace_square_wave(samples, size) if size and is_resolved(samples, size) else None
    return samples if wave is None else samples - wave.values(len(samples))


def _step_rms(samples: Floats) -> float:
    return math.sqrt(2) * difference_rms(samples)


def _tolerance(size: float, rms: float) -> float:
    return _SIZE_RMS * rms + _SIZE_SHARE * size


def _sharp(steps: Floats) -> Floats:
    """The steps less the slope of any pulse that they lie on."""
    return np.asarray(steps - median_filter(steps, _SLOPE_STEPS, mode="constant"))


def _runs(steps: Floats, least: float) -> tuple[Ints, Ints, Floats]:
    """Start, exclusive stop and sum of each short run of large steps in one direction."""
    signs = np.zeros(len(steps) + 2, np.int8)
    np.subtract(steps > least, steps < -least, out=signs[1:-1], dtype=np.int8)
    bounds = np.flatnonzero(signs[1:] != signs[:-1])
    starts, stops = bounds[:-1], bounds[1:]
    short = (signs[starts + 1] != 0) & (stops - starts <= _MAX_EDGE_STEPS)
    totals = np.concatenate([[0.0], np.cumsum(steps)])
    return starts[short], stops[short], (totals[stops] - totals[starts])[short]


def _alternating(rises: Mask, gains: Floats) -> list[int]:
    """The indices of the edges, rising and falling in turn, that gain the most together.

    That leaves out a fast pulse of the wave's size, which does not fall back as sharply.
    """
    # Viterbi's algorithm: the best total, and its last edge, for a wave that is now low or high.
    totals, last, before = [0.0, 0.0], [-1, -1], {}
    hopeful = np.flatnonzero(gains > -1)
    for edge, high, gain in zip(
        hopeful.tolist(), rises[hopeful].tolist(), gains[hopeful].tolist(), strict=True
    ):
        if totals[not high] + gain > totals[high]:
            totals[high], before[edge], last[high] = totals[not high] + gain, last[not high], edge
    path = [last[totals[1] > totals[0]]]
    while path[-1] >= 0:
        path.append(before[path[-1]])
    return path[-2::-1]
