"""When each channel's status and spectra are published again."""

import heapq
import math
from collections.abc import Iterator

# Channels are refreshed in so many groups. Singly, each would wake the loop and the publisher.
_GROUPS = 4


class RefreshSchedule:
    """Each channel comes round once in a period. Times are on the monotonic clock."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._due: list[tuple[float, str]] = []

    def add(self, name: str, phase: float, now_s: float) -> None:
        """Its first turn comes after this share of a period."""
        heapq.heappush(self._due, (now_s + phase * self._period_s, name))

    def remove(self, name: str) -> None:
        """Give it no more turns."""
        self._due = sorted(one for one in self._due if one[1] != name)

    def take_due(self, now_s: float) -> Iterator[str]:
        """Those whose turn has come. Turns that were missed are not made up for."""
        step_s = self._period_s / _GROUPS
        while self._due and self._due[0][0] <= now_s:
            due_s, name = self._due[0]
            steps = math.floor(due_s / step_s + 1e-6)  # Rounding must not cost a whole step.
            steps += _GROUPS * (math.floor((now_s - steps * step_s) / self._period_s) + 1)
            heapq.heapreplace(self._due, (max(steps * step_s, now_s + 1e-6), name))
            yield name
