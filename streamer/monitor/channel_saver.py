"""Adds to each commit what a restart needs of the channels that have changed."""

from collections.abc import Callable
from itertools import islice

from streamer.channel import checkpoint
from streamer.config import Config
from streamer.monitor.channel import MonitoredChannel
from streamer.saved_state import SavedState
from streamer.store.rows import DESCRIPTION_KEY, Changes, ChannelDescription

# Each takes about a millisecond to encode and write, and a commit should not hold up the feed.
_CHECKPOINTS_PER_COMMIT = 32


class ChannelSaver:
    """Both dictionaries hold channels by name, in the order in which they began to wait."""

    def __init__(self, config: Config, saved: SavedState) -> None:
        self.changed: dict[str, MonitoredChannel] = {}
        """Those whose frontier and totals go into the next commit."""
        self.to_checkpoint: dict[str, MonitoredChannel] = {}
        self._config, self._saved = config, saved

    def describe(self, channel: MonitoredChannel) -> None:
        """Tell the store's readers the channel's calibration, if that is news."""
        if (scale := channel.processor.scale) != channel.described_scale:
            channel.described_scale = scale
            description = ChannelDescription("pulses", self._config.label(channel.name), scale)
            self._saved.touch(DESCRIPTION_KEY + channel.name, description)

    def save(self, changes: Changes, on_error: Callable[[MonitoredChannel], None]) -> bool:
        """Add the changed channels, and some checkpoints. False if there was no channel."""
        for name in list(islice(self.to_checkpoint, _CHECKPOINTS_PER_COMMIT)):
            channel = self.changed[name] = self.to_checkpoint.pop(name)
            channel.plan_checkpoint()
            try:
                data = checkpoint.encode(channel.processor.checkpoint(), channel.processor.settings)
                changes.checkpoints[name] = channel.place, data
            except Exception:
                on_error(channel)
        changed, self.changed = self.changed, {}
        for name, channel in changed.items():
            changes.frontiers[name] = channel.place, channel.processor.frontier()
            self._saved.touch(f"totals/{name}", channel.processor.totals)
            self.describe(channel)
        return bool(changed)
