import contextlib

import pytest

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Feed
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
