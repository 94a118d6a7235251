"""Hysteresis and delay: what keeps a wavering reading from making an alarm chatter."""

import math
from dataclasses import dataclass, replace

from streamer.alarms.alarm import ALARM, OK, WARNING, Finding

_RELEASE = 0.8  # The fraction of its limit down to which a level holds. Chosen by judgement.
# These are chosen by judgement too.
REFRESH_S = 600.0  # An active alarm's message is renewed so often,
_REFRESH_GROWTH = 1.2  # and whenever the excess has grown by this factor.
_WORSE_GROWTH = 2.0  # At the highest level, an excess that grows by this factor is raised anew.


@dataclass
class Hysteresis:
    """Changes its level only after the readings have called for that throughout the delay."""

    level: int = OK
    waited_s: float = 0.0
    rising: bool = False
    raised_severity: float = 0.0
    """The severity at which the alarm was last raised."""
    worse_s: float = 0.0
    message_severity: float = 0.0
    since_message_s: float = 0.0

    def report(self, reading: Finding, elapsed_s: float, delay_s: float) -> Finding | None:
        """Take one reading, and return it if it is news: a level, a worsening or a message."""
        changed = self.follow(reading.level, elapsed_s, delay_s)
        self.since_message_s += elapsed_s
        # State that was saved without a severity starts from the present one.
        if changed or not self.raised_severity:
            self.raised_severity = reading.severity
        grown = self.level == ALARM and reading.severity > _WORSE_GROWTH * self.raised_severity
        self.worse_s = self.worse_s + elapsed_s if grown else 0.0
        if worse := grown and self.worse_s >= delay_s:
            self.raised_severity, self.worse_s = reading.severity, 0.0
        outdated = self.since_message_s >= REFRESH_S or (
            reading.severity > _REFRESH_GROWTH * self.message_severity
        )
        if not (changed or worse or (outdated and self.level and reading.level)):
            return None
        self.message_severity, self.since_message_s = reading.severity, 0.0
        return replace(reading, level=self.level, worse=worse)

    def follow(self, wanted: int, elapsed_s: float, delay_s: float) -> bool:
        """Take the level that one reading asks for. True if the level changed."""
        rising = wanted > self.level
        if wanted == self.level or rising != self.rising:
            self.waited_s, self.rising = 0.0, rising
        if wanted == self.level:
            return False
        self.waited_s += elapsed_s
        if self.waited_s < delay_s:
            return False
        self.level, self.waited_s = wanted, 0.0
        return True

    def grade(self, excess: float, alarm_at: float) -> int:
        """The level asked for by a reading that is 0 when normal and 1 at the warning limit.

        A level that has been reached holds down to 80 % of its limit. NaN asks for no change.
        """
        if math.isnan(excess):
            return self.level
        for level, limit in ((ALARM, alarm_at), (WARNING, 1.0)):
            if excess >= limit * (_RELEASE if self.level >= level else 1):
                return level
        return OK
