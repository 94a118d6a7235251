"""What a channel reports: the fit's results in the feed's own index, time and unit."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from streamer.fit.settings import Polarity
from streamer.fit.template.check import ShapeCheck
from streamer.fit.template.shape import PulseShape

ShapeSource = Literal["given", "learning", "learned", "default"]
RateSource = Literal["given", "measuring", "measured", "default"]
_ENERGY_UNIT = "the message's unit of energy"

HEATER = "heater"
"""The flag of a pulse that the heater made."""
GAIN_UNCERTAIN = "gain_uncertain"
"""That of a peak whose gain is not known yet, out of date or contradicted."""
NO_MARKER = "no_marker"
"""That of a peak that may be the heater's, since the marker was missing."""


@dataclass(frozen=True, slots=True)
class Peak:
    """One pulse. The fields, in this order, are the CSV columns and the MQTT payload.

    docs/schemas/peak.json is generated from each field's docstring and metadata: its `unit`, and
    `nullable` for a number that may be NaN, which JSON writes as null. The `id` is the same for
    the same stream, and unique across DAQ restarts and monitor runs. For a recording, `sample`
    counts data rows from 0.
    """

    id: str
    """The same in a redelivery."""
    channel: str
    """The channel's name, as the feed spells it."""
    timestamp: float = field(metadata={"unit": "Unix s"})
    """The onset, on the feed's clock."""
    sample: float
    """The onset as a fractional feed index."""
    energy: float = field(metadata={"unit": _ENERGY_UNIT})
    """Pulse height times gain, positive for either polarity."""
    energy_error: float = field(metadata={"unit": _ENERGY_UNIT, "nullable": True})
    """The standard error of `energy`, with that of a stabilised gain."""
    unit: str
    """The unit of energy, as set by `--unit`."""
    snr: float = field(metadata={"nullable": True})
    """Height over the largest residual near the maximum."""
    significance: float = field(metadata={"nullable": True})
    """In standard deviations."""
    pileup: bool
    """Whether the pulse overlaps another."""
    flags: str
    """Words separated by spaces. Empty if the peak is clean."""
    # These are None and never NaN, since NaN would make two equal peaks compare unequal.
    chi2: float | None = None
    """Reduced chi-square over the pulse, against the noise alone. Null if not measurable."""
    rise_ratio: float | None = None
    """The pulse's rise constant over the template's. Null if not measurable."""
    decay_ratio: float | None = None
    """The pulse's decay constant over the template's. Null if not measurable."""
    height: float | None = field(default=None, metadata={"unit": "the feed's unit"})
    """The pulse height before gain and stabilisation, positive for either polarity."""

    @property
    def is_heater(self) -> bool:
        """Whether the heater made it."""
        return HEATER in self.flags.split()


@dataclass(frozen=True, slots=True)
class DeadTime:
    """A span in which no pulse could be counted, in sample time and on the feed's clock."""

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    reason: str

    def continues(self, earlier: "DeadTime") -> bool:
        """Whether both are parts of one disturbance."""
        return (earlier.stop_s, earlier.reason) == (self.start_s, self.reason)


def add_dead_time(spans: list[DeadTime], span: DeadTime) -> None:
    """Append a span, or lengthen the last one if it goes on and the clock has not stepped."""
    last = spans[-1] if spans else None
    if last and span.continues(last) and abs(span.start_timestamp - last.stop_timestamp) < 1:
        spans[-1] = replace(last, stop_s=span.stop_s, stop_timestamp=span.stop_timestamp)
    else:
        spans.append(span)


class ClockPiece(NamedTuple):
    """The feed's clock at the first sample of a message. It holds until the next piece."""

    message: int
    start_s: float
    """In sample time."""
    timestamp: float
    rate_hz: float
    timed: bool
    """Whether the messages' times are followed, and not their arrival."""
    previous_stop: float | None
    """What the piece before read at this point, if that is known. It differs after a step."""


@dataclass(slots=True)
class ResultChunk:
    """The final word on a span of sample time. Successive chunks tile the stream.

    Sample time starts at 0 with the channel's first sample, runs through gaps and restarts, and
    never steps back, whatever the feed's clock does. That clock steps only between two chunks.
    """

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    live_s: float
    peaks: list[Peak] = field(default_factory=list)
    """Without the heater's, so that whatever counts peaks counts particles."""
    onsets_s: list[float] = field(default_factory=list)
    """Of each peak, in sample time."""
    dead: list[DeadTime] = field(default_factory=list)
    clock_pieces: list[ClockPiece] = field(default_factory=list)
    """Those that begin in it, if the messages were numbered."""
    clock_step_s: float = 0.0
    """By how much `start_timestamp` is later than the end of the chunk before."""
    clock_problem: str | None = None
    """A sentence, if the feed's clock stepped as the chunk began or is unusable during it."""
    heater_peaks: list[Peak] = field(default_factory=list)
    heater_onsets_s: list[float] = field(default_factory=list)
    base_gains: dict[str, float] = field(default_factory=dict)
    """By a peak's id, if the gain is stabilised: its energy over its steady height."""

    @property
    def all_peaks(self) -> list[Peak]:
        """With the heater's, in order of onset."""
        if not self.heater_peaks:
            return self.peaks
        return sorted(self.peaks + self.heater_peaks, key=lambda peak: peak.timestamp)


class Frontier(NamedTuple):
    """How far a channel's results are final: all but the last `pending_samples` received."""

    pending_samples: int
    elapsed_s: float
    """Where they end, in sample time. It is 0 until something has settled."""
    timestamp: float
    rate_hz: float
    rate_source: RateSource


@dataclass(frozen=True)
class GainStatus:
    """A stabilised gain, as of the end of the results."""

    reference: Literal["heater", "line"]
    gain: float
    gain_error: float
    is_certain: bool
    unmeasured_s: float
    """The time since the reference last gave a reading, or since the start."""
    is_overdue: bool
    """Whether that is too long."""
    resolution: float | None = None
    """The standard deviation of the heater pulses' energies."""
    fired: int = 0
    """Short firings in live time."""
    found: int = 0
    recent: tuple[bool, ...] = ()
    """Whether the pulse of each of the last firings was found."""
    unfired_s: float = math.inf

    @property
    def has_stopped(self) -> bool:
        """Whether the gain is overdue for want of firings, and not of pulses."""
        return self.is_overdue and self.unfired_s > self.unmeasured_s / 2

    @property
    def found_share(self) -> float | None:
        """Of the last firings. None once they are too old to say that the chain works."""
        return sum(self.recent) / len(self.recent) if self.recent and not self.has_stopped else None


@dataclass(frozen=True)
class FitStatus:
    """How the channel looks now. Levels are in signal units, and NaN until they are known."""

    shape_source: ShapeSource
    shape: PulseShape | None
    polarity: Polarity
    baseline: float
    noise_rms: float
    chi2: float
    shape_check: ShapeCheck | None = None
    """None until a large pulse has been seen."""
    stabilised: GainStatus | None = None
    """None if the gain is fixed."""
