"""A histogram of peak heights on a logarithmic axis, along which a change of gain is a shift."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from streamer.fit.arrays import Floats

BIN_WIDTH = math.log(2) / 22  # In the natural logarithm: 3.2 %, so that three bins make 10 %.

# These values are chosen by judgement. tests/benchmarks/bench_gain_shift.py measures the result.
# A sparse part is smoothed over the distance that holds this many times the root of all peaks.
_NEIGHBOURS_OVER_ROOT = 2.0
_TAIL_SHARE, _TAIL_WIDTHS = 0.05, 4.0  # Pile-up gives a line tails.
_MOST_BINS = 440  # Six decades. It bounds the work that one absurd height can cause.


@dataclass
class HeightHistogram:
    """The peaks of some live time. Heights are in signal units."""

    live_s: float = 0.0
    counts: dict[int, int] = field(default_factory=dict)
    """By bin."""
    error: float = 0.0
    """The standard error of a small, isolated peak."""
    threshold: float = 0.0
    """The height below which peaks are lost."""

    @property
    def total(self) -> int:
        """The number of peaks."""
        return sum(self.counts.values())

    def __add__(self, other: "HeightHistogram") -> "HeightHistogram":
        share = other.total / max(self.total + other.total, 1)
        return HeightHistogram(
            self.live_s + other.live_s,
            dict(Counter(self.counts) + Counter(other.counts)),
            self.error + share * (other.error - self.error),
            self.threshold + share * (other.threshold - self.threshold),
        )


def bin_of(height: float) -> int:
    """The bin of a height above zero."""
    return round(math.log(height) / BIN_WIDTH)


def bin_range(histogram: HeightHistogram, margin: int) -> range:
    """The bins from the threshold to the highest peak, and `margin` more on either side."""
    top = max(histogram.counts)
    bottom = bin_of(histogram.threshold) if histogram.threshold else min(histogram.counts)
    return range(bottom - margin, min(max(top, bottom), bottom + _MOST_BINS) + margin + 1)


def smoothed_counts(histogram: HeightHistogram, error: float, bins: range) -> Floats:
    """The counts to expect in `bins` in the same live time, if heights scatter by `error`."""
    # The error is rounded to a quarter of an e-fold, so that the last result can be used again.
    error = math.exp(round(4 * math.log(error)) / 4) if error else 0.0
    return _smoothed(tuple(sorted(histogram.counts.items())), error, bins)


# One entry for each channel of a wide feed.
@functools.lru_cache(maxsize=1024)
def _smoothed(entries: tuple[tuple[int, int], ...], error: float, bins: range) -> Floats:
    centres, counts = np.array(entries, dtype=np.float64).T
    peaks = np.repeat(centres, counts.astype(np.int64))
    rank = min(round(_NEIGHBOURS_OVER_ROOT * math.sqrt(len(peaks))), len(peaks) - 1)
    spacing = np.partition(np.abs(peaks - centres[:, None]), rank)[:, rank]
    resolution = np.minimum(error * np.exp(-centres * BIN_WIDTH), 1.0) / BIN_WIDTH
    widths = np.maximum(np.maximum(spacing, resolution), 0.7)[:, None]
    squares = ((np.array(bins) - centres[:, None]) / widths) ** 2 / 2
    core = (1 - _TAIL_SHARE) * np.exp(-squares)
    tails = _TAIL_SHARE / _TAIL_WIDTHS * np.exp(-squares / _TAIL_WIDTHS**2)
    # One more peak in each e-fold, so that a peak where none has been is no proof of anything.
    smoothed: Floats = counts @ ((core + tails) / widths) / math.sqrt(2 * math.pi) + BIN_WIDTH
    return smoothed
