import re
import signal
import socket
import sys
import time

import pytest

from streamer.cli.demo import demo
from streamer.config import BrokerAddress
from streamer.errors import InputError
from streamer.service import demo as lab
from tests.support.brokers import subscribe
from tests.support.live import streamer_program
from tests.support.traffic import payloads


async def test_the_demo_publishes_peaks_of_three_cells_where_it_says(monkeypatch):
    monkeypatch.setenv("BROWSER", "echo Opened %s")
    async with streamer_program("demo", "--speed", 500) as running:
        await running.says("Peaks:")
        broker = BrokerAddress.parse(re.search(r"Broker: (\S+)", running.output)[1])
        async with subscribe(broker) as heard:
            for cell in "ABC":
                await heard.first(f"streamer/{cell}/peak", unit="keV")
        await running.says("Opened")
        running.process.send_signal(signal.SIGINT)
        assert await running.exit_status() == 0
    assert re.search(r"Cell B: stopped, [1-9]\d* peaks", running.output)
    assert "\x1b" not in running.output
    page = re.search(r"Page: +(\S+)", running.output)[1]
    assert re.findall(r"Opened (\S+)", running.output) == [page]


@pytest.mark.long
async def test_the_demo_ends_after_its_duration_and_opens_no_page_if_told_so(monkeypatch):
    monkeypatch.setenv("BROWSER", "echo Opened %s")
    async with streamer_program("demo", "--duration", 1, "--no-browser") as running:
        assert await running.exit_status() == 0
    assert "Page:" in running.output
    assert "Opened" not in running.output


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_no_browser_is_opened_without_a_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"):
        monkeypatch.delenv(name, raising=False)
    assert not lab.has_display()
    monkeypatch.setenv("DISPLAY", ":0")
    assert lab.has_display()


def test_the_history_is_quiet_and_the_scripted_alarm_follows_within_two_minutes():
    alarm, *others = [each for each in payloads("streamer/+/alarm/+") if each["active"]]
    assert {(it["channel"], it["name"]) for it in [alarm, *others]} == {("B", "rate_high")}
    peak = payloads("streamer/B/peak")[0]
    history_end = peak["timestamp"] - peak["sample"] / 10 + lab.HISTORY_S
    assert payloads("streamer/status")[0]["timestamp"] - 30 < history_end < time.time()
    # The alarm is stamped with the end of the settled chunk, at most 35 s before it is raised.
    assert -60 < alarm["timestamp"] - history_end < 120 - 35
    assert payloads("streamer/A/spectrum/24h")[-1]["live_time"] > 0.9 * lab.HISTORY_S
    assert payloads("streamer/A/status")[-1]["reference_rate"] == pytest.approx(0.011, rel=0.2)


def test_the_cell_behind_the_lock_in_is_the_only_one_with_no_hints(monkeypatch):
    monkeypatch.setattr(lab, "_DEFAULT_FEED", "tcp://127.0.0.1:*")
    assert [(one.cell, one.filter_order) for one in lab.SCENARIO.readouts] == [("C", 2)]
    with lab.simulated_lab(speed=1) as config:
        hints = [(one.rise, one.polarity) for one in map(config.analysis_for, "ABC")]
    assert hints == [(1.1, "positive"), (1.1, "positive"), (None, "auto")]


def test_the_demo_takes_a_free_port_if_the_usual_one_is_busy(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        usual = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        monkeypatch.setattr(lab, "_DEFAULT_FEED", usual)
        with lab.simulated_lab(speed=1) as config:
            assert config.feed.address != usual


@pytest.mark.parametrize("flags", [{"speed": 0}, {"speed": float("nan")}, {"duration": -1}])
def test_a_speed_or_duration_that_makes_no_sense_is_refused(flags):
    with pytest.raises(InputError, match=f"--{next(iter(flags))}"):
        demo(**flags)
