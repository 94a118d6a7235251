import contextlib
import socket
import time

import pytest

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed import subscriber
from streamer.feed.subscriber import Feed
from tests.support.brokers import PATIENCE_S
from tests.support.feeds import next_arrivals, read_until


def open_feed(daq, **limits):
    return contextlib.closing(Feed(daq.address, FeedConfig(**limits)))


def payloads(feed, count):
    payloads = []
    while len(payloads) < count:
        payloads += [one.payload for one in next_arrivals(feed)]
    return payloads


def test_the_last_frame_is_the_payload(daq):
    with open_feed(daq) as feed:
        read_until(feed, daq.has_new_subscriber)
        daq.send_frames(b"bare")
        daq.send_frames(b"cryostat", b"with a topic")
        assert payloads(feed, 2) == [b"bare", b"with a topic"]


def test_the_daq_may_start_late_and_restart(daq):
    daq.stop()
    with open_feed(daq) as feed:
        for run in (b"first", b"second"):
            daq.start()
            read_until(feed, daq.has_new_subscriber)
            daq.send_frames(run)
            assert payloads(feed, 1) == [run]
            read_until(feed, lambda: feed.connected)
            daq.stop()
            read_until(feed, lambda: not feed.connected)
        assert feed.refused == 0


def test_the_feed_recovers_after_an_oversize_message(daq):
    with open_feed(daq, max_message_bytes=1024) as feed:
        read_until(feed, daq.has_new_subscriber)
        daq.send_frames(b"before")
        assert payloads(feed, 1) == [b"before"]
        daq.send_frames(b"x" * 2000)
        read_until(feed, daq.has_new_subscriber)
        daq.send_frames(b"after")
        assert payloads(feed, 1) == [b"after"]
        assert feed.refused == 1


def test_an_address_without_a_transport_is_refused_with_the_fix():
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Feed("127.0.0.1", FeedConfig())


# The greeting and the READY command of a PUB socket, from the ZMTP specifications.
SIGNATURE = b"\xff" + bytes(7) + b"\x01\x7f"
ZMTP_2 = SIGNATURE + b"\x01\x01" + b"\x00\x00"
READY = b"\x05READY\x0bSocket-Type\x00\x00\x00\x03PUB"
ZMTP_3 = SIGNATURE + b"\x03\x01" + b"NULL".ljust(52, b"\x00") + bytes([4, len(READY)]) + READY
MESSAGE = b"\x00\x04data"


@pytest.fixture
def quick_heartbeats(monkeypatch):
    monkeypatch.setattr(subscriber, "_HEARTBEAT_MS", 20)
    monkeypatch.setattr(subscriber, "_HEARTBEAT_TIMEOUT_MS", 100)


@contextlib.contextmanager
def plain_publisher():
    """A feed, and a function that greets its next connection. Nothing answers a heartbeat."""
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as stack:
        server.settimeout(PATIENCE_S)
        feed = Feed(f"tcp://127.0.0.1:{server.getsockname()[1]}", FeedConfig())
        stack.callback(feed.close)

        def greet(greeting):
            peer = stack.enter_context(server.accept()[0])
            peer.sendall(greeting)
            return peer

        yield feed, greet


def test_a_full_queue_loses_neither_the_connection_nor_a_message(
    daq, monkeypatch, quick_heartbeats, caplog
):
    """With heartbeats on the same connection, libzmq aborts the process here."""
    monkeypatch.setattr(subscriber, "_SOCKET_QUEUE_MESSAGES", 10)
    sent = [b"%d" % number for number in range(100)]
    with open_feed(daq) as feed:
        read_until(feed, daq.has_new_subscriber)
        read_until(feed, lambda: feed.connected)
        for payload in sent:
            daq.send_frames(payload)
        time.sleep(0.5)  # Long enough for a heartbeat to time out, and for a new connection.
        assert payloads(feed, 100) == sent
    assert "Lost the feed" not in caplog.text


def test_a_frozen_publisher_is_noticed_and_tried_again(quick_heartbeats):
    with plain_publisher() as (feed, greet):
        greet(ZMTP_3)
        read_until(feed, lambda: feed.connected)
        greet(ZMTP_3)
        read_until(feed, lambda: not feed.connected)
        assert feed.refused == 0
        greet(ZMTP_3)
        read_until(feed, lambda: feed.connected)


def test_a_publisher_of_zmtp_2_counts_as_connected_from_its_first_message_until_it_leaves(caplog):
    with plain_publisher() as (feed, greet):
        peer = greet(ZMTP_2 + MESSAGE)
        assert payloads(feed, 1) == [b"data"]
        assert feed.connected
        peer.close()
        read_until(feed, lambda: not feed.connected)
    assert "handshake" not in caplog.text
