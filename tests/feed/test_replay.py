import json
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import zmq

from streamer.errors import InputError
from streamer.feed.replay import Replay
from streamer.files.recording import Piece


@contextmanager
def subscribed(pieces, speed, progress):
    """A subscriber with next to no queue, which connects after the replay has started."""
    feed = Replay("tcp://127.0.0.1:*")

    def publish():
        with feed:
            feed.play(pieces, 10.0, speed, progress.append)

    with ThreadPoolExecutor() as pool, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        published = pool.submit(publish)
        socket.rcvhwm, socket.rcvbuf, socket.rcvtimeo = 1, 65536, 30_000
        socket.subscribe(b"")
        socket.connect(feed.address)
        yield socket
        published.result()


def test_a_subscriber_that_stalls_loses_nothing_at_full_speed():
    # The long name makes the whole far larger than all queues and buffers on the way.
    pieces = [Piece(row, row, None, {"A" * 30_000: np.ones(1)}, 1.0) for row in range(1000)]
    progress, seen = [], 0
    with subscribed(pieces, math.inf, progress) as socket:
        while not progress or len(progress) > seen:
            seen = len(progress)
            time.sleep(0.2)
        indices = [json.loads(socket.recv())["index"] for _ in pieces]
    assert seen < 1000
    assert indices == list(range(1000))


def test_messages_carry_index_time_and_missing_samples():
    pieces = [Piece(0, 40, 304.0, {"A": np.array([1.0, np.nan, np.inf] * 20)}, 1.0)]
    with subscribed(pieces, 60, []) as socket:
        messages = [json.loads(socket.recv()) for _ in range(2)]
    samples = {"A": [1.0, None, None] * 10}
    assert messages == [
        {"index": 40, "time": 304.0, "samples": samples},
        {"index": 70, "time": 307.0, "samples": samples},
    ]


def test_a_busy_port_is_bad_input():
    with Replay("tcp://127.0.0.1:*") as first, pytest.raises(InputError, match="free port"):
        Replay(first.address)
