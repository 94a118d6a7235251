import numpy as np
import pytest

from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.fit.wavelet.baseline import minima_baseline
from streamer.fit.wavelet.denoise import denoise
from streamer.fit.wavelet.lengths import Lengths
from streamer.fit.wavelet.reference import add_isolated_pulses, most_typical
from tests.support.signals import with_pulses

TIME_S = np.arange(300) / 10


def reference_peak(raw, rate_hz):
    lengths = Lengths.of(DEFAULT_SHAPE, rate_hz)
    denoised = denoise(raw, lengths.j_max)
    baseline = minima_baseline(denoised, lengths)
    pulses = add_isolated_pulses(
        [], raw - baseline, denoised - baseline, range(len(raw)), lengths, rate_hz
    )
    return most_typical(pulses) if pulses else None


@pytest.mark.parametrize("constants", [(1.1, 3.0), (0.77, 5.0), (0.4, 0.4)])
def test_an_isolated_pulse_becomes_the_reference(constants):
    truth = PulseShape(*constants)
    samples = with_pulses([], 3000) + 100 * truth.at((np.arange(3000) - 1500.4) / 10)
    np.testing.assert_allclose(reference_peak(samples, 10).at(TIME_S), truth.at(TIME_S), atol=0.04)


def test_it_is_data_for_8_s_and_then_an_exponential_to_1024_samples():
    table = reference_peak(with_pulses([1500], 3000, height=100), 10).table
    assert table.max() == 1
    assert len(table) == pytest.approx(1024, rel=0.02)
    fall = np.diff(np.log(table[1:]))
    np.testing.assert_allclose(fall[82:], -1 / 30, rtol=0.05)
    assert np.ptp(fall[82:]) < 1e-9 < 1e-3 < np.ptp(fall[65:76])


@pytest.mark.parametrize(
    ("onsets", "height"), [([], 0), ([1500], 7), ([1500, 1560], 80), ([2950], 80)]
)
def test_low_piled_up_or_cut_off_pulses_are_not_used(onsets, height):
    assert reference_peak(with_pulses(onsets, 3000, height), 10) is None


def test_a_pair_that_looks_like_one_high_pulse_is_not_chosen():
    samples = with_pulses([500, 1000, 1500, 2000, 2500, 2505], 3000, height=80)
    truth = PulseShape(1.1, 3.0).at(TIME_S)
    assert np.abs(reference_peak(samples[2200:], 10).at(TIME_S) - truth).max() > 0.03
    assert np.abs(reference_peak(samples, 10).at(TIME_S) - truth).max() < 0.03


@pytest.mark.parametrize("samples", [np.empty(0), np.ones(3), np.full(500, np.nan)])
def test_no_data_gives_no_reference(samples):
    assert reference_peak(samples, 10) is None
