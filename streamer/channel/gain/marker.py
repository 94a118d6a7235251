"""Where a heater's marker was non-zero, and where it was missing."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats, runs

MAX_SPANS = 2**16
"""Of each kind, among the samples that have not settled. The oldest go first."""

Span = tuple[int, int]
"""The first position, and the one after the last."""


@dataclass
class MarkerLog:
    """The spans that can still bear on a result. They do not depend on how blocks are cut."""

    firings: list[Span] = field(default_factory=list)
    missing: list[Span] = field(default_factory=list)

    def add(self, position: int, marker: Floats) -> None:
        """Take the samples that begin at this position."""
        # One sample a message is the usual live load, and numpy is slow on so little.
        if len(marker) == 1 and marker.item() == 0:
            return
        known = np.isfinite(marker)
        for spans, mask in ((self.firings, known & (marker != 0)), (self.missing, ~known)):
            for start, stop in runs(mask):
                _append(spans, position + int(start), position + int(stop))

    def skip(self, position: int, count: int) -> None:
        """Take a gap of the feed."""
        if count:
            _append(self.missing, position, position + count)

    def is_missing(self, first: float, last: float) -> bool:
        """Whether a firing between these positions could have gone unseen."""
        return any(start <= last and stop > first for start, stop in self.missing)

    def forget_before(self, position: float = math.inf) -> None:
        """Drop the spans that have ended by then."""
        self.firings = [span for span in self.firings if span[1] >= position]
        self.missing = [span for span in self.missing if span[1] >= position]


def _append(spans: list[Span], start: int, stop: int) -> None:
    if spans and spans[-1][1] == start:
        start = spans.pop()[0]
    spans.append((start, stop))
    del spans[:-MAX_SPANS]
