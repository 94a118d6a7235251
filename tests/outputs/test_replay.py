import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from streamer.errors import InputError
from streamer.inputs.recording import Piece
from streamer.inputs.wire import decode_json
from streamer.outputs.replay import Replay


def replayed(pieces, speed, count):
    """What a subscriber with next to no queue gets, though it connects after the start."""
    feed = Replay("tcp://127.0.0.1:*")

    def publish():
        with feed:
            return feed.play(pieces, 10.0, speed)

    with ThreadPoolExecutor() as pool, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        sent = pool.submit(publish)
        socket.rcvhwm, socket.rcvbuf, socket.rcvtimeo = 1, 65536, 30_000
        socket.subscribe(b"")
        socket.connect(feed.address)
        blocks, received = [], 0
        while received < count:
            blocks.append(decode_json(socket.recv()))
            received += len(blocks[-1].samples["A"])
        assert sent.result() == count
    return blocks


def test_nothing_is_lost_at_full_speed():
    values = np.arange(30_000.0)
    pieces = [Piece(row, row, None, {"A": values[row : row + 1]}, 1.0) for row in range(30_000)]
    blocks = replayed(pieces, math.inf, 30_000)
    np.testing.assert_array_equal(np.concatenate([one.samples["A"] for one in blocks]), values)


def test_messages_carry_index_time_and_missing_samples():
    pieces = [Piece(0, 40, 304.0, {"A": np.array([1.0, np.nan, np.inf] * 20)}, 1.0)]
    first, second = replayed(pieces, speed=60, count=60)
    assert (first.index, first.time_s, second.index, second.time_s) == (40, 304.0, 70, 307.0)
    np.testing.assert_array_equal(first.samples["A"][:3], [1, np.nan, np.nan])


def test_a_busy_port_is_bad_input():
    with Replay("tcp://127.0.0.1:*") as first, pytest.raises(InputError, match="free port"):
        Replay(first.address)
