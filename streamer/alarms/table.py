"""The table of all alarms, with a record of their changes."""

import heapq
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field

from streamer.alarms.alarm import EVENTS_KEPT, OK, Action, Alarm, AlarmEvent, Finding

Key = tuple[str, str]
"""Channel and name."""


@dataclass
class AlarmTable:
    """Changes alarms, and notes each change for those who publish, store or announce it."""

    alarms: dict[Key, Alarm] = field(default_factory=dict)
    versions: list[Alarm] = field(default_factory=list)
    """Copies made at each change, in order. The reader empties this, like `events`."""
    events: list[AlarmEvent] = field(default_factory=list)
    _expiries: list[tuple[float, Key]] = field(default_factory=list)

    def adopt(self, alarms: Iterable[Alarm]) -> None:
        """Add new or restored alarms unchanged, and have them published."""
        for alarm in alarms:
            self.alarms[alarm.channel, alarm.name] = alarm
            self.versions.append(copy(alarm))
            self._watch_expiry(alarm)

    def ensure(self, channel: str, name: str, timestamp: float) -> Alarm:
        """The alarm, which is created and published as ok if it is new."""
        if (channel, name) not in self.alarms:
            self.adopt([Alarm(channel, name, timestamp)])
        return self.alarms[channel, name]

    def is_active(self, channel: str, name: str) -> bool:
        """Whether the alarm's condition holds."""
        alarm = self.alarms.get((channel, name))
        return alarm is not None and alarm.active

    def report(self, channel: str, finding: Finding, timestamp: float) -> None:
        """Take a finding. One that repeats the present level and message does nothing."""
        key = channel, finding.name
        if finding.level == OK and not self.is_active(*key):
            return
        alarm = self.alarms.setdefault(key, Alarm(*key, timestamp))
        if finding.worse or (finding.level, finding.message) != (alarm.condition, alarm.message):
            action = alarm.follow(finding, timestamp)
            self._changed(alarm, action, timestamp, message=finding.message)

    def acknowledge(self, alarm: Alarm, timestamp: float, by: str) -> None:
        """Record that someone has seen the alarm."""
        alarm.acknowledge()
        self._changed(alarm, "acknowledged", timestamp, by)

    def accept(self, alarm: Alarm, timestamp: float, by: str) -> None:
        """Clear and acknowledge an alarm whose cause has been declared normal."""
        alarm.end(timestamp)
        alarm.acknowledge()
        self._changed(alarm, "accepted", timestamp, by)

    def shelve(self, alarm: Alarm, duration_s: float, timestamp: float, by: str) -> None:
        """Silence the alarm for `duration_s` wall seconds."""
        alarm.shelve(timestamp + duration_s)
        self._watch_expiry(alarm)
        self._changed(alarm, "shelved", timestamp, by, f"For {duration_s:g} s")

    def unshelve(self, alarm: Alarm, timestamp: float, by: str = "") -> None:
        """End the alarm's shelving."""
        alarm.unshelve()
        self._changed(alarm, "unshelved", timestamp, by)

    def expire(self, unix_s: float) -> None:
        """Unshelve those whose time is up."""
        while self._expiries and self._expiries[0][0] <= unix_s:
            until, key = heapq.heappop(self._expiries)
            if self._is_shelved_until(until, key):
                self.unshelve(self.alarms[key], unix_s)

    def _is_shelved_until(self, until: float, key: Key) -> bool:
        """The alarm is gone if its channel was retired."""
        return key in self.alarms and self.alarms[key].shelved_until == until

    def _watch_expiry(self, alarm: Alarm) -> None:
        if alarm.shelved_until is None:
            return
        heapq.heappush(self._expiries, (alarm.shelved_until, (alarm.channel, alarm.name)))
        if len(self._expiries) > 2 * len(self.alarms):
            # Shelving again leaves the earlier entry behind.
            current = {e for e in self._expiries if self._is_shelved_until(*e)}
            self._expiries = sorted(current)

    def _changed(
        self, alarm: Alarm, action: Action | None, timestamp: float, by: str = "", message: str = ""
    ) -> None:
        alarm.timestamp = timestamp
        alarm.changes += 1
        if action:
            notify = action in ("raised", "worsened", "cleared") or (
                action == "unshelved" and alarm.active
            )
            event = AlarmEvent(
                id=alarm.id,
                timestamp=timestamp,
                channel=alarm.channel,
                name=alarm.name,
                action=action,
                level=alarm.condition,
                message=message or alarm.message,
                by=by,
                notify=notify and alarm.shelved_until is None,
            )
            alarm.history = [*alarm.history, event][-EVENTS_KEPT:]
            self.events.append(event)
        self.versions.append(copy(alarm))
