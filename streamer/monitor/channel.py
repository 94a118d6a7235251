"""What the monitor keeps for each channel, beside its analysis."""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

from streamer.channel.peak_records import PeakHistory
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak
from streamer.channel.trend import TrendRecorder
from streamer.fit.settings import EnergyScale
from streamer.monitor.reception import Reception
from streamer.mqtt.messages import ChannelState, ChannelStatus
from streamer.store.rows import Place

_PREVIEWS_KEPT = 32
# A restart replays the samples since the last checkpoint, and holds them in memory to fit them.
_CHECKPOINT_INTERVAL_S, _CHECKPOINT_INTERVAL_SAMPLES = 600.0, 2**22
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class ChannelOverview:
    """The latest news of one channel."""

    status: ChannelStatus
    last_peak: Peak | None
    unit: str
    is_calibrated_here: bool
    """Whether its calibration was applied by a command, in place of the config file's."""


@dataclass
class MonitoredChannel:
    """One fitted channel of the running monitor."""

    processor: ChannelProcessor
    history: PeakHistory
    reception: Reception
    place: Place = field(default_factory=Place)
    """Of the last message or interruption that the processor was given."""
    checkpoint_due_s: float = 0.0
    """In sample time."""
    trend: TrendRecorder = field(default_factory=TrendRecorder)
    number: int = 0
    """In the order of discovery."""
    condition: ChannelState | None = None
    """Set while it is stale, failed or stopped."""
    overview: ChannelOverview | None = None
    """The latest one, once there is any."""
    last_peak: Peak | None = None
    previews: deque[Peak] = field(default_factory=lambda: deque(maxlen=_PREVIEWS_KEPT))
    spectrum_top: float | None = None
    described_scale: EnergyScale | None = None
    """The one that the store has been told."""
    status_basis: tuple[object, ...] = ()
    """What the status in `overview` was made from."""

    @property
    def name(self) -> str:
        """As the feed spells it."""
        return self.processor.name

    @cached_property
    def lead(self) -> str:
        """The channel of the feed whose silence makes it stale."""
        return self.processor.settings.sources(self.name)[0]

    @property
    def phase(self) -> float:
        """From 0 to 1. Golden-ratio steps spread any number of channels evenly over a period."""
        return self.number * _GOLDEN_RATIO % 1

    def feed_time(self, unix_s: float) -> float | None:
        """What the feed's clock reads now, if the channel has had samples."""
        if not (timeline := self.processor.timeline).position:
            return None
        return timeline.clock.timestamp(timeline.position) + self.reception.paused_s(unix_s)

    def take_over(self, earlier: "MonitoredChannel") -> None:
        """Keep what the store does not have of this channel before a reload."""
        earlier.reception.rhythm = self.reception.rhythm  # It has the new limit.
        self.reception, self.last_peak = earlier.reception, earlier.last_peak

    def plan_checkpoint(self) -> None:
        """Choose the time of the next one, so that channels do not all fall due together."""
        rate_hz = self.processor.settings.rate_hz
        interval_s = min(_CHECKPOINT_INTERVAL_S, _CHECKPOINT_INTERVAL_SAMPLES / rate_hz)
        periods = math.floor(self.processor.settled_s / interval_s - self.phase) + 1
        self.checkpoint_due_s = (periods + self.phase) * interval_s
