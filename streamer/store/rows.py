"""What goes into the store and comes out of it."""

from dataclasses import dataclass, field, fields
from typing import Literal, NamedTuple

from streamer.channel.peak_records import PeakRecord
from streamer.channel.results import ClockPiece, Frontier, Peak
from streamer.channel.slow import SlowRow
from streamer.channel.spans import Span
from streamer.channel.trend import TrendRow
from streamer.config.analysis import ChannelKind
from streamer.fit.arrays import Floats
from streamer.fit.settings import EnergyScale
from streamer.fit.wire.resonance import Wire

PEAK_FIELDS = tuple(one.name for one in fields(Peak) if one.name != "channel")
"""The fields of a `Peak` that are columns of `peaks` under the same name."""

# The keys of the saved states that readers of the store need.
INPUTS_KEY = "inputs"
"""Holds the `ChannelInputs` by name."""
MARKS_KEY = "marked_periods"
"""Holds the list of every `MarkedPeriod`."""
DESCRIPTION_KEY = "description/"
"""Followed by a channel's name, holds its `ChannelDescription`."""


@dataclass(frozen=True)
class ChannelDescription:
    """What a channel is at present, so that a reader needs no config file."""

    kind: ChannelKind
    label: str
    scale: EnergyScale
    """For steady heights, or for a slow channel's readings."""
    rate_hz: float | None = None
    """The sample rate of a slow channel, if its settings give one."""


@dataclass(frozen=True)
class ChannelInputs:
    """How a channel is made of others, so that a reader needs no config file."""

    sources: tuple[str, ...]
    wire: Wire | None

    @property
    def marker(self) -> str | None:
        """The heater's marker channel, if any. It follows the signal's inputs in `sources`."""
        signals = len(self.wire.inputs) if self.wire else 1
        return self.sources[-1] if len(self.sources) > signals else None


class Place(NamedTuple):
    """A point in a channel's input: after a message, and after so many interruptions since."""

    message: int = 0
    interruptions: int = 0


class Entry(NamedTuple):
    """One channel's part of a message, as it came."""

    place: Place
    samples: Floats
    first_index: int | None
    time_s: float | None
    arrival_s: float
    source: str | None = None
    """The channel that it came as."""


class Interruption(NamedTuple):
    """A flush or a restart between two messages. A replay has to repeat it."""

    place: Place
    kind: Literal["flush", "resume"]
    """A flush settled all that was pending. A resume is a start of the monitor."""


class SettingsChange(NamedTuple):
    """One setting that has changed, by a reload, a restart or a calibration."""

    timestamp: float
    """On the feed's clock."""
    channel: str | None
    """None if it is for all."""
    text: str
    by: str
    key: str
    """With its tables, as in `analysis.threshold`. A calibration by command has `gain`."""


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
    interruptions: list[tuple[str, Interruption]] = field(default_factory=list)
    frontiers: dict[str, tuple[Place, Frontier]] = field(default_factory=dict)
    checkpoints: dict[str, tuple[Place, bytes]] = field(default_factory=dict)
    peaks: list[PeakRecord] = field(default_factory=list)
    decided_peaks: list[PeakRecord] = field(default_factory=list)
    """Earlier peaks that are now known to be coincident or not."""
    spans: dict[tuple[str, float], Span] = field(default_factory=dict)
    """By channel and start, since a span may grow."""
    clock_pieces: list[tuple[str, ClockPiece]] = field(default_factory=list)
    trends: list[tuple[str, TrendRow]] = field(default_factory=list)
    slow_trends: list[tuple[str, SlowRow]] = field(default_factory=list)
    settings_changes: list[SettingsChange] = field(default_factory=list)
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
