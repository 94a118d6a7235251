"""Delivers the outbox to an MQTT broker, reconnecting for as long as it takes."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable

import aiomqtt

from streamer.config import BrokerAddress, MqttConfig
from streamer.errors import InputError
from streamer.mqtt.client import connect, explain, explain_loss
from streamer.mqtt.connection import CLOSED_UNANSWERED, Connection
from streamer.mqtt.link_health import LinkHealth
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.proof import DeliveryProof
from streamer.mqtt.topics import Publication

MAX_COMMAND_BYTES = 4096

_CHECK_EVERY_S = 5.0  # Part of the 30 s within which `broker_lost` is due.
_LAST_WILL_TIMEOUT_S = 1.0
_UNSUPPORTED_PROTOCOL = 132  # The reason code.


class MqttPublisher:
    """Call `run` as a task, and `finish` to make it return once the outbox is empty.

    `will` gives the monitor's status when offline, and so names the topic to read back.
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
        """Whether the login was accepted. `Outbox.problem` tells whether messages arrive."""
        self._broker = broker
        self._config = config
        self._prefix = config.prefix
        self._on_command = on_command
        self._outbox = outbox
        self._will = will
        self._is_embedded = config.broker is None
        self._proof = DeliveryProof(outbox, config.prefix, will().topic, not self._is_embedded)
        self._health = LinkHealth(outbox, broker, config.prefix, lambda: self._proof.problem)
        # Kept across connections, so that the broker drops a half-open earlier one at once.
        self._identifier = f"streamer{secrets.token_hex(6)}"
        self._has_spoken_mqtt5 = self._retry_is_due = False
        self._wake = asyncio.Event()
        self._wake_for_hints = asyncio.Event()
        self._finishing = asyncio.Event()
        connect(config, broker)  # Unusable credentials are an error at the start.
        loop = asyncio.get_running_loop()
        outbox.on_put = lambda: loop.call_soon_threadsafe(self._note_put)

    async def run(self) -> None:
        """Connect and deliver. After `finish`, one failure to connect ends it too."""
        while True:
            last_attempt = self._finishing.is_set()
            try:
                async with self._connection() as client:
                    self.connected = True
                    self._health.connected()
                    await self._serve(client)
                    return
            except (aiomqtt.MqttError, InputError) as error:
                if self.connected:
                    wait_s = self._health.lost(explain_loss(error))
                else:
                    wait_s = self._health.failed(explain(error, self._broker))
            finally:
                self.connected = False
            if last_attempt:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    await self._finishing.wait()

    def finish(self) -> None:
        """Nothing more will be put in the outbox."""
        self._finishing.set()
        self._wake.set()

    def _note_put(self) -> None:
        self._proof.note_first_status()
        self._wake.set()
        self._wake_for_hints.set()

    @contextlib.asynccontextmanager
    async def _connection(self) -> AsyncIterator[Connection]:
        """With MQTT 5 if the broker speaks it, for the sake of its reason codes."""
        async with contextlib.AsyncExitStack() as stack:
            try:
                client = await stack.enter_async_context(self._client(not self._is_embedded))
            except aiomqtt.MqttError as error:
                # Some older brokers just close the connection, but so does one that is stopping.
                closed = str(error) == CLOSED_UNANSWERED and not self._has_spoken_mqtt5
                if not closed and getattr(error, "rc", None) != _UNSUPPORTED_PROTOCOL:
                    raise
                client = await stack.enter_async_context(self._client(mqtt5=False))
            self._has_spoken_mqtt5 = client.has_reason_codes
            yield client

    def _client(self, mqtt5: bool) -> Connection:
        will = self._will()
        topic = f"{self._prefix}/{will.topic}"
        last_will = aiomqtt.Will(topic, will.payload, will.qos, will.retain)
        return connect(
            self._config, self._broker, identifier=self._identifier, will=last_will, mqtt5=mqtt5
        )

    async def _serve(self, client: Connection) -> None:
        self._outbox.rewind()
        jobs = self._deliver, self._deliver_hints, self._listen, self._check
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
                    await client.send_all(self._prefix, [self._will()])
            raise

    async def _deliver(self, client: Connection) -> None:
        # Subscribe first, so that whoever sees the monitor online can command it.
        topic = f"{self._prefix}/command"
        if self._on_command is not None and not await client.request_topic(topic, qos=1):
            self._health.warn_once(f"The broker denies reading {topic}, so no command will arrive")
        await self._proof.begin(client)
        while True:
            self._wake.clear()
            self._proof.end_lapse_if_proven()
            if self._retry_is_due:
                self._retry_is_due = False
                await self._proof.retry(client)
            self._health.update()
            if batch := self._outbox.take():
                with self._health.awaiting_answer():
                    await self._proof.deliver(client, batch)
                if any(one.qos for one in batch):
                    self._health.answered()
            elif self._finishing.is_set():
                return
            else:
                await self._wake.wait()

    async def _deliver_hints(self, client: Connection) -> None:
        """A preview must not wait for the broker to confirm a batch of spectra."""
        while True:
            await self._wake_for_hints.wait()
            self._wake_for_hints.clear()
            await client.send_all(self._prefix, self._outbox.take_hints())

    async def _check(self, client: Connection) -> None:
        """Notice a broker that hangs, or a mended ACL, also while there is nothing to send."""
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            # A broker must answer this, and no subscriber sees it. The keep-alive is too slow.
            with self._health.awaiting_answer():
                await client.unsubscribe(f"{self._prefix}/ping")
            self._retry_is_due = True
            self._wake.set()

    async def _listen(self, client: Connection) -> None:
        """Raise as soon as the connection is lost, which a publish notices only at its timeout."""
        async for message in client.messages:
            if message.topic.value == f"{self._prefix}/command":
                self._take_command(message)
            elif not message.retain:
                self._proof.hear_status(message.payload)
                self._wake.set()

    def _take_command(self, message: aiomqtt.Message) -> None:
        if message.retain:
            self._health.warn_once("Ignored a retained command: send commands without retain")
        elif len(message.payload) > MAX_COMMAND_BYTES:
            self._health.warn_once(f"Ignored a command of more than {MAX_COMMAND_BYTES} bytes")
        elif message.payload and self._on_command is not None:
            # An empty payload only clears a retained one.
            self._on_command(message.payload)
