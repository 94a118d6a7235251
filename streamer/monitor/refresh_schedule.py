"""When each channel's status and spectra are published again."""

import math

# Channels are refreshed in so many groups. Singly, each would wake the loop and the publisher.
_GROUPS = 5


class RefreshSchedule:
    """Divides each period into slots, and refreshes one group of channels at the start of each.

    Times are on the monotonic clock, and the first slot begins with the first channel.
    """

    def __init__(self, period_s: float) -> None:
        self._slot_s, self._start_s, self._next_slot = period_s / _GROUPS, math.inf, 0
        self._groups: list[list[str]] = [[] for _ in range(_GROUPS)]
        self._late: list[str] = []  # They joined a group whose slot had begun.

    def add(self, name: str, phase: float, now_s: float) -> None:
        """Its first refresh comes after this share of a period at most."""
        self._start_s = min(self._start_s, now_s)
        slot = self._slot(now_s) + math.floor(phase * _GROUPS)
        self._groups[slot % _GROUPS].append(name)
        if slot < self._next_slot:
            self._late.append(name)

    def remove(self, name: str) -> None:
        """Refresh it no more."""
        for names in (*self._groups, self._late):
            if name in names:
                names.remove(name)

    def take_due(self, now_s: float) -> list[str]:
        """The channels of the slots that have begun since the last call, each once at most."""
        if now_s < self._start_s:
            return []
        slots = range(self._next_slot, self._slot(now_s) + 1)
        self._next_slot += len(slots)
        due, self._late = self._late, []
        for slot in slots[-_GROUPS:]:
            due += self._groups[slot % _GROUPS]
        return list(dict.fromkeys(due))

    def _slot(self, now_s: float) -> int:
        return math.floor((now_s - self._start_s) / self._slot_s)
