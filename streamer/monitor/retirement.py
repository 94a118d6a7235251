"""The channels that were taken out of the monitor, and the clearing of their retained topics."""

from collections.abc import Iterable

from streamer.config import Config
from streamer.monitor.spectra import published_spans
from streamer.mqtt.topics import Delivery, Publication, channel_topic
from streamer.saved_state import SavedState


class RetiredChannels:
    """Their names outlast a restart."""

    def __init__(self, config: Config, saved: SavedState) -> None:
        self._saved = saved
        self.names = set(saved.take("retired", list[str]) or [])
        # A spectrum or a band of earlier settings still has its topic on the broker.
        earlier = saved.take("retained_leaves", list[str]) or []
        self._leaves = sorted({*earlier, *_retained_leaves(config)})
        saved.touch("retained_leaves", self._leaves)

    def add(self, channel: str, alarm_names: Iterable[str], is_slow: bool) -> list[Publication]:
        """Note a channel as retired, and return the messages that clear its topics."""
        self.names.add(channel)
        self._saved.touch("retired", sorted(self.names))
        usual = ["value"] if is_slow else self._leaves
        leaves = sorted({*usual, *(f"alarm/{name}" for name in alarm_names)})
        # Like alarms, these wait on disk for a broker that is away.
        return [Publication(channel_topic(channel, leaf), "", Delivery.ALARM) for leaf in leaves]

    def discard(self, channel: str) -> None:
        """Note that a channel is in the monitor."""
        if channel in self.names:
            self.names.remove(channel)
            self._saved.touch("retired", sorted(self.names))


def _retained_leaves(config: Config) -> set[str]:
    """All that can follow a channel's name in a retained topic, with these settings."""
    alarms = (config.alarms, *map(config.alarms.of, config.alarms.channels))
    alarm_leaves = (f"alarm/{name}" for one in alarms for name in one.names)
    return {"status", "noise", *published_spans(config.spectra), *alarm_leaves}
