"""An aiomqtt client that passes on what the broker answers.

aiomqtt 2 drops the reason code of a PUBACK and the limits in a CONNACK, so this overrides its
callbacks. No other module touches the library's private names.
"""

import asyncio
from collections.abc import Awaitable, Sequence
from typing import Any, Self, TypeVar

import aiomqtt

from streamer.mqtt.topics import Publication

CLOSED_UNANSWERED = "it closed the connection without an answer"
TIMED_OUT = "no answer came"

# Both are from the MQTT standard.
_DEFAULT_RECEIVE_MAXIMUM = 65_535
_FIRST_FAILURE_CODE = 0x80
_T = TypeVar("_T")


class Connection(aiomqtt.Client):
    """For one `async with`."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.has_reason_codes = keywords.get("protocol") is aiomqtt.ProtocolVersion.V5
        """Whether the broker says so when it refuses a message."""
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._send_quota = asyncio.Semaphore(_DEFAULT_RECEIVE_MAXIMUM)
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
        # Tasks start in the order of their creation.
        tasks = [asyncio.create_task(self._send(f"{prefix}/{one.topic}", one)) for one in batch]
        try:
            return await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _send(self, topic: str, publication: Publication) -> str | None:
        if not publication.qos:
            await self.publish(topic, publication.payload)
            return None
        async with self._send_quota:
            sent = self._client.publish(
                topic, publication.payload, publication.qos, publication.retain
            )
            if sent.rc:
                raise aiomqtt.MqttCodeError(sent.rc)
            answer = self._answers[sent.mid] = self._loop.create_future()
            try:
                reason = await self._wait_for(answer, timeout=None)
            finally:
                del self._answers[sent.mid]
        return str(reason) if reason.is_failure else None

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
            self._send_quota = asyncio.Semaphore(limit)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        if (answer := self._answers.get(mid)) and not answer.done():
            answer.set_result(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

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
