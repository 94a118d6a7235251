"""What scripted faults do to one cell, one chunk after another."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daq_sim.arrivals import TrueHit
from daq_sim.faults import Fault
from daq_sim.particles import Floats
from daq_sim.response import unit_pulse
from daq_sim.scenarios import Scenario

# A huge pulse warms the cell, which makes both its time constants this much longer.
_HUGE_WIDTH_FACTOR = 1.05
# After this many time constants a tail is below the rounding of the baseline.
_TAIL_CONSTANTS = 40


class _OddPulse(NamedTuple):
    onset_s: float
    height_kev: float
    width_factor: float


class FaultInjector:
    """The faults of one cell. For each chunk in turn, call the methods in their order here.

    `level_kev` is the nominal baseline as the converter sees it. A sample of the scenario spans
    `oversampling` points of the grid.
    """

    def __init__(
        self,
        scenario: Scenario,
        cell: str,
        rng: np.random.Generator,
        level_kev: float,
        oversampling: int,
    ) -> None:
        self._oversampling = oversampling
        self._scenario, self._cell, self._rng = scenario, cell, rng
        self._faults = scenario.faults_of(cell)
        self._sources = [source for source in scenario.sources if cell in source.cells]
        self._odd_pulses: list[_OddPulse] = []
        self._level_kev = self._last_reading_kev = level_kev

    def add_hits(self, start_s: float, stop_s: float) -> list[TrueHit]:
        """The true pulses that faults bring, beside those the cell would have had."""
        hits = []
        for fault in self._of_kind("huge", "wrong-sign"):
            if start_s <= fault.at_s < stop_s:
                if fault.kind == "huge":
                    hits.append(TrueHit(fault.at_s, self._cell, fault.size, "huge"))
                else:
                    self._odd_pulses.append(
                        _OddPulse(fault.at_s, -fault.size, self._drift(fault.at_s))
                    )
        for fault in self._of_kind("burst"):
            hits += self._burst(
                fault.size - 1, max(start_s, fault.at_s), min(stop_s, fault.until_s)
            )
        return hits

    def take_if_odd(self, hit: TrueHit) -> bool:
        """True if the pulse's shape is not the scenario's. `add_odd_pulses` then draws it."""
        width_factor = self._drift(hit.onset_s) * (
            _HUGE_WIDTH_FACTOR if hit.kind == "huge" else 1.0
        )
        if width_factor != 1:
            self._odd_pulses.append(_OddPulse(hit.onset_s, hit.energy_kev, width_factor))
        return width_factor != 1

    def add_odd_pulses(self, samples_kev: Floats, start: int) -> None:
        """Draw the pulses that were taken over into the samples from index `start` on."""
        time_s = (start + np.arange(len(samples_kev))) / self._scenario.rate_hz
        constants_s = self._scenario.rise_s, self._scenario.decay_s
        for onset_s, height_kev, width_factor in self._odd_pulses:
            since_s = np.maximum(time_s - onset_s, 0) / width_factor
            samples_kev += height_kev * unit_pulse(since_s, *constants_s)
        length_s = _TAIL_CONSTANTS * max(constants_s)
        self._odd_pulses = [
            pulse
            for pulse in self._odd_pulses
            if time_s[-1] < pulse.onset_s + pulse.width_factor * length_s
        ]

    def disturb(self, samples_kev: Floats, noise_kev: Floats, start: int) -> None:
        """Add in place the faults that come before the readout, given the samples' noise."""
        time_s = (start + np.arange(len(samples_kev))) / self._scenario.rate_hz
        loudness = np.ones(len(samples_kev))
        for fault, span in self._spans(start, len(samples_kev), "noise"):
            loudness[span] *= fault.size
        samples_kev += (loudness - 1) * noise_kev
        for fault in self._of_kind("heater"):
            warmth = self._warming(time_s - fault.at_s) - self._warming(time_s - fault.until_s)
            samples_kev += fault.size * warmth
        for fault, span in self._spans(start, len(samples_kev), "jump"):
            samples_kev[span] += fault.size

    def digitise(self, samples_kev: Floats, start: int) -> None:
        """Apply in place the converter's faults, which no filter smooths."""
        count = len(samples_kev)
        for fault, span in self._spans(start, count, "spike"):
            samples_kev[span] += fault.size
        for fault, span in self._spans(start, count, "clip"):
            limit = np.minimum if fault.size >= 0 else np.maximum
            samples_kev[span] = limit(samples_kev[span], self._level_kev + fault.size)
        for _, span in self._spans(start, count, "flat"):
            samples_kev[span] = 0.0
        for _, span in self._spans(start, count, "stuck"):
            samples_kev[span] = (
                samples_kev[span.start - 1] if span.start else self._last_reading_kev
            )
        self._last_reading_kev = float(samples_kev[-1])
        for _, span in self._spans(start, count, "nan"):
            samples_kev[span] = math.nan

    def _of_kind(self, *kinds: str) -> Iterator[Fault]:
        return (fault for fault in self._faults if fault.kind in kinds)

    def _spans(self, start: int, count: int, *kinds: str) -> Iterator[tuple[Fault, slice]]:
        """The faults that touch this chunk, and where. Each lasts at least one sample."""
        rate_hz = self._scenario.rate_hz
        for fault in self._of_kind(*kinds):
            first = round(fault.at_s * rate_hz) - start
            length = round(min(fault.duration_s * rate_hz, start + count))
            stop = first + max(self._oversampling, length)
            if first < count and stop > 0:
                yield fault, slice(max(first, 0), stop)

    def _burst(self, extra_factor: float, start_s: float, stop_s: float) -> Iterator[TrueHit]:
        if stop_s <= start_s:
            return
        for source in self._sources:
            count = int(self._rng.poisson(extra_factor * source.rate_hz * (stop_s - start_s)))
            onsets_s = self._rng.uniform(start_s, stop_s, count)
            energies_kev = source.spectrum.draw(self._rng, count)
            for onset_s, energy_kev in zip(onsets_s, energies_kev, strict=True):
                yield TrueHit(float(onset_s), self._cell, float(energy_kev), source.kind)

    def _drift(self, time_s: float) -> float:
        """The factor on both time constants."""
        factor = 1.0
        for fault in self._of_kind("drift"):
            if time_s >= fault.until_s:
                factor *= fault.size
            elif time_s > fault.at_s:
                factor *= 1 + (fault.size - 1) * (time_s - fault.at_s) / fault.duration_s
        return factor

    def _warming(self, since_s: Floats) -> Floats:
        return np.asarray(-np.expm1(-np.maximum(since_s, 0) / self._scenario.decay_s))
