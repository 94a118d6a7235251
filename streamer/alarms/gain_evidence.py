"""How well a shifted reference explains recent peaks, and how well other sources would.

All evidence is a Poisson log likelihood ratio. See docs/alarm-methods.md for the method.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamer.alarms.height_histogram import (
    BIN_WIDTH,
    HeightHistogram,
    bin_of,
    bin_range,
    smoothed_counts,
)
from streamer.fit.arrays import Floats

MOST_SHIFT = 96  # In bins: a factor of 20, either way.
SHIFTS = np.arange(-MOST_SHIFT, MOST_SHIFT + 1)
# The threshold does not move with the gain, so peaks are used only from this multiple of it. At
# the default threshold of 5 errors, that is 2 errors above it, where 98 % of pulses are found.
_ABOVE_THRESHOLD = 1.4
# These values are chosen by judgement. tests/benchmarks/bench_gain_shift.py measures the result.
_MOST_FROM_PEAK = 3.0  # The reference's rarest heights are its least certain.
_NARROWEST_RANGE = 3  # In bins. Other sources must not fit a line more sharply than a shift can.
_NOISIER = 1.5  # Errors that have grown by less blur nothing that matters.
_WIDE_BINS = 16  # A range that may have a rate of its own spans a factor of 1.65,
_COST_OF_RANGE = 2.0  # and costs this much evidence.
_KEPT_SHARE = 0.85  # Of its rate, for the low end to count as unchanged.


class GainEvidence:
    """Compares the reference with each *window*: the newest block, the newest two, and so on.

    Evidence is against the reference shifted by `held`, the shift that is believed so far.
    """

    def __init__(
        self, reference: HeightHistogram, blocks: Sequence[HeightHistogram], held: int
    ) -> None:
        bins, newest = bin_range(reference, MOST_SHIFT), blocks[-1]
        wider = range(bins.start - MOST_SHIFT, bins.stop + MOST_SHIFT)
        spectra, rows = _spectra(reference, newest.error, held, wider)
        self._counts = _window_counts(blocks, bins)
        self._held = held + MOST_SHIFT
        self._expected = spectra[0, MOST_SHIFT - held :][: len(bins)]
        self._exposures = np.cumsum([block.live_s for block in blocks[::-1]]) / reference.live_s

        # A shift predicts only the bins that are above the threshold both now and in the reference.
        floor_then, floor_now = (_floor(each, bins) for each in (reference, newest))
        self._floors = np.maximum(floor_then + np.maximum(SHIFTS, held), floor_now)
        self._floors = self._floors.clip(0, len(bins) - 1)
        seen = np.flatnonzero(self._counts[-1])
        logs = np.log(spectra)[rows[:, None], seen + MOST_SHIFT - SHIFTS[:, None]]
        ratios = (logs - logs[self._held]) * (seen >= self._floors[:, None])
        sums = spectra.cumsum(axis=1) - spectra
        starts, stop = self._floors + MOST_SHIFT, len(bins) + MOST_SHIFT - 1
        more = sums[rows, stop - SHIFTS] - sums[rows, starts - SHIFTS]
        more -= sums[0, stop - held] - sums[0, starts - held]
        # The reference has errors too. They matter as the window grows to its size.
        self._weights = 1 / (1 + self._exposures)
        rest = self._for_low_end() - np.outer(self._exposures, more)
        counts, weights = self._counts[:, seen], self._weights[:, None]
        self.for_shifts: Floats = (counts @ ratios.T + rest) * weights
        """By window, and by entry of `SHIFTS`."""
        self.capped: Floats = (counts @ np.minimum(ratios, _MOST_FROM_PEAK).T + rest) * weights
        """The same, with a limit to what one peak can prove."""

    def for_other_sources(self, window: int, step: int = 1) -> float:
        """The best evidence that peaks have only been added, or only been taken away.

        The rate may change by one factor in one range of heights, whose ends are tried every
        `step` bins, and by another outside it. Or it may change freely in each of many wide
        ranges, at a cost for each.
        """
        first = self._floors[self._held]
        counts, expected = self._counts[window], self._expected * self._exposures[window]
        both = np.array([counts[first:], expected[first:]])

        sums = np.add.reduceat(both, np.arange(0, both.shape[1], step), axis=1).cumsum(axis=1)
        lower, upper = _pairs(sums.shape[1], min(_NARROWEST_RANGE // step, sums.shape[1] - 1))
        inside = sums[:, upper] - sums[:, lower]
        in_one_range = _one_sided(*np.stack([inside, sums[:, -1:] - inside], axis=1))
        wide = np.add.reduceat(both, np.arange(0, both.shape[1], _WIDE_BINS), axis=1)
        in_many = _one_sided(wide[0, :, None], wide[1, :, None], _COST_OF_RANGE)
        return float(max(in_one_range, in_many) * self._weights[window])

    def for_other_rate(self, window: int) -> float:
        """The evidence that all rates have changed by one factor."""
        first = self._floors[self._held]
        found = self._counts[window, first:].sum()
        due = self._expected[first:].sum() * self._exposures[window]
        return float(_gains(found, due, 0.0) * self._weights[window])

    def low_end_remains(self, window: int, shift: int) -> bool:
        """Whether the lowest heights, which a shift upwards leaves, have kept their rate."""
        bins = slice(self._floors[self._held], self._floors[shift + MOST_SHIFT])
        due = self._expected[bins].sum() * self._exposures[window]
        return bool(self._counts[window, bins].sum() > _KEPT_SHARE * due)

    def _for_low_end(self) -> Floats:
        """A shift upwards fills the low end with what was never seen, so any rate may be there."""
        first = self._floors[self._held]
        widths = self._floors - first
        found = np.cumsum(self._counts[:, first:], axis=1)[:, widths - 1]
        due = np.outer(self._exposures, np.cumsum(self._expected[first:])[widths - 1])
        return np.where(widths > 0, _gains(found, due, _COST_OF_RANGE), 0.0)


def _spectra(
    reference: HeightHistogram, error: float, held: int, bins: range
) -> tuple[Floats, NDArray[np.intp]]:
    """The reference at the present resolution, and the row that applies to each of `SHIFTS`.

    More noise blurs the lines, unless the pulses have grown with it, as in a switch of range.
    """
    error *= math.exp(-held * BIN_WIDTH)
    blurred = smoothed_counts(reference, error, bins)
    if not 0 < _NOISIER * reference.error < error:
        return blurred[None], np.zeros(len(SHIFTS), np.intp)
    has_grown = (SHIFTS - held) * BIN_WIDTH > math.log(error / reference.error) / 2
    sharp = smoothed_counts(reference, reference.error, bins)
    return np.array([blurred, sharp]), has_grown.astype(np.intp)


def _gains(found: Floats, due: Floats, cost: float) -> Floats:
    """The evidence for a free rate in each range, less the cost of that freedom."""
    found, due = np.maximum(found, 1e-12), np.maximum(due, 1e-12)
    gains: Floats = np.maximum(found * np.log(found / due) - found + due - cost, 0.0)
    return gains


def _one_sided(found: Floats, due: Floats, cost: float = 0.0) -> float:
    """Rows are ranges whose rates all rise or all fall. The best column's evidence is returned."""
    gains = _gains(found, due, cost)
    added = (gains * (found > due)).sum(axis=0)
    return float(np.maximum(added, gains.sum(axis=0) - added).max())


@functools.lru_cache(maxsize=32)
def _pairs(count: int, apart: int) -> tuple[NDArray[np.intp], ...]:
    return np.triu_indices(count, apart)


def _floor(histogram: HeightHistogram, bins: range) -> int:
    """The place in `bins` from which no peak is lost to the threshold."""
    if not histogram.threshold:
        return MOST_SHIFT
    return bin_of(_ABOVE_THRESHOLD * histogram.threshold) - bins.start


def _window_counts(blocks: Sequence[HeightHistogram], bins: range) -> Floats:
    counts = np.zeros((len(blocks), len(bins)))
    rows = np.repeat(np.arange(len(blocks))[::-1], [len(block.counts) for block in blocks])
    places = np.array([at for block in blocks for at in block.counts]) - bins.start
    values = np.array([count for block in blocks for count in block.counts.values()])
    inside = (places >= 0) & (places < len(bins))
    counts[rows[inside], places[inside]] = values[inside]
    return np.cumsum(counts, axis=0)
