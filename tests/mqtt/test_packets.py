"""Our own packets, against a real broker and the library's subscriber."""

import asyncio

import aiomqtt
import pytest

from streamer.config import MqttConfig
from streamer.mqtt.broker import embedded_broker
from streamer.mqtt.client import connect
from streamer.mqtt.topics import Delivery, Publication
from tests.support.brokers import mosquitto


@pytest.mark.parametrize(
    ("broker", "mqtt5"), [(embedded_broker, False), (mosquitto, True)], indirect=["broker"]
)
async def test_a_long_batch_of_any_sizes_arrives_whole_and_in_order(broker, mqtt5):
    # The packet's length takes one more byte from 128 and from 16384 on.
    sizes = [*range(100, 140), *range(16_350, 16_390), 300_000]
    batch = [Publication("é", "x" * size, Delivery.EVENT) for size in sizes]
    async with (
        aiomqtt.Client(broker.address.host, broker.address.port) as subscriber,
        connect(MqttConfig(), broker.address, mqtt5=mqtt5) as sender,
        asyncio.timeout(60),
    ):
        await subscriber.subscribe("lab/é", qos=1)
        assert await sender.send_all("lab", batch) == [None] * len(batch)
        assert [len((await anext(subscriber.messages)).payload) for _ in batch] == sizes
