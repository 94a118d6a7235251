"""What its readouts do to one cell, one chunk after another."""

import math

import numpy as np
from scipy.signal import lfilter

from daq_sim.particles import Floats
from daq_sim.ringing import Ringing
from daq_sim.scenarios import Scenario


class _LowPass:
    """One pole with unit gain, which has seen `level_kev` for ever."""

    def __init__(self, time_constant_s: float, rate_hz: float, level_kev: float) -> None:
        self._memory = math.exp(-1 / rate_hz / time_constant_s)
        self._state = np.array([self._memory * level_kev])

    def filter(self, samples_kev: Floats) -> Floats:
        filtered, self._state = lfilter(
            [1 - self._memory], [1.0, -self._memory], samples_kev, zi=self._state
        )
        return np.asarray(filtered)


class SignalChain:
    """The readouts of one cell. Call `add_tails` and then `apply` for each chunk in turn."""

    def __init__(self, scenario: Scenario, cell: str, rng: np.random.Generator) -> None:
        readouts, rate_hz = scenario.readouts_of(cell), scenario.rate_hz
        self._rate_hz, self._rng = rate_hz, rng
        self._tails = [
            (share, _LowPass(time_constant_s, rate_hz, 0.0))
            for one in readouts
            for share, time_constant_s in one.tails
        ]
        # With a generator of their own, the knocks are the same at any rate and output noise.
        self._ringings = [
            Ringing(one.ringing_every_s, *rng.spawn(1)) for one in readouts if one.ringing_every_s
        ]
        self._limits_kev = [one.compression_kev for one in readouts if one.compression_kev]
        level_kev = float(self._compressed(np.array([scenario.background.level_kev]))[0])
        # A high-pass is the signal less its low-passed self.
        self._high_pass_poles: list[_LowPass] = []
        for corner_hz in (one.high_pass_hz for one in readouts if one.high_pass_hz):
            self._high_pass_poles.append(
                _LowPass(1 / (2 * math.pi) / corner_hz, rate_hz, level_kev)
            )
            level_kev = 0.0
        self._poles = [
            _LowPass(one.filter_s, rate_hz, level_kev)
            for one in readouts
            for _ in range(int(one.filter_order))
        ]
        self._noise_rms_kev = math.hypot(*(one.output_noise_rms_kev for one in readouts))
        self.level_kev = level_kev
        """What comes out for the nominal baseline."""

    def add_tails(self, samples_kev: Floats, background_kev: Floats) -> None:
        """Change in place samples that hold only pulses and this background."""
        pulses_kev = samples_kev - background_kev
        for share, pole in self._tails:
            samples_kev += share * pole.filter(pulses_kev)

    def apply(self, samples_kev: Floats, start: int) -> None:
        """Change in place the samples from index `start` on."""
        time_s = (start + np.arange(len(samples_kev))) / self._rate_hz
        for ringing in self._ringings:
            samples_kev += ringing.render(time_s)
        samples_kev[:] = self._compressed(samples_kev)
        for pole in self._high_pass_poles:
            samples_kev -= pole.filter(samples_kev)
        for pole in self._poles:
            samples_kev[:] = pole.filter(samples_kev)
        if self._noise_rms_kev:
            samples_kev += self._noise_rms_kev * self._rng.standard_normal(len(samples_kev))

    def _compressed(self, samples_kev: Floats) -> Floats:
        for limit_kev in self._limits_kev:
            samples_kev = limit_kev * np.tanh(samples_kev / limit_kev)
        return samples_kev
