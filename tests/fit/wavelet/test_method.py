from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

import streamer
from daq_sim import SCENARIOS, simulate
from streamer.fit.sampling import FitSampling
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from streamer.fit.wavelet import iterate
from streamer.fit.wavelet.method import WaveletMethod
from streamer.fit.window import Window
from streamer.offline.scoring import align, score
from tests.support.real_data import real_columns
from tests.support.signals import with_pulses


class Run:
    """Drives the method as a channel does, and holds it to its contract on the way."""

    def __init__(
        self, samples, shape=DEFAULT_SHAPE, rate_hz=10.0, given=True, flush=(), later=None
    ):
        settings = AnalysisSettings(rate_hz, "wavelet", shape if given else None)
        self.method = method = WaveletMethod.open(settings, shape, FitSampling(rate_hz))
        window, self.results = Window(), []
        for stop in (*flush, len(samples)):
            while True:
                final = method.due > stop
                window.extend(samples[window.end : min(method.due, stop)])
                self.results.append(method.advance(window, final))
                if later:
                    method.use_shape(later)
                    later = None
                assert method.due > window.end
                assert method.residuals.end == method.settled_until == self.results[-1].stop
                if final:
                    break
        assert (self.results[0].start, self.results[-1].stop) == (0, len(samples))
        assert all(one.stop == two.start for one, two in pairwise(self.results))
        for result in self.results:
            assert all(result.start <= pulse.onset < result.stop for pulse in result.pulses)
        self.pulses = [pulse for result in self.results for pulse in result.pulses]
        self.onsets = np.array([pulse.onset for pulse in self.pulses])
        self.heights = np.array([pulse.height for pulse in self.pulses])

    def dead(self, reason):
        spans = [span for result in self.results for span in result.dead if span.reason == reason]
        return [position for span in spans for position in range(span.start, span.stop)]


@pytest.mark.parametrize(
    ("scenario", "efficiency", "contamination", "given"),
    [("cell-a", 0.9, 0.05, True), ("cell-b", 0.6, 0.03, False)],
)
def test_it_does_as_well_as_the_paper(scenario, efficiency, contamination, given):
    recording = simulate(scenario, hours=3, seed=1)
    (samples,), (truth,) = recording.samples.values(), recording.truth.values()
    run = Run(samples, given=given)
    result = score(run.onsets / 10, run.heights, truth.onset_s, truth.energy_kev)
    assert result.efficiency > efficiency
    assert result.contamination < contamination
    assert result.resolution_kev < 0.4


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_noise_alone_gives_no_peaks(correlation):
    run = Run(lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=72_000)))
    assert run.pulses == []
    assert run.method.chi2 == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("given", [True, False])
def test_scaling_and_offsetting_only_scale_the_heights(given):
    (samples,) = simulate("cell-b", hours=0.5, seed=2).samples.values()
    plain, volts = Run(samples, given=given), Run(samples * 1e-7 - 3e-3, given=given)
    assert len(plain.pulses) > 20
    np.testing.assert_allclose(volts.onsets, plain.onsets, atol=1e-3)
    np.testing.assert_allclose(volts.heights, plain.heights * 1e-7, rtol=1e-5)


def test_a_pulse_is_published_once_whichever_edge_it_falls_on():
    first = Run(with_pulses([], 1500)).results[0]
    near_settled_edge = first.stop + np.linspace(-0.3, 0.3, 25)
    for seed, onset in enumerate([*near_settled_edge, *range(350, 760, 7)]):
        run = Run(with_pulses([onset], 1500, seed=seed))
        assert run.onsets == pytest.approx([onset], abs=1)
        assert run.heights == pytest.approx([50], abs=1.5)


@pytest.mark.parametrize("seen", [0, 1, 2, 4, 6, 10, 17, 30, 60, 150])
def test_a_flush_in_mid_pulse_does_not_publish_it_twice(seen):
    run = Run(with_pulses([1000], 2500), flush=[1000 + seen])
    assert run.onsets == pytest.approx([1000], abs=5)
    if seen >= 6:
        assert run.pulses[0].flags == (("truncated",) if seen <= 60 else ())


def test_results_start_within_two_minutes():
    run = Run(with_pulses([200], 3000))
    assert WaveletMethod.open(AnalysisSettings(), DEFAULT_SHAPE, FitSampling(10.0)).due <= 1200
    assert [pulse.onset for pulse in run.results[0].pulses] == pytest.approx([200], abs=1)
    assert run.method.baseline == pytest.approx(100, abs=0.5)


def test_overlapping_pulses_are_marked_as_pile_up():
    run = Run(with_pulses([300, 330, 900], 1500))
    assert run.heights == pytest.approx([50, 50, 50], abs=1.5)
    assert [pulse.pileup for pulse in run.pulses] == [True, True, False]


def test_missing_samples_are_dead_time_and_hide_the_pulses_that_began_there():
    samples = with_pulses([-10, 990, 1100, 2002, 5500], 6000)
    missing = [*range(900, 1000), *range(2000, 2006), *range(3000, 5000), 5510]
    samples[missing] = np.nan
    samples[5000:] += 80
    run = Run(samples)
    assert run.dead("missing") == missing
    assert np.flatnonzero(np.isnan(run.method.residuals.values)).tolist() == missing
    assert run.onsets == pytest.approx([1100, 5500], abs=1)
    assert run.heights == pytest.approx([50, 50], abs=1.5)


def test_a_piece_that_runs_out_of_iterations_is_dead_time(monkeypatch):
    monkeypatch.setattr(iterate, "MAX_ITERATIONS", 2)
    run = Run(with_pulses([*range(600, 900, 20), 2500], 3000))
    assert 700 in run.dead("rejected")
    assert np.isnan(run.method.residuals.values[run.dead("rejected")]).all()
    assert run.onsets == pytest.approx([2500], abs=1)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("length", [0, 1, 2, 5, 40, 10_000])
def test_empty_flat_and_short_streams_give_nothing(length, given):
    assert Run(np.full(length, np.nan), given=given).dead("missing") == list(range(length))
    for samples in (np.full(length, 3.3), with_pulses([], length)):
        run = Run(samples, given=given)
        assert run.pulses == []
        assert sum(result.live_samples for result in run.results) == length


@pytest.mark.parametrize("given", [True, False])
def test_noise_free_pulses_come_back_as_they_are(given):
    truth = {300.3: 50, 1500: 8, 1530: 100}
    samples = sum(h * DEFAULT_SHAPE.at((np.arange(3000) - at) / 10) for at, h in truth.items())
    run = Run(samples, given=given)
    assert run.onsets == pytest.approx(list(truth), abs=0.1)
    assert run.heights == pytest.approx(list(truth.values()), rel=0.01)


@pytest.mark.parametrize("rate_hz", [1.0, 3.0, 50.0])
def test_other_sample_rates_find_the_same_pulses(rate_hz):
    time_s = np.arange(600 * rate_hz) / rate_hz
    onsets_s = [100.3, 300.0, 305.0]
    samples = with_pulses([], len(time_s)) + sum(
        60 * DEFAULT_SHAPE.at(time_s - t) for t in onsets_s
    )
    assert Run(samples, rate_hz=rate_hz).onsets / rate_hz == pytest.approx(onsets_s, abs=0.2)


def test_the_reference_peak_replaces_a_guess_but_never_a_given_shape():
    samples = with_pulses(range(1000, 6000, 1000), 6000)
    guess = PulseShape(0.5, 1.5)
    assert Run(samples, guess).method.shape is guess
    assert Run(samples[:900], guess, given=False).method.shape is guess
    run = Run(samples, guess, given=False)
    assert run.method.shape.decay_s == pytest.approx(3, rel=0.1)
    assert run.heights == pytest.approx([50] * 5, abs=2)


def through(readout, samples):
    """At 10 Hz: two poles of 0.3 s, a further tail of 40 s, or a high-pass of 30 s."""

    def low_pass(samples, time_s):
        memory = np.exp(-0.1 / time_s)
        return lfilter([1 - memory], [1, -memory], samples)

    if readout == "lock-in":
        return low_pass(low_pass(samples, 0.3), 0.3)
    return samples + (low_pass(samples, 40) if readout == "tail" else -low_pass(samples, 30))


def table_behind(readout, lead_steps):
    """The template, and its height for a unit pulse."""
    values = through(readout, DEFAULT_SHAPE.at(np.arange(4000) / 10))
    return PulseShape.from_table(values, 0.1, lead_steps), values.max()


def stream_behind(readout, onsets, length, height):
    noise = with_pulses([], length)
    return noise + through(readout, with_pulses(onsets, length, height) - noise)


@pytest.mark.parametrize(("readout", "lead_steps"), [("lock-in", 5), ("tail", 0), ("high-pass", 0)])
def test_the_foot_tail_and_undershoot_of_a_table_are_fitted(readout, lead_steps):
    shape, gain = table_behind(readout, lead_steps)
    onsets = np.array([300.3, 1500.0, 1580.6, 3000.8])
    run = Run(stream_behind(readout, onsets, 5000, 1000), shape)
    assert run.onsets == pytest.approx(onsets + lead_steps, abs=0.05)
    assert run.heights == pytest.approx([1000 * gain] * 4, abs=1.5)
    assert np.std(run.method.residuals.values) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("onset", [370, 385, 392, 450, 508])
@pytest.mark.parametrize("leads", [(0, 6), (6, 0)])
def test_a_template_with_another_onset_takes_over_without_a_trace(leads, onset):
    first, later = (table_behind("lock-in", lead_steps)[0] for lead_steps in leads)
    run = Run(stream_behind("lock-in", [onset, 900], 1500, 1000), first, later=later)
    assert run.onsets == pytest.approx([onset, 900], abs=6.1)
    assert run.onsets[1] == pytest.approx(900 + leads[1], abs=0.05)
    assert np.abs(run.method.residuals.values).max() < 5


@pytest.mark.parametrize("scenario", ["lock-in", "slow-tail", "ac-coupled"])
def test_it_gets_the_learned_shape_with_no_hints(scenario):
    recording = simulate(scenario, hours=1.5, seed=23)
    analysis, truth = (
        streamer.analyze(recording.samples["B"], method="wavelet"),
        recording.truth["B"],
    )
    # The first template rests on very few pulses.
    peaks, late = [peak for peak in analysis.peaks if peak.timestamp > 1200], truth.onset_s > 1200
    found, muons = np.array([(one.timestamp, one.energy) for one in peaks]).T, truth.kind == "muon"
    alignment = align(*found, truth.onset_s[muons], truth.energy_kev[muons])
    result = score(*alignment.undo(*found), truth.onset_s[late], truth.energy_kev[late])
    assert result.efficiency > 0.7
    assert result.contamination < 0.04


@pytest.mark.parametrize(("rise", "decay"), [(1.0, 1.0), (0.75, 1.0), (1.0, 1.2), (1.0, 0.85)])
def test_peaks_tell_their_own_time_constants_and_chi2(rise, decay):
    scenario = replace(SCENARIOS["cell-a"], rise_s=1.1 * rise, decay_s=3.0 * decay)
    run = Run(simulate(scenario, hours=0.5, seed=21).samples["A"])
    figures = [(one.chi2, one.rise_ratio, one.decay_ratio) for one in run.pulses if one.height > 20]
    chi2, *ratios = np.median(figures, axis=0)
    assert ratios == pytest.approx([rise, decay], abs=0.05)
    assert (chi2 == pytest.approx(1, abs=0.15)) == (rise == decay)


def test_chi2_is_near_one_in_the_coloured_noise_behind_a_filter():
    samples = through("lock-in", with_pulses(range(300, 18_000, 300), 18_000) - 100)
    run = Run(samples, table_behind("lock-in", 0)[0])
    assert np.mean([pulse.chi2 for pulse in run.pulses]) == pytest.approx(1, abs=0.12)


def test_a_ratio_that_cannot_be_measured_is_nan():
    (faint,) = Run(with_pulses([500], 1500, height=6)).pulses
    (cut,) = Run(with_pulses([1000], 1012)).pulses
    assert np.isnan([faint.rise_ratio, cut.rise_ratio, cut.decay_ratio]).all()
    assert faint.chi2 == pytest.approx(1, abs=0.4)


def test_a_spike_that_tilts_the_minima_gives_no_false_peaks():
    samples = with_pulses([5000], 9000)
    samples[2000] -= 100
    assert Run(samples).onsets == pytest.approx([5000], abs=1)


@pytest.mark.parametrize("given", [True, False])
def test_a_real_recording_gives_its_larger_pulses_and_no_others(given):
    time_s, volts = real_columns("he3_quiet.csv")
    onsets_s, heights = real_columns("he3_pulses.csv")
    run = Run(-volts, PulseShape(0.535, 1.14) if given else DEFAULT_SHAPE, given=given)
    close = np.abs(time_s[0] + run.onsets[:, None] / 10 - onsets_s) < 0.7
    assert close.any(axis=1).all()
    assert close.any(axis=0)[heights > 0.02].all()
