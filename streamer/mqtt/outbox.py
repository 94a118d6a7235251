"""Holds publications between the analysis thread and the broker."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

from streamer.mqtt.topics import Delivery, Publication

MAX_HINTS = 1_000
BATCH_SIZE = 64


class Outbox:
    """An in-memory queue that forgets a batch only when the broker has confirmed it.

    Any thread may `put`. One consumer calls `take` and `confirm` in turn, and `rewind` on each
    new connection. States go last, so a status never runs ahead of the peaks that it counts.
    """

    def __init__(self, max_events: int) -> None:
        self.dropped = 0
        """Events pushed out, oldest first, by the limit."""
        self.confirmed_events = 0
        self.problem: str | None = None
        """Why nothing is known to reach the broker. The publisher sets it, and any thread reads."""
        self.on_put: Callable[[], object] = lambda: None
        self._lock = threading.Lock()
        self._hints: deque[Publication] = deque(maxlen=MAX_HINTS)
        self._events: deque[Publication] = deque(maxlen=max_events)
        self._states: dict[str, Publication] = {}
        self._unsent_states: dict[str, Publication] = {}
        self._in_flight: list[Publication] = []
        self._more = False

    def put(self, publications: Iterable[Publication], more: bool | None = None) -> None:
        """Queue publications. Never blocks on the broker.

        `more` tells whether further events wait elsewhere; the states then wait for those too.
        """
        with self._lock:
            self._more = self._more if more is None else more
            for publication in publications:
                if publication.delivery is Delivery.HINT:
                    self._hints.append(publication)
                elif publication.durable:
                    self.dropped += len(self._events) == self._events.maxlen
                    self._events.append(publication)
                    if publication.retain:
                        # Sent again on a new connection, but never after a newer one.
                        self._states[publication.topic] = replace(
                            publication, delivery=Delivery.STATE
                        )
                        self._unsent_states.pop(publication.topic, None)
                else:
                    self._states[publication.topic] = publication
                    self._unsent_states[publication.topic] = publication
        self.on_put()

    def take(self) -> list[Publication]:
        """The next batch, led by whatever is still unconfirmed. Empty if nothing waits."""
        with self._lock:
            batch = self._in_flight
            for queue in (self._hints, self._events):
                while queue and len(batch) < BATCH_SIZE:
                    batch.append(queue.popleft())
            while self._unsent_states and not self._more and len(batch) < BATCH_SIZE:
                batch.append(self._unsent_states.pop(next(iter(self._unsent_states))))
            return list(batch)

    def take_hints(self) -> list[Publication]:
        """The hints alone. They need no confirmation, so they may pass a batch in flight."""
        with self._lock:
            hints = list(self._hints)
            self._hints.clear()
            return hints

    def confirm(self) -> None:
        """The broker has the batch last taken."""
        with self._lock:
            self.confirmed_events += len(self._events_in_flight())
            self._in_flight = []

    def rewind(self) -> None:
        """Start over with a broker that may have lost its retained messages."""
        with self._lock:
            self._hints.clear()
            self._in_flight = self._events_in_flight()
            self._unsent_states = dict(self._states)

    def _events_in_flight(self) -> list[Publication]:
        return [sent for sent in self._in_flight if sent.durable]
