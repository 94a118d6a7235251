import numpy as np
import pytest

from streamer.errors import InputError
from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.fit.wavelet.denoise import denoise
from tests.support.signals import with_pulses


def test_noise_falls_and_pulses_keep_their_shape():
    onsets = range(500, 8000, 1000)
    truth = 100 + sum(200 * DEFAULT_SHAPE.at((np.arange(8192) - at) / 10) for at in onsets)
    error = denoise(with_pulses(onsets, 8192, height=200)) - truth
    assert error.std() < 0.5
    assert np.abs(error[np.array(onsets) + 17]).max() < 2


def test_scales_above_j_max_are_left_alone():
    wave = np.sin(2 * np.pi * np.arange(4096) / 64)
    noisy = wave + np.random.default_rng(0).normal(size=4096)
    assert denoise(noisy, j_max=2) @ wave / (wave @ wave) == pytest.approx(1, abs=0.05)
    assert denoise(noisy, j_max=7) @ wave / (wave @ wave) < 0.3


def test_p_between_0_8_and_0_95_hardly_matters():
    samples = with_pulses([1000, 3000], 4096)
    assert 0 < np.std(denoise(samples, p=0.8) - denoise(samples, p=0.95)) < 0.1


@pytest.mark.parametrize("length", [0, 1, 2, 3, 4, 7, 33, 1001])
def test_any_length_will_do_and_flat_stays_flat(length):
    assert np.isfinite(denoise(with_pulses([], length))).sum() == length
    np.testing.assert_array_equal(denoise(np.full(length, 3.3)), np.full(length, 3.3))


@pytest.mark.parametrize("gap", [slice(0, 10), slice(400, 700), slice(0, 1000)])
def test_missing_samples_stay_missing_and_do_not_spread(gap):
    samples = with_pulses([], 1000)
    samples[gap] = np.nan
    np.testing.assert_array_equal(np.isnan(denoise(samples)), np.isnan(samples))


@pytest.mark.parametrize("options", [{"j_max": 0}, {"p": 0.0}, {"p": 1.0}])
def test_impossible_parameters_are_refused(options):
    with pytest.raises(InputError, match="j_max"):
        denoise(np.zeros(100), **options)
