"""Probes the embedded broker, and limits what it keeps for subscribers that are away.

nats-server's config has no limit on those messages, so it is set through the JetStream API.
Its `consumer_inactive_threshold` is no use: a subscriber that returns after it gets no messages,
even if it subscribes again. Ending the whole session, as MQTT provides, has no such fault.
"""

import asyncio
import base64
import contextlib
import json
import logging
import secrets
import time
from typing import Any

import aiomqtt

from streamer.config import BrokerAddress
from streamer.mqtt.connection import Connection

log = logging.getLogger(__name__)

ADMIN_USER = "streamer"
MAX_STORE_BYTES = 2**30

_MAX_QUEUED_BYTES = MAX_STORE_BYTES // 2  # The rest is for retained messages.
_SESSION_EXPIRY_S = 3 * 86400.0  # A subscriber may be away for a weekend.
_ANSWER_TIMEOUT_S = 5.0  # By judgement. The server gives up on its own store after as long.
_NEARLY_FULL = 0.9
# A subscriber to "#" gets nothing that starts with "$".
_PROBE_TOPIC, _REPLY_SUBJECT = "$streamer/probe", "$streamer.reply"
_QUEUE, _SESSIONS = "$MQTT_msgs", "$MQTT_sess"  # nats-server's names for its streams.

# The library would log every failed probe.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.setLevel(logging.CRITICAL)


class BrokerFault(Exception):
    """The broker does not do what it was asked."""


class BrokerUpkeep:
    """Lasts over restarts of the broker, as its subscribers' sessions do."""

    def __init__(self) -> None:
        self.admin_password = secrets.token_hex()
        self.address = BrokerAddress("", 0)
        self.admin_port = 0
        self._away_since_s: dict[str, float] = {}
        self._was_full = False

    async def probe(self) -> None:
        """Raise `BrokerFault` unless the broker takes a new client and stores its message."""
        try:
            async with self._client(f"probe{secrets.token_hex(6)}") as client:
                await client.publish(_PROBE_TOPIC, qos=1)
        except aiomqtt.MqttError as error:
            raise BrokerFault(str(error)) from None

    async def limit_queue(self) -> None:
        """Have the oldest messages dropped at the limit. The first `probe` makes the stream."""
        settings = (await self._ask(f"STREAM.INFO.{_QUEUE}"))["config"]
        limits = {"max_bytes": _MAX_QUEUED_BYTES, "discard": "old"}
        await self._ask(f"STREAM.UPDATE.{_QUEUE}", settings | limits)

    async def expire_sessions(self) -> None:
        """End the sessions of subscribers that stay away, and log what that or the limit drops."""
        queued_bytes = (await self._ask(f"STREAM.INFO.{_QUEUE}"))["state"]["bytes"]
        is_full = queued_bytes > _NEARLY_FULL * _MAX_QUEUED_BYTES
        if is_full and not self._was_full:
            log.warning(
                "The embedded broker holds %.0f MB for subscribers that are away or slow; "
                "they will miss the oldest messages",
                queued_bytes / 1e6,
            )
        self._was_full = is_full
        now_s = time.monotonic()
        self._away_since_s = {
            session: self._away_since_s.get(session, now_s) for session in await self._away()
        }
        for session, since_s in self._away_since_s.items():
            if now_s - since_s >= _SESSION_EXPIRY_S:
                await self._end_session(session)

    async def _away(self) -> set[str]:
        """The sessions with a subscription that no client is attached to."""
        consumers: list[dict[str, Any]] = []
        while True:
            page = await self._ask(f"CONSUMER.LIST.{_QUEUE}", {"offset": len(consumers)})
            consumers += page["consumers"] or []
            if not page["consumers"] or len(consumers) >= page["total"]:
                break
        # A consumer is one subscription, and its name starts with that of its session.
        attached = {one["name"].partition("_")[0] for one in consumers if one.get("push_bound")}
        return {one["name"].partition("_")[0] for one in consumers} - attached

    async def _end_session(self, session: str) -> None:
        request = {"last_by_subj": f"$MQTT.sess.{session}"}
        record = (await self._ask(f"STREAM.MSG.GET.{_SESSIONS}", request))["message"]
        identifier = json.loads(base64.b64decode(record["data"]))["id"]
        # A clean session under the same identifier replaces it, and ends with the connection.
        with contextlib.suppress(aiomqtt.MqttError):
            async with self._client(identifier):
                log.warning(
                    "The subscriber %r has been away for %g days, so the embedded broker "
                    "has dropped its session and the messages that waited for it",
                    identifier,
                    _SESSION_EXPIRY_S / 86400,
                )

    def _client(self, identifier: str) -> Connection:
        host, port, _ = self.address
        return Connection(
            host, port, identifier=identifier, timeout=_ANSWER_TIMEOUT_S, logger=_library_log
        )

    async def _ask(self, subject: str, request: dict[str, Any] | None = None) -> Any:
        """One request to the JetStream API, in the NATS protocol."""
        login = json.dumps({"user": ADMIN_USER, "pass": self.admin_password, "verbose": False})
        body = json.dumps(request) if request else ""
        inbox = f"{_REPLY_SUBJECT}.{secrets.token_hex(8)}"
        lines = f"CONNECT {login}", f"SUB {inbox} 1", f"PUB $JS.API.{subject} {inbox} {len(body)}"
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(self.address.host, self.admin_port)
                with contextlib.closing(writer):
                    writer.write("\r\n".join([*lines, body, ""]).encode())
                    while not (line := await reader.readuntil(b"\n")).startswith(b"MSG "):
                        pass
                    answer = json.loads(await reader.readexactly(int(line.split()[-1])))
        except (OSError, EOFError) as error:
            raise BrokerFault(f"no answer to {subject}: {error!r}") from None
        if "error" in answer:
            raise BrokerFault(f"{subject}: {answer['error'].get('description')}")
        return answer
