"""A thermometer on the bath, which is read once a minute."""

import math

import numpy as np

from daq_sim.particles import Floats
from daq_sim.scenarios import Scenario

THERMOMETER = "T_mc"
EVERY_S = 60.0

# Our stand-in for a mixing chamber, whose temperature the cells' baseline follows.
_LEVEL_MK, _MK_PER_KEV, _NOISE_RMS_MK = 10.0, 0.1, 0.01


def readings(scenario: Scenario, start_s: float, stop_s: float) -> tuple[Floats, Floats]:
    """The times in a range, and the temperature in millikelvin at each."""
    numbers = np.arange(math.ceil(start_s / EVERY_S), math.ceil(stop_s / EVERY_S))
    times_s = EVERY_S * numbers.astype(float)
    values_mk = np.array([np.random.default_rng(one).normal(0, _NOISE_RMS_MK) for one in numbers])
    for wave in scenario.background.waves:
        if wave.frequency_hz < 1 / (2 * EVERY_S):
            phases = 2 * np.pi * wave.frequency_hz * times_s
            values_mk = values_mk + _MK_PER_KEV * wave.amplitude_kev * np.sin(phases)
    return times_s, _LEVEL_MK + values_mk
