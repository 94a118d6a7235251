"""Hysteresis and delay: what keeps a wavering reading from making an alarm chatter."""

from dataclasses import dataclass

from streamer.alarms.alarm import ALARM, OK, WARNING

_RELEASE = 0.8  # The fraction of its limit down to which a level holds. Chosen by judgement.


@dataclass
class Hysteresis:
    """Changes its level only after the readings have called for that throughout the delay."""

    level: int = OK
    waited_s: float = 0.0
    rising: bool = False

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
        if excess != excess:
            return self.level
        for level, limit in ((ALARM, alarm_at), (WARNING, 1.0)):
            if excess >= limit * (_RELEASE if self.level >= level else 1):
                return level
        return OK
