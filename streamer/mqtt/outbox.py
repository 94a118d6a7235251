"""Holds publications between the analysis thread and the broker."""

import threading
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from itertools import islice

from streamer.mqtt.topics import Delivery, Publication

MAX_HINTS = 1_000
BATCH_SIZE = 256


class Outbox:
    """An in-memory queue that forgets a batch only when the broker has confirmed it.

    Any thread may `put`. One consumer calls `take` and `confirm` in turn, and `rewind` on each
    new connection. States go last, so a status never runs ahead of the peaks that it counts.

    Each event earns one receipt, in order. An event whose delivery was not proven leaves this
    queue too, so that it holds up no others. Its receipt tells the store to keep it.
    """

    def __init__(self, max_events: int) -> None:
        self.dropped = 0
        """Events pushed out, oldest first, by the limit."""
        self.problem: str | None = None
        """Why nothing is known to reach the broker. The publisher sets it, and any thread reads."""
        self.on_put: Callable[[], object] = lambda: None
        self._lock = threading.Lock()
        self._hints: deque[Publication] = deque(maxlen=MAX_HINTS)
        self._events: deque[Publication] = deque(maxlen=max_events)
        self._states: dict[str, Publication] = {}
        self._unsent_states: dict[str, Publication] = {}
        self._in_flight: list[Publication] = []
        self._receipts: list[bool] = []  # No more than the store has handed over.
        self._more = self._any_unproven = self._resend_asked = False

    def put(self, publications: Iterable[Publication], more: bool | None = None) -> None:
        """Queue publications. Never blocks on the broker.

        `more` tells whether further events wait elsewhere; the states then wait for those too.
        """
        with self._lock:
            self._more = self._more if more is None else more
            for publication in publications:
                if publication.delivery is Delivery.HINT:
                    self._hints.append(publication)
                elif publication.durable and self._resend_asked:
                    self._receipts.append(False)  # It must not overtake the older ones.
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
            room = 0 if self._more else max(BATCH_SIZE - len(batch), 0)
            batch += map(self._unsent_states.pop, list(islice(self._unsent_states, room)))
            return list(batch)

    def take_hints(self) -> list[Publication]:
        """The hints alone. They need no confirmation, so they may pass a batch in flight."""
        with self._lock:
            hints = list(self._hints)
            self._hints.clear()
            return hints

    def state(self, topic: str) -> Publication | None:
        """The newest retained message of a topic."""
        with self._lock:
            return self._states.get(topic)

    def confirm(self, unproven_topics: Collection[str] = ()) -> None:
        """The broker has the batch last taken, except perhaps for these topics."""
        with self._lock:
            for sent in self._in_flight:
                is_proven = sent.topic not in unproven_topics
                if sent.durable:
                    self._receipts.append(is_proven)
                    self._any_unproven |= not is_proven
                newest = self._states.get(sent.topic)
                # An empty payload has cleared the topic on the broker.
                if is_proven and newest and not sent.payload and not newest.payload:
                    del self._states[sent.topic]
            self._in_flight = []

    def resend_unproven(self) -> None:
        """Ask the store to hand over all its events again, if any went without proof."""
        with self._lock:
            if self._any_unproven:
                self._receipts += [False] * (len(self._events_in_flight()) + len(self._events))
                self._events.clear()
                self._in_flight = [sent for sent in self._in_flight if not sent.durable]
                self._any_unproven, self._resend_asked = False, True

    def take_receipts(self) -> tuple[list[bool], bool]:
        """Whether each further event was delivered, and whether the store should start over."""
        with self._lock:
            answer = self._receipts, self._resend_asked
            self._receipts, self._resend_asked = [], False
            return answer

    def rewind(self) -> None:
        """Start over with a broker that may have lost its retained messages."""
        with self._lock:
            self._hints.clear()
            self._in_flight = self._events_in_flight()
            self._unsent_states = dict(self._states)

    def _events_in_flight(self) -> list[Publication]:
        return [sent for sent in self._in_flight if sent.durable]
