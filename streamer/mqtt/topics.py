"""Where each kind of message goes, and how carefully."""

from dataclasses import dataclass
from enum import Enum, auto
from urllib.parse import quote


class Delivery(Enum):
    """What the outbox and the broker do with a message."""

    HINT = auto()
    """QoS 0. Worthless when late, so it does not outlast an outage."""
    EVENT = auto()
    """QoS 1. Each one is delivered, in order."""
    ALARM = auto()
    """QoS 1, retained. Each one is delivered, in order with the events."""
    STATE = auto()
    """QoS 1, retained. Only the newest of a topic matters."""


@dataclass(frozen=True, slots=True)
class Publication:
    """A JSON payload and its topic below the prefix."""

    topic: str
    payload: str
    delivery: Delivery

    @property
    def qos(self) -> int:
        """The MQTT quality of service."""
        return 0 if self.delivery is Delivery.HINT else 1

    @property
    def retain(self) -> bool:
        """Whether the broker keeps it for later subscribers."""
        return self.delivery in (Delivery.STATE, Delivery.ALARM)

    @property
    def durable(self) -> bool:
        """Whether it waits in the store until the broker has it."""
        return self.delivery in (Delivery.EVENT, Delivery.ALARM)


def own_topic(topic: str, monitor_name: str | None) -> str:
    """A topic that each monitor has for itself. No channel's topic has a bare "@"."""
    return f"{topic}/@{monitor_name}" if monitor_name else topic


def channel_topic(channel: str, leaf: str) -> str:
    """One of a channel's topics."""
    return f"{topic_level(channel)}/{leaf}"


def topic_level(name: str) -> str:
    """A name as one topic level. Percent-encoding is reversible, so no two names clash."""
    return quote(name, safe="")
