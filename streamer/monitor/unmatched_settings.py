"""Warns of settings for a channel that never comes, since a misspelt name fails in silence."""

import difflib
import logging
from collections.abc import Iterable

from streamer.config import Config
from streamer.monitor.reception import SLOW_STALE_S, Reception

log = logging.getLogger(__name__)

_WAIT_IN_STALE_TIMES = 2  # Chosen by judgement, so that slower channels have been heard too.
_MOST_WARNINGS = 10


class UnmatchedSettings:
    """Looks once, when the feed has run for a while."""

    def __init__(self, config: Config) -> None:
        slow_s = SLOW_STALE_S if config.slow_channels else 0.0
        self._wait_s = max(_WAIT_IN_STALE_TIMES * config.feed.stale_s, slow_s)
        self._due_s: float | None = None
        groups = config.coincidence.groups
        places: list[tuple[str, Iterable[str]]] = [
            *((f"[channels.{name}]", [name]) for name in config.channels),
            *((f"[alarms.channels.{name}]", [name]) for name in config.alarms.channels),
            *((f"[wires.{name}]", [name]) for name in config.wires),
            ("[spectra.ranges]", config.spectra.ranges),
            *((f"[coincidence.groups] {group}", names) for group, names in groups.items()),
        ]
        # Monitors that share the channels may share one file too.
        takes = config.feed.takes
        self._named = [(place, name) for place, names in places for name in names if takes(name)]

    def check(self, receptions: Iterable[tuple[str, Reception]], now_s: float) -> None:
        """Call often, with the monotonic time up to which messages have been received."""
        if not self._named or (self._due_s is not None and now_s < self._due_s):
            return
        heard = {name for name, one in receptions if one.was_heard}
        if self._due_s is None:
            self._due_s = now_s + self._wait_s if heard else None
            return
        unmatched, self._named = [one for one in self._named if one[1] not in heard], []
        for place, name in unmatched[:_MOST_WARNINGS]:
            template = "%s in the settings names the channel %r, which the feed has not sent; %s"
            log.warning(template, place, name, _hint(name, heard))
        if (more := len(unmatched) - _MOST_WARNINGS) > 0:
            log.warning("%d more settings name a channel that the feed has not sent", more)


def _hint(name: str, heard: set[str]) -> str:
    by_lower_case = {one.lower(): one for one in sorted(heard)}
    if close := difflib.get_close_matches(name.lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[close[0]]!r}?"
    shown = ", ".join(map(repr, sorted(heard)[:_MOST_WARNINGS]))
    return f"it has sent {shown}{' and more' * (len(heard) > _MOST_WARNINGS)}"
