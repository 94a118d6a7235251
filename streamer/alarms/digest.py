"""Turns alarm events into few lines for the log and for notifications."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.alarms.alarm import ALARM, AlarmEvent

log = logging.getLogger(__name__)

GATHER_S = 2.0
_MOST_NAMED = 5
_LEVEL_WORDS = ("Cleared", "Warning", "Alarm")


class Notice(NamedTuple):
    """What to tell a person."""

    title: str
    body: str
    level: int


@dataclass
class Digest:
    """Gathers events for a moment, so that one cause in many channels makes one notice."""

    guidance: Callable[[str], str]
    _gathered: dict[tuple[str, int], dict[str, AlarmEvent]] = field(default_factory=dict)
    _since_s: float | None = None

    def add(self, event: AlarmEvent) -> None:
        """Take an event that someone should hear of."""
        # Moved to the end, so that the last word on an alarm is the true one.
        alike = self._gathered.pop((event.name, event.level), {})
        alike[event.channel] = event
        self._gathered[event.name, event.level] = alike

    def due(self, now_s: float, final: bool = False) -> list[Notice]:
        """Log and return the notices that have waited long enough."""
        if not self._gathered:
            return []
        if self._since_s is None:
            self._since_s = now_s
        if now_s - self._since_s < GATHER_S and not final:
            return []
        gathered, self._gathered, self._since_s = self._gathered, {}, None
        # Channels that fall silent with the whole feed are no news of their own.
        feed_down = ("feed_stale", ALARM) in gathered
        notices = [
            self._notice(list(events.values()))
            for (name, level), events in gathered.items()
            if not (feed_down and (name, level) == ("stale", ALARM))
        ]
        for title, body, level in notices:
            line = f"{title}: {body}".replace("\n", " ")
            log.log(logging.WARNING if level else logging.INFO, "%s", line)
        return notices

    def _notice(self, events: list[AlarmEvent]) -> Notice:
        first, count = events[0], len(events)
        place = first.channel if count == 1 else f"{count} channels"
        lines = [
            f"{event.message}." if count == 1 else f"{event.channel}: {event.message}."
            for event in events[:_MOST_NAMED]
        ]
        if count > _MOST_NAMED:
            lines.append(f"And {count - _MOST_NAMED} more.")
        if first.level:
            lines.append(self.guidance(first.name))
        title = f"{_LEVEL_WORDS[first.level]} {first.name} in {place}"
        return Notice(title, "\n".join(lines), first.level)
