"""Microphonics: the damped sines that knocks on the cryostat leave in a cell."""

from typing import NamedTuple

import numpy as np

from daq_sim.particles import Floats

_AMPLITUDES_KEV = (3.0, 30.0)
_FREQUENCIES_HZ = (0.2, 2.0)
_DECAY_S = 6.0
# By then a sine is below the rounding of the baseline.
_LENGTH_S = 40 * _DECAY_S


class _Knock(NamedTuple):
    onset_s: float
    amplitude_kev: float
    frequency_hz: float


class Ringing:
    """One knock in each span of `every_s`, so that a run has a known number of them."""

    def __init__(self, every_s: float, rng: np.random.Generator) -> None:
        self._every_s, self._rng = every_s, rng
        self._spans_drawn = 0
        self._knocks: list[_Knock] = []

    def render(self, time_s: Floats) -> Floats:
        """The signal in keV at the times of the next chunk."""
        uniform = self._rng.uniform
        while self._spans_drawn * self._every_s <= time_s[-1]:
            onset_s = (self._spans_drawn + uniform()) * self._every_s
            knock = _Knock(onset_s, uniform(*_AMPLITUDES_KEV), uniform(*_FREQUENCIES_HZ))
            self._knocks.append(knock)
            self._spans_drawn += 1
        signal_kev = np.zeros(len(time_s))
        for onset_s, amplitude_kev, frequency_hz in self._knocks:
            since_s = np.maximum(time_s - onset_s, 0)
            envelope_kev = amplitude_kev * np.exp(-since_s / _DECAY_S)
            signal_kev += envelope_kev * np.sin(2 * np.pi * frequency_hz * since_s)
        self._knocks = [one for one in self._knocks if time_s[-1] < one.onset_s + _LENGTH_S]
        return signal_kev
