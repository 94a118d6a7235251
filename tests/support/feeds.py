"""A DAQ for tests: a publisher on loopback that knows when it has a subscriber."""

import json
import time

import pytest
import zmq

from tests.support.brokers import PATIENCE_S, free_port, until


class Daq:
    """Has an address from the start, and listens on it between `start` and `stop`."""

    def __init__(self):
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self._context = None

    def start(self):
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.sndhwm = 0
        self._socket.xpub_verbose = 1
        self._socket.bind(self.address)

    def stop(self):
        if self._context is not None:
            self._context.destroy(linger=0)

    def has_new_subscriber(self):
        return bool(self._socket.poll(0)) and self._socket.recv().startswith(b"\x01")

    async def subscribed(self):
        await until(self.has_new_subscriber)

    def send_frames(self, *frames):
        self._socket.send_multipart(frames)

    def send(self, samples, **fields):
        self.send_frames(json.dumps({"samples": samples, **fields}).encode())


@pytest.fixture
def daq():
    daq = Daq()
    daq.start()
    yield daq
    daq.stop()


def read_until(feed, condition):
    """Return the messages that came meanwhile."""
    deadline_s, arrivals = time.monotonic() + PATIENCE_S, []
    while not condition():
        assert time.monotonic() < deadline_s
        arrivals += feed.read(0.01)
    return arrivals


def next_arrivals(feed):
    before = feed.received
    return read_until(feed, lambda: feed.received > before)
