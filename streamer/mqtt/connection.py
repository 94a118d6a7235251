"""An aiomqtt client that sends in batches, and passes on what the broker answers.

aiomqtt 2 drops the reason code of a PUBACK and the limits in a CONNACK, and paho below it is slow
for many messages. No other module touches the private names of either.
"""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Awaitable, Sequence
from typing import Any, Self, TypeVar, cast

import aiomqtt
from paho.mqtt.client import MQTT_ERR_NO_CONN, MQTT_ERR_SUCCESS, Client
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from streamer.mqtt.packets import PUBLISH, next_puback, publish_packet, read_puback
from streamer.mqtt.topics import Publication

CLOSED_UNANSWERED = "it closed the connection without an answer"
TIMED_OUT = "no answer came"

# Both are from the MQTT standard.
_DEFAULT_RECEIVE_MAXIMUM = 65_535
_FIRST_FAILURE_CODE = 0x80
_READ_BYTES = 65_536
# A broker answers a batch within about this time. Each answer that came alone would cost a wake-up.
_GATHERING_S = 0.001
_T = TypeVar("_T")


class Connection(aiomqtt.Client):
    """For one `async with`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.has_reason_codes = keywords.get("protocol") is aiomqtt.ProtocolVersion.V5
        """Whether the broker says so when it refuses a message."""
        self._unanswered: set[int] = set()
        self._refusals: dict[int, str] = {}
        self._answered = asyncio.Event()
        self._most_unanswered = _DEFAULT_RECEIVE_MAXIMUM
        self._unread = bytearray()
        self._acknowledging: asyncio.TimerHandle | None = None
        self._paho = cast(Any, self._client)
        self._paho._handle_pubackcomp = self._handle_answer
        self._paho._sock_recv, self._paho.loop_read = self._receive, self._read_all
        self._disconnected.add_done_callback(self._end_login)

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except (aiomqtt.MqttError, asyncio.CancelledError):
            # The library leaves the socket open, and a broker that wakes up would accept it.
            self._client.disconnect()
            raise

    async def request_topic(self, topic: str, qos: int) -> bool:
        """Subscribe, and tell whether the broker granted it."""
        codes = await self.subscribe(topic, qos)
        return not any(getattr(code, "value", code) >= _FIRST_FAILURE_CODE for code in codes)

    async def send_all(self, prefix: str, batch: Sequence[Publication]) -> list[str | None]:
        """Publish in order. Returns for each message the broker's reason, if it refused it."""
        ids = [self._paho._mid_generate() if one.qos else 0 for one in batch]
        unsent = deque(zip(batch, ids, strict=True))
        while unsent or not self._unanswered.isdisjoint(ids):
            self._write(prefix, unsent)
            if unsent or not self._unanswered.isdisjoint(ids):
                self._answered.clear()
                await self._wait_for(self._answered.wait(), timeout=None)
        return [self._refusals.pop(number, None) for number in ids]

    def _write(self, prefix: str, unsent: deque[tuple[Publication, int]]) -> None:
        """As many as the broker allows, in one piece. paho's `publish` costs far more for each."""
        if self._client.socket() is None:
            raise aiomqtt.MqttCodeError(MQTT_ERR_NO_CONN)
        packets = []
        while unsent and not (unsent[0][1] and len(self._unanswered) >= self._most_unanswered):
            one, number = unsent.popleft()
            packets.append(
                publish_packet(f"{prefix}/{one.topic}", one, number, self.has_reason_codes)
            )
            if number:
                self._unanswered.add(number)
        if not packets:
            return
        data, is_idle = b"".join(packets), not self._client.want_write()
        # Writing at once saves a round through the event loop. What is not sent goes to paho's
        # queue, and paho then reports any error of the socket.
        with contextlib.suppress(OSError):
            data = data[self._paho._sock_send(data) :] if is_idle else data
        if data:
            self._paho._packet_queue(PUBLISH, data, 0, 1)

    def _handle_answer(self, kind: str) -> int:
        if self._take_answer(self._paho._in_packet["packet"]):
            return MQTT_ERR_SUCCESS
        return int(Client._handle_pubackcomp(self._client, cast(Any, kind)))

    def _take_answer(self, puback: bytes) -> bool:
        """False if it answers no message of `send_all`."""
        number, code = read_puback(puback)
        if number not in self._unanswered:
            return False
        self._unanswered.remove(number)
        if code >= _FIRST_FAILURE_CODE:
            self._refusals[number] = str(ReasonCode(PacketTypes.PUBACK, identifier=code))
        if not self._unanswered:  # Waking for each answer would send the rest one by one.
            self._answered.set()
        return True

    def _receive(self, count: int) -> bytes:
        """From a buffer. Each call to the system would have to wait for the interpreter lock."""
        if not self._unread:
            self._unread += Client._sock_recv(self._client, max(count, _READ_BYTES))
        taken = bytes(self._unread[:count])
        del self._unread[:count]
        return taken

    def _read_all(self) -> int:
        """The socket gives no sign of what is left in the buffer."""
        while not (code := Client.loop_read(self._client)) and self._unread:
            # paho has stopped between two packets. It takes ten times as long for an answer.
            while (puback := next_puback(self._unread)) and self._take_answer(puback):
                del self._unread[: 2 + len(puback)]
            if not self._unread:
                break
        if self._unanswered and self._acknowledging is None and hasattr(socket, "TCP_QUICKACK"):
            self._acknowledging = self._loop.call_later(_GATHERING_S, self._acknowledge)
        return int(code)

    def _acknowledge(self) -> None:
        """A broker may hold its further answers back until TCP has acknowledged the first."""
        self._acknowledging = None
        if self._unanswered and (open_socket := self._paho._sock):
            open_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:  # noqa: ASYNC109
        # The library's `asyncio.wait_for` swallows a cancellation that comes with the answer,
        # in Python 3.11, and the task would then never end.
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError(TIMED_OUT) from None

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        # A broker may close the connection if more messages than this are unanswered.
        if limit := getattr(properties, "ReceiveMaximum", None):
            self._most_unanswered = limit
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        if not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)
            self._end_login()

    def _end_login(self, disconnected: asyncio.Future[None] | None = None) -> None:
        """Without this, the library waits out its timeout on a connection that has ended."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(CLOSED_UNANSWERED))
        # Nobody may be waiting for these, and asyncio logs an exception that is never read.
        for future in (self._connected, disconnected):
            if future and not future.cancelled():
                future.exception()
