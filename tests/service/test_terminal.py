import asyncio
import io
import math
from types import SimpleNamespace

import pytest
from rich.console import Console

from streamer.monitor.channel import ChannelOverview
from streamer.monitor.status import Overview
from streamer.mqtt.messages import AlarmMessage, ChannelStatus, ServiceStatus
from streamer.service.terminal import show
from tests.support.brokers import until

UNKNOWN = dict.fromkeys(["baseline", "noise_rms", "chi2", "live_fraction"], math.nan)
SHAPE = {"shape_source": "default", "rise": 1.1, "decay": 3.0}
SERVICE = ServiceStatus(timestamp=0, online=True, version="1", channels=1, peaks=7, messages=5)


def channel(name, state="running"):
    status = ChannelStatus.model_construct(
        channel=name, state=state, peaks=7, rate=0.03, rate_error=0.005, **UNKNOWN, **SHAPE
    )
    return ChannelOverview(
        status, SimpleNamespace(energy=13.6, unit="[keV]", timestamp=0.0), "keV", False
    )


async def shown(*channels, terminal, alarms=(), broker_connected=True):
    screen = io.StringIO()
    console = Console(
        file=screen, force_terminal=terminal, width=100, height=24, _environ={"TERM": "xterm"}
    )
    looks = []

    def overview():
        looks.append(True)
        service = SERVICE.model_copy(update={"broker_connected": broker_connected})
        return Overview(service, channels, alarms)

    task = asyncio.create_task(show(console, overview, "title"))
    await (until(lambda: looks) if terminal else asyncio.sleep(0))
    task.cancel()
    await asyncio.wait([task])
    return screen.getvalue()


async def test_the_table_shows_rate_and_last_peak_and_keeps_outside_text_as_text():
    screen = await shown(channel("[/bold]A"), terminal=True)
    for text in ("[/bold]A", "0.03 ± 0.005", "13.6 [keV]", "default"):
        assert text in screen
    assert "nan" not in screen


async def test_of_too_many_cells_those_in_trouble_are_shown():
    screen = await shown(
        *(channel(f"c{n}") for n in range(99)), channel("ill", "stale"), terminal=True
    )
    assert "ill" in screen
    assert "86 cells not shown" in screen


async def test_a_few_alarms_are_shown_and_the_rest_are_counted():
    fields = {"name": "stale", "state": "active", "level": 2, "acknowledged": False}
    alarms = [AlarmMessage.model_construct(channel="[b]A", message="Gone", **fields)] * 9
    screen = await shown(channel("A"), terminal=True, alarms=alarms)
    assert "[b]A stale (active): Gone" in screen
    assert "And 4 more alarms" in screen


async def test_without_a_terminal_there_are_log_lines_and_no_table(caplog):
    caplog.set_level("INFO")
    assert await shown(channel("A"), terminal=False) == ""
    assert "Cell A: running, 7 peaks, rate 0.03 +/- 0.005 Hz, last peak 13.6" in caplog.text
    assert "default shape (rise 1.1 s, decay 3 s)" in caplog.text


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("connected", [True, False])
async def test_a_broker_that_is_not_connected_is_shown(caplog, monkeypatch, terminal, connected):
    monkeypatch.setattr("streamer.service.terminal._FIRST_CONNECTION_S", 0.0)
    screen = await shown(channel("A"), terminal=terminal, broker_connected=connected)
    assert ("broker is not connected" in (screen if terminal else caplog.text)) != connected


async def test_the_first_connection_to_the_broker_is_given_time():
    screen = await shown(channel("A"), terminal=True, broker_connected=False)
    assert "running" in screen
    assert "broker" not in screen
