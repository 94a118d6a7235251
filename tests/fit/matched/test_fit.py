import numpy as np
import pytest

from streamer.fit.matched.components import PULSE
from streamer.fit.matched.fit import fit_segment
from streamer.fit.matched.model import Model
from streamer.fit.matched.templates import PULSE_WAVE, sample_wave
from streamer.fit.noise import NoiseModel
from streamer.fit.sampling import FitSampling
from streamer.fit.template.scatter import PulseScatter
from streamer.fit.template.shape import PulseShape

SHAPE = PulseShape(1.1, 3.0, scatter=PulseScatter(width=0.0))
MODEL = Model(SHAPE, FitSampling(10.0), NoiseModel(whitener=np.ones(1), sigma=1.0, rms=1.0))


def fit_pulses(*pulses, baseline=100.0, seed=0):
    index = np.arange(1500)
    samples = np.random.default_rng(seed).normal(size=1500) + baseline
    for onset, height in pulses:
        samples += height * SHAPE.at((index - onset) / 10)
    fit = fit_segment(samples, MODEL, first_onset=100, threshold=5)
    components = np.sort(fit.components[np.abs(fit.components["significance"]) > 5], order="onset")
    assert (components["kind"] == PULSE).all()
    assert fit.chi2 == pytest.approx(1, abs=0.12)
    return components


@pytest.mark.parametrize("elapsed", [0.0, 0.37, 12.9])
def test_tables_give_the_pulse_and_its_slope_between_samples(elapsed):
    values, slopes = np.empty(200), np.empty(200)
    sample_wave(values, MODEL.templates.raw[PULSE_WAVE], elapsed, False)
    sample_wave(slopes, MODEL.templates.raw[PULSE_WAVE], elapsed, True)
    time_s = (np.arange(200) + elapsed) / 10
    assert values == pytest.approx(SHAPE.at(time_s), abs=1e-6)
    assert slopes == pytest.approx((SHAPE.at(time_s) - SHAPE.at(time_s + 1e-7)) / 1e-6, abs=1e-4)


@pytest.mark.parametrize(
    "pulses",
    [
        [(700.4, 60)],
        [(700.0, 60), (706.5, 60)],
        [(700.0, 200), (745.0, 5)],
        [(680.0, 4), (700.0, 150)],
        [(600.0, 55), (640.0, 70), (665.0, 7), (700.0, 90), (750.0, 60), (790.0, 13)],
    ],
    ids=["alone", "close pair", "small on a tail", "small before large", "cluster"],
)
@pytest.mark.parametrize("seed", range(3))
def test_overlapping_pulses_are_told_apart(pulses, seed):
    components = fit_pulses(*pulses, seed=seed)
    onsets, heights = np.transpose(pulses)
    assert components["onset"] == pytest.approx(onsets, abs=6)
    assert (np.abs(components["height"] - heights) < 4 * components["height_error"]).all()


@pytest.mark.parametrize("seed", range(8))
def test_a_swinging_baseline_gives_no_false_pulses(seed):
    components = fit_pulses((700.0, 10), baseline=30 * np.sin(np.arange(1500) / 250), seed=seed)
    assert components["height"] == pytest.approx([10], abs=0.8)


@pytest.mark.parametrize("present", [slice(None), slice(900, None), slice(0, 1000)])
def test_the_baseline_terms_are_orthonormal_wherever_the_samples_lie(present):
    samples, wave = np.full(2000, np.nan), 40 * np.sin(np.arange(2000) / 110)
    samples[present] = (wave + np.random.default_rng(0).normal(size=2000))[present]
    basis = fit_segment(samples, MODEL, first_onset=1990, threshold=5).segment.basis
    assert len(basis) > 5
    assert basis @ basis.T == pytest.approx(np.eye(len(basis)), abs=1e-8)
