"""A histogram of peak heights on a logarithmic axis, along which a change of gain is a shift."""

import functools
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from streamer.channel.results import Peak
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings

BIN_WIDTH = math.log(2) / 22  # In the natural logarithm: 3.2 %, so that three bins make 10 %.

# These values are chosen by judgement. tests/benchmarks/bench_gain_shift.py measures the result.
# A peak is spread over the distance that holds some of its neighbours: half of it over few, which
# keeps a weak line, and half over so many times the root of all peaks, which evens out a continuum.
_FEW_NEIGHBOURS = 2
_NEIGHBOURS_OVER_ROOT = 2.5
_TAIL_SHARE, _TAIL_WIDTHS = 0.05, 4.0  # Pile-up gives a line tails.
_NARROWEST_BINS = 0.7  # A line may lie anywhere in its bin.
_MOST_BINS = 440  # Six decades. It bounds the work that one absurd height can cause.


class Height(NamedTuple):
    """One peak in signal units, with the least height that could have been found in its place."""

    value: float
    error: float
    threshold: float


def heights_of(peaks: Iterable[Peak], settings: AnalysisSettings, gain: float) -> list[Height]:
    """The clean peaks, less the base gain: a new calibration or an undone drift is no shift."""
    heights = []
    for peak in peaks:
        value, error = peak.energy / gain, peak.energy_error / gain
        if peak.flags or not (0 < value < math.inf and 0 <= error < math.inf):
            continue
        if settings.method == "wavelet" and peak.snr > 0:
            heights.append(Height(value, error, settings.snr_cut * value / peak.snr))
        else:
            heights.append(Height(value, error, settings.threshold * error))
    return heights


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

    @classmethod
    def of(cls, heights: list[Height], live_s: float) -> Self:
        """The histogram of one peak or more."""
        values, errors, thresholds = zip(*heights, strict=True)
        # Pile-up and large pulses have larger errors, so take the lower quartile.
        error, threshold = (sorted(each)[(len(each) - 1) // 4] for each in (errors, thresholds))
        return cls(live_s, dict(Counter(map(bin_of, values))), error, threshold)

    @property
    def total(self) -> int:
        """The number of peaks."""
        return sum(self.counts.values())

    def shifted(self, bins: int) -> "HeightHistogram":
        """The same with every height so many bins higher."""
        counts, factor = {at + bins: n for at, n in self.counts.items()}, math.exp(bins * BIN_WIDTH)
        return HeightHistogram(self.live_s, counts, factor * self.error, factor * self.threshold)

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
    """The bins of the peaks above the threshold, and `margin` more on either side."""
    bottom, top = min(histogram.counts), max(histogram.counts)
    if histogram.threshold:
        bottom = max(bottom, bin_of(histogram.threshold))
    return range(bottom - margin, min(max(top, bottom), bottom + _MOST_BINS) + margin + 1)


def smoothed_counts(histogram: HeightHistogram, error: float, bins: range) -> Floats:
    """The counts to expect in `bins` in the same live time, if heights scatter by `error`.

    The histogram must hold ten peaks or more.
    """
    # The error is rounded to a quarter of an e-fold, so that the last result can be used again.
    error = math.exp(round(4 * math.log(error)) / 4) if error else 0.0
    return _smoothed(tuple(sorted(histogram.counts.items())), error, bins)


# One entry for each channel of a wide feed.
@functools.lru_cache(maxsize=1024)
def _smoothed(entries: tuple[tuple[int, int], ...], error: float, bins: range) -> Floats:
    centres, counts = np.array(entries, dtype=np.float64).T
    peaks = np.repeat(centres, counts.astype(np.int64))
    ranks = [_FEW_NEIGHBOURS, round(_NEIGHBOURS_OVER_ROOT * math.sqrt(len(peaks)))]
    distances = np.partition(np.abs(peaks - centres[:, None]), ranks)
    resolution = np.minimum(error * np.exp(-centres * BIN_WIDTH), 1.0) / BIN_WIDTH
    narrow, wide = np.maximum(np.maximum(distances[:, ranks].T, resolution), _NARROWEST_BINS)
    squares = (np.array(bins) - centres[:, None]) ** 2 / 2
    half = (1 - _TAIL_SHARE) / 2
    # One more peak in each e-fold, so that a peak where none has been is no proof of anything.
    smoothed = np.full(len(bins), BIN_WIDTH)
    for share, widths in ((half, narrow), (half, wide), (_TAIL_SHARE, _TAIL_WIDTHS * narrow)):
        heights = share * counts / (widths * math.sqrt(2 * math.pi))
        smoothed += heights @ np.exp(-squares / widths[:, None] ** 2)
    return smoothed
