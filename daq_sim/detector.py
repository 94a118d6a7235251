"""Every channel of a scenario on an even grid, one chunk after another."""

import math
from dataclasses import replace

import numpy as np

from daq_sim.arrivals import Arrivals, TrueHit
from daq_sim.fault_injector import FaultInjector
from daq_sim.particles import Floats
from daq_sim.response import Backgrounds, Pulses
from daq_sim.scenarios import Scenario
from daq_sim.signal_chain import SignalChain
from daq_sim.wire_motion import WireMotion

# Random numbers are drawn in chunks of this fixed size, so the size of a read changes nothing.
CHUNK_SAMPLES = 1024
ARRIVALS, NOISE, FAULTS, READOUT, POLLS, SWEEP = range(6)
"""Each part of the simulation has generators of its own."""


class Detector:
    """A polled scenario gets a finer grid. Its chunks last as long, so its pulses are the same."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        polling = scenario.polling
        factor = polling.oversampling(scenario.rate_hz) if polling else 1
        self._longest_step_s = (
            max(polling.longest_s, polling.stall_s) if polling else 1 / scenario.rate_hz
        )
        memory = scenario.background.noise_correlation
        if polling:
            background = replace(scenario.background, noise_correlation=memory ** (1 / factor))
            scenario = replace(scenario, rate_hz=scenario.rate_hz * factor, background=background)
        self._scenario, self._count = scenario, CHUNK_SAMPLES * factor
        self.rate_hz = scenario.rate_hz
        self.index = 0
        """Of the next chunk's first sample."""
        # White noise ahead of a low-pass must keep its density on the finer grid.
        self._noise_factors = {
            cell: math.sqrt(factor)
            for cell in scenario.cells
            if polling and not memory and any(r.filter_order for r in scenario.readouts_of(cell))
        }
        # A generator for each source and cell: adding cells leaves the earlier ones as they were.
        self._arrivals = [
            Arrivals(source, scenario.rate_changes, np.random.default_rng([seed, ARRIVALS, n]))
            for n, source in enumerate(scenario.sources)
        ]
        noise_rngs = [np.random.default_rng([seed, NOISE, n]) for n in range(len(scenario.cells))]
        self._backgrounds = Backgrounds(scenario, noise_rngs)
        self._pulses = Pulses(scenario)
        self._wire = scenario.wire and WireMotion(
            scenario, scenario.wire, noise_rngs[0], self._noise_factors.get(scenario.cells[0], 1.0)
        )
        self._chains: dict[str, SignalChain] = {}
        self._injectors: dict[str, FaultInjector] = {}
        for n, cell in enumerate(scenario.cells):
            level_kev = scenario.background.level_kev
            if scenario.readouts_of(cell):
                rng = np.random.default_rng([seed, READOUT, n])
                self._chains[cell] = SignalChain(scenario, cell, rng)
                level_kev = self._chains[cell].level_kev
            if scenario.faults_of(cell):
                rng = np.random.default_rng([seed, FAULTS, n])
                self._injectors[cell] = FaultInjector(scenario, cell, rng, level_kev, factor)

    def draw_chunk(self) -> tuple[Floats, list[TrueHit]]:
        """The next samples, one row a channel, and the hits that begin among them, in order."""
        scenario, start, count = self._scenario, self.index, self._count
        self.index += count
        hits = self._hits(start / self.rate_hz, self.index / self.rate_hz)
        time_s = np.arange(start, self.index) / self.rate_hz
        if self._wire:
            samples = self._wire.render(hits, start, count)
        else:
            samples = self._signals_kev(hits, start, count) * scenario.gain
            if scenario.gain_swing:
                phase = 2 * np.pi * time_s / scenario.gain_period_s
                samples *= 1 + scenario.gain_swing * np.sin(phase)
            samples += scenario.offset
        if scenario.heater:
            samples = np.vstack([samples, scenario.heater.marker(time_s, self._longest_step_s)])
        return samples, hits

    def _hits(self, start_s: float, stop_s: float) -> list[TrueHit]:
        hits = [hit for source in self._arrivals for hit in source.between(start_s, stop_s)]
        hits += [hit for one in self._injectors.values() for hit in one.add_hits(start_s, stop_s)]
        if heater := self._scenario.heater:
            hits += [
                TrueHit(onset_s, cell, heater.energy_kev, "heater")
                for onset_s in heater.onsets_s(start_s, stop_s)
                for cell in self._scenario.cells
            ]
        return sorted(hits)

    def _signals_kev(self, hits: list[TrueHit], start: int, count: int) -> Floats:
        injectors = self._injectors
        usual = [
            hit
            for hit in hits
            if not (hit.cell in injectors and injectors[hit.cell].take_if_odd(hit))
        ]
        background_kev, noise_kev = self._backgrounds.render(start, count)
        for cell, factor in self._noise_factors.items():
            row = self._scenario.cells.index(cell)
            background_kev[row] += (factor - 1) * noise_kev[row]
            noise_kev[row] *= factor
        samples_kev = self._pulses.render(usual, start, count) + background_kev
        for row, cell in enumerate(self._scenario.cells):
            if cell in injectors or cell in self._chains:
                self._read_out(cell, samples_kev[row], background_kev[row], noise_kev[row], start)
        return samples_kev

    def _read_out(
        self, cell: str, samples_kev: Floats, background_kev: Floats, noise_kev: Floats, start: int
    ) -> None:
        """Take one cell's samples, in place, from the sensor to the converter."""
        injector, chain = self._injectors.get(cell), self._chains.get(cell)
        if injector:
            injector.add_odd_pulses(samples_kev, start)
        if chain:
            chain.add_tails(samples_kev, background_kev)
        if injector:
            injector.disturb(samples_kev, noise_kev, start)
        if chain:
            chain.apply(samples_kev, start)
        if injector:
            injector.digitise(samples_kev, start)
