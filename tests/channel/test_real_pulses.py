"""Pulses that are not two exponentials, with no hints. None is drawn from the fit's own model."""

import numpy as np
import pytest
from scipy.signal import lfilter

import daq_sim
import streamer
from streamer.fit.template.shape import PulseShape
from tests.support.processors import run_processor
from tests.support.real_data import real_data

# Pulses are drawn on a grid this many times finer than the samples.
FINE = 8


def low_passed(values, time_constant, order=1):
    pole = np.exp(-1 / time_constant)
    for _ in range(order):
        values = lfilter([1 - pole], [1, -pole], values)
    return values


def fine_pulse(rise, decay, order=0, filter_time=1.0, tail=0.0, tail_time=1.0):
    """Of unit height. The times are in samples, and a `tail` of -1 is a high-pass."""
    time = np.arange(round(40 * decay * FINE)) / FINE
    pulse = np.exp(-time / decay) - np.exp(-time / rise)
    pulse = pulse + tail * low_passed(pulse, FINE * tail_time)
    pulse = low_passed(pulse, FINE * filter_time, order)
    return pulse / pulse.max()


def add_pulses(samples, pulse, onsets, heights):
    for onset, height in zip(np.round(np.multiply(onsets, FINE)).astype(int), heights, strict=True):
        first = -(-onset // FINE)
        values = pulse[first * FINE - onset :: FINE][: len(samples) - first]
        samples[first : first + len(values)] += height * values
    return samples


def peaks_of_each(peaks, onsets, before, after):
    return [[p for p in peaks if at - before < p.sample < at + after] for at in onsets]


@pytest.mark.parametrize("seed", range(12))
def test_a_large_pulse_of_any_smooth_shape_is_one_peak_of_its_plain_height(seed):
    random = np.random.default_rng([10, seed])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    decay = between(8, 120)
    rise = max(decay * between(0.03, 0.6), 1.0)
    order, filter_time = random.choice([0, 1, 2, 4, 6]), max(rise * between(0.1, 1), 0.4)
    tail = random.choice([0.0, random.uniform(0.2, 1), -1.0])
    pulse = fine_pulse(rise, decay, order, filter_time, tail, decay * random.uniform(2, 8))
    gap, count = round(35 * decay + 100), 14
    noise = low_passed(random.normal(size=gap * (count + 1)), filter_time, order * (seed % 2))
    noise = noise / noise.std() + 0.02 * random.normal(size=len(noise))
    onsets = gap * (np.arange(count) + random.uniform(0.4, 0.7, count))
    heights = between(100, 1e4) * random.uniform(0.6, 1.6, count)
    samples = add_pulses(noise, pulse, onsets, heights)

    peaks = streamer.analyze(500 + (-1) ** (seed // 2) * samples, rate=between(0.5, 1e5)).peaks
    # Until a few pulses have shown a long tail, it can give faint peaks. So can the noise.
    every = peaks_of_each(peaks, onsets, 2 * decay, gap / 2)
    shares = [0.04] * 2 + [0.006] * (count - 2)
    found = [
        [peak for peak in some if peak.energy > max(share * height, 5)]
        for some, share, height in zip(every, shares, heights, strict=True)
    ]
    assert [len(some) for some in found] == [1] * count
    plain = np.array([samples[int(at) : int(at) + gap // 2].max() for at in onsets])
    errors = np.array([some[0].energy for some in found]) - heights
    assert np.abs(errors).max() < np.abs(plain - heights).max() + 0.02 * heights.max()
    assert np.median(np.abs(errors)) < np.median(np.abs(plain - heights)) + 0.002 * heights.max()


def two_populations(other, height):
    """Every eighth pulse has the shape `other`. Returns the peaks of those, and of the rest."""
    random = np.random.default_rng(1)
    onsets, is_other = (
        np.arange(500, 30_000, 750) + random.uniform(0, 200, 40),
        np.arange(40) % 8 == 7,
    )
    samples = add_pulses(
        random.normal(size=31_000),
        fine_pulse(11, 30),
        onsets[~is_other],
        random.uniform(50, 90, 35),
    )
    add_pulses(samples, other, onsets[is_other], [height] * 5)
    peaks = streamer.analyze(samples).peaks
    return (peaks_of_each(peaks, onsets[some], 50, 500) for some in (is_other, ~is_other))


@pytest.mark.parametrize("height", [200, 3000])
@pytest.mark.parametrize(("rise", "decay"), [(11, 45), (11, 90), (11, 15), (3, 30), (1, 5)])
def test_a_second_population_gives_single_flagged_peaks_with_its_own_ratios(rise, decay, height):
    others, usual = two_populations(fine_pulse(rise, decay), height)
    # What its own shape misses of the tail can pass for a pulse at the threshold.
    others = [[peak for peak in some if peak.significance > 6] for some in others]
    assert [len(some) for some in others + usual] == [1] * 40
    for (peak,) in others:
        assert "poor_fit" in peak.flags
        assert peak.energy == pytest.approx(height, rel=0.03)
        assert (peak.rise_ratio, peak.decay_ratio) == pytest.approx(
            (rise / 11, decay / 30), rel=0.2
        )
    assert np.median([peak.decay_ratio for (peak,) in usual]) == pytest.approx(1, abs=0.02)
    assert np.median([peak.chi2 for (peak,) in usual]) == pytest.approx(1, abs=0.15)


def test_the_polarity_follows_a_flip_with_a_given_shape():
    random = np.random.default_rng(2)
    onsets = np.arange(500, 60_000, 600) + random.uniform(0, 200, 100)
    samples = add_pulses(random.normal(size=61_000), fine_pulse(11, 30), onsets, [60] * 100)
    samples[30_300:] *= -1
    analysis = streamer.analyze(samples, rise=1.1, decay=3.0)
    assert analysis.status.polarity == "negative"
    assert (analysis.status.shape.rise_s, analysis.status.shape.decay_s) == (1.1, 3.0)
    assert [len(some) for some in peaks_of_each(analysis.peaks, onsets[55:], 5, 5)] == [1] * 45


def test_the_check_of_a_given_shape_follows_the_pulses():
    random = np.random.default_rng(3)
    onsets = np.arange(500, 72_000, 600) + random.uniform(0, 200, 120)
    heights, samples = random.uniform(50, 90, 120), random.normal(size=73_000)
    add_pulses(samples, fine_pulse(11, 45), onsets[:60], heights[:60])
    add_pulses(samples, fine_pulse(11, 30), onsets[60:], heights[60:])
    given = streamer.analyze(samples[:100], rise=1.1, decay=3.0).status.shape
    wrong, right = (run_processor(samples[:stop], shape=given) for stop in (36_000, None))
    assert wrong.processor.status().shape_check.is_mismatch
    assert not right.processor.status().shape_check.is_mismatch
    assert [len(some) for some in peaks_of_each(right.peaks, onsets, 20, 300)].count(1) >= 116


def test_a_real_sensor_gives_one_peak_for_each_pulse_and_a_narrow_line():
    samples = np.load(real_data("tes_stream.npy"))
    tops, heights = np.loadtxt(real_data("tes_stream_pulses.csv"), delimiter=",", skiprows=1).T[:2]
    peaks = streamer.analyze(samples, rate=100.0).peaks
    found = peaks_of_each(peaks, tops, 100, 20)
    assert sum(len(some) == 1 for some in found) >= 0.98 * len(tops)
    assert len(peaks) <= len(tops) + 10
    line = np.array(
        [some[0].energy for some, h in zip(found, heights, strict=True) if abs(h - 4760) < 20]
    )
    assert line.std() < 0.0015 * 4760


def test_an_undershoot_that_is_not_yet_learned_is_no_jump_of_the_baseline():
    random = np.random.default_rng(4)
    onsets = np.arange(400, 10_000, 760) + random.uniform(0, 200, 13)
    pulse = fine_pulse(1, 19, tail=-1.0, tail_time=90)
    samples = add_pulses(random.normal(size=11_000), pulse, onsets, random.uniform(3e3, 7e3, 13))
    flags = [peak.flags for peak in streamer.analyze(samples).peaks if peak.energy > 2000]
    assert len(flags) == 13
    assert sum("disturbed" in some for some in flags) <= 2


def test_pulses_far_narrower_than_a_given_shape_are_not_lost_to_overload():
    random = np.random.default_rng(5)
    onsets = np.arange(200, 30_000, 1100) + random.uniform(0, 50, 28)
    samples = add_pulses(random.normal(size=31_000), fine_pulse(25, 90), onsets, [3000] * 28)
    analysis = run_processor(samples, shape=PulseShape(11.0, 30.0))
    assert [len(some) for some in peaks_of_each(analysis.peaks, onsets, 200, 200)] == [1] * 28
    assert "missing" not in analysis.processor.totals.dead_s


def test_records_from_a_louder_time_do_not_pass_for_a_misfit():
    # The gain, and with it the noise, has fallen by a quarter when the template is learned again.
    samples = daq_sim.simulate("heater", hours=6, seed=1004).samples["B"]
    assert max(streamer.analyze(samples).status.shape.scatter.misfit) < 0.005


def test_high_pulses_in_a_compressing_amplifier_have_no_faint_companions():
    recording = daq_sim.simulate("cell-b", hours=8, seed=3)
    run = run_processor(300 * np.tanh((recording.samples["B"] - 100) / 300))
    truth = recording.truth["B"]
    found = np.zeros(len(run.peaks), bool)
    found[run.score(truth).found_index] = True
    lags = np.abs(run.onsets[~found, None] - 10 * truth.onset_s)
    # Unlike two pulses that were fitted as one, a companion lies at no true onset.
    assert np.count_nonzero(lags.min(axis=1) > 10) <= 5
