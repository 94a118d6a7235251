"""The time that a question to the store is about."""

import math
from dataclasses import dataclass

from streamer.channel.intervals import Intervals, between
from streamer.channel.marks import labelled_time
from streamer.errors import InputError
from streamer.store.reader import Reader

_LABELS_NAMED = 20


@dataclass(frozen=True)
class TimeRange:
    """A range of the feed's time, or the newest `span_s` of sample time.

    A label narrows either to the periods that have it.
    """

    since: float = -math.inf
    until: float = math.inf
    span_s: float | None = None
    label: str = ""

    def __post_init__(self) -> None:
        if not self.since < self.until:
            raise InputError("since should be before until")

    def intervals(self, store: Reader, channel: str) -> Intervals:
        """What `since`, `until` and `label` leave of a channel's time."""
        whole = between(self.since, self.until)
        if not self.label:
            return whole
        if self.label not in (labels := dict.fromkeys(one.label for one in store.marks)):
            known = ", ".join(map(repr, list(labels)[-_LABELS_NAMED:])) or "none"
            raise InputError(f"no period has the label {self.label!r}; there are: {known}")
        return whole & labelled_time(store.marks, channel, self.label)

    def onsets_between_s(self, store: Reader, channel: str) -> tuple[float, float]:
        """The sample times between which all of its peaks lie, however the clock has stepped."""
        if self.span_s is not None:
            return store.frontier(channel)[1].elapsed_s - self.span_s, math.inf
        query = (
            "SELECT min(elapsed_s), max(elapsed_s) FROM peaks "
            "WHERE channel = ? AND timestamp >= ? AND timestamp < ?"
        )
        values = store.channels[channel], self.since, self.until
        first_s, last_s = store.db.execute(query, values).fetchone()
        return (0.0, 0.0) if first_s is None else (first_s, math.nextafter(last_s, math.inf))
