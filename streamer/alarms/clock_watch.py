"""The `clock` alarm: the feed's clock has stepped, or cannot be used."""

import math
from dataclasses import dataclass

from streamer.alarms.alarm import OK, WARNING, Finding
from streamer.alarms.hysteresis import REFRESH_S
from streamer.channel.results import ResultChunk

# A clock that steps again and again, each time within `_RELAPSE_S`, holds its alarm for that long
# from its third step on. Two steps are often one error and its correction. Chosen by judgement.
_RELAPSE_S = 3600.0
_RAISES_BEFORE_HOLDING = 3


@dataclass
class ClockWatch:
    """Follows the problems that chunks report. All its times are sample time."""

    active: bool = False
    quiet_s: float = math.inf
    since_message_s: float = 0.0
    raises: int = 0
    """Since the clock was last quiet for `_RELAPSE_S`."""

    def update(self, chunk: ResultChunk, delay_s: float) -> Finding | None:
        """Take the next chunk. Returns a finding if there is news."""
        elapsed_s = chunk.stop_s - chunk.start_s
        self.since_message_s += elapsed_s
        if chunk.clock_problem is None:
            self.quiet_s += elapsed_s
            hold_s = _RELAPSE_S if self.raises >= _RAISES_BEFORE_HOLDING else 0.0
            if not self.active or self.quiet_s < max(delay_s, hold_s):
                return None
            self.active = False
            return Finding("clock", OK, "The feed's clock runs steadily again")
        quiet_s, self.quiet_s = self.quiet_s, 0.0
        if not self.active:
            self.raises = self.raises + 1 if quiet_s < _RELAPSE_S else 1
        elif self.since_message_s < REFRESH_S:
            return None
        self.active, self.since_message_s = True, 0.0
        return Finding("clock", WARNING, chunk.clock_problem)
