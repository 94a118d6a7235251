"""Spectra of stored peaks: any time, any cut, at the present calibration."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtr

from streamer.channel.intervals import Intervals
from streamer.channel.marks import LEAST_STEP_BACK_S, excluded_time, labelled_time
from streamer.channel.peak_records import Exposure
from streamer.channel.spans import START_S, START_TIMESTAMP, STOP_TIMESTAMP, span_table
from streamer.channel.spectrum import Histogram, histogram, upper_edge
from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange

MOST_BINS = 16384
_DAY_S = 86400.0
_ONE_SIGMA_TAIL = float(ndtr(-1))


@dataclass(frozen=True)
class Cuts:
    """True keeps only such peaks, false leaves them out, and None takes both."""

    flagged: bool | None = None
    pileup: bool | None = None
    coincident: bool | None = None


@dataclass(frozen=True)
class Binning:
    """Without a `high`, the range follows the energies. A `width` wins over `bins`."""

    low: float = 0.0
    high: float | None = None
    width: float | None = None
    bins: int = 200

    def fixed(self, energies: Floats) -> tuple[float, float, int]:
        """Lowest edge, highest edge and number of bins. The range grows to whole bins."""
        low, high = self.low, self.high
        if high is None:
            high = max(upper_edge(energies[energies > low], math.nan, None), low + abs(low))
        if not low < high:
            raise InputError("the spectrum's lowest energy should be below its highest")
        if self.width is None:
            return low, high, self.bins
        if not (self.width > 0 and (bins := (high - low) / self.width) <= MOST_BINS):
            raise InputError(f"the width should be above zero, and give at most {MOST_BINS} bins")
        bins = max(math.ceil(round(bins, 6)), 1)
        return low, low + bins * self.width, bins


@dataclass(frozen=True)
class CountedSpectrum:
    """Counts in equal bins, with the live time in which they were seen."""

    histogram: Histogram
    live_s: float
    unit: str

    def columns(self, minus: "CountedSpectrum | None" = None) -> dict[str, Floats]:
        """Each bin, with its counts per unit of energy and per live day, less those of `minus`.

        `rate_error` is from the root of the counts. `rate_low` and `rate_high` bound Garwood's
        68 % interval, which also holds for few counts or none.
        """
        edges = np.array(self.histogram.edges)
        rate, error, below, above = self._rates()
        more = {}
        if minus is not None:
            others = minus._rates()
            rate, error = rate - others[0], np.hypot(error, others[1])
            below, above = np.hypot(below, others[3]), np.hypot(above, others[2])
            more["minus_counts"] = np.array(minus.histogram.counts)
            more["minus_live_time"] = np.full(len(rate), minus.live_s)
        return {
            "energy_low": edges[:-1],
            "energy_high": edges[1:],
            "counts": np.array(self.histogram.counts),
            "unit": np.full(len(rate), self.unit),
            "live_time": np.full(len(rate), self.live_s),
            "rate": rate,
            "rate_error": error,
            "rate_low": rate - below,
            "rate_high": rate + above,
            **more,
        }

    def _rates(self) -> Floats:
        """The rate, its standard error, and how far its interval reaches down and up."""
        counts, edges = np.array(self.histogram.counts, float), self.histogram.edges
        lowest = np.where(counts > 0, gammaincinv(np.maximum(counts, 1), _ONE_SIGMA_TAIL), 0.0)
        highest = gammaincinv(counts + 1, 1 - _ONE_SIGMA_TAIL)
        exposure = (edges[-1] - edges[0]) / len(counts) * self.live_s / _DAY_S
        rows = [counts, np.sqrt(counts), counts - lowest, highest - counts]
        return np.divide(rows, exposure or math.nan)


def exposure(store: Reader, channel: str, wanted: TimeRange) -> Exposure:
    """The particles and the time of a range, less what is excluded.

    An excluded period is kept if it is asked for by its own label.
    """
    if store.is_slow(channel):
        raise InputError(f"{channel!r} is a slow channel, which has no peaks")
    intervals = wanted.intervals(store, channel)
    if wanted.span_s is not None:
        seen = store.peak_history(channel, wanted.span_s).last(wanted.span_s)
    else:
        start, stop = (intervals.pairs[0][0], intervals.pairs[-1][1]) if intervals else (0.0, 0.0)
        records = store.record_table(channel, "timestamp", start, stop)
        seen = Exposure(records, span_table(store.spans(channel, start, stop)))
    if wanted.label and _is_passed_twice(labelled_time(store.marks, channel, wanted.label), seen):
        raise InputError(
            f"the feed's clock has stepped back over the start or the end of {wanted.label!r}, so "
            "the label would take in other data too; ask for a span of the newest data instead"
        )
    return seen.within(intervals - excluded_time(store.marks, channel, but=wanted.label))


def _is_passed_twice(periods: Intervals, seen: Exposure) -> bool:
    """Whether an edge of the periods stands for two moments, which are well apart."""
    starts, stops = seen.spans[:, START_TIMESTAMP], seen.spans[:, STOP_TIMESTAMP]
    for edge in np.ravel(periods.pairs):
        holding = seen.spans[(starts <= edge) & (edge <= stops)]
        offsets_s = holding[:, START_S] - holding[:, START_TIMESTAMP]
        if len(holding) > 1 and np.ptp(offsets_s) >= LEAST_STEP_BACK_S:
            return True
    return False


def spectra(
    store: Reader, channel: str, ranges: list[TimeRange], binning: Binning, cuts: Cuts
) -> list[CountedSpectrum]:
    """One for each range, all with the same edges."""
    scale = store.scale(channel)
    exposures = [exposure(store, channel, one).having(**vars(cuts)) for one in ranges]
    energies = [seen.energies(scale) for seen in exposures]
    edges = binning.fixed(np.concatenate(energies))
    return [
        CountedSpectrum(histogram(own, *edges), seen.live_s, scale.unit)
        for seen, own in zip(exposures, energies, strict=True)
    ]
