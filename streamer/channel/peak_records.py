"""A channel's recent peaks and dead time, from which spectra and rates of any span are taken."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamer.channel.results import ResultChunk
from streamer.fit.arrays import Floats


@dataclass(frozen=True)
class Exposure:
    """What was seen in a span. Ratios are NaN while there is nothing to divide by."""

    energies: Floats
    elapsed_s: float
    live_s: float

    @property
    def live_fraction(self) -> float:
        """Live time over elapsed time."""
        return self.live_s / self.elapsed_s if self.elapsed_s else math.nan

    @property
    def rate_hz(self) -> float:
        """Peaks per live second."""
        return len(self.energies) / self.live_s if self.live_s else math.nan

    @property
    def rate_error_hz(self) -> float:
        """The Poisson error. No peak at all still leaves the rate uncertain by one."""
        return math.sqrt(max(len(self.energies), 1)) / self.live_s if self.live_s else math.nan


@dataclass
class History:
    """Keeps the last `keep_s` seconds of sample time, which ends at `now_s`.

    Peaks are kept one by one, so spans roll smoothly and a spectrum can change its range.
    """

    keep_s: float
    now_s: float = 0.0
    _onsets_s: Floats = field(default_factory=lambda: np.empty(0))
    _energies: Floats = field(default_factory=lambda: np.empty(0))
    _dead_starts_s: Floats = field(default_factory=lambda: np.empty(0))
    _dead_stops_s: Floats = field(default_factory=lambda: np.empty(0))

    def add(self, stretch: ResultChunk) -> None:
        """Append a settled stretch to what came before."""
        start_s, shift_s = self.now_s, self.now_s - stretch.start_s
        self.now_s = stretch.stop_s + shift_s
        if stretch.peaks:
            ages_s = np.array([stretch.stop_timestamp - peak.timestamp for peak in stretch.peaks])
            # A step of the feed's clock must not move a peak out of its stretch or its order.
            onsets_s = np.maximum.accumulate((self.now_s - ages_s).clip(start_s, self.now_s))
            old = self._onsets_s.searchsorted(self.now_s - self.keep_s)
            self._onsets_s = np.append(self._onsets_s[old:], onsets_s)
            self._energies = np.append(self._energies[old:], [p.energy for p in stretch.peaks])
        if stretch.dead:
            self._record_dead(
                [dead.start_s + shift_s for dead in stretch.dead],
                [dead.stop_s + shift_s for dead in stretch.dead],
            )

    def add_unanalysed(self, duration_s: float) -> None:
        """Append time for which there will be no stretch."""
        self.now_s += duration_s
        self._record_dead([self.now_s - duration_s], [self.now_s])

    def last(self, span_s: float) -> Exposure:
        """The newest `span_s` seconds, or all there is if that is less."""
        elapsed_s = min(span_s, self.keep_s, self.now_s)
        since_s = self.now_s - elapsed_s
        live_s = elapsed_s
        if len(self._dead_stops_s):
            overlaps_s = self._dead_stops_s - np.maximum(self._dead_starts_s, since_s)
            live_s -= float(overlaps_s[overlaps_s > 0].sum())
        energies = self._energies[self._onsets_s.searchsorted(since_s) :]
        # Rounded so that a span that is all dead has no live time at all.
        return Exposure(energies, round(elapsed_s, 6), max(0.0, round(live_s, 6)))

    def _record_dead(self, starts_s: list[float], stops_s: list[float]) -> None:
        old = self._dead_stops_s.searchsorted(self.now_s - self.keep_s)
        self._dead_starts_s = np.append(self._dead_starts_s[old:], starts_s)
        self._dead_stops_s = np.append(self._dead_stops_s[old:], stops_s)
