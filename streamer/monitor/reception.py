"""When a channel was last heard, and how long it may be silent, going by its usual pauses."""

import math
from collections.abc import Iterable

import numpy as np

from streamer.feed.subscriber import Moment
from streamer.fit.arrays import Floats
from streamer.saved_state import SavedState

# These are chosen by judgement.
SLOW_STALE_S = 300.0  # The least silence that makes a slow channel stale.
_PAUSE_OF_FEED_S = 30.0  # A shorter silence is the wait for the next message.
_LIMIT_PER_PAUSE = 2.5  # One message may be lost, and the next one late.
_PAUSES_KEPT = 8
_LONGEST_PAUSE_S = 3600.0  # A longer one is an outage, however often it comes.


class MessageRhythm:
    """Learns from the arrival times of one channel's samples.

    Only pauses that could raise the limit count, so messages may come in bursts. The usual pause
    is the second longest, so that one outage teaches nothing.
    """

    def __init__(self, least_s: float, pauses_s: Iterable[float] = ()) -> None:
        self.pauses_s = list(pauses_s)
        """The newest ones. A zero stands for a time without any. Saved over a restart."""
        self.limit_s = least_s
        """The silence that makes the channel stale."""
        self._least_s = least_s
        self._last_s: float | None = None
        self._steady_since_s = 0.0
        self._set_limit()

    def hear(self, arrival_s: float) -> bool:
        """Take the monotonic time at which samples came. True if `pauses_s` has changed."""
        last_s, self._last_s = self._last_s, arrival_s
        if last_s is None or arrival_s - last_s > _LONGEST_PAUSE_S:
            self._steady_since_s = arrival_s
            return False
        if (arrival_s - last_s) * _LIMIT_PER_PAUSE > self._least_s:
            self._steady_since_s = arrival_s
            self.pauses_s = [*self.pauses_s, arrival_s - last_s][-_PAUSES_KEPT:]
        elif arrival_s - self._steady_since_s >= self._least_s and self.pauses_s != [0.0]:
            self.pauses_s = [0.0]
        else:
            return False
        self._set_limit()
        return True

    def _set_limit(self) -> None:
        usual_s = min(sorted(self.pauses_s)[-2:], default=0.0)
        self.limit_s = max(self._least_s, _LIMIT_PER_PAUSE * usual_s)


class Reception:
    """What has been heard of one channel."""

    def __init__(self, name: str, stale_s: float, pauses_s: Iterable[float], now: Moment) -> None:
        self.rhythm = MessageRhythm(stale_s, pauses_s)
        self.heard = now
        """When its last sample with a value arrived, or else when the wait for one began."""
        self.was_heard = False
        """Whether any message has named it since the monitor started."""
        self.sends_nulls = False
        """Whether its last message had no sample with a value."""
        self.has_had_values = False
        self._key = f"pauses/{name}"

    @classmethod
    def resumed(cls, name: str, stale_s: float, saved: SavedState, now: Moment) -> "Reception":
        """With the pauses that an earlier run has seen."""
        return cls(name, stale_s, saved.take(f"pauses/{name}", list[float]) or [], now)

    def hear(self, samples: Floats, arrival: Moment, saved: SavedState) -> bool:
        """Take note of a message. False if it has only missing samples, which is like silence."""
        self.was_heard = True
        # One sample a message is the usual live load, and numpy is slow on so little.
        has_value = len(samples) and (math.isfinite(samples[-1]) or np.isfinite(samples).any())
        self.sends_nulls = not has_value
        if has_value:
            self.heard, self.has_had_values = arrival, True
            if self.rhythm.hear(arrival.monotonic_s):
                saved.touch(self._key, self.rhythm.pauses_s)
        return bool(has_value)

    def is_silent(self, read_until_s: float) -> bool:
        """Whether it is stale, given that all up to this monotonic time has been received."""
        return read_until_s - self.heard.monotonic_s >= self.rhythm.limit_s

    def paused_s(self, unix_s: float) -> float:
        """For how long the feed's clock has run on without a sample to show it."""
        return silent_s if (silent_s := unix_s - self.heard.unix_s) > _PAUSE_OF_FEED_S else 0.0
