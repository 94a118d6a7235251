"""Delivers the outbox to an MQTT broker, reconnecting for as long as it takes."""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections.abc import Callable

import aiomqtt

from streamer.config import BrokerAddress
from streamer.outputs.outbox import BATCH_SIZE, Outbox
from streamer.outputs.topics import Publication

log = logging.getLogger(__name__)

_KEEPALIVE_S = 15
_ANSWER_TIMEOUT_S = 10.0
_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 2.0
_LAST_WORD_TIMEOUT_S = 1.0


class MqttPublisher:
    """Call `run` as a task, and `finish` to make it return once the outbox is empty."""

    def __init__(
        self, broker: BrokerAddress, prefix: str, outbox: Outbox, will: Callable[[], Publication]
    ) -> None:
        self.connected = False
        self._broker = broker
        self._prefix = prefix
        self._outbox = outbox
        self._will = will
        # Kept across connections, so that the broker drops a half-open earlier one at once.
        self._identifier = f"streamer{secrets.token_hex(6)}"
        self._wake = asyncio.Event()
        self._finishing = asyncio.Event()
        loop = asyncio.get_running_loop()
        outbox.on_put = lambda: loop.call_soon_threadsafe(self._wake.set)

    async def run(self) -> None:
        """Connect and deliver. After `finish`, one failure to connect ends it too."""
        retry_s = _FIRST_RETRY_S
        reported = False
        while True:
            last_attempt = self._finishing.is_set()
            try:
                async with self._client() as client:
                    log.info("Publishing to %s under %s/", self._broker, self._prefix)
                    self.connected, reported, retry_s = True, False, _FIRST_RETRY_S
                    await self._serve(client)
                    return
            except aiomqtt.MqttError as error:
                if not reported:
                    log.warning(
                        "No connection to the broker %s (%s); retrying", self._broker, error
                    )
                reported = True
            finally:
                self.connected = False
            if last_attempt:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(retry_s):
                    await self._finishing.wait()
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def finish(self) -> None:
        """Nothing more will be put in the outbox."""
        self._finishing.set()
        self._wake.set()

    def _client(self) -> aiomqtt.Client:
        will = self._will()
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            identifier=self._identifier,
            will=aiomqtt.Will(f"{self._prefix}/{will.topic}", will.payload, will.qos, will.retain),
            keepalive=_KEEPALIVE_S,
            timeout=_ANSWER_TIMEOUT_S,
            max_inflight_messages=BATCH_SIZE,
            # Otherwise a QoS 1 message waits for the delayed ACK of a QoS 0 message before it.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = BATCH_SIZE + 1
        return client

    async def _serve(self, client: aiomqtt.Client) -> None:
        self._outbox.rewind()
        tasks = [asyncio.create_task(self._deliver(client)), asyncio.create_task(_listen(client))]
        try:
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            done.pop().result()
        except BaseException:
            # Leaving `async with` disconnects politely, and then the broker discards the will.
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_LAST_WORD_TIMEOUT_S):
                    await self._publish(client, self._will())
            raise

    async def _deliver(self, client: aiomqtt.Client) -> None:
        while True:
            self._wake.clear()
            if batch := self._outbox.take():
                # Tasks start in order, so the batch is sent in order and confirmed as a whole.
                await asyncio.gather(*(self._publish(client, each) for each in batch))
                self._outbox.confirm()
            elif self._finishing.is_set():
                return
            else:
                await self._wake.wait()

    async def _publish(self, client: aiomqtt.Client, publication: Publication) -> None:
        topic = f"{self._prefix}/{publication.topic}"
        await client.publish(topic, publication.payload, publication.qos, publication.retain)


async def _listen(client: aiomqtt.Client) -> None:
    """Raise as soon as the connection is lost, which a publish notices only at its timeout."""
    async for message in client.messages:
        log.debug("Ignored a message on %r", message.topic.value)
