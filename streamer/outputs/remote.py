"""Sends one command to a running monitor, and waits for its reply."""

import asyncio
import contextlib
import json
import secrets
import sys
from typing import Any

import aiomqtt

from streamer.config import USUAL_MQTT_PORT, BrokerAddress, MqttConfig
from streamer.errors import InputError
from streamer.outputs.mqtt_client import connect, explain

REPLY_WITHIN_S = 10.0


def ask(config: MqttConfig, command: dict[str, Any]) -> dict[str, Any]:
    """Raises `InputError` if the monitor refuses, and `OSError` if it cannot be reached."""
    embedded = BrokerAddress("127.0.0.1", config.embedded_port or USUAL_MQTT_PORT)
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
    token, topic = secrets.token_hex(8), f"{config.prefix}/command"
    async with connect(config, address) as client, asyncio.timeout(REPLY_WITHIN_S):
        await client.subscribe(f"{topic}/reply", qos=1)
        await client.publish(topic, json.dumps(command | {"id": token}), qos=1)
        while True:
            message = await anext(client.messages)
            with contextlib.suppress(ValueError, KeyError, TypeError):
                reply: dict[str, Any] = json.loads(message.payload)
                if reply["id"] == token:
                    return reply
