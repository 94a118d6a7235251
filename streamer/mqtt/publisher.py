"""Delivers the outbox to an MQTT broker, reconnecting for as long as it takes."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable

import aiomqtt

from streamer.config import BrokerAddress, MqttConfig
from streamer.errors import InputError
from streamer.mqtt.client import connect, explain
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.topics import Publication

log = logging.getLogger(__name__)

MAX_COMMAND_BYTES = 4096

_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 2.0
_LAST_WILL_TIMEOUT_S = 1.0
_SUBSCRIPTION_REFUSED = 0x80


class MqttPublisher:
    """Call `run` as a task, and `finish` to make it return once the outbox is empty.

    `on_command` is called on the event loop with each payload of the command topic.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        config: MqttConfig,
        outbox: Outbox,
        will: Callable[[], Publication],
        on_command: Callable[[bytes], None] | None = None,
    ) -> None:
        self.connected = False
        self._broker = broker
        self._config = config
        self._prefix = config.prefix
        self._on_command = on_command
        self._warnings: set[str] = set()
        self._outbox = outbox
        self._will = will
        # Kept across connections, so that the broker drops a half-open earlier one at once.
        self._identifier = f"streamer{secrets.token_hex(6)}"
        self._wake = asyncio.Event()
        self._wake_for_hints = asyncio.Event()
        self._finishing = asyncio.Event()
        connect(config, broker)  # Unusable credentials are an error at the start.
        loop = asyncio.get_running_loop()
        outbox.on_put = lambda: loop.call_soon_threadsafe(self._wake_tasks)

    async def run(self) -> None:
        """Connect and deliver. After `finish`, one failure to connect ends it too."""
        retry_s = _FIRST_RETRY_S
        while True:
            last_attempt = self._finishing.is_set()
            try:
                async with self._client() as client:
                    log.info("Publishing to %s under %s/", self._broker, self._prefix)
                    self.connected, retry_s = True, _FIRST_RETRY_S
                    self._warnings.clear()
                    await self._serve(client)
                    return
            except (aiomqtt.MqttError, InputError) as error:
                cause = str(error) if self.connected else explain(error, self._broker)
                self._warn_once(f"No connection to the broker {self._broker} ({cause}); retrying")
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

    def _wake_tasks(self) -> None:
        self._wake.set()
        self._wake_for_hints.set()

    def _client(self) -> aiomqtt.Client:
        will = self._will()
        topic = f"{self._prefix}/{will.topic}"
        last_will = aiomqtt.Will(topic, will.payload, will.qos, will.retain)
        return connect(self._config, self._broker, identifier=self._identifier, will=last_will)

    def _warn_once(self, text: str) -> None:
        """Log each kind of trouble once between two connections."""
        if text not in self._warnings:
            self._warnings.add(text)
            log.warning("%s", text)

    async def _serve(self, client: aiomqtt.Client) -> None:
        self._outbox.rewind()
        jobs = self._deliver, self._deliver_hints, self._listen
        tasks = [asyncio.create_task(job(client)) for job in jobs]
        try:
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
            done.pop().result()
        except BaseException:
            # Leaving `async with` disconnects cleanly, and then the broker discards the will.
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_LAST_WILL_TIMEOUT_S):
                    await self._publish(client, self._will())
            raise

    async def _deliver(self, client: aiomqtt.Client) -> None:
        # Subscribe first, so that whoever sees the monitor online can command it.
        if self._on_command is not None:
            topic = f"{self._prefix}/command"
            if any(code == _SUBSCRIPTION_REFUSED for code in await client.subscribe(topic, qos=1)):
                self._warn_once(f"The broker denies reading {topic}, so no command will arrive")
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

    async def _deliver_hints(self, client: aiomqtt.Client) -> None:
        """A preview must not wait for the broker to confirm a batch of spectra."""
        while True:
            await self._wake_for_hints.wait()
            self._wake_for_hints.clear()
            await asyncio.gather(*(self._publish(client, one) for one in self._outbox.take_hints()))

    async def _publish(self, client: aiomqtt.Client, publication: Publication) -> None:
        topic = f"{self._prefix}/{publication.topic}"
        await client.publish(topic, publication.payload, publication.qos, publication.retain)

    async def _listen(self, client: aiomqtt.Client) -> None:
        """Raise as soon as the connection is lost, which a publish notices only at its timeout."""
        async for message in client.messages:
            if message.retain:
                self._warn_once("Ignored a retained command: send commands without retain")
            elif len(message.payload) > MAX_COMMAND_BYTES:
                self._warn_once(f"Ignored a command of more than {MAX_COMMAND_BYTES} bytes")
            elif message.payload and self._on_command is not None:
                # An empty payload only clears a retained one.
                self._on_command(message.payload)
