import asyncio
import itertools
import threading
import time

import pytest

from streamer.errors import InputError
from streamer.monitor import loop
from streamer.monitor.monitor import Monitor
from streamer.service.serve import serve
from tests.support.brokers import PATIENCE_S, subscribe, until
from tests.support.live import config, monitoring, pulses


def onsets_s(peaks):
    return pytest.approx([peak["sample"] / 10 for peak in peaks], abs=0.3)


async def test_a_clean_stop_settles_what_is_pending_and_leaves_the_last_state(daq, broker):
    async with subscribe(broker.address) as heard:
        async with monitoring(daq, broker):
            await daq.subscribed()
            daq.send({"cell 1": pulses(300, [100, 295]).tolist()})
            await heard.first("streamer/cell%201/status", samples=3000)
            assert onsets_s(heard.on("streamer/cell%201/peak")) == [100]
        await heard.first("streamer/status", online=False, peaks=2)
    assert onsets_s(heard.on("streamer/cell%201/peak")) == [100, 295]
    async with subscribe(broker.address) as late:
        await late.first("streamer/cell%201/status", state="stopped", channel="cell 1")
        assert sum((await late.first("streamer/cell%201/spectrum/24h"))["counts"]) == 2


async def test_a_feed_that_stops_settles_what_is_pending(daq):
    async with monitoring(daq, stale_s=0.2) as running, subscribe(running.broker) as heard:
        await daq.subscribed()
        daq.send({"A": pulses(300, [100, 295]).tolist()})
        await heard.first("streamer/A/status", state="stale")
        assert onsets_s(heard.on("streamer/A/peak")) == [100, 295]


async def test_peaks_wait_for_a_broker_that_starts_after_the_feed(daq, broker):
    await broker.stop()
    async with monitoring(daq, broker) as running:
        await daq.subscribed()
        daq.send({"A": pulses(300, [100]).tolist()})
        await until(lambda: running.overview().service.peaks)
        await broker.start()
        async with subscribe(broker.address) as heard:
            await heard.first("streamer/A/status", peaks=1)


async def test_malformed_messages_are_counted_logged_once_and_skipped(daq, caplog):
    async with monitoring(daq) as running, subscribe(running.broker) as heard:
        await daq.subscribed()
        for _ in range(500):
            daq.send_frames(b"\xffnonsense")
        daq.send({"A": pulses(300, [100]).tolist(), "B": "text"})
        await heard.first("streamer/status", malformed_messages=501, peaks=1, channels=1)
    assert caplog.text.count("Skipped a malformed message") == 1
    assert "channel 'B'" in caplog.text


async def test_the_event_loop_runs_on_during_a_fit(daq, monkeypatch):
    fitting, released, waited = threading.Event(), threading.Event(), []

    def slow_fit(*_):
        fitting.set()
        waited.append(released.wait(PATIENCE_S))

    monkeypatch.setattr(Monitor, "receive", slow_fit)
    async with monitoring(daq):
        await daq.subscribed()
        daq.send({"A": 1.0})
        await until(fitting.is_set)
        released.set()
    assert waited == [True]


async def test_a_backlog_gets_no_previews_and_is_analysed_before_the_end(daq, monkeypatch):
    calls, sent = [], threading.Event()
    read = loop.Feed.read

    def read_everything(feed, wait_s):
        arrivals = list(read(feed, wait_s))
        while sent.is_set() and feed.received < 20:
            arrivals += read(feed, wait_s)
        return arrivals

    def slow_fit(*_):
        sent.wait(PATIENCE_S)
        time.sleep(0.002)
        calls.append("fit")

    monkeypatch.setattr(loop, "_SLICE_S", 0.001)
    monkeypatch.setattr(loop.Feed, "read", read_everything)
    monkeypatch.setattr(Monitor, "receive", slow_fit)
    monkeypatch.setattr(Monitor, "preview", lambda _: calls.append("preview"))
    async with monitoring(daq):
        await daq.subscribed()
        for _ in range(20):
            daq.send({"A": 1.0})
        sent.set()
    assert calls.count("fit") == 20
    # The first messages may be read before the rest has arrived.
    assert max(len(list(run)) for call, run in itertools.groupby(calls) if call == "fit") >= 15


async def test_a_crash_is_raised_after_the_offline_status(daq, broker, monkeypatch):
    monkeypatch.setattr(Monitor, "tick", lambda *_: 1 / 0)
    settings = config(feed={"address": daq.address}, mqtt={"broker": str(broker.address)})
    async with subscribe(broker.address) as heard:
        with pytest.raises(ZeroDivisionError):
            await serve(settings, asyncio.Event())
        await heard.first("streamer/status", online=False)


async def test_a_missing_feed_address_is_an_input_error():
    with pytest.raises(InputError, match="--feed"):
        await serve(config(), asyncio.Event())
