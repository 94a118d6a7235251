import asyncio
import json

import pytest

from streamer.config import BrokerAddress, MqttConfig
from streamer.mqtt.client import connect
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.publisher import MAX_COMMAND_BYTES, MqttPublisher
from streamer.mqtt.topics import Delivery, Publication, topic_level
from tests.support.brokers import subscribe, until, waiting_events

KINDS = (Delivery.HINT, Delivery.EVENT, Delivery.STATE)
WILL = Publication("status", '{"online": false}', Delivery.STATE)


def publication(topic, delivery, **fields):
    return Publication(topic, json.dumps(fields), delivery)


class Link:
    def __init__(self, address, **keys):
        self.commands = []
        config = MqttConfig(broker=str(address), **{"prefix": "lab"} | keys)
        self.outbox = Outbox(max_events=1000)
        self.publisher = MqttPublisher(
            address, config, self.outbox, lambda: WILL, self.commands.append
        )
        self.task = asyncio.create_task(self.publisher.run())

    async def finish(self):
        self.publisher.finish()
        await self.task


async def test_each_kind_has_its_qos_and_only_states_are_retained(broker):
    async with subscribe(broker.address) as heard:
        link = Link(broker.address)
        await until(lambda: link.publisher.connected)
        link.outbox.put(publication(kind.name, kind) for kind in KINDS)
        await until(lambda: len(heard) == 3)
        await link.finish()
    assert {each.topic: each.qos for each in heard} == {
        "lab/HINT": 0,
        "lab/EVENT": 1,
        "lab/STATE": 1,
    }
    async with subscribe(broker.address) as late:
        await late.first("lab/STATE")
    assert [(each.topic, each.retained) for each in late] == [("lab/STATE", True)]


async def test_finishing_delivers_every_event_in_order(broker):
    async with subscribe(broker.address) as heard:
        link = Link(broker.address)
        link.outbox.put(publication("peak", Delivery.EVENT, n=n) for n in range(300))
        await link.finish()
        await heard.first("lab/peak", n=299)
    assert [payload["n"] for payload in heard.on("lab/peak")] == list(range(300))


async def test_the_broker_may_start_late_and_restart(broker):
    await broker.stop()
    link = Link(broker.address)
    link.outbox.put([publication("state", Delivery.STATE, n=1)])
    for _ in range(2):
        link.outbox.put([publication("peak", Delivery.EVENT)])
        assert waiting_events(link.outbox) == 1
        await broker.start()
        async with subscribe(broker.address) as heard:
            await heard.first("lab/state", n=1)
        await until(lambda: waiting_events(link.outbox) == 0)
        await broker.stop()
        await until(lambda: not link.publisher.connected)
    await link.finish()


async def test_an_interrupted_publisher_says_that_it_is_offline(broker):
    async with subscribe(broker.address) as heard:
        link = Link(broker.address)
        link.outbox.put([publication("status", Delivery.STATE, online=True)])
        await heard.first("lab/status", online=True)
        link.task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await link.task
        await heard.first("lab/status", online=False)


@pytest.mark.parametrize("delivery", [Delivery.STATE, Delivery.ALARM])
async def test_an_empty_payload_clears_a_retained_topic_for_good(broker, delivery):
    status = publication("status", Delivery.STATE, online=True)
    async with subscribe(broker.address) as heard:
        link = Link(broker.address)
        link.outbox.put([publication("A/x", delivery, n=1), status])
        await heard.first("lab/A/x", n=1)
        link.outbox.put([Publication("A/x", "", delivery)])
        await link.finish()
    async with subscribe(broker.address) as late, connect(MqttConfig(), broker.address) as client:
        await client.publish("end", "{}", qos=1)
        await late.first("end")
    assert [each.topic for each in late] == ["lab/status", "end"]
    link.outbox.rewind()
    assert link.outbox.take() == [status]


async def test_a_cancellation_that_comes_with_an_answer_is_not_swallowed():
    client = connect(MqttConfig(), BrokerAddress("127.0.0.1", 1))
    answer = asyncio.Future()
    waiting = asyncio.create_task(client._wait_for(answer, None))
    await asyncio.sleep(0)
    answer.set_result(None)
    waiting.cancel()
    await asyncio.wait([waiting])
    assert waiting.cancelled()


async def test_awkward_channel_names_get_one_topic_level_each(broker):
    names = ["a b", "a_b", "a%20b", "a/b", "a.b", ".", "..", "a.", "+", "#", "$SYS", "*", ">", "ä"]
    async with subscribe(broker.address, "lab/+/peak") as heard:
        link = Link(broker.address)
        link.outbox.put(
            publication(f"{topic_level(name)}/peak", Delivery.EVENT, name=name) for name in names
        )
        await link.finish()
        await until(lambda: len(heard) == len(names))
    assert len({each.topic for each in heard}) == len(names)
    for each in heard:
        assert each.topic == f"lab/{topic_level(each.payload['name'])}/peak"


async def test_commands_arrive_after_a_restart_too_unless_retained_or_oversize(broker, caplog):
    async def send(*payloads, retain=False):
        async with connect(MqttConfig(), broker.address) as client:
            for payload in payloads:
                await client.publish("lab/command", payload, qos=1, retain=retain)

    async def online():
        async with subscribe(broker.address, "lab/status") as heard:
            await heard.first("lab/status", online=True)

    await send(b"left over", retain=True)
    link = Link(broker.address)
    link.outbox.put([publication("status", Delivery.STATE, online=True)])
    await online()
    await send(b"x" * (MAX_COMMAND_BYTES + 1), b"first")
    await until(lambda: link.commands)
    await broker.stop()
    await broker.start()
    await online()
    await send(b"second")
    await until(lambda: b"second" in link.commands)
    await link.finish()
    assert link.commands == [b"first", b"second"]
    assert "retained command" in caplog.text
    assert f"more than {MAX_COMMAND_BYTES} bytes" in caplog.text
