"""All that the monitor knows about one channel."""

from dataclasses import dataclass, field

from streamer.outputs.messages import ChannelState
from streamer.stream.channel import Channel
from streamer.stream.peak import Peak, Stretch
from streamer.watch.history import History


@dataclass(frozen=True)
class Counts:
    """What the feed did to a channel's samples."""

    samples: int = 0
    missing: int = 0
    duplicates: int = 0
    restarts: int = 0


@dataclass
class Cell:
    """A channel, and what outlasts a failure of its analysis."""

    channel: Channel
    history: History
    heard_s: float
    """When its last message arrived, on the monotonic clock."""
    condition: ChannelState | None = None
    """Set while it is stale, failed or stopped."""
    settled_until: float | None = None
    peaks: int = 0
    spectrum_top: float | None = None
    _settled_s: float = 0.0
    _before_failure: Counts = field(default_factory=Counts)

    @property
    def name(self) -> str:
        """As the feed spells it."""
        return self.channel.name

    @property
    def counts(self) -> Counts:
        """Since the monitor started."""
        before, channel = self._before_failure, self.channel
        return Counts(
            before.samples + channel.samples,
            before.missing + channel.missing,
            before.duplicates + channel.duplicates,
            before.restarts + channel.restarts,
        )

    def record(self, stretches: list[Stretch]) -> list[Peak]:
        """Take in what has settled, and return its peaks."""
        for stretch in stretches:
            self.history.add(stretch)
            self.settled_until, self._settled_s = stretch.stop_timestamp, stretch.stop_s
            if self.condition == "failed":
                self.condition = None
        peaks = [peak for stretch in stretches for peak in stretch.peaks]
        self.peaks += len(peaks)
        return peaks

    def start_over(self) -> None:
        """Replace an analysis that raised. What it had not settled becomes dead time."""
        broken = self.channel
        received_s = broken.timeline.position / broken.settings.rate_hz
        self.history.add_unanalysed(received_s - self._settled_s)
        self._before_failure = self.counts
        self.channel = Channel(broken.name, broken.settings)
        self._settled_s = 0.0
        self.condition = "failed"
