from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from daq_sim import SCENARIOS, Background, Fault, Readout, Simulator, simulate
from daq_sim.errors import ScenarioError
from daq_sim.scenarios import Wave

FLAT = Background(noise_rms_kev=0.0, waves=())
EMPTY = replace(SCENARIOS["cell-b"], sources=(), background=FLAT, hours=0.1)
TIME_S = np.arange(3600) / 10
EVERYTHING = Readout(
    filter_order=3,
    output_noise_rms_kev=0.1,
    tails=((0.3, 15.0),),
    high_pass_hz=0.01,
    compression_kev=300.0,
    ringing_every_s=50.0,
)


def through(*readouts, **changes):
    return simulate(replace(EMPTY, readouts=readouts, **changes)).samples["B"]


@pytest.mark.parametrize(("order", "filter_s"), [(1, 0.3), (2, 0.3), (4, 0.1)])
def test_a_step_through_the_low_pass_is_a_negative_binomial(order, filter_s):
    # Each pole delays by a geometric number of samples. The step lies just before a chunk's edge.
    samples = through(Readout(filter_order=order, filter_s=filter_s), faults=(Fault("jump", 102),))
    risen = stats.nbinom(order, 1 - np.exp(-0.1 / filter_s)).cdf(np.arange(3600) - 1020)
    np.testing.assert_allclose(samples, 100 + 40 * risen, atol=1e-9)


def test_the_cells_noise_is_filtered_and_the_output_noise_is_not():
    noisy = {"background": replace(FLAT, noise_rms_kev=1.0), "hours": 1}
    filtered = through(Readout(filter_order=2), **noisy)
    a = np.exp(-1 / 3)
    assert filtered.var() == pytest.approx((1 - a) * (1 + a**2) / (1 + a) ** 3, rel=0.06)
    added = through(*SCENARIOS["lock-in"].readouts, **noisy) - filtered
    assert added.std() == pytest.approx(0.01, rel=0.02)
    assert abs(np.corrcoef(added[1:], added[:-1])[0, 1]) < 0.02


def test_the_high_pass_halves_the_power_at_its_corner_and_leads_by_45_degrees():
    background = replace(FLAT, waves=(Wave(10.0, 0.01),))
    samples = through(*SCENARIOS["ac-coupled"].readouts, background=background)
    expected = 10 / np.sqrt(2) * np.sin(2 * np.pi * 0.01 * TIME_S + np.pi / 4)
    np.testing.assert_allclose(samples[1500:], expected[1500:], atol=0.04)


@pytest.mark.parametrize("tails", [((0.3, 15.0),), ((0.2, 8.0), (-0.1, 40.0))])
def test_tails_are_the_convolution_of_the_pulses_alone(tails):
    faults = Fault("wrong-sign", 5.03), Fault("jump", 200)
    scenario = replace(SCENARIOS["crowded"], hours=0.1, faults=faults)
    plain = simulate(scenario)
    tailed = simulate(replace(scenario, readouts=(Readout(tails=tails),)))
    truth = plain.truth["B"]
    # A sampled pole leads the continuous one by half a sample.
    since_s = np.maximum(TIME_S[:, None] + 0.05 - [5.03, *truth.onset_s], 0)
    shapes = sum(
        sign
        * share
        * own_s
        / (own_s - tail_s)
        * (np.exp(-since_s / own_s) - np.exp(-since_s / tail_s))
        for share, tail_s in tails
        for sign, own_s in ((1, 3.0), (-1, 1.1))
    )
    expected = shapes @ [-60, *truth.energy_kev] / 0.35432
    np.testing.assert_allclose(tailed.samples["B"] - plain.samples["B"], expected, atol=0.02)
    assert expected.max() > 3


def test_compression_acts_on_the_whole_signal_and_leaves_the_truth():
    plain, compressed = (simulate(name, hours=0.1) for name in ("cell-b", "compressed"))
    np.testing.assert_allclose(300 * np.arctanh(compressed.samples["B"] / 300), plain.samples["B"])
    np.testing.assert_array_equal(compressed.truth["B"].energy_kev, plain.truth["B"].energy_kev)


def test_ringing_is_a_hundred_damped_sines_in_eight_hours():
    signal = simulate(replace(SCENARIOS["ringing"], sources=(), background=FLAT)).samples["B"] - 100
    # With r = exp(-0.1 / 6), a damped sine keeps x[n]² - x[n-1] x[n+1] = (A rⁿ sin(phase step))².
    energy = signal[1:-1] ** 2 - signal[:-2] * signal[2:]
    starts = np.flatnonzero(np.diff((energy > 0.1).astype(int), prepend=0) == 1)
    starts = starts[np.diff(starts, prepend=-300) >= 300]
    assert 98 <= len(starts) <= 100
    sines = []
    for start in starts[np.diff(starts, prepend=-1500) >= 1500]:
        x = signal[start + 3 : start + 30]
        (first, second), *_ = np.linalg.lstsq(np.c_[x[1:-1], x[:-2]], x[2:])
        step = np.arccos(first / 2 / np.sqrt(-second))
        amplitude_kev = np.sqrt(energy[start + 2]) / np.sin(step)
        sines.append((-0.2 / np.log(-second), step / (0.2 * np.pi), amplitude_kev))
    decays_s, frequencies_hz, amplitudes_kev = np.transpose(sines)
    np.testing.assert_allclose(decays_s, 6, rtol=1e-3)
    assert stats.kstest(frequencies_hz, stats.uniform(0.2, 1.8).cdf).pvalue > 1e-3
    assert 2.8 < amplitudes_kev.min() < 6
    assert 25 < amplitudes_kev.max() < 30


@pytest.mark.parametrize(("high_pass_hz", "level_kev"), [(None, 300 * np.tanh(1 / 3)), (0.01, 0.0)])
def test_filters_start_settled(high_pass_hz, level_kev):
    quiet = replace(EVERYTHING, output_noise_rms_kev=0, ringing_every_s=None)
    samples = through(replace(quiet, high_pass_hz=high_pass_hz))
    np.testing.assert_allclose(samples, level_kev, atol=1e-9)


def test_the_converters_faults_come_after_the_readout():
    faults = Fault("spike", 10), Fault("nan", 20, duration_s=1), Fault("clip", 30, size=5)
    readout = Readout(filter_order=2, high_pass_hz=0.01)
    samples = through(readout, faults=(*faults, Fault("jump", 40)))
    np.testing.assert_allclose(samples[99:102], [0, 50, 0], atol=1e-9)
    assert np.isnan(samples).sum() == 10
    assert samples[400:].max() == 5


def test_readouts_add_up_in_their_own_cell_for_any_size_of_read():
    mache3 = SCENARIOS["mache3"]
    whole = Simulator(replace(mache3, readouts=(replace(EVERYTHING, cell="C"),))).read(3000)
    parts = replace(EVERYTHING, filter_order=1, cell="C"), Readout(filter_order=2, cell="C")
    blocks = Simulator(replace(mache3, readouts=parts)).blocks(3000, size=77)
    np.testing.assert_array_equal(np.hstack([block.samples for block in blocks]), whole.samples)
    plain = Simulator(mache3).read(3000)
    assert (plain.samples == whole.samples).all(axis=1).tolist() == [True, True, False]
    assert plain.hits == whole.hits


def test_a_fraction_of_a_pole_is_refused():
    with pytest.raises(ScenarioError, match="whole number"):
        Readout(filter_order=1.5)
