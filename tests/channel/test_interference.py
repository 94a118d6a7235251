"""Ringing, hum and square waves give no peaks, and do not hide the pulses."""

import numpy as np
import pytest

from daq_sim import simulate
from streamer.channel.checkpoint import decode, encode
from streamer.channel.processor import ChannelProcessor
from streamer.fit.hum import find_lines
from streamer.fit.template.shape import PulseShape, two_exponential
from tests.support.processors import KNOWN, new_processor, process, run_processor
from tests.support.signals import with_pulses

TIME = np.arange(6000.0)
ONSETS = [700.3, 2050.6, 3300.1, 4400.8, 5500.2]


def burst(onset, amplitude, period, decay):
    age = np.maximum(TIME - onset, 0.0)
    return amplitude * np.exp(-age / decay) * np.sin(2 * np.pi * age / period)


def square(size, period):
    return size * ((TIME / period + 0.2) % 1 < 0.5)


@pytest.mark.parametrize(
    "interference",
    [
        burst(2000.4, 25, 45, 60) + burst(3900.7, 4, 30, 60),
        burst(2000.4, 500, 7.3, 200) + burst(4380.2, 20, 2.4, 15),
        burst(3250.5, 15, 11, 60) + burst(3250.5, 10, 19, 90),
        2000 * np.sin(TIME * 0.83) + 100 * np.sin(TIME * 2.49),
        30 * np.sin(TIME * 0.13),
        square(50, 7.3),
        square(3000, 410.5),
    ],
)
def test_pulses_are_measured_as_without_it(interference):
    run = run_processor(with_pulses(ONSETS, len(TIME), height=30) + interference, **KNOWN)
    assert run.onsets == pytest.approx(ONSETS, abs=1)
    assert run.heights == pytest.approx([30] * 5, abs=1.5)
    assert sum(run.dead_samples.values()) < 100
    assert run.processor.status().noise_rms == pytest.approx(1, rel=0.06)


def test_the_shape_is_learned_under_hum():
    run = run_processor(with_pulses(ONSETS, len(TIME)) + 500 * np.sin(TIME * 0.46))
    assert run.heights == pytest.approx([50] * 5, rel=0.04)


def test_ringing_is_subtracted_from_binned_samples():
    samples = np.repeat(with_pulses(ONSETS, len(TIME)) + burst(2000.4, 25, 20, 60), 5)
    run = run_processor(samples, shape=PulseShape(0.011, 0.03), polarity="positive", rate_hz=5000)
    assert run.heights == pytest.approx([50] * 5, abs=1.5)


@pytest.mark.parametrize(("size", "period"), [(7, 200), (5, 700)])
def test_a_square_wave_too_small_to_trace_gives_no_peaks(size, period):
    run = run_processor(with_pulses(ONSETS, len(TIME)) + square(size, period), **KNOWN)
    assert run.onsets == pytest.approx(ONSETS, abs=3)


def test_results_survive_checkpoints_and_any_cut():
    samples = with_pulses(ONSETS, len(TIME)) + burst(2100.4, 60, 25, 200) + square(80, 330)
    processor, peaks = new_processor(**KNOWN), []
    for block in np.array_split(samples, 11):
        peaks += [peak for chunk in process(processor, block) for peak in chunk.peaks]
        settings = processor.settings
        saved = decode(encode(processor.checkpoint(), settings), "A", settings, measure_rate=False)
        assert saved.fit is not None
        processor = ChannelProcessor("A", settings, checkpoint=saved)
    peaks += [peak for chunk in processor.flush() for peak in chunk.peaks]
    whole = run_processor(samples, **KNOWN).peaks
    assert [(p.sample, p.energy) for p in peaks] == [(p.sample, p.energy) for p in whole]


@pytest.mark.parametrize("period", [90.3, 173.3, 400.7])
def test_evenly_spaced_pulses_are_not_hum(period):
    samples = with_pulses(np.arange(-300, len(TIME), period), len(TIME))
    assert find_lines(samples) == find_lines(samples[:1024]) == []


def test_a_bump_that_ends_under_a_large_pulse_is_no_square_wave():
    """Noise can make a faint pulse look like that. A false wave would hide other faint pulses."""
    (samples,) = simulate("crowded", hours=0.3, seed=2).samples.values()
    time = np.arange(len(samples))
    for onset in (3000, 5000, 7000):
        samples = samples + 6 * ((onset - 26 <= time) & (time < onset))
        samples = samples + 80 * two_exponential((time - onset) / 10, 1.1, 3.0)
    processor, noise_rms = new_processor(**KNOWN), []
    for block in np.array_split(samples, 20):
        process(processor, block)
        noise_rms.append(processor.status().noise_rms)
    assert noise_rms[5:] == pytest.approx([1] * 15, abs=0.1)


@pytest.mark.parametrize("seed", [96, 116])
def test_ringing_just_before_a_pulse_gives_no_peak(seed):
    ringing = burst(3250.5, 15, 11, 60) + burst(3250.5, 10, 19, 90)
    run = run_processor(with_pulses(ONSETS, len(TIME), height=30, seed=seed) + ringing, **KNOWN)
    assert run.onsets == pytest.approx(ONSETS, abs=1)
