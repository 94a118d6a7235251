"""What the readout shows: pulses and background, one chunk after another."""

import math
from typing import Any, overload

import numpy as np
from scipy.signal import lfilter

from daq_sim.arrivals import TrueHit
from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario


@overload
def unit_pulse(time_s: float, rise_s: float, decay_s: float) -> float: ...
@overload
def unit_pulse(time_s: Floats, rise_s: float, decay_s: float) -> Floats: ...
def unit_pulse(time_s: Any, rise_s: float, decay_s: float) -> Any:
    """`exp(-t/decay) - exp(-t/rise)` scaled to unit height, at a time after the onset."""
    # numpy may round the last bit differently from one processor to the next.
    maths: Any = np if isinstance(time_s, np.ndarray) else math
    fast_s, slow_s = sorted((rise_s, decay_s))
    if math.isclose(fast_s, slow_s):
        return time_s / slow_s * maths.exp(1 - time_s / slow_s)
    gap_hz = 1 / fast_s - 1 / slow_s
    top_s = math.log(slow_s / fast_s) / gap_hz
    fall = maths.exp((top_s - time_s) / slow_s)
    return fall * maths.expm1(-gap_hz * time_s) / math.expm1(-gap_hz * top_s)


class Pulses:
    """The sum of all pulses so far, with no tail ever cut.

    A sampled pair of exponentials obeys a two-term recursion. Two kicks set a pulse's first two
    samples, wherever its onset falls between samples, and the recursion continues it exactly.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rows = {cell: row for row, cell in enumerate(scenario.cells)}
        constants_s = np.array([scenario.rise_s, scenario.decay_s])
        self._recursion = np.poly(np.exp(-1 / (scenario.rate_hz * constants_s)))
        self._state = np.zeros((len(scenario.cells), 2))
        self._late_kicks = np.zeros((len(scenario.cells), 2))

    def render(self, hits: list[TrueHit], start: int, count: int) -> Floats:
        """The next `count` samples, one row a cell, given the hits that begin among them."""
        rate_hz = self._scenario.rate_hz
        constants_s = self._scenario.rise_s, self._scenario.decay_s
        kicks = np.zeros((len(self._rows), count + 2))
        kicks[:, :2] = self._late_kicks
        for hit in hits:
            onset = min(max(hit.onset_s * rate_hz - start, 0.0), count)
            at = math.ceil(onset)
            first = hit.energy_kev * unit_pulse((at - onset) / rate_hz, *constants_s)
            second = hit.energy_kev * unit_pulse((at + 1 - onset) / rate_hz, *constants_s)
            kicks[self._rows[hit.cell], at : at + 2] += first, second + self._recursion[1] * first
        self._late_kicks = kicks[:, count:].copy()
        pulses, self._state = lfilter([1.0], self._recursion, kicks[:, :count], zi=self._state)
        return np.asarray(pulses)


class Backgrounds:
    """Baseline, vibrations and noise, with one random generator for each cell."""

    def __init__(self, scenario: Scenario, rngs: list[np.random.Generator]) -> None:
        self._background = scenario.background
        self._rate_hz = scenario.rate_hz
        self._rngs = rngs
        # Starting from a drawn value makes coloured noise stationary from the first sample.
        before = np.array([rng.standard_normal(1) for rng in rngs])
        self._state = self._background.noise_correlation * before

    def render(self, start: int, count: int) -> tuple[Floats, Floats]:
        """The next `count` samples, one row a cell, and the part of them that is noise."""
        background = self._background
        time_s = np.arange(start, start + count) / self._rate_hz
        shared = np.full(count, background.level_kev, dtype=float)
        for wave in background.waves:
            shared += wave.amplitude_kev * np.sin(2 * np.pi * wave.frequency_hz * time_s)
        white = np.array([rng.standard_normal(count) for rng in self._rngs])
        memory = background.noise_correlation
        noise, self._state = lfilter(
            [math.sqrt(1 - memory**2)], [1.0, -memory], white, zi=self._state
        )
        noise_kev = background.noise_rms_kev * noise
        return shared + noise_kev, noise_kev
