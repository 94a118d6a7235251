from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import daq_sim
from streamer.channel.previews import Previewer
from streamer.fit.template.shape import PulseShape
from tests.support.processors import KNOWN, Run, assert_tiled, new_processor, process, run_processor
from tests.support.real_data import real_columns
from tests.support.signals import with_pulses


def cell_b(hours, seed=201):
    recording = daq_sim.simulate("cell-b", hours=hours, seed=seed)
    return recording.samples["B"], recording.truth["B"]


def test_each_pulse_is_published_once_wherever_the_hops_fall():
    onsets = np.arange(300, 60_000, 173.3)
    run = run_processor(with_pulses(onsets, 60_300, height=12, seed=0), **KNOWN)
    assert run.onsets == pytest.approx(onsets, abs=2)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("hints", [KNOWN, {}], ids=["shape given", "no hints"])
def test_noise_gives_at_most_three_peaks_a_day(correlation, hints):
    days = 1 if hints else 1 / 3  # The search for a first pulse makes this several times slower.
    white = np.random.default_rng(7).normal(size=round(864_000 * days))
    run = run_processor(lfilter([1], [1, -correlation], white), **hints)
    assert len(run.peaks) <= 3 * days
    assert sum(run.dead_samples.values()) < 100


@pytest.mark.parametrize(("scale", "offset"), [(1e-7, 0), (1, 1e6), (-3e4, 17)])
def test_scaling_and_offsetting_only_scale_the_heights(scale, offset):
    samples, _ = cell_b(1)
    plain, scaled = run_processor(samples), run_processor(samples * scale + offset)
    assert scaled.onsets == pytest.approx(plain.onsets, abs=1e-3)
    assert scaled.heights == pytest.approx(plain.heights * abs(scale), rel=1e-4)
    assert scaled.dead == plain.dead


@pytest.mark.parametrize("hints", [KNOWN, {}], ids=["shape given", "no hints"])
def test_previews_come_in_seconds_and_peaks_settle_in_a_minute_and_a_half(hints):
    samples, truth = cell_b(2)
    processor = new_processor(**hints)
    previews, chunks, waits = [], [], []
    for end in range(5, len(samples), 5):
        parts = process(processor, samples[end - 5 : end])
        chunks += parts
        waits += [end - pulse.sample for part in parts for pulse in part.peaks]
        previews += [(pulse.sample, end) for pulse in processor.previews()]
    onsets, sent_at = np.transpose(previews)
    clear = truth.onset_s[truth.energy_kev > 7] * 10
    in_time = [((abs(onsets - onset) < 15) & (sent_at <= onset + 30)).any() for onset in clear]
    assert np.mean(in_time) >= 0.95
    assert np.mean([abs(truth.onset_s * 10 - onset).min() > 15 for onset in onsets]) < 0.02
    assert len(previews) < len(truth.onset_s)
    assert np.quantile(waits, 0.95) <= 900
    quiet = run_processor(samples, **hints)
    assert Run(processor, chunks).peaks == quiet.peaks[: len(waits)]


def test_a_flush_settles_all_and_what_follows_repeats_nothing():
    samples = with_pulses([500, 1950, 2100, 3000], 4000)
    processor = new_processor(**KNOWN)
    before = Run(processor, process(processor, samples[:2000]) + processor.flush())
    after = Run(processor, process(processor, samples[2000:]) + processor.flush())
    assert [pulse.flags for pulse in before.peaks] == ["", "truncated"]
    assert after.onsets == pytest.approx([2100, 3000], abs=1)
    assert after.heights == pytest.approx([50, 50], abs=1)
    assert_tiled(before.chunks + after.chunks, 400)


@pytest.mark.parametrize("hints", [KNOWN, {}], ids=["shape given", "no hints"])
@pytest.mark.parametrize("gap", [1, 300, 3 * 10**8])
def test_a_gap_of_any_length_is_dead_time(gap, hints):
    samples = with_pulses([500, 1500, 2500], 3000)
    processor = new_processor(**hints)
    chunks = (
        process(processor, samples, 0) + process(processor, samples, 3000 + gap) + processor.flush()
    )
    assert_tiled(chunks, (6000 + gap) / 10)
    run = Run(processor, chunks)
    assert run.dead_samples["missing"] == pytest.approx(gap, abs=3)
    onsets = np.array([500, 1500, 2500])
    assert run.onsets == pytest.approx([*onsets, *(onsets + 3000 + gap)], abs=1, rel=0)


@pytest.mark.parametrize("method", ["matched", "wavelet"])
@pytest.mark.parametrize("length", [0, 1, 5, 40, 700])
@pytest.mark.parametrize("fill", [None, 3.0, np.nan, np.inf])
def test_short_flat_and_empty_streams_give_no_peak(length, fill, method):
    samples = with_pulses([], length) if fill is None else np.full(length, fill)
    run = run_processor(samples, method=method)
    assert run.peaks == []
    if fill is not None and length > 5:
        assert sum(run.dead_samples.values()) == length


def test_status_and_noise_spectrum_describe_the_signal():
    run = run_processor(-2 * with_pulses(range(300, 9000, 700), 9000))
    status = run.processor.status()
    assert (status.shape_source, status.polarity) == ("learned", "negative")
    assert (status.baseline, status.noise_rms, status.chi2) == pytest.approx((-200, 2, 1), rel=0.08)
    frequencies_hz, density = run.processor.noise_spectrum()
    assert 0 < frequencies_hz[0] < frequencies_hz[-1] < 5
    assert np.median(density) == pytest.approx(2 / np.sqrt(5), rel=0.05)


def test_the_real_recording_gives_its_eleven_pulses():
    time_s, volts = real_columns("he3_quiet.csv")
    labelled_s = real_columns("he3_pulses.csv")[0]
    run = run_processor(volts, shape=PulseShape(0.535, 1.14), polarity="negative")
    assert time_s[0] + run.onsets / 10 == pytest.approx(labelled_s, abs=0.7)


@pytest.mark.parametrize("rise_s", [1.1, 9.0], ids=["unbinned", "binned"])
@pytest.mark.parametrize("seed", range(2))
def test_putting_work_off_changes_no_result(seed, rise_s):
    scenario = replace(daq_sim.SCENARIOS["cell-b"], rise_s=rise_s, decay_s=3 * rise_s)
    samples = daq_sim.simulate(scenario, hours=1, seed=seed).samples["B"]
    samples[:4000] = with_pulses([], 4000)
    chance, processor, chunks = np.random.default_rng(seed), new_processor(), []
    for block in np.array_split(samples, 300):
        chunks += processor.receive(block)
        if chance.random() < 0.15:
            chunks += processor.fit_next()
    assert chunks + processor.flush() == run_processor(samples).chunks


def test_a_high_threshold_leaves_the_pulses_below_it_out_of_the_noise():
    large = np.arange(300, 40_000, 500.0)
    samples = with_pulses(large, 40_300) + with_pulses(large + 250, 40_300, height=8, seed=2)
    run = run_processor(samples, threshold=60, **KNOWN)
    assert run.onsets == pytest.approx(large, abs=2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pulse_on_the_rise_or_tail_of_a_previewed_one_gets_its_own_preview(sign):
    onsets = np.array([2000, 2025, 2500, 2560, 3000, 3120])
    samples = sign * with_pulses(onsets, 3500)
    processor, found = new_processor(**KNOWN | {"polarity": ("positive", "negative")[sign < 0]}), []
    for block in samples.reshape(-1, 2):
        processor.receive(block)
        processor.fit_all()
        found += [peak.sample for peak in processor.previews()]
    assert found == pytest.approx(onsets, abs=8)


def test_a_large_pulse_is_fitted_for_its_preview_only_once_it_is_old_enough(monkeypatch):
    ends, fit = [], Previewer._fit

    def noting_fit(previewer, raw, *rest):
        ends.append(raw.end)
        return fit(previewer, raw, *rest)

    monkeypatch.setattr(Previewer, "_fit", noting_fit)
    processor, found = new_processor(**KNOWN), []
    for block in with_pulses([2000], 2020, height=200).reshape(-1, 1):
        processor.receive(block)
        processor.fit_all()
        found += [peak.sample for peak in processor.previews()]
    assert found == pytest.approx([2000], abs=2)
    assert len([end for end in ends if end > 2000]) == 1
