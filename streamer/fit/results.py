"""What a fitting method reports. Positions count samples from the first one."""

import math
from dataclasses import dataclass, field, replace


@dataclass(slots=True)
class Pulse:
    """A fitted pulse. Heights are in signal units and positive for either polarity."""

    onset: float
    height: float
    height_error: float
    snr: float
    significance: float
    pileup: bool = False
    flags: tuple[str, ...] = ()
    chi2: float = math.nan
    """Reduced, over the pulse and against the noise alone."""
    rise_ratio: float = math.nan
    """Its rise constant over the template's, like the next. NaN where it cannot be measured."""
    decay_ratio: float = math.nan


@dataclass(frozen=True, slots=True)
class DeadSpan:
    """Samples `start` up to, not including, `stop`, in which no pulse could be counted."""

    start: int
    stop: int
    reason: str


@dataclass(slots=True)
class FitResult:
    """The final word on samples `start` up to, not including, `stop`.

    Successive results tile the stream. Pulses and dead spans are in order and lie inside;
    dead spans do not overlap, and all other samples are live time.
    """

    start: int
    stop: int
    pulses: list[Pulse] = field(default_factory=list)
    dead: list[DeadSpan] = field(default_factory=list)

    @property
    def live_samples(self) -> int:
        """Samples in which a pulse would have been counted."""
        dead = sum(span.stop - span.start for span in self.dead) if self.dead else 0
        return self.stop - self.start - dead

    def split(self, at: int) -> tuple["FitResult", "FitResult"]:
        """The parts before a position, and from it on."""
        early, late = FitResult(self.start, at), FitResult(at, self.stop)
        for pulse in self.pulses:
            (early if pulse.onset < at else late).pulses.append(pulse)
        early.dead = [replace(one, stop=min(one.stop, at)) for one in self.dead if one.start < at]
        late.dead = [replace(one, start=max(one.start, at)) for one in self.dead if one.stop > at]
        return early, late

    def shifted(self, by: int) -> "FitResult":
        """The same, so many samples later."""
        if by == 0:
            return self
        return FitResult(
            self.start + by,
            self.stop + by,
            [replace(pulse, onset=pulse.onset + by) for pulse in self.pulses],
            [DeadSpan(span.start + by, span.stop + by, span.reason) for span in self.dead],
        )
