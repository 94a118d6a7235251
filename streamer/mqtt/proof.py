"""Sends the outbox's batches, and finds out which of them the broker really took.

A broker acknowledges a message that its ACL forbids. With MQTT 5 the acknowledgement has a reason
code that says so. With MQTT 3.1.1 the only proof is that the monitor's own status comes back.
"""

import asyncio
from collections.abc import Sequence

from streamer.mqtt.connection import Connection
from streamer.mqtt.outbox import BATCH_SIZE, Outbox
from streamer.mqtt.topics import Delivery, Publication

_READ_BACK_TIMEOUT_S = 5.0  # By judgement: a working broker needs milliseconds.
_MOST_FAILED_SUBSCRIPTIONS = 2  # One may be a restart of the broker.


class DeliveryProof:
    """Lasts over all connections. One task calls `begin`, and then its other coroutines in turn.

    `may_have_acl` is false for the embedded broker, which never acknowledges and then drops.
    """

    def __init__(self, outbox: Outbox, prefix: str, status_topic: str, may_have_acl: bool) -> None:
        self._outbox, self._prefix, self._may_have_acl = outbox, prefix, may_have_acl
        self._status_topic = status_topic
        self._status: Publication | None = None
        self._status_came_back = asyncio.Event()
        self._needs_read_back = self._has_lapsed = self._status_was_sent = False
        self._failed_subscriptions = 0
        # These hold at most one message for each topic.
        self._refused: dict[str, tuple[Publication, str]] = {}
        self._delivered_by_retry: dict[str, Publication] = {}

    @property
    def problem(self) -> str | None:
        """Why delivery is not proven, on a connection that works."""
        for topic, (_, reason) in self._refused.items():
            others = " and other topics" if len(self._refused) > 1 else ""
            return f"it refuses {self._prefix}/{topic}{others} ({reason}): check its ACL"
        if self._has_lapsed:
            return (
                "the monitor's status does not come back, so messages are sent without proof "
                f"that they arrive: let its ACL allow writing {self._prefix}/# "
                f"and reading {self._prefix}/{self._status_topic}"
            )
        return None

    def note_first_status(self) -> None:
        """Keep it to be read back. A later one could run ahead of the peaks that it counts."""
        self._status = self._status or self._outbox.state(self._status_topic)

    async def begin(self, client: Connection) -> None:
        """Subscribe to the status on a new connection."""
        self._needs_read_back = not client.has_reason_codes
        self._status_came_back.clear()
        if self._failed_subscriptions >= _MOST_FAILED_SUBSCRIPTIONS:
            # Some brokers close the connection at a subscription that their ACL forbids.
            self._failed_subscriptions = 0
            return
        self._failed_subscriptions += 1
        if await client.request_topic(f"{self._prefix}/{self._status_topic}", qos=0):
            self._failed_subscriptions = 0

    def hear_status(self, payload: bytes) -> None:
        """Take a message, not a retained one, from the status topic."""
        if self._status and payload == self._status.payload.encode():
            self._status_came_back.set()
            # This broker lets the monitor read, so it would be a fault if that stopped.
            self._needs_read_back = True

    def end_lapse_if_proven(self) -> None:
        """Between two batches: if the proof is back, ask for all that went without it."""
        if self._has_lapsed and (self._status_came_back.is_set() or not self._needs_read_back):
            self._has_lapsed = False
            self._outbox.resend_unproven()

    async def deliver(self, client: Connection, batch: list[Publication]) -> None:
        """Send the batch that was taken from the outbox, and confirm what is proven."""
        refused_before = set(self._refused)
        # An event on a refused topic is not sent, or it could overtake those that wait.
        held = {one.topic for one in batch if one.durable} & refused_before
        due = [one for one in batch if not (one.durable and self._is_withheld(one))]
        if self._lacks_proof(client, due):
            if self._status:
                due.append(self._status)
            else:
                self._has_lapsed = True
        await self._send(client, due)
        self._outbox.confirm(
            {one.topic for one in batch} if self._has_lapsed else held | self._refused.keys()
        )
        if refused_before - self._refused.keys():
            self._outbox.resend_unproven()

    async def retry(self, client: Connection) -> None:
        """Try the status and one message of each refused topic: the ACL may have been mended."""
        if self._has_lapsed and self._status and not self._status_was_sent:
            await self._send(client, [self._status])
        self._status_was_sent = False
        refused = [one for one, _ in self._refused.values()]
        for start in range(0, len(refused), BATCH_SIZE):
            batch = refused[start : start + BATCH_SIZE]
            await self._send(client, batch)
            if accepted := [one for one in batch if one.topic not in self._refused]:
                events = [one for one in accepted if one.delivery is Delivery.EVENT]
                self._delivered_by_retry |= {one.topic: one for one in events}
                self._outbox.resend_unproven()

    def _is_withheld(self, event: Publication) -> bool:
        return (
            event.topic in self._refused or self._delivered_by_retry.pop(event.topic, None) == event
        )

    def _lacks_proof(self, client: Connection, batch: list[Publication]) -> bool:
        """Whether the batch has events that only a status sent after them can vouch for."""
        return (
            self._may_have_acl
            and not (client.has_reason_codes or self._has_lapsed)
            and any(one.durable for one in batch)
            and not any(one.topic == self._status_topic for one in batch)
        )

    async def _send(self, client: Connection, batch: Sequence[Publication]) -> None:
        status = next((one for one in batch if one.topic == self._status_topic), None)
        if status:
            self._status, self._status_was_sent = status, True
            self._status_came_back.clear()
        reasons = await client.send_all(self._prefix, batch)
        refused_now: dict[str, tuple[Publication, str]] = {}
        for one, reason in zip(batch, reasons, strict=True):
            if reason:
                refused_now.setdefault(one.topic, (one, reason))
        for topic in {one.topic for one in batch} - refused_now.keys():
            self._refused.pop(topic, None)
        self._refused |= refused_now
        is_awaited = self._needs_read_back and not self._has_lapsed
        if status and is_awaited and status.topic not in self._refused:
            try:
                async with asyncio.timeout(_READ_BACK_TIMEOUT_S):
                    await self._status_came_back.wait()
            except TimeoutError:
                self._has_lapsed = True
