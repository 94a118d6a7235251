"""What goes into the store and comes out of it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from streamer.channel.results import Peak
from streamer.fit.arrays import Floats

LIVE = ""
"""The reason of a span that is not dead."""

MarkKind = Literal["flush", "measure", "fail", "gap"]


class Place(NamedTuple):
    """A point in the analysis: after a message, and after so many marks and fits that follow it."""

    message: int = 0
    mark: int = 0


class Entry(NamedTuple):
    """One channel's part of a message, as it came."""

    place: Place
    samples: Floats
    first_index: int | None
    time_s: float | None
    arrival_s: float


class Mark(NamedTuple):
    """Something other than a message that changed a channel's analysis."""

    place: Place
    kind: MarkKind
    samples: int = 0
    """The length of a gap."""


class Frontier(NamedTuple):
    """How far a channel's results are final: at `place`, all but the last `pending_samples`."""

    place: Place
    pending_samples: int
    elapsed_s: float
    """Sample time since the channel was first seen, through all restarts."""
    timestamp: float
    rate_hz: float
    rate_source: str


class Snapshot(NamedTuple):
    """A channel's analysis at `place`. Without data, the analysis began there."""

    place: Place
    settings: str
    rate_source: str
    settled_s: float
    data: bytes | None


class Span(NamedTuple):
    """Live or dead time. A channel's spans tile its elapsed sample time."""

    start_s: float
    stop_s: float
    start_timestamp: float
    stop_timestamp: float
    reason: str


class StoredPeak(NamedTuple):
    """A peak, with its onset in elapsed sample time and the gain that is in its energy."""

    elapsed_s: float
    gain: float
    peak: Peak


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
    analysed: Place = field(default_factory=Place)
    last_event: int = 0
    age_s: float = 0.0


@dataclass
class Changes:
    """All that the next commit writes. Channels are given by their ids."""

    channels: dict[int, str] = field(default_factory=dict)
    journal: list[bytes] = field(default_factory=list)
    marks: list[tuple[int, Mark]] = field(default_factory=list)
    frontiers: dict[int, Frontier] = field(default_factory=dict)
    snapshots: dict[int, Snapshot] = field(default_factory=dict)
    peaks: list[tuple[int, StoredPeak]] = field(default_factory=list)
    spans: dict[tuple[int, float], Span] = field(default_factory=dict)
    """By channel and start, since a span may grow."""
    alarms: list[AlarmEntry] = field(default_factory=list)
    state: dict[str, str] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    delivered: int = 0
    """The broker has all events up to this number."""
