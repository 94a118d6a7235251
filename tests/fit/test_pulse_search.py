"""The quick test that spares a quiet channel the search for pulses."""

import numpy as np
import pytest

from streamer.fit.template.candidates import find_pulse_candidates, is_white_noise
from streamer.fit.template.shape import two_exponential

TIME = np.arange(3000.0)


def test_white_noise_on_a_slope_is_seldom_searched():
    rng = np.random.default_rng(1)
    spared = [is_white_noise(rng.normal(1e4, 3, len(TIME)) + TIME / 50) for _ in range(200)]
    assert np.mean(spared) > 0.9


def test_no_pulse_that_the_search_would_find_is_passed_over():
    rng, found = np.random.default_rng(2), 0
    for _ in range(400):
        width = np.exp(rng.uniform(np.log(2), np.log(300)))
        height = rng.choice([-1, 1]) * rng.uniform(6, 25) / np.sqrt(width)
        pulse = two_exponential(TIME - rng.uniform(400, 1500), 0.25 * width, 0.75 * width)
        samples = rng.normal(size=len(TIME)) + height * pulse
        if find_pulse_candidates(samples):
            found += 1
            assert not is_white_noise(samples)
    assert found > 50


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_samples_that_need_screening_are_searched(value):
    samples = np.random.default_rng(3).normal(size=len(TIME))
    samples[100] = value
    assert not is_white_noise(samples)
