"""Peaks and alarms wait in the store until their delivery is proven."""

import itertools
from collections import deque
from collections.abc import Iterable

from streamer.mqtt.outbox import Outbox
from streamer.mqtt.topics import Delivery, Publication
from streamer.store.rows import Changes, Event
from streamer.store.writer import StoreError, Writer
from streamer.throttled_log import ThrottledLog

_WINDOW = 4096
"""Events in memory at once. However long the broker is away, the rest is only on disk."""


class StoredOutbox:
    """Holds publications back until their commit has been tried, then feeds the MQTT outbox."""

    def __init__(self, writer: Writer, outbox: Outbox, max_unstored: int) -> None:
        self.dropped = 0
        """Events given up while the store failed."""
        self._writer, self._outbox, self._max_unstored = writer, outbox, max_unstored
        self._states: dict[str, Publication] = {}
        self._handed: deque[int] = deque()
        self._last_handed = 0
        self._has_staged = self._has_more = False
        self._log = ThrottledLog()

    def stage(self, publications: Iterable[Publication], changes: Changes) -> None:
        """Before a commit: add the durable ones to it, and let it forget what the broker has."""
        progress = self._writer.progress
        for one in publications:
            if one.durable:
                progress.last_event += 1
                changes.events.append(
                    Event(progress.last_event, one.topic, one.payload, one.retain)
                )
            else:
                self._states[one.topic] = one
        self._has_staged = True
        receipts, start_over = self._outbox.take_receipts()
        numbers = [self._handed.popleft() for _ in receipts]
        confirmed = set(itertools.compress(numbers, receipts))
        if start_over:
            self._last_handed = 0
        changes.delivered += confirmed
        if confirmed and changes.events:
            changes.events = [one for one in changes.events if one.number not in confirmed]

    def release(self, unstored: list[Event], last: bool = False) -> None:
        """Pass on the stored events, then those of a commit that failed, then the states."""
        if not self._has_staged:
            return  # The first commit brings the status, by which delivery is proven.
        if (excess := len(unstored) - self._max_unstored) > 0:
            handed = set(self._handed)
            self.dropped += sum(one.number not in handed for one in unstored[:excess])
            del unstored[:excess]
        most = self._max_unstored if last else min(_WINDOW, self._max_unstored)
        room, events = max(most - len(self._handed), 0), []
        if room and self._last_handed < self._writer.progress.last_event:
            events = self._stored(room)
            events += [one for one in unstored if one.number > self._last_handed]
            del events[room:]
        if events:
            self._handed.extend(one.number for one in events)
            self._last_handed = events[-1].number
        behind = len(events) == room and self._last_handed < self._writer.progress.last_event
        states, self._states = self._states, {}
        more = behind and not last
        if events or states or more != self._has_more:  # Each `put` wakes the event loop.
            self._outbox.put([*map(_publication, events), *states.values()], more)
        self._has_more = more

    def _stored(self, room: int) -> list[Event]:
        try:
            return self._writer.events(self._last_handed, room)
        except StoreError as error:
            self._log.warning(
                "The stored outbox cannot be read (%s); newer events go on, and those in it wait "
                "for the next start",
                error,
            )
            return []


def _publication(event: Event) -> Publication:
    delivery = Delivery.ALARM if event.retained else Delivery.EVENT
    return Publication(event.topic, event.payload, delivery)
