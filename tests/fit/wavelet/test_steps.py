import numpy as np
import pytest

from streamer.fit.template.shape import DEFAULT_SHAPE
from streamer.fit.wavelet.baseline import minima_baseline
from streamer.fit.wavelet.flags import flag_peaks
from streamer.fit.wavelet.iterate import fit_piece, signal_to_noise
from streamer.fit.wavelet.joint_fit import JointFitter
from streamer.fit.wavelet.lengths import Lengths
from streamer.fit.wavelet.model import PeakModel, PeakParameters

MODEL = PeakModel(DEFAULT_SHAPE, 10)
LENGTHS = MODEL.lengths


def peaks(*pairs):
    return PeakParameters(*np.array(pairs, dtype=float).T)


def test_lengths_are_the_papers_at_10_hz_and_grow_with_the_rate():
    assert (2 * LENGTHS.half_flag + 1, LENGTHS.measured, LENGTHS.reference) == (35, 80, 1024)
    assert LENGTHS.baseline == 8192
    faster = Lengths.of(DEFAULT_SHAPE, 40)
    assert (faster.half_flag, faster.reference, faster.j_max) == (68, 4096, LENGTHS.j_max + 2)


def test_the_baseline_passes_under_pile_up():
    line = 100 + 1e-3 * np.arange(8192)
    pulses = MODEL.draw(peaks(*[(at, 60) for at in range(0, 8192, 300)]), 8192)
    assert pulses.mean() > 5
    np.testing.assert_allclose(minima_baseline(line + pulses, LENGTHS), line, atol=0.05)


@pytest.mark.parametrize(
    ("rises", "tops"),
    [
        ({100: 4.9}, []),
        ({100: -9}, []),
        ({100: 5.1}, [100]),
        ({100: 6, 135: 6}, [135]),
        ({100: 6, 136: 6}, [100, 136]),
    ],
)
def test_five_sigma_rises_within_35_samples_make_one_flag(rises, tops):
    slopes = np.zeros(300)
    slopes[list(rises)] = list(rises.values())
    assert flag_peaks(np.cumsum(slopes), 1.0, LENGTHS).tolist() == pytest.approx(tops, abs=5)


def test_overlapping_peaks_and_the_offset_are_fitted_together():
    truth = peaks((100.3, 50), (125.8, 20))
    fitter = JointFitter(MODEL.draw(truth, 500) + 1.5, MODEL, noise=0.1, tilted=False)
    fit = fitter.fit(peaks((96, 40), (130, 35), (300, 5)))
    np.testing.assert_allclose(fit.peaks.onsets, truth.onsets, atol=0.01)
    np.testing.assert_allclose(fit.peaks.heights, truth.heights, atol=0.01)
    np.testing.assert_allclose(fit.offset, 1.5, atol=0.01)


def test_a_pulse_is_not_shared_between_two_peaks():
    fitter = JointFitter(MODEL.draw(peaks((100, 50)), 500), MODEL, noise=0.0, tilted=False)
    assert fitter.fit(peaks((100, 25), (100, 25))).peaks.heights == pytest.approx([50])


def test_a_later_iteration_finds_the_pulse_hidden_by_a_larger_one():
    truth = peaks((100, 100), (125, 10))
    signal = MODEL.draw(truth, 500)
    assert len(flag_peaks(signal, 0.02, LENGTHS)) == 1
    fit = fit_piece(signal, signal, PeakParameters(), MODEL, slope_noise=0.02)
    assert not fit.rejected
    np.testing.assert_allclose(
        fit.best.peaks.heights[fit.best.peaks.heights > 0.1], [100, 10], 0.01
    )


def test_snr_uses_the_largest_residual_within_35_samples_of_the_maximum():
    residuals = np.zeros(300)
    residuals[[99, 100, 134, 135]] = 9, 1, -2, 9
    assert signal_to_noise(peaks((100, 50)), residuals, LENGTHS).tolist() == [25]
