"""How long a channel may be silent, going by the pauses that it usually makes."""

from collections.abc import Iterable

# These are chosen by judgement.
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
