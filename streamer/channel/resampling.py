"""Puts samples that came at uneven times on an even grid, live and in files alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from streamer.fit.arrays import Floats

LONGEST_GRID_STEPS = 5.0
"""A longer step is a gap. In simulation, bridging more split the pulses that began in it."""

# Chosen by judgement. A step of this many medians, or then of so many means, is an outage.
_OUTAGE_MEDIANS, _OUTAGE_MEANS = 20.0, 6.0
# A cell's mean is taken at so many points. Powers of two leave a constant signal exact.
_LEAST_POINTS, _MOST_POINTS = 4, 256
_VALUES_AT_ONCE = 2**18
# In grid steps. It keeps a grid point that rounding has put just outside the samples.
_ROUNDING = 1e-3


def grid_step_s(steps_s: Floats) -> float:
    """The mean length of the step in which a random moment lies, outages left out.

    That is the mean step if all are alike, and longer the more they differ. A finer grid holds
    stretches with no noise of their own, on which the fit would rely.
    """
    steps_s = steps_s[steps_s > 0]
    steps_s = steps_s[steps_s <= _OUTAGE_MEDIANS * np.median(steps_s)]
    steps_s = steps_s[steps_s <= _OUTAGE_MEANS * steps_s.mean()]
    return float(steps_s @ steps_s / steps_s.sum())


def grid_rate_hz(step_s: float) -> float:
    """The rate of a grid of about this step, to two digits."""
    return float(f"{1 / step_s:.2g}")


@dataclass
class Resampler:
    """Gives each grid point the mean, over its cell, of a monotone cubic through the samples.

    Straight lines would cut under the rise of a large pulse, and the fit would make a second
    pulse of what is missing. The result does not depend on how the samples are cut into calls.
    """

    rate_hz: float
    origin_s: float
    """The time of grid point 0."""
    step_s: float
    """About that of the samples."""
    longest_step_s: float
    is_linear: bool = False
    """Read straight lines at the grid points instead."""
    next_point: int = 0
    places: Floats = field(default_factory=lambda: np.zeros(0))
    """Of the samples that are still needed, in grid steps."""
    values: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def time_s(self, point: int) -> float:
        """Of a grid point."""
        return self.origin_s + point / self.rate_hz

    def push(self, times_s: Floats, values: Floats) -> Iterator[tuple[int, Floats]]:
        """Take rows at rising times. Yields runs of grid rows, each after its first point."""
        places = (times_s - self.origin_s) * self.rate_hz
        if len(self.places):
            places, values = np.append(self.places, places), np.vstack([self.values, values])
        gaps = np.flatnonzero(np.diff(places) > self.longest_step_s * self.rate_hz) + 1
        for start, stop in pairwise([0, *gaps.tolist(), len(places)]):
            self.places, self.values = places[start:stop], values[start:stop]
            if stop < len(places):
                yield from self.flush()
            elif stop - start > 1:
                # The newest sample only gives the slope at the one before.
                yield from self._read_until(self.places[-2] - 0.5)
        first = max(int(self.places.searchsorted(self.next_point - 0.5)) - 2, 0)
        self.places, self.values = self.places[first:].copy(), self.values[first:].copy()

    def flush(self) -> Iterator[tuple[int, Floats]]:
        """The grid rows up to the newest sample. More samples may follow."""
        if len(self.places):
            yield from self._read_until(self.places[-1] + _ROUNDING)

    def _read_until(self, place: float) -> Iterator[tuple[int, Floats]]:
        count = 2 ** math.ceil(math.log2(2 / (self.step_s * self.rate_hz)))
        count = 1 if self.is_linear else min(max(count, _LEAST_POINTS), _MOST_POINTS)
        offsets = (np.arange(count) + 0.5) / count - 0.5
        most = max(_VALUES_AT_ONCE // (count * self.values.shape[1]), 1)
        first, stop = max(self.next_point, math.ceil(self.places[0] - _ROUNDING)), math.floor(place)
        for start in range(first, stop + 1, most):
            self.next_point = min(start + most, stop + 1)
            rows = self._curve(offsets[:, None] + np.arange(start, self.next_point))
            while len(rows) > 1:
                rows = (rows[::2] + rows[1::2]) / 2
            yield start, rows[0]

    def _curve(self, at: Floats) -> Floats:
        """Fritsch and Butland's cubic, as in scipy's `pchip`, which takes no missing samples."""
        places, values = self.places, self.values
        if self.is_linear or len(places) == 1:
            return np.stack([np.interp(at, places, column) for column in values.T], axis=-1)
        steps = np.diff(places)[:, None]
        with np.errstate(all="ignore"):
            chords = np.diff(values, axis=0) / steps
            left, right = 2 * steps[1:] + steps[:-1], steps[1:] + 2 * steps[:-1]
            inner = (left + right) / (left / chords[:-1] + right / chords[1:])
            inner[np.sign(chords[:-1]) * np.sign(chords[1:]) != 1] = 0.0
            slopes = np.concatenate([chords[:1], inner, chords[-1:]])
            at = np.clip(at, places[0], places[-1])
            piece = np.minimum(places.searchsorted(at, "right") - 1, len(steps) - 1)
            run, chord = (at - places[piece])[..., None], chords[piece]
            share = run / steps[piece]
            bend = (slopes[piece] - chord) * (1 - share) - (slopes[piece + 1] - chord) * share
            return np.asarray(values[piece] + run * (chord + (1 - share) * bend))
