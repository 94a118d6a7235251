"""No shape and no polarity are given in these tests, unless one is compared."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import daq_sim
from daq_sim import SCENARIOS, Fault
from streamer.fit.template.shape import DEFAULT_SHAPE, two_exponential
from tests.support.processors import KNOWN, Run, new_processor, process, run_processor
from tests.support.real_data import real_columns, real_data
from tests.support.signals import with_pulses


def cell_b(hours, faults=(), name="cell-b", **changes):
    recording = daq_sim.simulate(
        replace(SCENARIOS[name], **changes), hours=hours, seed=221, faults=faults
    )
    return recording.samples["B"], recording.truth["B"]


def with_truth(noise, truth, shape):
    """The true pulses, in the given shape, added to noise at 10 Hz."""
    samples = noise.copy()
    for onset_s, energy_kev in zip(truth.onset_s, truth.energy_kev, strict=True):
        index = np.arange(int(onset_s * 10), min(int(onset_s * 10) + 900, len(samples)))
        samples[index] += energy_kev * shape(index / 10 - onset_s)
    return samples


@pytest.mark.parametrize(
    ("rate_hz", "rise_s", "decay_s", "sign"),
    [
        (1, 1.1, 3, 1),
        (1, 1.1, 3, -1),
        (10, 2, 2, -1),
        (10, 0.2, 1, 1),
        (10, 3, 15, -1),
        (100, 1.1, 3, 1),
        (100, 0.05, 0.2, -1),
        (500, 1.1, 3, 1),
    ],
)
def test_polarity_and_shape_are_learned_at_any_rate(rate_hz, rise_s, decay_s, sign):
    samples, truth = cell_b(1, rate_hz=rate_hz, rise_s=rise_s, decay_s=decay_s)
    run = run_processor(sign * samples, rate_hz=rate_hz)
    status = run.processor.status()
    assert status.polarity == ("positive" if sign > 0 else "negative")
    assert status.shape.width_s == pytest.approx(rise_s + decay_s, rel=0.03)
    assert status.shape.rise_s == pytest.approx(rise_s, rel=0.15)
    large = truth.energy_kev > 5
    found = np.isin(np.flatnonzero(large), run.score(truth).true_index).mean()
    assert found > (0.88 if rate_hz >= 10 else 0.8)  # At 1 Hz, a pulse has a tenth of the samples.
    assert status.noise_rms == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize(("name", "hours"), [("cell-b", 8), ("crowded", 1.5)])
def test_a_learned_shape_costs_little(name, hours):
    samples, truth = cell_b(hours, name=name)
    given, learned = (
        run_processor(samples, **KNOWN).score(truth),
        run_processor(samples).score(truth),
    )
    assert learned.efficiency > given.efficiency - 0.015
    assert learned.contamination < given.contamination + 0.015


def test_a_learning_channel_says_so_and_analyses_its_backlog():
    samples, processor = -with_pulses([100, 500, 900, 1300], 3000), new_processor()
    assert process(processor, samples[:550]) == []
    assert processor.status().shape_source == "learning"
    run = Run(processor, process(processor, samples[550:]))
    assert processor.status().shape_source == "learned"
    assert run.onsets == pytest.approx([100, 500, 900, 1300], abs=1)


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.99])
def test_without_a_pulse_it_falls_back_and_says_so(correlation):
    noise = lfilter([1], [1, -correlation], np.random.default_rng(3).normal(size=60_000))
    status = run_processor(noise).processor.status()
    assert (status.shape_source, status.shape) == ("default", DEFAULT_SHAPE)


def test_the_first_pulse_after_a_long_wait_gets_its_own_shape():
    index = np.arange(30_000)
    samples = with_pulses([], 30_000) - 40 * two_exponential(index - 20_000.0, 4, 12)
    run = run_processor(samples)
    assert (run.onsets, run.heights) == (pytest.approx([20_000], abs=1), pytest.approx([40], abs=2))
    assert run.processor.status().polarity == "negative"


def test_a_wrong_first_impression_of_the_polarity_is_corrected():
    onsets = np.arange(5000, 40_000, 600)
    samples = with_pulses(onsets, 40_000) - 60 * two_exponential(np.arange(40_000) - 400.0, 11, 30)
    run = run_processor(samples)
    assert run.processor.status().polarity == "positive"
    assert run.onsets[run.onsets > 12_000] == pytest.approx(onsets[onsets > 12_000], abs=1)


def test_a_slow_change_of_shape_is_followed():
    samples, truth = cell_b(8, [Fault("drift", 3600, size=1.3, duration_s=5 * 3600)])
    run = run_processor(samples)
    shape = run.processor.status().shape
    assert (shape.rise_s, shape.decay_s) == pytest.approx((1.43, 3.9), rel=0.03)
    assert run.score(truth).efficiency > 0.93
    assert run.score(truth).contamination < 0.03


def test_a_shape_that_is_not_two_exponentials_is_learned_by_averaging():
    def slow_tail(time_s):
        return (two_exponential(time_s, 0.5, 1.5) + 0.2 * two_exponential(time_s, 0.5, 8)) / 1.187

    _, truth = cell_b(4)
    run = run_processor(with_truth(with_pulses([], 144_000), truth, slow_tail))
    shape = run.processor.status().shape
    late_s = np.array([5.0, 10.0, 15.0])
    assert shape.at(late_s) == pytest.approx(slow_tail(late_s), abs=0.015)
    assert run.score(truth).efficiency > 0.88
    assert run.score(truth).contamination < 0.06


@pytest.mark.parametrize("name", ["cell-b", "rough"])
def test_energy_errors_are_honest(name):
    samples, truth = cell_b(15.5, name=name)
    run = run_processor(samples)
    score, gaps_s = run.score(truth), np.diff(truth.onset_s, prepend=-np.inf, append=np.inf)
    errors = np.array([pulse.energy_error for pulse in run.peaks])[score.found_index]
    pulls = (run.heights[score.found_index] - truth.energy_kev[score.true_index]) / errors
    isolated = np.minimum(gaps_s[:-1], gaps_s[1:])[score.true_index] > 15
    assert 0.9 < pulls[isolated].std() < 1.15


def test_an_unknown_detector_with_faults():
    faults = [Fault("jump", 3000, size=25), Fault("jump", 9000, size=-60), Fault("nan", 6000)]
    faults += [Fault("spike", 200 + 451.3 * n, size=(-1) ** n * (15 + 5 * n)) for n in range(30)]
    samples, truth = cell_b(4, faults, rise_s=0.77, decay_s=5.0)
    score = run_processor(0.3 - 1e-7 * samples).score(truth, gain=1e7)
    assert score.efficiency >= 0.92
    assert score.contamination <= 0.035


def real_run(name):
    time_s, volts = real_columns(name)
    labelled_s = real_columns("he3_pulses.csv")[0]
    run = run_processor(volts)
    found_s = time_s[0] + run.onsets / 10
    assert found_s[found_s > 298] == pytest.approx(labelled_s, abs=0.7)
    return run, volts


def test_the_quiet_recording_needs_no_hint():
    run, _ = real_run("he3_quiet.csv")
    assert run.processor.status().polarity == "negative"


def test_real_heater_steps_are_marked_and_give_no_clean_peak():
    run, volts = real_run("he3_with_heater.csv")
    steep = np.flatnonzero(np.abs(volts[10:] - volts[:-10]) > 0.2) + 5
    steps = [span for span in run.dead if span.reason == "step"]
    assert len(steep) > 100
    assert all(any(span.start <= at < span.stop for span in steps) for at in steep)
    assert all(np.abs(steep - pulse.sample).min() > 50 for pulse in run.peaks if not pulse.flags)


def test_pulses_injected_into_real_noise_come_back():
    noise = np.load(real_data("tes_noise.npy")).astype(float)
    _, truth = cell_b(len(noise) / 36_000)
    score = run_processor(with_truth(noise / noise.std(), truth, DEFAULT_SHAPE.at)).score(truth)
    assert score.bands[(5.0, 10.0)].efficiency >= 0.88
    assert score.contamination <= 0.04


@pytest.mark.parametrize(("lag", "height"), [(25, 8), (80, 8), (300, 50)])
def test_a_regular_companion_does_not_become_part_of_the_shape(lag, height):
    onsets = np.arange(500, 40_000, 900)
    samples = with_pulses(onsets, 41_000)
    for onset in onsets:
        samples += height * two_exponential(np.arange(41_000.0) - onset - lag, 11, 30)
    late = run_processor(samples).onsets[-60:]
    assert late == pytest.approx(np.sort([*onsets, *(onsets + lag)])[-60:], abs=4)


@pytest.mark.parametrize("factor", [0.45, 2.2])
def test_a_sudden_change_of_shape_is_learned_anew(factor):
    samples, truth = cell_b(3, [Fault("drift", 3600, size=factor, duration_s=1)])
    run = run_processor(samples)
    assert run.processor.status().shape.width_s == pytest.approx(4.1 * factor, rel=0.03)
    later = np.flatnonzero((truth.onset_s > 5400) & (truth.energy_kev > 5))
    assert np.isin(later, run.score(truth).true_index).mean() > 0.88


def test_the_noise_in_the_status_follows_a_range_switch_within_minutes():
    noise = np.random.default_rng(4).normal(size=14_000)
    noise[12_000:] /= 10
    processor = run_processor(noise, **KNOWN).processor
    assert processor.status().noise_rms == pytest.approx(0.1, rel=0.15)
