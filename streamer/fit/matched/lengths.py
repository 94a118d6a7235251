"""How the fits are laid out in time: settled context, one hop, and a margin that stays open."""

import math
from dataclasses import dataclass
from typing import Self

from streamer.fit.matched.components import Component, shifts_baseline
from streamer.fit.template.shape import PulseShape

# For the MACHe3 shape, hop and margin make 62 s + 21 s, so that a pulse settles within 90 s.
_HOP_WIDTHS, _MARGIN_WIDTHS = 15.2, 5
# The rest were chosen on simulated data. The floors leave enough samples to average.
_MIN_HOP_SAMPLES, _MAX_HOP_SAMPLES = 48, 624
_MIN_MARGIN_SAMPLES = 24
_CONTEXT_WIDTHS, _MIN_CONTEXT_SAMPLES = 24, 128
_WARM_UP_S, _MIN_WARM_UP_SAMPLES, _MAX_WARM_UP_SAMPLES = 102.4, 256, 1024
_MIN_WARM_UP_WIDTHS = 12
# A pulse that begins this near the end of the samples is cut short.
_TRUNCATED_WIDTHS = 3.0
# A shift of the baseline is proved by this many margins of samples at the new level.
_STEP_PROOF_MARGINS = 1.5
# The boundary is tried at this many places, this densely, against the onsets within this reach.
_BOUNDARIES_TRIED, _BOUNDARIES_PER_WIDTH, _BOUNDARY_REACH_WIDTHS = 13, 4, 5


@dataclass(frozen=True)
class HopLengths:
    """All in samples. They stay as the first template set them."""

    width: float
    """The template's rise and decay constants added."""
    context: int
    """The settled samples that a fit sees, for its baseline."""
    hop: int
    """From one fit to the next."""
    margin: int
    """A pulse settles once this many later samples have been fitted."""
    warm_up: int
    """The samples from which the first noise model is learned."""

    @classmethod
    def of(cls, shape: PulseShape, rate_hz: float) -> Self:
        """The lengths for pulses of this shape."""
        width = float(shape.width_s * rate_hz)
        warm_up = min(max(round(_WARM_UP_S * rate_hz), _MIN_WARM_UP_SAMPLES), _MAX_WARM_UP_SAMPLES)
        return cls(
            width=width,
            context=max(round(_CONTEXT_WIDTHS * width), _MIN_CONTEXT_SAMPLES),
            hop=min(max(round(_HOP_WIDTHS * width), _MIN_HOP_SAMPLES), _MAX_HOP_SAMPLES),
            margin=max(round(_MARGIN_WIDTHS * width), _MIN_MARGIN_SAMPLES),
            warm_up=max(warm_up, round(_MIN_WARM_UP_WIDTHS * width)),
        )

    @property
    def first_onset(self) -> int:
        """Pulses may begin one width before the context ends, to stand in for unknown tails."""
        return self.context - math.ceil(self.width)

    @property
    def truncated(self) -> float:
        """A pulse that begins this near the end of the samples is cut short."""
        return _TRUNCATED_WIDTHS * self.width

    @property
    def longest_wait(self) -> int:
        """For how long samples are held while there is no noise model."""
        return 2 * self.warm_up

    def boundary(self, components: list[Component], count: int) -> int:
        """Up to where `count` fitted samples settle: late, and where no component is near."""
        latest = count - self.margin
        # A step is only proved by the level after it, which is worth waiting one hop for.
        proved_until = count - _STEP_PROOF_MARGINS * self.margin
        for one in components:
            unproved = shifts_baseline(one.kind) and one.onset + one.masked_samples > proved_until
            if unproved and one.onset > latest - self.hop:
                latest = min(latest, math.floor(one.onset))
        reach = _BOUNDARY_REACH_WIDTHS * self.width
        onsets = [one.onset for one in components if abs(one.onset - latest) < reach]
        best, most_room = latest, -1.0
        for step in range(_BOUNDARIES_TRIED if onsets else 0):
            cut = latest - round(step * self.width / _BOUNDARIES_PER_WIDTH)
            # A later pulse changes an earlier one's fit far more than the reverse, so an earlier
            # one needs twice the distance.
            room = min([(cut - onset) / 2 if onset < cut else onset - cut for onset in onsets])
            if room > most_room:
                best, most_room = cut, room
            if room > self.width / 2:
                break
        return max(best, self.context)
