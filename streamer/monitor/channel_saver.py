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
    """Remembers which channels have changed or need a checkpoint, until a commit takes them."""

    def __init__(self, config: Config, saved: SavedState) -> None:
        self._config, self._saved = config, saved
        # Channels by name, in the order in which they began to wait.
        self._changed: dict[str, MonitoredChannel] = {}
        self._to_checkpoint: dict[str, MonitoredChannel] = {}

    @property
    def has_checkpoints_due(self) -> bool:
        """Whether the next `save` has any to add."""
        return bool(self._to_checkpoint)

    def add(self, channel: MonitoredChannel, needs_checkpoint: bool) -> None:
        """Take a new channel, or one that replaces a retired one of its name."""
        self._describe(channel)
        self._to_checkpoint.pop(channel.name, None)
        channel.plan_checkpoint()
        if needs_checkpoint:
            self.ask_for_checkpoint(channel)

    def note_change(self, channel: MonitoredChannel) -> None:
        """Its frontier and totals go into the next commit, and so may a checkpoint that is due."""
        self._changed[channel.name], processor = channel, channel.processor
        if processor.settled_s >= channel.checkpoint_due_s and not processor.is_overdue:
            self.ask_for_checkpoint(channel)

    def ask_for_checkpoint(self, channel: MonitoredChannel) -> None:
        """One of the next commits takes it."""
        self._to_checkpoint[channel.name] = channel

    def save(self, changes: Changes, on_error: Callable[[MonitoredChannel], None]) -> bool:
        """Add the changed channels, and some checkpoints. False if there was no channel."""
        for name in list(islice(self._to_checkpoint, _CHECKPOINTS_PER_COMMIT)):
            channel = self._changed[name] = self._to_checkpoint.pop(name)
            channel.plan_checkpoint()
            try:
                data = checkpoint.encode(channel.processor.checkpoint(), channel.processor.settings)
                changes.checkpoints[name] = channel.place, data
            except Exception:
                on_error(channel)
        changed, self._changed = self._changed, {}
        for name, channel in changed.items():
            changes.frontiers[name] = channel.place, channel.processor.frontier()
            self._saved.touch(f"totals/{name}", channel.processor.totals)
            self._describe(channel)
        return bool(changed)

    def _describe(self, channel: MonitoredChannel) -> None:
        """Tell the store's readers the channel's calibration, if that is news."""
        if (scale := channel.processor.scale) != channel.described_scale:
            channel.described_scale = scale
            description = ChannelDescription("pulses", self._config.label(channel.name), scale)
            self._saved.touch(DESCRIPTION_KEY + channel.name, description)
