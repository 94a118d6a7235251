"""An endless, seeded stream of samples and the truth behind them."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daq_sim.arrivals import Arrivals, TrueHit
from daq_sim.damage import Damage
from daq_sim.errors import ScenarioError
from daq_sim.particles import Floats
from daq_sim.response import Backgrounds, Pulses
from daq_sim.scenarios import Scenario
from daq_sim.signal_chain import SignalChain

# Random numbers are drawn in chunks of this fixed size, so the size of a read changes nothing.
_CHUNK_SAMPLES = 1024
_ARRIVALS, _NOISE, _FAULTS, _READOUT = range(4)


@dataclass(frozen=True, eq=False)
class SimulatedBlock:
    """Samples from `index` on, one row a cell, and the hits that begin there, in order."""

    index: int
    samples: Floats
    hits: list[TrueHit]


class Simulator:
    """Runs a scenario for as long as it is read, in constant memory."""

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        if seed < 0:
            raise ScenarioError(f"the seed must be zero or more, not {seed}")
        self.scenario = scenario
        self.index = 0
        # A generator for each source and cell: adding cells leaves the earlier ones as they were.
        self._arrivals = [
            Arrivals(source, scenario.rate_changes, np.random.default_rng([seed, _ARRIVALS, n]))
            for n, source in enumerate(scenario.sources)
        ]
        noise_rngs = [np.random.default_rng([seed, _NOISE, n]) for n in range(len(scenario.cells))]
        self._backgrounds = Backgrounds(scenario, noise_rngs)
        self._pulses = Pulses(scenario)
        self._chains: dict[str, SignalChain] = {}
        self._damages: dict[str, Damage] = {}
        for n, cell in enumerate(scenario.cells):
            level_kev = scenario.background.level_kev
            if scenario.readouts_of(cell):
                rng = np.random.default_rng([seed, _READOUT, n])
                self._chains[cell] = SignalChain(scenario, cell, rng)
                level_kev = self._chains[cell].level_kev
            if scenario.faults_of(cell):
                rng = np.random.default_rng([seed, _FAULTS, n])
                self._damages[cell] = Damage(scenario, cell, rng, level_kev)
        self._unread = np.empty((len(scenario.cells), 0))
        self._unread_hits: list[TrueHit] = []

    def read(self, count: int) -> SimulatedBlock:
        """The next `count` samples of every cell."""
        start, stop = self.index, self.index + count
        missing = range(start + self._unread.shape[1], stop, _CHUNK_SAMPLES)
        if missing:
            self._unread = np.hstack([self._unread, *map(self._draw_chunk, missing)])
        due = bisect_left(
            self._unread_hits, stop / self.scenario.rate_hz, key=lambda hit: hit.onset_s
        )
        block = SimulatedBlock(start, self._unread[:, :count], self._unread_hits[:due])
        self._unread = self._unread[:, count:]
        del self._unread_hits[:due]
        self.index = stop
        return block

    def blocks(self, count: int, size: int = _CHUNK_SAMPLES) -> Iterator[SimulatedBlock]:
        """The next `count` samples, at most `size` at a time."""
        for done in range(0, count, size):
            yield self.read(min(size, count - done))

    def _draw_chunk(self, start: int) -> Floats:
        start_s = start / self.scenario.rate_hz
        stop_s = (start + _CHUNK_SAMPLES) / self.scenario.rate_hz
        hits = [hit for source in self._arrivals for hit in source.between(start_s, stop_s)]
        damages = self._damages
        hits += [hit for damage in damages.values() for hit in damage.add_hits(start_s, stop_s)]
        hits.sort()
        self._unread_hits += hits
        usual = [
            hit for hit in hits if not (hit.cell in damages and damages[hit.cell].take_if_odd(hit))
        ]
        background_kev, noise_kev = self._backgrounds.render(start, _CHUNK_SAMPLES)
        samples_kev = self._pulses.render(usual, start, _CHUNK_SAMPLES) + background_kev
        for row, cell in enumerate(self.scenario.cells):
            if cell in damages or cell in self._chains:
                self._read_out(cell, samples_kev[row], background_kev[row], noise_kev[row], start)
        return self.scenario.gain * samples_kev + self.scenario.offset

    def _read_out(
        self, cell: str, samples_kev: Floats, background_kev: Floats, noise_kev: Floats, start: int
    ) -> None:
        """Take one cell's samples, in place, from the sensor to the converter."""
        damage, chain = self._damages.get(cell), self._chains.get(cell)
        if damage:
            damage.add_odd_pulses(samples_kev, start)
        if chain:
            chain.add_tails(samples_kev, background_kev)
        if damage:
            damage.disturb(samples_kev, noise_kev, start)
        if chain:
            chain.apply(samples_kev, start)
        if damage:
            damage.digitise(samples_kev, start)
