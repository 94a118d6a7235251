"""The ZeroMQ subscription to the DAQ, and the messages that wait for analysis."""

import logging
import time
from collections import deque
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.curve import curve_keys

log = logging.getLogger(__name__)

_SOCKET_QUEUE_MESSAGES = 100_000
_BOOKKEEPING_BYTES = 200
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


@dataclass(frozen=True, slots=True)
class Arrival:
    """One message, and when it was read on the Unix and the monotonic clock."""

    topic: bytes
    payload: bytes
    unix_s: float
    monotonic_s: float

    @property
    def size_bytes(self) -> int:
        """Roughly what it takes in the backlog."""
        return len(self.topic) + len(self.payload) + _BOOKKEEPING_BYTES


class Feed:
    """A SUB socket that stays connected, and a backlog of limited size. For one thread at a time.

    The socket is emptied even when the backlog is full, so that every loss is counted.
    """

    def __init__(self, address: str, config: FeedConfig) -> None:
        self.address = address
        self.connected = False
        self.received = 0
        self.dropped = 0
        """Messages that found the backlog full."""
        self.refused = 0
        """Connections that ZeroMQ ended for an oversize message or a foreign protocol."""
        self._config = config
        self._keys = curve_keys(config)
        self._complaints: set[str] = set()
        self._backlog: deque[Arrival] = deque()
        self._backlog_bytes = 0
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

    @property
    def waiting(self) -> int:
        """Messages in the backlog."""
        return len(self._backlog)

    def read(self, wait_s: float) -> None:
        """Move what has arrived into the backlog, waiting up to `wait_s` if there is nothing."""
        ready = dict(self._poller.poll(0 if self._backlog else round(wait_s * 1000)))
        if self._events in ready:
            self._follow_connection()
        if self._socket in ready:
            self._empty_socket()
        elif self._was_abandoned():
            self.refused += 1
            self._socket.disable_monitor()
            self._events.close(linger=0)
            self._socket.close(linger=0)
            self._open()

    def pop(self) -> Arrival:
        """Take the oldest message out of the backlog."""
        arrival = self._backlog.popleft()
        self._backlog_bytes -= arrival.size_bytes
        return arrival

    def close(self) -> None:
        """Disconnect. The backlog can still be taken."""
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

    def _empty_socket(self) -> None:
        deadline_s = time.monotonic() + _LONGEST_READ_S
        while (now_s := time.monotonic()) < deadline_s:
            try:
                *envelope, payload = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self.received += 1
            if self._backlog_bytes >= self._config.max_backlog_bytes:
                self.dropped += 1
            else:
                arrival = Arrival(envelope[0] if envelope else b"", payload, time.time(), now_s)
                self._backlog.append(arrival)
                self._backlog_bytes += arrival.size_bytes

    def _follow_connection(self) -> None:
        while self._events.poll(0):
            event = recv_monitor_message(self._events)["event"]
            if event & _HANDSHAKE_FAILURES:
                self._explain_failed_handshake(event)
            self._disconnected_at_s = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
            connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if connected and not self.connected:
                log.info("Connected to the feed at %s", self.address)
                self._complaints.clear()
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
        if cause not in self._complaints:
            self._complaints.add(cause)
            log.warning("The handshake with the feed at %s failed: %s", self.address, cause)

    def _was_abandoned(self) -> bool:
        # ZeroMQ announces a retry at once after an ordinary disconnection. After a protocol
        # error, such as an oversize message, it never tries again.
        return (
            self._disconnected_at_s is not None
            and time.monotonic() - self._disconnected_at_s > _RETRY_EXPECTED_WITHIN_S
        )
