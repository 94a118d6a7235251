from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.plots.fitted_trace import fit_trace
from tests.support.plots import EPOCH, dead_at, peak_at, signal

TIMES = EPOCH + np.arange(3000) / 10
PULSES = [(-4, 80), (50.03, 60), (53.4, 7), (200.77, 20)]
PEAKS = [peak_at(*pulse) for pulse in PULSES]


def fitted(samples, *records, times=TIMES, **options):
    options = {"shape": DEFAULT_SHAPE, "polarity": "positive"} | options
    return fit_trace(times, samples, *records, **options)


def rms(values):
    return np.sqrt(np.nanmean(values**2))


@pytest.mark.parametrize(("polarity", "sign"), [("positive", 1), ("negative", -1)])
@pytest.mark.parametrize("gain", [1.0, 4e7])
def test_only_noise_is_left_for_either_polarity_and_any_gain(polarity, sign, gain):
    drift = 0.1 * (TIMES - EPOCH)
    trace = fitted(
        (sign * signal(TIMES, PULSES) + drift) / gain, PEAKS, polarity=polarity, gain=gain
    )
    assert rms(trace.residuals) == pytest.approx(1, abs=0.05)
    assert rms(trace.baseline - sign * 100 - drift) < 0.2
    assert rms(trace.denoised - trace.fit) < 0.5
    assert [one.top - one.foot for one in trace.peaks] == pytest.approx(sign * np.r_[60, 7, 20])


@pytest.mark.parametrize("true", [PulseShape(0.77, 3.6), DEFAULT_SHAPE])
def test_a_large_peak_follows_its_ratios_unless_the_template_is_nearer(true):
    samples = -signal(TIMES, []) - 500 * true.at(TIMES - EPOCH - 100)
    peak = replace(peak_at(100, 500), significance=900.0, rise_ratio=0.7, decay_ratio=1.2)
    assert np.abs(fitted(samples, [peak], polarity="negative").residuals).max() < 5


def test_the_foot_of_a_pulse_is_drawn_before_its_onset():
    shape = PulseShape.from_table(DEFAULT_SHAPE.at(np.arange(300) / 10) ** 3, 0.1, lead_steps=4)
    samples = signal(TIMES, []) + 500 * shape.at(TIMES - EPOCH - 100)
    assert np.abs(fitted(samples, [peak_at(100, 500)], shape=shape).residuals).max() < 5


def test_a_pulse_that_was_not_published_shows_in_the_residuals():
    trace = fitted(signal(TIMES, PULSES), PEAKS[:-1])
    assert trace.residuals[2000:2060].max() > 17


def test_the_baseline_follows_a_heater_step_and_nothing_is_fitted_in_its_edges():
    samples = signal(TIMES, PULSES)
    samples[1000:1300] += 500
    trace = fitted(samples, PEAKS, [], [dead_at(98, 102), dead_at(129.9, 130.1, "jump")])
    assert np.isnan(trace.fit[981:1019]).all()
    assert np.isfinite(trace.fit).sum() > 2950
    assert np.nanmax(np.abs(trace.residuals)) < 5


def test_the_baseline_follows_a_jump_that_has_not_settled():
    samples = signal(TIMES, PULSES)
    samples[2900:] -= 60
    assert np.nanmax(np.abs(fitted(samples, PEAKS).residuals)) < 5


def test_missing_samples_and_gaps_break_the_curves():
    samples = signal(TIMES, PULSES)
    samples[[700, 701, 702]] = np.nan, np.inf, 9.9e37
    samples[1800:] += 40
    kept = np.r_[:1200, 1800:3000]
    trace = fitted(samples[kept], PEAKS, times=TIMES[kept])
    for curve in (trace.raw, trace.denoised, trace.fit):
        assert {700, 701, 702, 1200} <= set(np.flatnonzero(np.isnan(curve)))
    assert np.nanmax(np.abs(trace.residuals)) < 5


def test_after_a_clock_steps_back_the_newer_samples_are_shown():
    trace = fitted(np.r_[np.zeros(100), np.ones(100)], times=np.r_[TIMES[:100], TIMES[60:160]])
    assert trace.times_s.tolist() == TIMES[:160].tolist()
    assert trace.raw.tolist() == [0] * 60 + [1] * 100


def test_a_rough_preview_is_fitted_but_keeps_its_published_energy():
    trace = fitted(signal(TIMES, [(288, 80)]), [], [peak_at(288.2, 62)])
    assert rms(trace.residuals[-150:]) < 1.2
    assert abs(trace.baseline[-1] - 100) < 0.6
    assert [one.top - one.foot for one in trace.previews] == pytest.approx([62])


def test_previews_that_settled_or_came_to_nothing_are_dropped():
    previews = [peak_at(100, 30), peak_at(200.9, 18)]
    trace = fitted(signal(TIMES, PULSES), PEAKS, previews, settled_until_s=EPOCH + 200.8)
    assert trace.previews == []
    assert rms(trace.residuals) < 1.05


def test_a_fast_stream_is_averaged_without_moving_its_pulses():
    times = EPOCH + np.arange(300_000) / 1000
    shape = PulseShape.from_table(DEFAULT_SHAPE.at(np.arange(300) / 10), 0.1)
    trace = fitted(signal(times, PULSES), PEAKS, times=times, shape=shape)
    assert len(trace.raw) < 5000
    assert rms(trace.residuals) == pytest.approx(trace.averaged**-0.5, rel=0.1)


def test_without_a_shape_there_is_data_and_no_fit():
    trace = fitted(signal(TIMES, PULSES), shape=None, polarity="auto")
    assert np.isfinite(trace.denoised).all()
    assert np.isnan(trace.fit).all()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-3, 40), st.floats(-1e6, 1e6) | st.just(np.nan)), max_size=60)
)
def test_any_span_gives_curves_of_one_length_on_rising_times(rows):
    steps, samples = np.reshape(rows, (-1, 2)).T
    records = [peak_at(1, 5)], [peak_at(9, 5)], [dead_at(3, 4)]
    trace = fitted(samples, *records, times=EPOCH + np.cumsum(steps) / 10)
    assert (np.diff(trace.times_s) > 0).all()
    assert len(trace.times_s) == len(trace.denoised) == len(trace.residuals)
