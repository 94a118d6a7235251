"""The ZeroMQ subscription to the DAQ."""

import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.curve import curve_keys

log = logging.getLogger(__name__)

_SOCKET_QUEUE_MESSAGES = 100_000
_LONGEST_READ_S = 0.1
_HEARTBEAT_MS = 5_000
_HEARTBEAT_TIMEOUT_MS = 20_000
_RETRY_EXPECTED_WITHIN_S = 0.5
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | _HANDSHAKE_FAILURES
)


class Moment(NamedTuple):
    """One instant on both wall clocks. Intervals use the one that never steps."""

    unix_s: float
    monotonic_s: float

    @staticmethod
    def now() -> "Moment":
        """The present."""
        return Moment(time.time(), time.monotonic())


class Arrival(NamedTuple):
    """One message, and when it was read."""

    topic: bytes
    payload: bytes
    moment: Moment


class Feed:
    """A SUB socket that stays connected. For one thread at a time."""

    def __init__(self, address: str, config: FeedConfig) -> None:
        self.address = address
        self.connected = False
        self.received = 0
        self.refused = 0
        """Connections that ZeroMQ ended for an oversize message or a foreign protocol."""
        self._config = config
        self._keys = curve_keys(config)
        self._warnings: set[str] = set()
        self._disconnected_at_s: float | None = None
        self._context = zmq.Context()
        try:
            self._open()
        except zmq.ZMQError as error:
            self.close()
            raise InputError(
                f"cannot use the feed address {address!r} ({error.strerror}): "
                "give the DAQ's address as tcp://HOST:PORT"
            ) from None

    def read(self, wait_s: float) -> Iterator[Arrival]:
        """The messages that have arrived, waiting up to `wait_s` if there is none."""
        ready = dict(self._poller.poll(round(wait_s * 1000)))
        if self._events in ready:
            self._follow_connection()
        if self._socket in ready:
            yield from self._empty_socket()
        elif self._was_abandoned():
            self.refused += 1
            self._socket.disable_monitor()
            self._events.close(linger=0)
            self._socket.close(linger=0)
            self._open()

    def close(self) -> None:
        """Disconnect."""
        self.connected = False
        self._context.destroy(linger=0)

    def _open(self) -> None:
        self._disconnected_at_s = None
        self._socket: zmq.Socket[bytes] = self._context.socket(zmq.SUB)
        self._socket.rcvhwm = _SOCKET_QUEUE_MESSAGES
        self._socket.maxmsgsize = self._config.max_message_bytes
        self._socket.heartbeat_ivl = _HEARTBEAT_MS
        self._socket.heartbeat_timeout = _HEARTBEAT_TIMEOUT_MS
        self._socket.ipv6 = "[" in self.address
        if self._keys is not None:
            self._keys.apply(self._socket)
        self._socket.subscribe(b"")
        self._events = self._socket.get_monitor_socket(
            _EVENTS, addr=f"inproc://events-{self.refused}"
        )
        self._socket.connect(self.address)
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._poller.register(self._events, zmq.POLLIN)

    def _empty_socket(self) -> Iterator[Arrival]:
        deadline_s = time.monotonic() + _LONGEST_READ_S
        while (now := Moment.now()).monotonic_s < deadline_s:
            try:
                *envelope, payload = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self.received += 1
            yield Arrival(envelope[0] if envelope else b"", payload, now)

    def _follow_connection(self) -> None:
        while self._events.poll(0):
            event = recv_monitor_message(self._events)["event"]
            if event & _HANDSHAKE_FAILURES:
                self._explain_failed_handshake(event)
            self._disconnected_at_s = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
            connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if connected and not self.connected:
                log.info("Connected to the feed at %s", self.address)
                self._warnings.clear()
            elif self.connected and not connected:
                log.warning("Lost the feed at %s; reconnecting", self.address)
            self.connected = connected

    def _explain_failed_handshake(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            cause = "the DAQ does not accept this monitor's key (feed.secret_key_file)"
        elif self._keys is not None:
            cause = "check that the DAQ runs, uses CURVE, and has the key in feed.server_key_file"
        else:
            cause = "check that a ZeroMQ publisher runs there; with CURVE, set feed.server_key_file"
        if cause not in self._warnings:
            self._warnings.add(cause)
            log.warning("The handshake with the feed at %s failed: %s", self.address, cause)

    def _was_abandoned(self) -> bool:
        # ZeroMQ announces a retry at once after an ordinary disconnection. After a protocol
        # error, such as an oversize message, it never tries again.
        return (
            self._disconnected_at_s is not None
            and time.monotonic() - self._disconnected_at_s > _RETRY_EXPECTED_WITHIN_S
        )
