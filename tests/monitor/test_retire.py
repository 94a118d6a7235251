import json

import aiomqtt
import numpy as np
import pytest

from streamer.feed.formats import Block
from streamer.feed.subscriber import Arrival
from streamer.store import recorder
from tests.support.bench import Bench
from tests.support.live import pulses
from tests.support.page import lab
from tests.support.stores import EPOCH, Station, stored_peaks

ONE = np.ones(1)
SIGNALS = {"A": pulses(900, [100, 400, 700])}


def retire(bench, channel, **more):
    payload = json.dumps({"action": "retire", "channel": channel, **more})
    return bench.obey(payload.encode())


def retained(publications, level):
    """The topics of a channel that a broker would hold after these."""
    payloads = {one.topic: one.payload for one in publications if one.retain}
    return [topic for topic, text in payloads.items() if text and topic.startswith(f"{level}/")]


def test_a_retired_channel_ends_its_alarms_and_leaves_no_topic_even_of_earlier_settings():
    bench = Bench(
        spectra={"further_spans_s": {"old": 60}}, alarms={"bands": {"low": {"energy": [0, 1]}}}
    )
    bench.play(A=pulses(300, [100]), B=ONE)
    bench.command("shelve", "A", "rate_high_low", duration=1)
    bench.wait(5)
    bench.restart()
    bench.restart()
    bench.play(A=ONE, B=ONE)
    for index in range(1, 5):
        bench.wait(10)
        bench.play(index, B=ONE)
    bench.drain()
    assert {"A/spectrum/old", "A/noise", "A/alarm/rate_high_low"} < {
        *retained(bench.published, "A")
    }
    assert retire(bench, "A", by="shift").ok
    bench.wait(5)
    assert bench.command("list")["alarms"] == []
    assert bench.story()[-2:] == [("stale", "cleared"), ("stale", "acknowledged")]
    assert (list(bench.monitor.channels), retained(bench.published, "A")) == (["B"], [])
    assert "B/status" in retained(bench.published, "B")


def test_the_shelf_of_a_retired_channel_runs_out_without_harm():
    bench = Bench()
    bench.play(A=ONE)
    bench.command("shelve", "A", "stale", duration=10)
    retire(bench, "A")
    bench.wait(11)
    assert bench.command("list")["alarms"] == []


def test_retiring_the_last_live_channel_shows_that_the_feed_is_stale():
    bench = Bench()
    bench.play(A=ONE)
    bench.wait(20)
    bench.play(B=ONE)
    bench.wait(20)
    assert ("feed_stale", "raised") not in bench.story()
    retire(bench, "B")
    assert ("feed_stale", "raised") in bench.story()


def test_coincidences_neither_wait_for_a_retired_channel_nor_count_it():
    bench, samples = Bench(coincidence={"max_ungrouped": 2}), pulses(600, [400])
    bench.play(A=samples[:3000], B=samples[:3000], old=samples[:10])
    retire(bench, "old")
    bench.send(3000, A=samples[3000:], B=samples[3000:])
    bench.wait(0)
    assert [sorted(one["channels"]) for one in bench.on("coincidence")] == [["A", "B"]]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "retire needs a channel"),
        ({"channel": "*"}, "no channel '*'"),
        ({"channel": "@monitor"}, "no channel '@monitor'"),
        ({"channel": "A", "name": "stale"}, "retire takes no name"),
    ],
)
def test_retire_takes_one_channel_that_exists(fields, cause):
    bench = Bench()
    bench.play(A=ONE)
    reply = bench.obey(json.dumps({"action": "retire", **fields}).encode())
    assert (reply.ok, list(bench.monitor.channels)) == (False, ["A"])
    assert cause in reply.message


def test_it_stays_retired_over_a_kill_and_goes_on_exactly_whenever_it_is_heard_again(tmp_path):
    with Station(tmp_path) as station:
        station.send(SIGNALS, 0, 3000)
        station.command("retire", channel="A")
    with Station(tmp_path) as station:
        assert (station.channels, len(stored_peaks(tmp_path))) == ({}, 1)
        station.commit()
        assert len(station.deliver()) == 1
        assert station.retained["A/alarm/stale"] == station.retained["A/status"] == ""
        station.send(SIGNALS, 3000, 6000)
        station.command("retire", channel="A")
        station.send(SIGNALS, 6000, 9000)
        assert station.loop.relearned == []
    with Station(tmp_path) as station:
        totals = station.channels["A"].processor.totals
        assert (totals.samples, totals.missing, totals.peaks) == (9000, 0, 3)
    assert [round(peak.sample / 10) for peak in stored_peaks(tmp_path)] == [100, 400, 700]


def test_a_return_during_a_full_disk_waits_for_the_store_and_counts_no_peak_twice(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder, "_RETRY_S", 0.0)
    with Station(tmp_path) as station:
        station.writer._db.execute("PRAGMA max_page_count = 1")
        station.send(SIGNALS, 0, 3000)
        station.command("retire", channel="A")
        station.send(SIGNALS, 3000, 6000)
        station.writer._db.execute("PRAGMA max_page_count = 100000")
        station.commit()
        station.send(SIGNALS, 6000, 9000)
        assert [round(peak["sample"] / 10) for peak in station.deliver()] == [100, 400, 700]


def test_a_channel_that_the_start_left_out_can_be_retired(tmp_path):
    with Station(tmp_path) as station:
        station.take(Block({"old": ONE}, 0), EPOCH)
        station.take(Block({"new": ONE}, 0), EPOCH + 30 * 86400)
        station.stop()
    with Station(tmp_path) as station:
        station.command("retire", channel="old")
        station.deliver()
        assert not any(text for topic, text in station.retained.items() if topic[:4] == "old/")


def test_a_retired_channel_makes_room_within_the_limit(tmp_path):
    def hear(name):
        payload = json.dumps({"samples": {name: 1.0}}).encode()
        station.loop.backlog.add([Arrival(b"", payload, station.now)])
        station.loop.turn(0)
        return list(station.channels)

    with Station(tmp_path, feed={"max_channels": 1}) as station:
        assert hear("old") == hear("new") == ["old"]
        station.command("retire", channel="old")
        assert hear("new") == ["new"]


async def test_retiring_by_http_clears_the_page_the_metrics_and_the_broker(daq):
    async with lab(daq) as page:
        page.send(old=pulses(300, [100]), new=ONE)
        await page.get("/api/peaks", lambda body: body["peaks"], channel="old")
        await page.get("/api/overview", lambda body: len(body["channels"]) == 2)
        broker = page.running.broker
        async with aiomqtt.Client(broker.host, broker.port) as client:
            await client.subscribe("streamer/old/status", qos=1)
            assert (await anext(client.messages)).payload
            command = {"action": "retire", "channel": "old"}
            async with page.http.post("/api/command", json=command) as response:
                assert response.status == 200
            while (await anext(client.messages)).payload:
                pass
        overview = await page.get("/api/overview", lambda body: len(body["channels"]) == 1)
        assert overview["status"]["channels"] == 1
        async with page.http.get("/metrics") as response:
            text = await response.text()
        assert ('channel="new"' in text, 'channel="old"' in text) == (True, False)
        assert len((await page.get("/api/peaks", channel="old"))["peaks"]) == 1
        async with aiomqtt.Client(broker.host, broker.port) as late:
            await late.subscribe("streamer/old/#", qos=1)
            await late.subscribe("streamer/new/status", qos=1)
            assert (await anext(late.messages)).topic.value == "streamer/new/status"
