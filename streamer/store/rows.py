"""What goes into the store and comes out of it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from streamer.channel.peak_records import PeakRecord
from streamer.channel.results import ClockPiece, Frontier, ResultChunk
from streamer.fit.arrays import Floats
from streamer.fit.wire.resonance import Wire

LIVE = ""
"""The reason of a span that is not dead."""

# A query by time reads whole spans, so those of live time are kept short.
_LONGEST_LIVE_SPAN_S = 600.0


INPUTS_KEY = "inputs"
"""That of the saved state which has the `ChannelInputs` by name."""


@dataclass(frozen=True)
class ChannelInputs:
    """How a channel is made of others, so that a reader needs no config file."""

    sources: tuple[str, ...]
    wire: Wire | None

    @property
    def marker(self) -> str | None:
        """The heater's, which follows the inputs of the signal."""
        signals = len(self.wire.inputs) if self.wire else 1
        return self.sources[-1] if len(self.sources) > signals else None


class Place(NamedTuple):
    """A point in a channel's input: after a message, and after so many marks that follow it."""

    message: int = 0
    mark: int = 0


class Entry(NamedTuple):
    """One channel's part of a message, as it came."""

    place: Place
    samples: Floats
    first_index: int | None
    time_s: float | None
    arrival_s: float
    source: str | None = None
    """The channel that it came as."""


class Mark(NamedTuple):
    """Something other than a message that a replay has to repeat."""

    place: Place
    kind: Literal["flush", "resume"]
    """All that was pending was settled, or the monitor was started again."""


class Span(NamedTuple):
    """Live or dead time. A channel's spans tile its sample time, and map the feed's clock onto it.

    That clock runs evenly within a span, and may step between two.
    """

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    reason: str
    step_s: float = 0.0
    """By how much the feed's clock stepped as it began."""


def spans_of(chunk: ResultChunk, last: Span | None) -> list[Span]:
    """The spans that a chunk adds. The first may be the channel's `last` one, grown longer."""
    ends = []
    for dead in chunk.dead:
        ends += [(dead.start_s, dead.start_timestamp, LIVE)]
        ends += [(dead.stop_s, dead.stop_timestamp, dead.reason)]
    ends.append((chunk.stop_s, chunk.stop_timestamp, LIVE))
    spans: list[Span] = []
    start_s, start_timestamp = chunk.start_s, chunk.start_timestamp
    for stop_s, stop_timestamp, reason in ends:
        if stop_s > start_s:
            step_s = 0.0 if spans else chunk.clock_step_s
            span = Span(start_s, stop_s, start_timestamp, stop_timestamp, reason, step_s)
            is_full = last and reason == LIVE and start_s - last.start_s >= _LONGEST_LIVE_SPAN_S
            if last and last.reason == reason and not is_full and not step_s:
                span = last._replace(stop_s=stop_s, stop_timestamp=stop_timestamp)
            spans.append(last := span)
        start_s, start_timestamp = stop_s, stop_timestamp
    return spans


class AlarmEntry(NamedTuple):
    """A line of the alarm history."""

    timestamp: float
    channel: str | None
    entry: str
    """A JSON object."""


class Event(NamedTuple):
    """A publication that must reach the broker."""

    number: int
    topic: str
    payload: str
    retained: bool


@dataclass
class Progress:
    """The store's counters."""

    received: int = 0
    """The number of the last message."""
    last_event: int = 0
    age_s: float = 0.0


@dataclass
class Changes:
    """All that one commit writes. Channels are given by name."""

    new_channels: list[str] = field(default_factory=list)
    journal: list[bytes] = field(default_factory=list)
    marks: list[tuple[str, Mark]] = field(default_factory=list)
    frontiers: dict[str, tuple[Place, Frontier]] = field(default_factory=dict)
    checkpoints: dict[str, tuple[Place, bytes]] = field(default_factory=dict)
    peaks: list[PeakRecord] = field(default_factory=list)
    decided_peaks: list[PeakRecord] = field(default_factory=list)
    """Earlier ones whose coincidence mark is now known."""
    spans: dict[tuple[str, float], Span] = field(default_factory=dict)
    """By channel and start, since a span may grow."""
    clock_pieces: list[tuple[str, ClockPiece]] = field(default_factory=list)
    alarms: list[AlarmEntry] = field(default_factory=list)
    state: dict[str, str] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    delivered: list[int] = field(default_factory=list)
    """The numbers of the events that the broker has confirmed."""

    def extend(self, later: "Changes") -> None:
        """Take in the rows of later changes."""
        for name, rows in vars(self).items():
            if isinstance(rows, list):
                rows += getattr(later, name)
            else:
                rows |= getattr(later, name)
