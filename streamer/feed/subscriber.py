"""The ZeroMQ subscription to the DAQ."""

import itertools
import logging
import time
from collections.abc import Iterator
from typing import NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from streamer.config import FeedConfig
from streamer.errors import InputError
from streamer.feed.curve import CurveKeys, curve_keys

log = logging.getLogger(__name__)

_SOCKET_QUEUE_MESSAGES = 100_000
_LONGEST_READ_S = 0.1
_HEARTBEAT_MS = 5_000
_HEARTBEAT_TIMEOUT_MS = 20_000
# The system's own probes find a dead host in the same 20 s, whatever ZMTP the publisher speaks.
_KEEPALIVE_S, _KEEPALIVE_PROBES = 5, 3
_RETRY_EXPECTED_WITHIN_S = 0.5
_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_EVENTS = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
    | _HANDSHAKE_FAILURES
)
_SOCKET_NUMBERS = itertools.count()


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


class _WatchedSocket:
    """A SUB socket, with the events of its connection."""

    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", address: str, keys: CurveKeys | None
    ) -> None:
        self.socket = context.socket(zmq.SUB)
        self.socket.ipv6 = "[" in address
        if keys is not None:
            keys.apply(self.socket)
        events_address = f"inproc://events-{next(_SOCKET_NUMBERS)}"
        self.event_socket = self.socket.get_monitor_socket(_EVENTS, addr=events_address)

    def events(self) -> Iterator[int]:
        """Those since the last call."""
        while self.event_socket.poll(0):
            yield recv_monitor_message(self.event_socket)["event"]

    def close(self) -> None:
        """Disconnect, and discard what has not been read."""
        self.socket.disable_monitor()
        self.event_socket.close(linger=0)
        self.socket.close(linger=0)


class _Heartbeat:
    """A second connection, which subscribes to nothing and carries ZeroMQ's heartbeats.

    On the connection that carries the data, a full queue keeps their answers from being read.
    libzmq then drops a healthy connection, and aborts the process at the next read:
    https://github.com/zeromq/libzmq/issues/3937
    """

    def __init__(self, link: _WatchedSocket, address: str, max_message_bytes: int) -> None:
        self.link = link
        self._was_connected = False
        # This queue cannot fill, even if the publisher ignores subscriptions.
        link.socket.conflate = True
        link.socket.maxmsgsize = max_message_bytes
        link.socket.heartbeat_ivl = _HEARTBEAT_MS
        link.socket.heartbeat_timeout = _HEARTBEAT_TIMEOUT_MS
        link.socket.connect(address)

    def has_ended(self) -> bool:
        """Whether the publisher was reached, and has since gone or stopped answering."""
        for event in self.link.events():
            self._was_connected |= event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self._was_connected and event == zmq.EVENT_DISCONNECTED:
                return True
        return False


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
        self._heartbeat: _Heartbeat | None = None
        self.heard_s = time.monotonic()
        """When the last message came."""
        self._handshake_problem: str | None = None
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
    def problem(self) -> str:
        """Why it is not connected."""
        if self._handshake_problem:
            return f"The handshake with {self.address} failed: {self._handshake_problem}"
        return f"Nothing answers at {self.address}: check that the DAQ runs, and the address"

    def read(self, wait_s: float) -> Iterator[Arrival]:
        """The messages that have arrived, waiting up to `wait_s` if there is none."""
        ready = dict(self._poller.poll(round(wait_s * 1000)))
        if self._data.event_socket in ready:
            self._follow_connection()
        if has_data := self._data.socket in ready:
            self.heard_s = time.monotonic()
            # ZeroMQ reports no handshake with a publisher that speaks ZMTP 2.0.
            self._set_connected(self.connected or self._last_event == zmq.EVENT_CONNECTED)
            yield from self._empty_socket()
        beat = self._heartbeat
        if beat and beat.link.event_socket in ready and beat.has_ended():
            # Data is a sign of life too, and some publishers never answer a heartbeat.
            if time.monotonic() - self.heard_s < _HEARTBEAT_MS / 1000:
                self._renew_heartbeat()
            else:
                self._reopen()
        elif not has_data and self._was_abandoned():
            self.refused += 1
            self._reopen()

    def close(self) -> None:
        """Disconnect."""
        self.connected = False
        self._context.destroy(linger=0)

    def _open(self) -> None:
        self._last_event, self._last_event_s = 0, time.monotonic()
        self._data = _WatchedSocket(self._context, self.address, self._keys)
        socket = self._data.socket
        socket.rcvhwm = _SOCKET_QUEUE_MESSAGES
        socket.maxmsgsize = self._config.max_message_bytes
        socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, _KEEPALIVE_PROBES
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = _KEEPALIVE_S
        socket.subscribe(b"")
        socket.connect(self.address)
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._data.event_socket, zmq.POLLIN)

    def _reopen(self) -> None:
        self._set_connected(False)
        self._end_heartbeat()
        self._data.close()
        self._open()

    def _renew_heartbeat(self) -> None:
        """Heartbeats need ZMTP 3, which is what a reported handshake shows."""
        self._end_heartbeat()
        if self._last_event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            link = _WatchedSocket(self._context, self.address, self._keys)
            self._heartbeat = _Heartbeat(link, self.address, self._config.max_message_bytes)
            self._poller.register(link.event_socket, zmq.POLLIN)

    def _end_heartbeat(self) -> None:
        if self._heartbeat is not None:
            self._poller.unregister(self._heartbeat.link.event_socket)
            self._heartbeat.link.close()
            self._heartbeat = None

    def _empty_socket(self) -> Iterator[Arrival]:
        deadline_s = time.monotonic() + _LONGEST_READ_S
        while (now := Moment.now()).monotonic_s < deadline_s:
            try:
                *envelope, payload = self._data.socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return
            self.received += 1
            yield Arrival(envelope[0] if envelope else b"", payload, now)

    def _follow_connection(self) -> None:
        for event in self._data.events():
            # The end of a ZMTP 2.0 connection is reported as a failed handshake too.
            if event & _HANDSHAKE_FAILURES and not self.connected:
                self._explain_failed_handshake(event)
            self._last_event, self._last_event_s = event, time.monotonic()
            self._set_connected(event == zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self._renew_heartbeat()

    def _set_connected(self, connected: bool) -> None:
        if connected and not self.connected:
            log.info("Connected to the feed at %s", self.address)
            self._warnings.clear()
            self._handshake_problem = None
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
        self._handshake_problem = cause
        if cause not in self._warnings:
            self._warnings.add(cause)
            log.warning("The handshake with the feed at %s failed: %s", self.address, cause)

    def _was_abandoned(self) -> bool:
        # ZeroMQ announces a retry at once after an ordinary disconnection. After a protocol
        # error, such as an oversize message, it never tries again.
        return (
            self._last_event == zmq.EVENT_DISCONNECTED
            and time.monotonic() - self._last_event_s > _RETRY_EXPECTED_WITHIN_S
        )
