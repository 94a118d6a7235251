import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamer
from daq_sim import simulate
from streamer.feed.formats import Block
from tests.support.bench import EPOCH, Bench
from tests.support.live import ANALYSIS, pulses


@pytest.mark.parametrize("method", ["matched", "wavelet"])
@settings(derandomize=True, deadline=None, max_examples=3)
@given(sizes=st.lists(st.integers(1, 700), min_size=2, max_size=8))
def test_live_peaks_equal_those_of_analyze_however_the_samples_are_cut(method, sizes):
    samples = simulate("cell-b", hours=0.3, seed=5).samples["B"]
    samples[4000:4050] = np.nan
    bench = Bench(channels={"B": {"method": method}})
    starts = np.cumsum([0, *sizes * len(samples)])
    for start, stop in zip(starts[starts < len(samples)].tolist(), starts[1:], strict=False):
        bench.send(start, B=samples[start:stop])
        bench.preview()
        bench.wait(0.01)
    bench.monitor.close(bench.now)
    offline = streamer.analyze(samples, method=method, **ANALYSIS).peaks
    fields = ("sample", "energy", "pileup", "flags")
    assert len(offline) > 10
    assert [[peak[name] for name in fields] for peak in bench.on("B/peak")] == [
        [getattr(peak, name) for name in fields] for peak in offline
    ]


def test_a_preview_comes_once_before_its_peak_and_is_not_counted():
    bench, samples = Bench(), pulses(400, [200])
    bench.send(0, A=samples[:1990])
    for index in range(1990, 2040):
        bench.send(index, A=samples[index : index + 1])
        bench.preview()
    bench.wait(1)
    assert bench.onsets_s("A/preview") == [200]
    assert (bench.on("A/peak"), bench.on("A/status")[-1]["peaks"]) == ([], 0)
    bench.send(2040, A=samples[2040:])
    assert bench.onsets_s("A/peak") == [200]


def test_a_silent_channel_settles_what_is_pending_and_resumes_without_repeats():
    bench, samples = Bench(), pulses(600, [100, 295, 450])
    bench.send(0, A=samples[:3000])
    bench.wait(29)
    bench.wait(100, behind_s=100)
    assert bench.onsets_s("A/peak") == [100]
    bench.wait(0)
    assert bench.onsets_s("A/peak") == [100, 295]
    assert "truncated" in bench.on("A/peak")[-1]["flags"]
    status = bench.on("A/status")[-1]
    assert (status["state"], status["settled_until"]) == ("stale", EPOCH + 300)
    bench.send(3000, A=samples[3000:])
    bench.wait(5)
    assert bench.onsets_s("A/peak") == [100, 295, 450]
    assert bench.on("A/status")[-1]["state"] == "running"


def test_spectra_and_status_count_peaks_gaps_and_duplicates():
    bench = Bench(spectra={"ranges": {"A": [0, 100]}, "bins": 5})
    samples = pulses(1000, [100, 500, 900])
    bench.send(0, A=samples[:7000])
    bench.send(6990, A=samples[6990:7000])
    bench.send(8000, A=samples[8000:])
    bench.monitor.close(bench.now)
    (hour,), (minutes,) = bench.on("A/spectrum"), bench.on("A/spectrum/10min")
    assert (hour["edges"], hour["span"]) == ([0, 20, 40, 60, 80, 100], 3600)
    assert (hour["counts"], minutes["counts"]) == ([0, 0, 3, 0, 0], [0, 0, 2, 0, 0])
    assert 470 < minutes["live_time"] <= 500
    (status,) = bench.on("A/status")
    counts = [status[name] for name in ("samples", "missing_samples", "duplicate_samples")]
    assert counts == [9000, 1000, 10]
    assert status["rate"] == pytest.approx(3 / hour["live_time"])
    assert status["live_fraction"] == pytest.approx(hour["live_time"] / 1000)
    (noise,) = bench.on("A/noise")
    assert np.median(noise["density"]) == pytest.approx(np.sqrt(1 / 5), rel=0.15)


def test_refreshes_are_spread_over_the_period():
    bench, per_second = Bench(), []
    bench.send(0, **{f"c{number}": np.ones(1) for number in range(50)})
    for _ in range(5):
        bench.wait(0.999)
        per_second.append([p.topic for p in bench.drain() if p.topic.endswith("status")])
    assert all(8 <= len(topics) <= 12 for topics in per_second)
    assert Counter(topic for topics in per_second for topic in topics) == {
        f"c{number}/status": 1 for number in range(50)
    }


def test_a_channel_whose_fit_raises_starts_over_and_stops_no_other(monkeypatch):
    bench, samples = Bench(), pulses(900, [100, 350, 700])
    bench.send(0, A=samples[:3000], B=samples[:3000])
    broken = bench.monitor.channels["A"].processor.checkpoint().fit.method
    monkeypatch.setattr(broken, "advance", lambda *_: 1 / 0)
    bench.send(3000, A=samples[3000:4000], B=samples[3000:4000])
    bench.wait(5)
    assert bench.on("A/status")[-1]["state"] == "failed"
    bench.send(4000, A=samples[4000:], B=samples[4000:])
    bench.wait(5)
    assert bench.on("A/status")[-1]["state"] == "running"
    bench.monitor.close(bench.now)
    assert bench.onsets_s("A/peak") == [100, 700]
    assert bench.onsets_s("B/peak") == [100, 350, 700]
    assert bench.on("A/status")[-1]["samples"] == 9000
    assert 700 < bench.on("A/spectrum")[-1]["live_time"] < 800
    assert bench.monitor.analysis_errors == 1


def test_times_that_contradict_the_sample_rate_are_reported(caplog):
    bench = Bench()
    for second in range(10):
        bench.receive(Block({"A": np.ones(100)}, 100 * second, EPOCH + second))
    bench.wait(5)
    assert "check --rate" in caplog.text


def test_the_state_of_a_cell_stops_growing():
    bench, sizes = Bench(spectra={"span_s": 600, "further_spans_s": {"short": 60}}), []
    samples = pulses(3600, range(20, 3600, 40))
    for hour in range(5):
        bench.send(hour * len(samples), A=samples)
        sizes.append(len(pickle.dumps(bench.monitor.channels["A"])))
    assert max(sizes[2:]) < 1.03 * max(sizes[:2])
