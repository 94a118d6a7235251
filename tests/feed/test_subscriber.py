import contextlib
import time

import pytest

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Feed
from tests.support.brokers import PATIENCE_S


def open_feed(daq, **limits):
    return contextlib.closing(Feed(daq.address, FeedConfig(**limits)))


def read_until(feed, condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        feed.read(0.01)


def payloads(feed, count):
    read_until(feed, lambda: feed.waiting >= count)
    return [feed.pop().payload for _ in range(count)]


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
        daq.send_frames(b"x" * 2000)
        read_until(feed, daq.has_new_subscriber)
        daq.send_frames(b"after")
        assert payloads(feed, 2) == [b"before", b"after"]
        assert feed.refused == 1


def test_a_full_backlog_drops_and_counts_until_there_is_room(daq):
    with open_feed(daq, max_backlog_bytes=3000) as feed:
        read_until(feed, daq.has_new_subscriber)
        for number in range(10):
            daq.send_frames(bytes([number]) * 1000)
        read_until(feed, lambda: feed.received == 10)
        assert (feed.waiting, feed.dropped) == (3, 7)
        assert [payload[0] for payload in payloads(feed, 3)] == [0, 1, 2]
        daq.send_frames(b"room again")
        assert payloads(feed, 1) == [b"room again"]


def test_an_address_without_a_transport_is_refused_with_the_fix():
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Feed("127.0.0.1", FeedConfig())
