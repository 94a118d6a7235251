import numpy as np
import pytest
from scipy.signal import lfilter

from streamer.fit.noise import NoiseModel, autocovariance, difference_rms


def noise(correlation, count=8192):
    return lfilter([1], [1, -correlation], np.random.default_rng(1).normal(0, 3, count))


@pytest.mark.parametrize(("correlation", "whitener"), [(0.0, [1]), (0.6, [1, -0.6])])
def test_the_model_has_the_order_and_size_of_the_noise(correlation, whitener):
    model = NoiseModel.from_autocovariance(*autocovariance(noise(correlation)))
    assert model.whitener == pytest.approx(whitener, abs=0.03)
    assert model.sigma == pytest.approx(3, rel=0.03)


def test_a_vibration_line_is_whitened_away():
    line = 6 * np.sin(0.46 * np.arange(8192))
    model = NoiseModel.from_autocovariance(*autocovariance(noise(0.6) + line))
    assert np.convolve(line, model.whitener, "valid").std() < 0.1 * line.std()


def test_missing_samples_do_not_lower_the_noise():
    samples = noise(0.0)
    samples[1000:5000] = np.nan
    covariance, count = autocovariance(samples)
    assert count == 4192
    assert covariance[0] == pytest.approx(9, rel=0.06)


def test_difference_rms_ignores_steps_and_is_zero_only_for_a_flat_channel():
    assert difference_rms(noise(0.0) + 500 * (np.arange(8192) // 400 % 2)) == pytest.approx(
        3, rel=0.06
    )
    assert difference_rms(np.round(noise(0.0) / 12)) > 0
    assert difference_rms(np.ones(100)) == 0
