import math

import numpy as np
import pytest
from scipy.signal import welch

from streamer.channel.spectrum import Histogram, histogram, noise_density, upper_edge


def test_every_energy_is_counted_once_and_a_bin_holds_its_lower_edge():
    found = histogram(np.array([0.05, 0.1, 0.3, 0.39, 0.4, 7.0]), 0.1, 0.4, bins=3)
    assert found == Histogram([0.1, 0.2, 0.3, 0.4], [1, 0, 2], underflow=1, overflow=2)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_the_range_suits_any_unit_and_ignores_a_rare_giant(scale):
    energies = np.append(np.linspace(1, 60, 200), 1e5) * scale
    assert upper_edge(energies, math.nan, None) == pytest.approx(80 * scale, abs=0)


def test_before_any_peak_the_range_follows_the_noise():
    assert upper_edge(np.empty(0), 2e-3, None) == 0.3
    assert upper_edge(np.empty(0), math.nan, None) == 1.0


def test_the_range_changes_only_when_it_no_longer_suits():
    tops = [upper_edge(np.array([energy]), 1.0, previous=100.0) for energy in (10, 45, 99, 101)]
    assert tops == [15, 100, 100, 150]


def test_the_noise_density_is_that_of_scipy():
    noise = np.random.default_rng(0).normal(size=3000).cumsum()
    frequencies_hz, power = welch(noise, 25.0, nperseg=256, detrend=False)
    assert np.allclose(noise_density(noise, 25.0), [frequencies_hz[1:-1], np.sqrt(power[1:-1])])
