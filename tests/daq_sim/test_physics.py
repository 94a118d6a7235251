from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from daq_sim import SCENARIOS, Background, RateChange, Simulator, simulate
from daq_sim.errors import ScenarioError

SILENT = Background(level_kev=0.0, noise_rms_kev=0.0, waves=())


def long_truth(name, hours=200, **changes):
    """Many pulses for little work: arrivals do not need a fast readout."""
    return simulate(replace(SCENARIOS[name], rate_hz=0.1, **changes), hours=hours, seed=1).truth


def assert_poisson(count, expected):
    assert abs(count - expected) <= 4 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("rate_hz", "rise_s", "decay_s"), [(10, 1.1, 3), (1, 0.5, 5), (100, 1.1, 3), (10, 2, 2)]
)
def test_samples_are_the_sum_of_the_true_pulses(rate_hz, rise_s, decay_s):
    def shape(time_s):
        time_s = np.maximum(time_s, 0)
        if rise_s == decay_s:
            return time_s * np.exp(-time_s / decay_s)
        return np.exp(-time_s / decay_s) - np.exp(-time_s / rise_s)

    scenario = replace(
        SCENARIOS["crowded"], rate_hz=rate_hz, rise_s=rise_s, decay_s=decay_s, background=SILENT
    )
    recording = simulate(scenario, hours=0.3)
    samples, truth = recording.samples["B"], recording.truth["B"]
    time_s = np.arange(len(samples)) / rate_hz
    pulses = zip(truth.onset_s, truth.energy_kev, strict=True)
    expected = sum(energy * shape(time_s - onset_s) for onset_s, energy in pulses)
    assert len(truth.onset_s) > 100
    np.testing.assert_allclose(samples, expected / shape(np.arange(0, 9, 1e-4)).max(), atol=1e-5)


def test_pulses_that_begin_on_a_chunk_edge_are_whole():
    busy = replace(
        SCENARIOS["cell-b"], background=SILENT, rate_hz=1.0, rate_changes=(RateChange(0, 100),)
    )
    recording = simulate(busy, hours=0.3)
    truth = recording.truth["B"]
    assert {1022, 1023} <= set(truth.onset_s.astype(int))
    after_s = np.maximum(np.arange(1020, 1030)[:, None] - truth.onset_s, 0)
    expected = (np.exp(-after_s / 3) - np.exp(-after_s / 1.1)) @ truth.energy_kev
    ratio = recording.samples["B"][1020:1030] / expected
    np.testing.assert_allclose(ratio, ratio[0])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 2500), min_size=1, max_size=8))
def test_output_ignores_the_size_of_reads(sizes):
    scenario = replace(SCENARIOS["mache3"], background=SCENARIOS["rough"].background)
    whole = Simulator(scenario, seed=3).read(sum(sizes))
    simulator = Simulator(scenario, seed=3)
    blocks = [simulator.read(size) for size in sizes]
    np.testing.assert_array_equal(np.hstack([block.samples for block in blocks]), whole.samples)
    assert [hit for block in blocks for hit in block.hits] == whole.hits
    for block, size in zip(blocks, sizes, strict=True):
        assert all(0 <= hit.onset_s * 10 - block.index < size for hit in block.hits)


def test_the_seed_decides_the_samples():
    first, again, other = (simulate(hours=0.1, seed=seed).samples["B"] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.any(first == other)


@pytest.mark.parametrize(
    ("name", "hours", "muon_hz", "electron_hz"),
    [
        ("cell-a", 15.5, 0.011, 0),
        ("cell-b", 15.5, 0.011, 0.02),
        ("crowded", 3, 0.055, 0.1),
        ("rough", 15.5, 0.011, 0.02),
    ],
)
def test_named_scenarios_have_one_cell_at_the_stated_rates(name, hours, muon_hz, electron_hz):
    (samples,) = simulate(name).samples.values()
    assert len(samples) == hours * 36_000
    (truth,) = long_truth(name).values()
    assert_poisson(np.sum(truth.kind == "muon"), muon_hz * 200 * 3600)
    assert_poisson(np.sum(truth.kind == "electron"), electron_hz * 200 * 3600)
    waits_s = np.diff(truth.onset_s)
    assert stats.kstest(waits_s * (muon_hz + electron_hz), "expon").pvalue > 1e-3


def test_energies_follow_the_stated_spectra():
    truth = long_truth("cell-b")["B"]
    muons, electrons = (truth.energy_kev[truth.kind == kind] for kind in ("muon", "electron"))
    assert stats.kstest(muons, stats.moyal(62, 9).cdf).pvalue > 1e-3
    lines, counts = np.unique(electrons, return_counts=True)
    assert lines.tolist() == [1.3, 2.0, 5.6, 7.3, 13.6]
    np.testing.assert_allclose(counts / counts.sum(), [0.1, 0.15, 0.25, 0.4, 0.1], atol=0.015)


@pytest.mark.parametrize(
    ("name", "waves", "correlation"),
    [("cell-b", {7200: 2}, 0.0), ("rough", {7200: 2, 1800: 10, 1 / 0.73: 2}, 0.6)],
)
def test_background_is_the_stated_waves_and_noise(name, waves, correlation):
    samples = simulate(replace(SCENARIOS[name], sources=()), hours=4).samples["B"]
    time_s = np.arange(len(samples)) / 10
    swing = sum(kev * np.sin(2 * np.pi * time_s / period_s) for period_s, kev in waves.items())
    noise = samples - 100 - swing
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(1, abs=0.015)
    assert np.corrcoef(noise[1:], noise[:-1])[0, 1] == pytest.approx(correlation, abs=0.015)


def test_mache3_has_crossing_muons_gamma_rays_and_electrons_in_b_alone():
    truth = long_truth("mache3")
    assert {cell: set(truth[cell].kind) for cell in truth} == {
        "A": {"muon", "gamma"},
        "B": {"muon", "gamma", "electron"},
        "C": {"muon", "gamma"},
    }
    a, b, c = (set(truth[cell].onset_s[truth[cell].kind == "muon"]) for cell in "ABC")
    for muons, share in [(a, 1), (b, 1), (c, 1), (a & b, 0.2), (b & c, 0.2), (a & c, 0.05)]:
        assert_poisson(len(muons), share * 0.011 * 200 * 3600)
    assert a & c <= b
    gammas_kev = truth["B"].energy_kev[truth["B"].kind == "gamma"]
    assert 14.4 in gammas_kev
    assert 35 < gammas_kev.max() < 47.3


def test_more_cells_are_independent_and_leave_the_first_ones_alone():
    three = simulate("mache3", hours=1)
    five = simulate(SCENARIOS["mache3"].with_cells(5), hours=1)
    assert list(five.samples) == ["A", "B", "C", "A2", "B2"]
    np.testing.assert_array_equal(five.samples["B"], three.samples["B"])
    assert "electron" in five.truth["B2"].kind
    assert not set(five.truth["B2"].onset_s) & set(five.truth["B"].onset_s)
    steps = [np.diff(five.samples[cell]) for cell in ("A", "A2")]
    assert abs(np.corrcoef(steps)[0, 1]) < 0.03


def test_a_rate_change_acts_on_its_cell_from_its_time():
    third_s = 50 * 3600
    changes = (RateChange(2 * third_s, 0), RateChange(third_s, 5, "A"))
    truth = long_truth("mache3", hours=150, rate_changes=changes)
    for cell, factors in {"A": (1, 5, 0), "C": (1, 1, 0)}.items():
        counts, _ = np.histogram(truth[cell].onset_s, third_s * np.arange(4))
        for count, factor in zip(counts, factors, strict=True):
            assert_poisson(count, factor * 0.0112 * third_s)
    assert_poisson(len(truth["B"].onset_s), 0.0316 * 2 * third_s)


def test_an_unknown_scenario_is_refused_with_the_choices():
    with pytest.raises(ScenarioError, match="cell-a, cell-b"):
        simulate("cell-z")
