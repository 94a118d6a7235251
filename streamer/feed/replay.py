"""Publishes a recording as a feed."""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from typing import Self

import zmq

from streamer.errors import InputError
from streamer.files.recording import Piece

_MESSAGE_PERIOD_S = 0.05
_MESSAGE_VALUES = 8192
_QUEUED_MESSAGES = 100
_POLL_MS = 100
# Closing a connection with unread heartbeats resets it, and what is in flight would be lost.
_CLOSE_DELAY_S = 0.5


class Replay:
    """A publisher that, unlike a DAQ, waits for its subscriber and never drops a message."""

    def __init__(self, address: str) -> None:
        self._subscriptions = 0
        self._context = zmq.Context()
        self._socket: zmq.Socket[bytes] = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.sndhwm = _QUEUED_MESSAGES
        self._socket.sndtimeo = _POLL_MS
        self._socket.ipv6 = "[" in address
        try:
            # ZeroMQ connects to host names but binds only to addresses.
            self._socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise InputError(
                f"cannot bind {address!r} ({zmq.strerror(error.errno or 0)}): "
                "give a free port of this machine, as in tcp://127.0.0.1:5555"
            ) from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def play(
        self,
        pieces: Iterable[Piece],
        rate_hz: float,
        speed: float,
        on_progress: Callable[[float], None] = lambda progress: None,
    ) -> int:
        """Send at `speed` times real time, which may be infinite. Returns the rows sent."""
        rows, progress = 0, 0.0
        start_s = time.monotonic()
        for piece in pieces:
            largest = _MESSAGE_VALUES / len(piece.samples)
            size = max(int(min(rate_hz * speed * _MESSAGE_PERIOD_S, largest)), 1)
            for stop, payload in _messages(piece, size, rate_hz):
                due_s = start_s + (piece.index + stop) / (rate_hz * speed)
                time.sleep(max(due_s - time.monotonic(), 0.0))
                start_s += self._send(payload)
                on_progress(progress + (piece.progress - progress) * stop / len(piece))
            rows, progress = rows + len(piece), piece.progress
        return rows

    def wait_for_subscriber(self) -> float:
        """Return once somebody listens, with the seconds spent waiting."""
        began_s = time.monotonic()
        while self._socket.poll(0 if self._subscriptions else _POLL_MS) or not self._subscriptions:
            if self._socket.poll(0):
                self._subscriptions += {b"\1": 1, b"\0": -1}.get(self._socket.recv()[:1], 0)
        return time.monotonic() - began_s

    def _send(self, payload: bytes) -> float:
        absent_s = 0.0
        while True:
            absent_s += self.wait_for_subscriber()
            try:
                self._socket.send(payload)
            except zmq.Again:
                continue
            return absent_s

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        interrupted = kind is KeyboardInterrupt
        if not interrupted:
            time.sleep(_CLOSE_DELAY_S)
        self._context.destroy(linger=0 if interrupted else -1)


def _messages(piece: Piece, size: int, rate_hz: float) -> Iterator[tuple[int, bytes]]:
    """Each payload, after the count of the piece's rows that are sent with it."""
    for start in range(0, len(piece), size):
        message: dict[str, object] = {"index": piece.index + start}
        if piece.time_s is not None:
            message["time"] = piece.time_s + start / rate_hz
        message["samples"] = {
            name: [one if math.isfinite(one) else None for one in values[start:][:size].tolist()]
            for name, values in piece.samples.items()
        }
        yield min(start + size, len(piece)), json.dumps(message).encode()
