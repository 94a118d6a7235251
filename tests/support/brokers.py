"""Real MQTT brokers on loopback, and a subscriber that records what they deliver."""

import asyncio
import contextlib
import json
import os
import shutil
import socket
from dataclasses import dataclass

import aiomqtt
import pytest

from streamer.config import BrokerAddress
from streamer.mqtt.broker import embedded_broker

PATIENCE_S = 120


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition):
    """Wait for `condition()` to be true, and return what it gave."""
    async with asyncio.timeout(PATIENCE_S):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return result


def system_program(name):
    """The path of an installed program. Without it the test is skipped, except in CI."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"{name} is not installed")
    return path


@contextlib.asynccontextmanager
async def mosquitto(port):
    # Given only a port, Mosquitto listens on loopback and lets anyone in.
    process = await asyncio.create_subprocess_exec(
        system_program("mosquitto"), "-p", str(port), stderr=asyncio.subprocess.PIPE
    )
    try:
        while not (line := await process.stderr.readline()).endswith(b" running\n"):
            assert line, "Mosquitto did not start"
        yield
    finally:
        # Killed, because it misses a SIGTERM that comes just after its start.
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


class Broker:
    """A broker that a test can stop and start again on one port."""

    def __init__(self, runner):
        self.address = BrokerAddress("127.0.0.1", free_port())
        self._runner = runner
        self._running = contextlib.AsyncExitStack()

    async def start(self):
        await self._running.enter_async_context(self._runner(self.address.port))

    async def stop(self):
        await self._running.aclose()


@pytest.fixture(params=[embedded_broker, mosquitto], ids=["embedded", "mosquitto"])
async def broker(request):
    """Each kind of broker in turn, running."""
    broker = Broker(request.param)
    await broker.start()
    yield broker
    await broker.stop()


@dataclass
class Heard:
    topic: str
    payload: dict
    qos: int
    retained: bool


class Recorder(list):
    """All that a subscriber has heard, in order."""

    def on(self, topic):
        return [heard.payload for heard in self if heard.topic == topic]

    async def first(self, topic, **fields):
        """Wait for a payload on `topic` that has these field values."""
        matches = await until(lambda: [p for p in self.on(topic) if fields.items() <= p.items()])
        return matches[0]


def waiting_events(outbox):
    """How many events of the outbox the broker has not confirmed."""
    with outbox._lock:
        return len(outbox._events) + len(outbox._events_in_flight())


def strict_json(payload):
    return json.loads(payload, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@contextlib.asynccontextmanager
async def subscribe(address, topic="#"):
    recorder = Recorder()

    async def record(client):
        async for message in client.messages:
            # An empty payload clears a retained topic.
            payload = strict_json(message.payload) if message.payload else {}
            recorder.append(Heard(message.topic.value, payload, message.qos, message.retain))

    async with aiomqtt.Client(address.host, address.port, timeout=PATIENCE_S) as client:
        await client.subscribe(topic, qos=1)
        task = asyncio.create_task(record(client))
        try:
            yield recorder
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


with_mosquitto_only = pytest.mark.parametrize(
    "broker", [mosquitto], indirect=True, ids=["mosquitto"]
)
"""For a slow test whose subject is not the broker."""
