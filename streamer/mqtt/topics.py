"""Where each kind of message goes, and how carefully."""

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from urllib.parse import quote


class Delivery(Enum):
    """What the outbox and the broker do with a message."""

    HINT = 0, False, False
    """Worthless when late, so it does not outlast an outage."""
    EVENT = 1, False, True
    """Each one is delivered, in order."""
    ALARM = 1, True, True
    """Each one is delivered, in order with the events."""
    STATE = 1, True, False
    """Only the newest of a topic matters."""

    def __init__(self, qos: int, retain: bool, durable: bool) -> None:
        self.qos, self.retain, self.durable = qos, retain, durable


@dataclass(frozen=True, slots=True)
class Publication:
    """A JSON payload and its topic below the prefix."""

    topic: str
    payload: str
    delivery: Delivery

    @property
    def qos(self) -> int:
        """The MQTT quality of service."""
        return self.delivery.qos

    @property
    def retain(self) -> bool:
        """Whether the broker keeps it for later subscribers."""
        return self.delivery.retain

    @property
    def durable(self) -> bool:
        """Whether it waits in the store until the broker has it."""
        return self.delivery.durable


def own_topic(topic: str, monitor_name: str | None) -> str:
    """A topic that each monitor has for itself. No channel's topic has a bare "@"."""
    return f"{topic}/@{monitor_name}" if monitor_name else topic


def channel_topic(channel: str, leaf: str) -> str:
    """One of a channel's topics."""
    return f"{topic_level(channel)}/{leaf}"


@lru_cache(maxsize=16_384)
def topic_level(name: str) -> str:
    """A name as one topic level. Percent-encoding is reversible, so no two names clash."""
    return quote(name, safe="")
