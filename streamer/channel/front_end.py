"""From the feed's channels to the one signal that is fitted, and its heater's marker."""

from dataclasses import dataclass, field

from streamer.channel.blocks import HeldBlock
from streamer.channel.inputs import InputJoiner
from streamer.channel.time_base import Placed
from streamer.fit.arrays import Floats
from streamer.fit.settings import AnalysisSettings
from streamer.fit.wire.resonance import Wire
from streamer.fit.wire.width import WidthFilter


@dataclass
class FrontEnd:
    """`join` comes before the time base, and `signal` after it."""

    joiner: InputJoiner | None
    """None for a channel that is its own only input."""
    wire: Wire | None
    has_marker: bool
    width: WidthFilter = field(default_factory=WidthFilter)

    @classmethod
    def open(cls, channel: str, settings: AnalysisSettings) -> "FrontEnd":
        """One that has seen no sample."""
        sources = settings.sources(channel)
        joiner = InputJoiner(sources) if len(sources) > 1 else None
        return cls(joiner, settings.wire, settings.heater is not None)

    @property
    def passes_through(self) -> bool:
        """Whether the signal is the feed's channel as it is."""
        return self.joiner is None

    def suits(self, other: "FrontEnd") -> bool:
        """Whether both make the same signal of the same inputs."""
        names = [one.joiner and one.joiner.names for one in (self, other)]
        return self.wire == other.wire and names[0] == names[1]

    def join(self, source: str, block: HeldBlock) -> list[HeldBlock]:
        """Take a block of one input. Returns those that now have a column for every input."""
        return self.joiner.receive(source, block) if self.joiner else [block]

    def flush(self) -> list[HeldBlock]:
        """Those that still wait for an input."""
        return self.joiner.flush() if self.joiner else []

    def signal(self, placed: Placed, rate_hz: float) -> tuple[Floats, Floats | None]:
        """The signal, and the marker if there is one."""
        columns = placed.samples
        if columns.ndim == 1:
            return columns, None
        marker = columns[:, -1] if self.has_marker else None
        if self.wire is None or len(columns) == 0:
            return columns[:, 0], marker
        if placed.placement.skipped:
            self.width.interrupt()
        return self.width.push(columns[:, : len(self.wire.inputs)], self.wire, rate_hz), marker
