"""What the demo publishes on a real broker, recorded once in each run of the tests."""

import asyncio
import functools
import json
import os
import pickle
from pathlib import Path

import aiomqtt

from streamer.service.demo import mark_runs, simulated_lab
from streamer.service.serve import serve
from tests.support.brokers import Broker, mosquitto, subscribe, until

COMMANDS = [
    {"action": "list", "id": "1"},
    {"action": "shelve", "channel": "A", "name": "stale", "duration": 60, "id": "2"},
    {"action": "ack", "channel": "B", "name": "rate_high", "by": "shift", "id": "3"},
    {"action": "history", "id": "4"},
    {"action": "marks", "id": "5"},
]


@functools.cache
def demo_traffic():
    """Every message from before the start to after the stop, with an alarm and commands."""
    if (shared := os.environ.get("STREAMER_TEST_FOLDER")) is None:
        return asyncio.run(_record())
    path = Path(shared, "demo-traffic")
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        own.write_bytes(pickle.dumps(list(asyncio.run(_record()))))
        own.replace(path)
    return pickle.loads(path.read_bytes())


def payloads(topic_filter):
    return [it.payload for it in demo_traffic() if aiomqtt.Topic(it.topic).matches(topic_filter)]


async def _record():
    broker, stop = Broker(mosquitto), asyncio.Event()
    await broker.start()
    try:
        with simulated_lab(speed=100) as config:
            mqtt = config.mqtt.model_copy(update={"broker": str(broker.address), "refresh_s": 0.5})
            http = config.http.model_copy(update={"address": "off"})
            async with subscribe(broker.address) as heard:
                config = config.model_copy(update={"mqtt": mqtt, "http": http})
                serving = asyncio.create_task(serve(config, stop, mark_runs))
                try:
                    await _take_a_shift(broker.address, heard)
                finally:
                    stop.set()
                    await serving
                await heard.first("streamer/status", online=False)
    finally:
        await broker.stop()
    return list(heard)


async def _take_a_shift(address, heard):
    await heard.first("streamer/B/alarm/rate_high", active=True)
    await until(lambda: heard.on("streamer/B/preview"))
    async with aiomqtt.Client(address.host, address.port) as client:
        for command in COMMANDS:
            await client.publish("streamer/command", json.dumps(command), qos=1)
            await heard.first("streamer/command/reply", id=command["id"], ok=True)
