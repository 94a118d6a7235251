import contextlib
import json
import signal
import subprocess
import sys

import pytest

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed import subscriber as feed_module
from streamer.feed.formats import decode, decode_json
from streamer.feed.formats.json_limits import MAX_DEPTH, MAX_PARTS
from streamer.feed.formats.text_format import MAX_SEPARATORS
from tests.support.brokers import free_port, subscribe
from tests.support.feeds import read_until
from tests.support.live import monitoring, pulses

PUBLISHER = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.PUB)
socket.bind(sys.argv[1])
while True:
    socket.send(b"alive")
    time.sleep(0.01)
"""


def nested(depth):
    return b'{"samples": {"A": 1}, "extra": %s%s}' % (b"[" * (depth - 1), b"]" * (depth - 1))


def test_nesting_is_accepted_up_to_the_limit():
    assert list(decode_json(nested(MAX_DEPTH)).samples) == ["A"]
    with pytest.raises(InputError, match=f"more than {MAX_DEPTH} levels"):
        decode_json(nested(MAX_DEPTH + 1))


def test_brackets_in_names_and_many_channels_are_not_nesting():
    samples = {f'\\"{"[" * 40}{number}\\': [1.0] for number in range(4096)}
    assert list(decode_json(json.dumps({"samples": samples}).encode()).samples) == list(samples)


@pytest.mark.parametrize("many", [[[]] * MAX_PARTS, dict.fromkeys(range(MAX_PARTS), 1)])
def test_too_many_keys_or_arrays_are_refused(many):
    with pytest.raises(InputError, match=f"more than {MAX_PARTS} keys or arrays"):
        decode_json(json.dumps({"samples": many}).encode())


def test_too_many_values_in_text_are_refused():
    with pytest.raises(InputError, match="separators"):
        decode(b"1\n" * (MAX_SEPARATORS + 1), b"", FeedConfig(format="text"))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_frozen_publisher_is_noticed_and_followed_when_it_thaws(monkeypatch, caplog):
    monkeypatch.setattr(feed_module, "_HEARTBEAT_MS", 100)
    monkeypatch.setattr(feed_module, "_HEARTBEAT_TIMEOUT_MS", 500)
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        contextlib.closing(feed_module.Feed(address, FeedConfig())) as feed,
        subprocess.Popen([sys.executable, "-c", PUBLISHER, address]) as publisher,
    ):
        try:
            read_until(feed, lambda: feed.connected and feed.received)
            # The heartbeats have a second connection, which is made a moment after the first.
            read_until(feed, lambda: feed._heartbeat and feed._heartbeat._was_connected)
            publisher.send_signal(signal.SIGSTOP)
            read_until(feed, lambda: not feed.connected)
            assert "Lost the feed" in caplog.text
            before = feed.received
            publisher.send_signal(signal.SIGCONT)
            read_until(feed, lambda: feed.connected and feed.received > before)
        finally:
            publisher.kill()


async def test_the_monitor_still_finds_a_pulse_after_each_limit_was_passed(daq):
    year = 365 * 864_000
    async with (
        monitoring(daq, max_message_bytes=100_000, max_channels=1) as running,
        subscribe(running.broker) as heard,
    ):
        await daq.subscribed()
        daq.send_frames(bytes(100_001))
        await daq.subscribed()
        daq.send_frames(nested(MAX_DEPTH + 1))
        daq.send({"A": 100.0, "one too many": 1.0}, index=0)
        daq.send({"x" * 129: 1.0})
        daq.send({"A": 100.0}, index=2**52)
        daq.send({"A": pulses(400, [200.0]).tolist()}, index=2**52 + year)
        peak = await heard.first("streamer/A/peak")
        assert peak["sample"] - 2**52 - year == pytest.approx(2000, abs=3)
        await heard.first("streamer/A/status", restarts=1, missing_samples=year - 1)
        await heard.first("streamer/status", channels=1, malformed_messages=4)
