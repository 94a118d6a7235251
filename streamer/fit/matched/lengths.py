"""How a matched fit is laid out in time."""

import math
from dataclasses import dataclass

from streamer.fit.matched.atoms import JUMP
from streamer.fit.matched.report import Found
from streamer.fit.template.shape import PulseShape

_MAX_HOP_SAMPLES = 624
_UNRIPE_WIDTHS = 3.0
_CUTS_PER_WIDTH, _CUTS_TRIED = 4, 13


@dataclass(frozen=True)
class Lengths:
    """In samples. A fit sees `context` settled samples, then the unsettled end."""

    width: float
    context: int
    hop: int
    margin: int  # A pulse settles once this many later samples have been fitted.
    warm_up: int

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> "Lengths":
        """Lengths that grow with the pulse, with floors that leave enough samples to average."""
        width = shape.width_s * rate_hz
        hop = min(max(round(15.2 * width), 48), _MAX_HOP_SAMPLES)
        warm_up = max(min(max(round(102.4 * rate_hz), 256), 1024), round(12 * width))
        return cls(width, max(round(24 * width), 128), hop, max(round(5 * width), 24), warm_up)

    @property
    def first_onset(self) -> int:
        """Pulses may begin a little before the unsettled end, to stand in for unknown tails."""
        return self.context - math.ceil(self.width)

    @property
    def unripe(self) -> float:
        """A pulse this near the end of the samples is cut short."""
        return _UNRIPE_WIDTHS * self.width

    def frontier(self, atoms: list[Found], count: int) -> int:
        """Where to cut `count` samples into settled and free: late, and where no atom is near."""
        latest = count - self.margin
        # A step is only proved by the level after it, which is worth waiting one hop for.
        for atom in atoms:
            unproved = atom.kind >= JUMP and atom.onset + atom.span > count - 1.5 * self.margin
            if unproved and atom.onset > latest - self.hop:
                latest = min(latest, math.floor(atom.onset))
        onsets = [atom.onset for atom in atoms if abs(atom.onset - latest) < 5 * self.width]
        best, most_room = latest, -1.0
        for step in range(_CUTS_TRIED if onsets else 0):
            cut = latest - round(step * self.width / _CUTS_PER_WIDTH)
            # A later pulse moves an earlier one's fit far more than the reverse.
            room = min([(cut - onset) / 2 if onset < cut else onset - cut for onset in onsets])
            if room > most_room:
                best, most_room = cut, room
            if room > self.width / 2:
                break
        return max(best, self.context)
