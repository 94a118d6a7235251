"""Sends one command to the monitors under a prefix, and waits for their replies."""

import asyncio
import contextlib
import json
import secrets
import sys
from typing import Any

import aiomqtt

from streamer.config import DEFAULT_MQTT_PORT, BrokerAddress, MqttConfig
from streamer.errors import InputError
from streamer.mqtt.client import connect, explain

REPLY_WITHIN_S = 10.0


def ask(config: MqttConfig, command: dict[str, Any]) -> dict[str, Any]:
    """Raises `InputError` if the monitor refuses, and `OSError` if it cannot be reached."""
    embedded = BrokerAddress("127.0.0.1", config.embedded_port or DEFAULT_MQTT_PORT)
    address = BrokerAddress.parse(config.broker) if config.broker else embedded
    loop = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    try:
        with asyncio.Runner(loop_factory=loop) as runner:
            reply = runner.run(_exchange(config, address, command))
    except aiomqtt.MqttError as error:
        raise ConnectionError(
            f"cannot use the broker at {address} ({explain(error, address)}); --mqtt names another"
        ) from None
    except TimeoutError:
        raise TimeoutError(
            f"no reply on {address} within {REPLY_WITHIN_S:g} s; check that the monitor runs with "
            f"the prefix {config.prefix!r}, and that this user may write {config.prefix}/command"
        ) from None
    if not reply["ok"]:
        raise InputError(reply["message"])
    return reply


async def _exchange(
    config: MqttConfig, address: BrokerAddress, command: dict[str, Any]
) -> dict[str, Any]:
    """Retained statuses arrive before any reply, and tell which monitors to wait for."""
    token = secrets.token_hex(8)
    status, reply = f"{config.prefix}/status", f"{config.prefix}/command/reply"
    # By what follows those topics: nothing, or "/@NAME".
    online: dict[str, bool] = {}
    replies: dict[str, dict[str, Any]] = {}
    try:
        async with connect(config, address) as client, asyncio.timeout(REPLY_WITHIN_S):
            for topic in (status, f"{status}/+", reply, f"{reply}/+"):
                await client.subscribe(topic, qos=1)
            payload = json.dumps(command | {"id": token})
            await client.publish(f"{config.prefix}/command", payload, qos=1)
            while not replies or any(online[one] for one in online.keys() - replies.keys()):
                message = await anext(client.messages)
                with contextlib.suppress(ValueError, KeyError, TypeError):
                    topic, body = message.topic.value, json.loads(message.payload)
                    if topic.startswith(status):
                        online[topic.removeprefix(status)] = body["online"]
                    elif body["id"] == token:
                        replies[topic.removeprefix(reply)] = body
    except TimeoutError:
        if not replies:
            raise
    # An offline status without a name is left over from before the channels were shared out.
    silent = [one for one in online.keys() - replies.keys() if one or online[one]]
    return _combined(replies, silent)


def _combined(replies: dict[str, dict[str, Any]], silent: list[str]) -> dict[str, Any]:
    """A command for one channel is refused by all monitors but its own."""
    if replies.keys() == {""} and not silent:
        return replies[""]
    accepted = {one: reply for one, reply in replies.items() if reply["ok"]}
    notes = {one: reply["message"] for one, reply in (accepted or replies).items()}
    notes |= dict.fromkeys(silent, "no reply")
    events = [event for reply in accepted.values() for event in reply["events"]]
    alarms = [alarm for reply in accepted.values() for alarm in reply["alarms"]]
    return {
        "ok": bool(accepted),
        "message": "; ".join(
            f"{one.removeprefix('/@') or 'unnamed'}: {notes[one]}" for one in sorted(notes)
        ),
        "alarms": sorted(alarms, key=lambda alarm: -alarm["level"]),
        "marks": [mark for reply in accepted.values() for mark in reply.get("marks", [])],
        "events": sorted(events, key=lambda event: event["timestamp"]),
    }
