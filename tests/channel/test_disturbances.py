"""What real signals do must give no burst of fakes, and must not cost the pulses around it."""

from functools import cache

import numpy as np
import pytest

import daq_sim
from daq_sim import Fault
from streamer.fit.template.shape import two_exponential
from tests.support.processors import KNOWN, run_processor
from tests.support.signals import with_pulses

HOURS, SEED = 1.0, 211
TIMES_S = (700.03, 1500.07, 2300.01, 3100.05)


def analysed(faults):
    recording = daq_sim.simulate("cell-b", hours=HOURS, seed=SEED, faults=faults)
    return run_processor(recording.samples["B"]), recording.truth["B"]


def tally(run, truth):
    """Peaks near no true pulse and with no flag, and pulses missed in live time."""
    true = truth.onset_s * 10
    fakes = [p for p in run.peaks if not p.flags and np.abs(true - p.sample).min() > 15]
    missed = np.delete(true, run.score(truth).true_index)
    in_live_time = [at for at in missed if not any(s.start <= at < s.stop for s in run.dead)]
    return len(fakes), len(in_live_time)


@cache
def missed_when_clean():
    return tally(*analysed([]))[1]


@pytest.mark.parametrize(
    ("kind", "sizes", "duration_s", "reason", "most_dead_s"),
    [
        ("jump", (5, -12, 300, -1e4), None, "jump", 30),
        ("spike", (9, -40, 1e3, 1e5), None, "spike", 2),
        ("wrong-sign", (3, 10, 60, 1000), None, "inverted", 10),
        ("heater", (10, -50, 150, 1000), 120, "step", 400),
        ("heater", (10, -50, 150, 1000), 15, "step", 250),
        ("stuck", (None,) * 4, 60, "stuck", 245),
        ("flat", (None,) * 4, 60, "stuck", 245),
        ("nan", (None,) * 4, 20, "missing", 85),
    ],
)
def test_a_disturbance_is_dead_time_and_nothing_else(kind, sizes, duration_s, reason, most_dead_s):
    faults = [
        Fault(kind, at_s, size=size, duration_s=duration_s)
        for at_s, size in zip(TIMES_S, sizes, strict=True)
    ]
    run, truth = analysed(faults)
    fakes, missed = tally(run, truth)
    assert fakes <= 1
    assert missed <= missed_when_clean() + 3
    # A faint step can also be fitted as a train of faint pulses, which counts as baseline.
    reasons = {reason, "baseline"} if kind == "heater" else {reason}
    marked = [span for span in run.dead if span.reason in reasons]
    for at_s in TIMES_S:
        assert any(span.start - 20 <= at_s * 10 < span.stop + 20 for span in marked)
    assert sum(run.dead_samples.values()) <= most_dead_s * 10


@pytest.mark.parametrize("seed", [23, 28, 31, 35])
def test_regular_heater_steps_from_the_start_spoil_neither_noise_nor_template(seed):
    steps = [Fault("heater", 5 + 60 * number, size=5000, duration_s=30) for number in range(5)]
    recording = daq_sim.simulate("cell-b", hours=0.25, seed=seed, faults=steps)
    run, truth = run_processor(recording.samples["B"]), recording.truth["B"]
    later = np.flatnonzero(truth.onset_s > 335)
    assert np.isin(later, run.score(truth).true_index).mean() > 0.85
    assert tally(run, truth)[0] == 0
    assert run.processor.status().noise_rms == pytest.approx(1, rel=0.05)


def test_clipped_pulses_are_flagged_and_keep_their_energy():
    run, truth = analysed([Fault("clip", 0, size=45)])
    clipped = [pulse for pulse in run.peaks if "clipped" in pulse.flags]
    assert len(clipped) > 0.8 * np.count_nonzero(truth.energy_kev > 50)
    assert tally(run, truth)[0] == 0
    assert run.score(truth).efficiency > 0.86  # The rest is pile-up on clipped tops.


def test_a_huge_pulse_of_another_shape_is_one_peak():
    run, truth = analysed([Fault("huge", at_s) for at_s in TIMES_S])
    assert tally(run, truth)[0] == 0
    assert run.heights[run.heights > 500] == pytest.approx([1000] * 4, rel=0.02)


@pytest.mark.parametrize("factor", [2, 10])
def test_louder_noise_breeds_no_fakes_and_is_learned(factor):
    run, truth = analysed([Fault("noise", 1500, size=factor)])
    assert tally(run, truth)[0] == 0
    assert run.processor.status().noise_rms == pytest.approx(factor, rel=0.05)
    assert run.score(truth).bands[(20.0, np.inf)].efficiency > 0.9


def test_a_pump_that_starts_is_learned_as_noise():
    recording = daq_sim.simulate("cell-b", hours=HOURS, seed=SEED)
    samples = recording.samples["B"]
    samples[15_000:] += 5 * np.sin(0.19 * np.arange(len(samples) - 15_000))
    run = run_processor(samples)
    fakes, missed = tally(run, recording.truth["B"])
    assert fakes <= 2
    assert missed <= missed_when_clean() + 6
    assert sum(run.dead_samples.values()) < 1000


@pytest.mark.parametrize("start_s", [0, 1500])
@pytest.mark.parametrize("factor", [100, 400])
def test_a_rate_too_high_to_fit_is_dead_time(factor, start_s):
    recording = daq_sim.simulate(
        "cell-b",
        hours=0.8,
        seed=SEED,
        faults=[Fault("burst", start_s, size=factor, duration_s=400)],
    )
    run, truth = run_processor(recording.samples["B"], **KNOWN), recording.truth["B"]
    assert 3000 < sum(run.dead_samples.values()) < 5500
    # Close pairs are lost at any time, and by chance there may be several among so few pulses.
    gaps_s = np.diff(truth.onset_s, prepend=-np.inf, append=np.inf)
    later = (truth.onset_s > start_s + 550) & (np.minimum(gaps_s[1:], gaps_s[:-1]) > 5)
    assert np.isin(np.flatnonzero(later), run.score(truth).true_index).mean() > 0.93


def test_a_real_rise_of_the_rate_is_not_taken_for_noise():
    run, truth = analysed([Fault("burst", 1500, size=5, duration_s=2100)])
    assert run.score(truth).efficiency > 0.8
    assert sum(run.dead_samples.values()) < 600
    assert run.processor.status().noise_rms == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_coarse_converter_is_not_taken_for_a_stuck_one(step):
    onsets = np.arange(400, 20_000, 900)
    run = run_processor(np.round(with_pulses(onsets, 20_000) / step) * step)
    assert run.onsets[run.heights > 10] == pytest.approx(onsets, abs=1)
    assert sum(run.dead_samples.values()) < 50


@pytest.mark.parametrize("value", [1e12, -9.9e37])
def test_an_absurd_value_is_one_missing_sample(value):
    samples = with_pulses([500, 1960, 2040], 3000)
    samples[2000] = value
    run = run_processor(samples, **KNOWN)
    assert run.heights == pytest.approx([50] * 3, abs=1)
    assert run.dead_samples["missing"] == 1


@pytest.mark.parametrize("spacing", [18, 22])
def test_small_pulses_beside_a_row_of_muons_do_not_make_it_a_heater_burst(spacing):
    onsets = [2970, *range(3000, 3001 + 3 * spacing, spacing), 3030 + 3 * spacing]
    heights = [6, 62, 77, 72, 83, 7]
    samples = with_pulses([], 6000)
    for onset, height in zip(onsets, heights, strict=True):
        samples += height * two_exponential(np.arange(6000.0) - onset, 11, 30)
    peaks = run_processor(samples, **KNOWN).peaks
    assert [peak.energy for peak in peaks] == pytest.approx(heights, abs=2.5)
