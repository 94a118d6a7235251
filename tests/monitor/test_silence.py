"""When a channel counts as stale, and what is said of one that never comes."""

import time

import numpy as np
import pytest

from streamer.feed.formats import Block
from streamer.feed.subscriber import Moment
from streamer.monitor.backlog import Received
from streamer.mqtt.messages import ServiceStatus
from streamer.web.health import health
from tests.support.bench import Bench
from tests.support.stores import Station

ONE, NULL = np.ones(1), np.full(1, np.nan)


def send_after(bench, pauses_s, samples=ONE, name="A"):
    for pause_s in pauses_s:
        for _ in range(5):
            bench.wait(pause_s / 5)
        bench.receive(Block({name: samples}))
    bench.wait(0)


def stale_story(bench):
    return [action for name, action in bench.story() if name == "stale"]


def silence_until_stale_s(bench):
    start_s = bench.now.monotonic_s
    while bench.monitor.channels["A"].condition != "stale":
        bench.wait(0.5)
    return bench.now.monotonic_s - start_s


@pytest.mark.parametrize(
    "cycle_s", [[45], [45, 0, 0, 0], [45, 45, 15, 15], [45, 45, 45, 90]], ids=str
)
def test_a_slow_channel_is_stale_only_in_its_first_pause_and_not_after_a_restart(cycle_s):
    bench = Bench()
    send_after(bench, [0, *cycle_s * 6])
    bench.restart()
    send_after(bench, [0, *cycle_s * 2])
    assert stale_story(bench) == ["raised", "cleared"]


@pytest.mark.parametrize(
    ("pauses_s", "limit_s"),
    [
        pytest.param([45] * 4, 112.5, id="slow"),
        pytest.param([45, 45, 3000, 45], 112.5, id="slow with an outage"),
        pytest.param([5] * 7, 30, id="fast"),
        pytest.param([*[5] * 7, 3000, 5], 30, id="fast with an outage"),
        pytest.param([*[5] * 7, 3000] * 3, 30, id="fast with outages"),
        pytest.param([45, 45, *[5] * 7], 30, id="faster than before"),
        pytest.param([*[5] * 7, 45, 45], 112.5, id="slower than before"),
        pytest.param([7200] * 3, 30, id="too slow for a rhythm"),
    ],
)
def test_a_channel_that_stops_is_stale_after_its_own_limit(pauses_s, limit_s):
    bench = Bench()
    send_after(bench, [0, *pauses_s])
    assert silence_until_stale_s(bench) == pytest.approx(limit_s, abs=0.5)
    assert bench.on("A/alarm/stale")[-1]["active"]


def test_a_feed_of_nulls_is_no_flow_of_data():
    def flows():
        counts = {"messages": 1, "channels": 1}
        service = ServiceStatus(timestamp=bench.now.unix_s, online=True, version="1", **counts)
        return health(bench.monitor.overview(service), bench.now.unix_s)[0]

    bench = Bench()
    send_after(bench, [0], NULL)
    assert not flows()
    send_after(bench, [5] * 2, np.array([1.0, np.nan]))
    assert flows()
    send_after(bench, [5] * 10, NULL)
    assert not flows()
    assert bench.on("A/alarm/stale")[-1]["message"] == "No samples with a value for 30 s"
    assert bench.on("A/status")[-1]["missing_samples"] >= 12


def test_the_time_for_which_the_monitor_was_suspended_is_not_yet_silence(tmp_path, monkeypatch):
    def turn_after(seconds):
        clock_s[0] += seconds
        station.loop.turn(0)
        return station.channels["A"].condition

    clock_s = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: clock_s[0])
    with Station(tmp_path) as station:
        block = Block({"A": ONE})
        station.loop.receive(Received(station.loop.recorder.journal(block, 0), block, Moment.now()))
        assert [turn_after(seconds) for seconds in (100, 1, 1.5)] == [None, None, "stale"]


def test_settings_for_a_channel_that_never_comes_are_warned_of_once(caplog):
    bench = Bench(
        channels={"A": {}, "cell b": {}, "elsewhere": {}},
        alarms={"channels": {"Z": {}}},
        feed={"ignore": ["elsewhere"]},
    )
    bench.wait(1000)
    send_after(bench, [0, 25, 25])
    send_after(bench, [0], name="Cell B")
    assert "in the settings" not in caplog.text
    send_after(bench, [25] * 6)
    assert [text for text in caplog.messages if "in the settings" in text] == [
        "[channels.cell b] in the settings names the channel 'cell b', which the feed has not "
        "sent; did you mean 'Cell B'?",
        "[alarms.channels.Z] in the settings names the channel 'Z', which the feed has not sent; "
        "it has sent 'A', 'Cell B'",
    ]


def test_many_silent_cells_are_settled_in_turns_unless_they_come_back():
    bench, noise = Bench(), np.random.default_rng(0).normal(size=(40, 100))
    bench.send(0, **{f"c{number}": row for number, row in enumerate(noise)})

    def unsettled():
        return [name for name, one in bench.monitor.channels.items() if not one.processor.settled_s]

    bench.wait(60)
    assert 0 < len(unsettled()) < 40
    assert ("feed_stale", "raised") in bench.story()
    bench.send(100, c39=ONE)
    for _ in range(3):
        bench.wait(0.1)
    assert unsettled() == ["c39"]
