"""What the engine is told and what it reports. Positions count samples from its first one."""

from dataclasses import dataclass, field
from typing import Literal

from streamer.fit.template.shape import PulseShape

MethodName = Literal["matched", "wavelet"]
Polarity = Literal["auto", "positive", "negative"]
ShapeSource = Literal["given", "learning", "learned", "default"]


@dataclass(frozen=True)
class AnalysisSettings:
    """The analysis options of one channel, with any template file already read."""

    rate_hz: float = 10.0
    method: MethodName = "matched"
    shape: PulseShape | None = None
    polarity: Polarity = "auto"
    gain: float = 1.0
    unit: str = "raw"
    threshold: float = 5.0
    snr_cut: float = 5.0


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


@dataclass(frozen=True)
class FitStatus:
    """How the channel looks now. Levels are in signal units, and NaN until they are known."""

    shape_source: ShapeSource
    shape: PulseShape | None
    polarity: Polarity
    baseline: float
    noise_rms: float
    chi2: float
