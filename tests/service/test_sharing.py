import contextlib
import json

import pytest

from streamer.config import BrokerAddress, FeedConfig, load_config
from streamer.errors import InputError
from streamer.feed.formats import decode
from tests.support.brokers import free_port, mosquitto, subscribe, until
from tests.support.live import ANALYSIS, pulses, streamer_program
from tests.support.stores import Station

SHAPE = [word for key, value in ANALYSIS.items() for word in (f"--{key}", value)]


@pytest.mark.parametrize(
    ("settings", "payload"),
    [
        ({}, b'{"samples": {"A1": 1, "A2": "bad", "B1": 2, "C1": "bad", "AA1": 3, "a1": 4}}'),
        ({"format": "text"}, b"A1 1\nA2 bad\nB1 2\nC1 3"),
        ({"format": "text", "channels": "A1,A2,B1,C1"}, b"1 5 2 6"),
    ],
)
def test_other_channels_are_left_out_and_are_not_malformed(settings, payload):
    blocks = decode(payload, b"", FeedConfig(select="A?,B*", ignore="*2", **settings))
    taken = {name: own.tolist() for block in blocks for name, own in block.samples.items()}
    assert taken == {"A1": [1], "B1": [2]}
    assert not any(block.problem for block in blocks)


def test_selecting_channels_needs_a_name():
    with pytest.raises(InputError, match="--name"):
        load_config(overrides={"feed": {"select": "A*"}})


def test_a_channel_handed_to_another_monitor_is_not_recovered(tmp_path):
    with Station(tmp_path) as station:
        station.send(dict.fromkeys("AB", pulses(200, [120])), 0, 2000)
    with Station(tmp_path, feed={"ignore": "A"}) as station:
        assert list(station.channels) == ["B"]


@pytest.mark.long
async def test_two_monitors_share_feed_broker_and_prefix(daq, tmp_path):
    address = BrokerAddress("127.0.0.1", free_port())
    settings = tmp_path / "streamer.toml"
    settings.write_text("feed.max_channels = 2\nmqtt.refresh_s = 0.1\n")

    async def alarms(*words):
        async with streamer_program("alarms", *words, "--mqtt", address) as command:
            return await command.exit_status(), command.output

    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(mosquitto(address.port))
        heard, monitors = await stack.enter_async_context(subscribe(address)), {}
        for name, flag in (("a", "--select"), ("b", "--ignore")):
            flags = ("--config", settings, "--feed", daq.address, "--mqtt", address, *SHAPE)
            program = streamer_program("run", *flags, "--name", name, flag, "A*")
            monitors[name] = await stack.enter_async_context(program)
            await daq.subscribed()
        onsets_s = {"A1": 120, "A2": 130, "B1": 140, "B2": 150}
        daq.send({name: pulses(400, [at]).tolist() for name, at in onsets_s.items()}, index=0)
        for name in monitors:
            await heard.first(f"streamer/status/@{name}", channels=2, peaks=2, malformed_messages=0)
            await heard.first(f"streamer/@monitor-{name}/alarm/backlog", active=False)
        for channel, onset_s in onsets_s.items():
            (peak,) = await until(lambda name=channel: heard.on(f"streamer/{name}/peak"))
            assert peak["sample"] == pytest.approx(10 * onset_s, abs=1)

        status, output = await alarms("shelve", "*", "disk_low", "--for", "1h", "--json")
        shelved = {json.loads(line)["channel"] for line in output.splitlines()}
        assert (status, shelved) == (0, {"@monitor-a", "@monitor-b"})
        status, output = await alarms("shelve", "B1", "stale", "--for", "1h")
        assert (status, output.splitlines()[-1]) == (0, "b: 1 alarm shelved")

        monitors["b"].process.kill()
        await heard.first("streamer/status/@b", online=False)
        assert all(status["online"] for status in heard.on("streamer/status/@a"))
        assert (await alarms())[1].splitlines()[-1] == "a: 1 alarm not ok; b: no reply"
        assert not heard.on("streamer/status")
