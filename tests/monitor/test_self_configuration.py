from dataclasses import replace

import numpy as np
import pytest

import streamer
from daq_sim import SCENARIOS, Fault, simulate
from streamer.feed.formats import Block
from tests.support.bench import EPOCH, Bench
from tests.support.brokers import subscribe
from tests.support.live import monitoring, pulses


def send(bench, samples, rate_hz, size):
    for index in range(0, len(samples), size):
        block = Block({"B": samples[index : index + size]}, index, EPOCH + index / rate_hz)
        bench.receive(block)


def status(bench):
    bench.wait(5)
    return bench.on("B/status")[-1]


@pytest.mark.parametrize(("rate_hz", "size"), [(1, 1), (1, 5000), (100, 5), (100, 4096)])
def test_with_no_settings_a_feed_gives_the_peaks_of_analyze(rate_hz, size):
    scenario = replace(SCENARIOS["cell-b"], rate_hz=rate_hz)
    samples = simulate(scenario, hours=0.25 if rate_hz > 1 else 2, seed=5).samples["B"]
    bench = Bench(analysis={})
    send(bench, samples, rate_hz, size)
    bench.monitor.close(bench.now)
    offline = streamer.analyze(samples, rate=float(rate_hz)).peaks
    assert len(offline) > 10
    assert [(peak["sample"], peak["energy"]) for peak in bench.on("B/peak")] == [
        (peak.sample, peak.energy) for peak in offline
    ]
    last = bench.on("B/status")[-1]
    assert (last["sample_rate"], last["samples"]) == (rate_hz, len(samples))


def test_status_and_log_follow_a_channel_from_learning_through_default_to_learned(caplog):
    caplog.set_level("INFO")
    bench, samples = Bench(analysis={}), -pulses(1500, range(700, 1500, 80))
    keys = ("state", "sample_rate", "sample_rate_source", "shape_source", "samples")
    seen = []
    for stop in (20, 5000, 15000):
        for index in range(seen[-1][-1] if seen else 0, stop, 10):
            bench.send(index, B=samples[index : index + 10])
        seen.append([status(bench)[key] for key in keys])
    assert seen == [
        ["learning", None, "measuring", "learning", 20],
        ["running", 10, "measured", "default", 5000],
        ["running", 10, "measured", "learned", 15000],
    ]
    last = status(bench)
    assert last["polarity"] == "negative"
    assert [last["rise"], last["decay"]] == pytest.approx([1.1, 3.0], rel=0.15)
    for news in ("is learning", "runs at 10 Hz", "default shape", "learned its pulses: negative"):
        assert caplog.text.count(news) == 1


def test_a_rate_guessed_at_a_silence_is_corrected_by_later_messages():
    bench, noise = Bench(analysis={}), np.random.default_rng(0).normal(size=60)
    seen = []
    for minute in range(4):
        bench.receive(Block({"B": noise}, 60 * minute, EPOCH + 60 * minute))
        bench.wait(55)
        seen.append([status(bench)[key] for key in ("sample_rate", "sample_rate_source")])
    assert (seen[0], seen[-1]) == ([10, "default"], [1, "measured"])
    assert status(bench)["samples"] == 240


def test_a_daq_that_restarts_at_another_rate_is_followed():
    bench, noise = Bench(analysis={}), np.random.default_rng(0).normal(size=2000)
    send(bench, noise, 10, 100)
    for index in range(0, 2000, 100):
        block = Block({"B": noise[:100]}, index, EPOCH + 500 + index / 50)
        bench.receive(block)
        bench.wait(2)
    assert [status(bench)[key] for key in ("sample_rate", "samples")] == [50, 4000]


def test_dead_time_is_told_by_reason_and_adds_up():
    faults = [Fault("nan", 300, duration_s=200), Fault("stuck", 700), Fault("spike", 1000)]
    bench = Bench()
    send(bench, simulate("cell-a", hours=0.4, faults=faults).samples["A"], 10, 50)
    bench.monitor.close(bench.now)
    last = bench.on("B/status")[-1]
    assert [last[f"{reason}_count"] for reason in ("missing", "stuck", "spike")] == [1, 1, 1]
    assert [last["missing_time"], last["stuck_time"]] == pytest.approx([200, 120], rel=0.1)
    dead_s = sum(seconds for key, seconds in last.items() if key.endswith("_time"))
    assert dead_s + bench.on("B/spectrum")[-1]["live_time"] == pytest.approx(1440)


async def test_a_raw_feed_is_analysed_under_the_name_of_its_topic(daq, caplog):
    raw = {"format": "raw", "sample_type": "float32", "stale_s": 0.2}
    async with monitoring(daq, **raw) as running, subscribe(running.broker) as heard:
        await daq.subscribed()
        daq.send({"A": 1.5})
        daq.send_frames(b"wire", pulses(300, [100]).astype("<f4").tobytes())
        assert (await heard.first("streamer/wire/peak"))["sample"] == pytest.approx(1000, abs=3)
    assert "try --format json" in caplog.text
