"""Turns alarm events into a few notices, for the log and for each receiver of notifications."""

import math
from collections.abc import Callable
from textwrap import shorten
from typing import NamedTuple

from streamer.alarms.alarm import ALARM, AlarmEvent
from streamer.feed.subscriber import Moment
from streamer.times import utc_text

# The sizes below are chosen for the reader's comfort, and none is measured.
GATHER_S = 2.0  # Like events within so many wall seconds make one notice.
MAX_NOTICES = 20  # Notices kept while a receiver has to wait. The others are only counted.
_MAX_CHANNELS_NAMED = 5  # In one notice.
_MAX_TITLE_CHARACTERS = 200
_MAX_BODY_CHARACTERS = 2000
_DIGEST_LINE_CHARACTERS = 180
_LEVEL_WORDS = ("Cleared", "Warning", "Alarm")


class Notice(NamedTuple):
    """What to tell a person, at level 0 (ok), 1 (warning) or 2 (alarm)."""

    title: str
    body: str
    level: int
    unix_s: float


class _GroupKey(NamedTuple):
    """Events with the same key make one notice."""

    opened: Moment
    """The start of the `GATHER_S` in which they came."""
    name: str
    level: int


class NoticeBatcher:
    """Groups like events, so that one cause in many channels makes one notice.

    A group is due `GATHER_S` after the first event of its time window. It is kept until `discard`
    is called, so a notice that could not be sent is offered again, with those that came since.
    Times in seconds are on the monotonic clock, and infinity makes every group due.
    """

    def __init__(self, guidance: Callable[[str], str]) -> None:
        self._guidance = guidance
        self._groups: dict[_GroupKey, dict[str, AlarmEvent]] = {}
        self._opened = Moment(0.0, -math.inf)
        self._left_out = self._left_out_of_digest = 0

    def __len__(self) -> int:
        return len(self._groups) + self._left_out

    @property
    def due_s(self) -> float:
        """When the oldest group is due. It is infinite if there is none."""
        return min((key.opened.monotonic_s for key in self._groups), default=math.inf) + GATHER_S

    def add(self, event: AlarmEvent, now: Moment) -> None:
        """Add an event to the group of its name and level."""
        if now.monotonic_s > self._opened.monotonic_s + GATHER_S:
            self._opened = now
            self._trim(now.monotonic_s)
        key = _GroupKey(self._opened, event.name, event.level)
        # The group moves to the end, so that an alarm's last notice gives its present level.
        self._groups[key] = self._groups.pop(key, {})
        self._groups[key][event.channel] = event
        # When the whole feed stops, its channels going stale need no notice of their own.
        if _GroupKey(self._opened, "feed_stale", ALARM) in self._groups:
            self._groups.pop(_GroupKey(self._opened, "stale", ALARM), None)

    def notices(self, now_s: float) -> list[Notice]:
        """One notice for each group that is due, the oldest first."""
        return [self._notice(key) for key in self._due(now_s)]

    def digest(self, now_s: float) -> Notice:
        """All that is due as one notice, under the title of the gravest. Something must be due."""
        self._trim(now_s)
        notices, self._left_out_of_digest = self.notices(now_s), self._left_out
        gravest = max(reversed(notices), key=lambda notice: notice.level)
        if not (others := len(notices) + self._left_out - 1):
            return gravest
        lines = [
            f"{utc_text(notice.unix_s)} "
            + shorten(f"{notice.title}: {notice.body}", _DIGEST_LINE_CHARACTERS)
            for notice in notices
        ]
        if self._left_out:
            lines.append(f"{self._left_out} more are not shown; see `streamer alarms`.")
        return gravest._replace(title=f"{gravest.title} (and {others} more)", body="\n".join(lines))

    def discard(self, now_s: float) -> None:
        """Forget the groups that were due at `now_s`, because they have been delivered."""
        for key in self._due(now_s):
            del self._groups[key]
        self._left_out, self._left_out_of_digest = self._left_out - self._left_out_of_digest, 0

    def _due(self, now_s: float) -> list[_GroupKey]:
        return [key for key in self._groups if now_s > key.opened.monotonic_s + GATHER_S]

    def _trim(self, now_s: float) -> None:
        """Of the groups that are due, keep the gravest, and among equals the newest."""
        for key in sorted(self._due(now_s), key=lambda key: key.level)[:-MAX_NOTICES]:
            del self._groups[key]
            self._left_out += 1

    def _notice(self, key: _GroupKey) -> Notice:
        events = list(self._groups[key].values())
        count = len(events)
        place = events[0].channel if count == 1 else f"{count} channels"
        lines = [
            ("" if count == 1 else f"{event.channel}: ") + f"{event.message.rstrip('.')}."
            for event in events[:_MAX_CHANNELS_NAMED]
        ]
        if count > _MAX_CHANNELS_NAMED:
            lines.append(f"And {count - _MAX_CHANNELS_NAMED} more.")
        if key.level:
            lines.append(self._guidance(key.name))
        # A line break in a title would start a new header in a mail.
        title = " ".join(f"{_LEVEL_WORDS[key.level]} {key.name} in {place}".split())
        body = "\n".join(lines)[:_MAX_BODY_CHARACTERS]
        return Notice(title[:_MAX_TITLE_CHARACTERS], body, key.level, key.opened.unix_s)
