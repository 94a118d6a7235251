"""What the monitor keeps for each channel, beside its analysis."""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamer.channel.peak_records import PeakHistory
from streamer.channel.processor import ChannelProcessor
from streamer.channel.results import Peak
from streamer.fit.arrays import Floats
from streamer.monitor.message_rhythm import MessageRhythm
from streamer.mqtt.messages import ChannelState, ChannelStatus
from streamer.store.rows import Place, Span

_PREVIEWS_KEPT = 32
# A restart replays the samples since the last checkpoint, and holds them in memory to fit them.
_CHECKPOINT_INTERVAL_S, _CHECKPOINT_INTERVAL_SAMPLES = 600.0, 2**22
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass
class MonitoredChannel:
    """One channel of the running monitor."""

    processor: ChannelProcessor
    history: PeakHistory
    rhythm: MessageRhythm
    place: Place = field(default_factory=Place)
    """Of the last message or mark that the processor was given."""
    checkpoint_due_s: float = 0.0
    """In sample time."""
    last_span: Span | None = None
    heard_s: float = 0.0
    """When its last sample with a value arrived, on the monotonic clock."""
    was_heard: bool = False
    """Whether any message has named it since the monitor started."""
    sends_nulls: bool = False
    """Whether its last message had no sample with a value."""
    has_had_values: bool = True
    number: int = 0
    """In the order of discovery."""
    condition: ChannelState | None = None
    """Set while it is stale, failed or stopped."""
    status: ChannelStatus | None = None
    """The latest one, once there is any."""
    last_peak: Peak | None = None
    previews: deque[Peak] = field(default_factory=lambda: deque(maxlen=_PREVIEWS_KEPT))
    spectrum_top: float | None = None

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

    def hear(self, samples: Floats, arrival_s: float) -> bool:
        """Take note of a message. False if it has only missing samples, which is like silence."""
        self.was_heard = True
        # One sample a message is the usual live load, and numpy is slow on so little.
        has_value = len(samples) and (math.isfinite(samples[-1]) or np.isfinite(samples).any())
        self.sends_nulls = not has_value
        if has_value:
            self.heard_s, self.has_had_values = arrival_s, True
        return bool(has_value)

    def plan_checkpoint(self) -> None:
        """Choose the time of the next one, so that channels do not all fall due together."""
        rate_hz = self.processor.settings.rate_hz
        interval_s = min(_CHECKPOINT_INTERVAL_S, _CHECKPOINT_INTERVAL_SAMPLES / rate_hz)
        periods = math.floor(self.processor.settled_s / interval_s - self.phase) + 1
        self.checkpoint_due_s = (periods + self.phase) * interval_s
