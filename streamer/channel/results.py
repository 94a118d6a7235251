"""What a channel reports: the engine's results in the feed's own index, time and unit."""

from dataclasses import dataclass, field
from typing import Literal

from streamer.fit.settings import Polarity
from streamer.fit.template.shape import PulseShape

ShapeSource = Literal["given", "learning", "learned", "default"]


@dataclass(frozen=True, slots=True)
class Peak:
    """One pulse. The fields, in this order, are the CSV columns and the MQTT payload."""

    id: str
    """The same for the same stream, and unique across DAQ restarts and monitor runs."""
    channel: str
    timestamp: float
    """The onset in seconds on the feed's clock."""
    sample: float
    """The onset as a fractional feed index, or data row from 0."""
    energy: float
    """Pulse height times gain, positive for either polarity."""
    energy_error: float
    unit: str
    snr: float
    """Height over the largest residual around the maximum."""
    significance: float
    """In standard deviations."""
    pileup: bool
    flags: str
    """Words separated by spaces; empty if the peak is clean."""


@dataclass(frozen=True, slots=True)
class DeadTime:
    """A span in which no pulse could be counted, in sample time and on the feed's clock."""

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    reason: str


@dataclass(frozen=True, slots=True)
class ResultChunk:
    """The final word on a span of sample time. Successive chunks tile the stream.

    Sample time starts at 0 with the channel's first sample, runs through gaps and restarts, and
    never steps back, whatever the feed's clock does.
    """

    start_s: float
    stop_s: float
    stop_timestamp: float
    live_s: float
    peaks: list[Peak] = field(default_factory=list)
    dead: list[DeadTime] = field(default_factory=list)


@dataclass(frozen=True)
class FitStatus:
    """How the channel looks now. Levels are in signal units, and NaN until they are known."""

    shape_source: ShapeSource
    shape: PulseShape | None
    polarity: Polarity
    baseline: float
    noise_rms: float
    chi2: float
