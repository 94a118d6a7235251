"""Sets of time on the feed's clock, such as all that has one label or all that is excluded."""

import math
from bisect import bisect
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from streamer.fit.arrays import Floats, Ints, Mask


class Intervals:
    """Each holds its start and not its stop. They are in order, and none touches another."""

    def __init__(self, pairs: Iterable[tuple[float, float]] = ()) -> None:
        self.pairs: list[tuple[float, float]] = []
        for start, stop in sorted(pair for pair in pairs if pair[0] < pair[1]):
            if self.pairs and start <= self.pairs[-1][1]:
                start, stop = self.pairs[-1][0], max(self.pairs.pop()[1], stop)
            self.pairs.append((start, stop))
        self._starts, self._stops = np.reshape(self.pairs, (-1, 2)).T.astype(float)

    def __bool__(self) -> bool:
        return bool(self.pairs)

    def __contains__(self, time: float) -> bool:
        at = bisect(self.pairs, (time, math.inf))
        return at > 0 and time < self.pairs[at - 1][1]

    def __invert__(self) -> "Intervals":
        edges = [-math.inf, *(edge for pair in self.pairs for edge in pair), math.inf]
        return Intervals(zip(edges[::2], edges[1::2], strict=True))

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(self.pairs + other.pairs)

    def __and__(self, other: "Intervals") -> "Intervals":
        return ~(~self | ~other)

    def __sub__(self, other: "Intervals") -> "Intervals":
        return ~(~self | other)

    def contain(self, times: ArrayLike) -> Mask:
        """Whether each of these times lies in one."""
        at = np.asarray(times, dtype=float)
        begun, ended = self._starts.searchsorted(at, "right"), self._stops.searchsorted(at, "right")
        return np.asarray(begun > ended)

    def overlap(self, start: float, stop: float) -> bool:
        """Whether any reaches into a range."""
        return bool(self) and bool(
            self._starts.searchsorted(stop, "left") > self._stops.searchsorted(start, "right")
        )

    def cut(self, starts: Floats, stops: Floats) -> tuple[Ints, Floats, Floats]:
        """The pieces of some ranges that lie in these: each one's range, its start and its stop."""
        firsts = self._stops.searchsorted(starts, "right")
        counts = np.maximum(self._starts.searchsorted(stops, "left") - firsts, 0)
        ranges = np.repeat(np.arange(len(starts)), counts)
        own = np.arange(len(ranges)) + np.repeat(firsts - np.cumsum(counts) + counts, counts)
        lows = np.maximum(starts[ranges], self._starts[own])
        return ranges, lows, np.minimum(stops[ranges], self._stops[own])


def between(start: float, stop: float) -> Intervals:
    """One range."""
    return Intervals([(start, stop)])
