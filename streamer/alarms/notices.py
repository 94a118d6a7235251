"""Notices that wait for their turn, and the one message that they become."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from textwrap import shorten

MAX_NOTICES = 20
MAX_TITLE_CHARACTERS = 200
MAX_BODY_CHARACTERS = 2000
_DIGEST_LINE_CHARACTERS = 180


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that a person should hear of, at level 0 (ok), 1 (warning) or 2 (alarm)."""

    title: str
    body: str
    level: int
    unix_s: float


class Pile:
    """Keeps the gravest notices, and among equals the newest. The others are only counted."""

    def __init__(self) -> None:
        self._notices: list[Notice] = []
        self._left_out = 0

    def __len__(self) -> int:
        return len(self._notices) + self._left_out

    def add(self, notice: Notice) -> None:
        """Take a notice that is newer than all here."""
        # A line break in a title would start a new header in a mail.
        title = " ".join(notice.title.split())[:MAX_TITLE_CHARACTERS]
        self._notices.append(replace(notice, title=title, body=notice.body[:MAX_BODY_CHARACTERS]))
        if len(self._notices) > MAX_NOTICES:
            self._notices.remove(min(self._notices, key=lambda each: each.level))
            self._left_out += 1

    def extend(self, newer: "Pile") -> None:
        """Take over a later pile."""
        self._left_out += newer._left_out
        for notice in newer._notices:
            self.add(notice)

    def digest(self) -> Notice:
        """A lone notice as it is; several in order of time, under the gravest one's title."""
        gravest = max(reversed(self._notices), key=lambda each: each.level)
        if len(self) == 1:
            return gravest
        lines = [
            f"{datetime.fromtimestamp(each.unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC "
            + shorten(f"{each.title}: {each.body}", _DIGEST_LINE_CHARACTERS)
            for each in self._notices
        ]
        if self._left_out:
            lines.append(f"{self._left_out} more are not shown; see `streamer alarms`.")
        title = f"{gravest.title} (and {len(self) - 1} more)"
        return replace(gravest, title=title, body="\n".join(lines))
