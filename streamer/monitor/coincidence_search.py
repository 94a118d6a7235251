"""Sorts channels into groups, and bounds the wait for those that lag."""

import logging
import math
from collections import deque

from streamer.channel.peak_records import PeakRecord
from streamer.channel.results import Peak
from streamer.config.alarms import CoincidenceConfig
from streamer.monitor.coincidence import Group
from streamer.mqtt.messages import CoincidenceMessage
from streamer.mqtt.topics import Delivery, Publication

log = logging.getLogger(__name__)

_EVERY_CHANNEL = "all"


class CoincidenceSearch:
    """Decides the coincidence mark of each peak. It works only on groups that have had news."""

    def __init__(self, config: CoincidenceConfig) -> None:
        self._config = config
        self._group_of = {one: name for name, members in config.groups.items() for one in members}
        self._groups = {name: Group() for name in config.groups or [_EVERY_CHANNEL]}
        self._channels: set[str] = set()
        self._changed: set[str] = set()
        self._deadlines: deque[tuple[float, str, float]] = deque()
        self._ungrouped: list[PeakRecord] = []

    def is_searched(self, channel: str) -> bool:
        """Whether the channel is in a group."""
        return channel in self._group_of

    def add_channel(
        self, channel: str, undecided: list[PeakRecord], settled_until: float | None, now_s: float
    ) -> None:
        """Wait for this channel from now on. `undecided` are peaks that an earlier run left."""
        self._channels.add(channel)
        if not self._config.groups:
            self._fill_the_only_group()
        if undecided:  # Those of a channel that was retired a moment ago are still waiting.
            waiting = {one.peak.id for group in self._groups.values() for one in group.waiting}
            undecided = [record for record in undecided if record.peak.id not in waiting]
        if self.is_searched(channel):
            self.add_peaks(channel, undecided, settled_until, now_s)
        else:
            self._ungrouped += undecided

    def remove_channel(self, channel: str) -> None:
        """Neither wait for a channel nor count it any more. Its last peaks are still decided."""
        self.excuse(channel)
        self._channels.discard(channel)
        if not self._config.groups:
            self._fill_the_only_group()

    def add_peaks(
        self, channel: str, records: list[PeakRecord], until: float | None, now_s: float
    ) -> None:
        """Take all of a channel's peaks up to a time on the feed's clock."""
        if (name := self._group_of.get(channel)) is None:
            return
        self._groups[name].add(channel, records, until)
        self._changed.add(name)
        if records:
            newest = max(record.peak.timestamp for record in records)
            self._deadlines.append((now_s + self._config.wait_s, name, newest))

    def excuse(self, channel: str) -> None:
        """Do not wait for a channel that is silent."""
        if (name := self._group_of.get(channel)) is not None:
            self._groups[name].settled_until.pop(channel, None)
            self._changed.add(name)

    def expect(self, channel: str, settled_until: float | None) -> None:
        """Wait again for a channel that was excused."""
        if (name := self._group_of.get(channel)) is not None:
            self._groups[name].settled_until[channel] = settled_until

    def decide(self, now_s: float) -> tuple[list[tuple[str, list[Peak]]], list[PeakRecord]]:
        """The new coincidences with their groups, and all records whose mark is now known.

        A peak is decided once it cannot gain a partner, or has waited for as long as it may.
        """
        overdue = dict.fromkeys(sorted(self._changed), -math.inf)
        self._changed.clear()
        while self._deadlines and self._deadlines[0][0] <= now_s:
            _, name, timestamp = self._deadlines.popleft()
            overdue[name] = max(overdue.get(name, timestamp), timestamp)
        coincidences, singles, self._ungrouped = [], self._ungrouped, []
        decided = [record._replace(coincident=False) for record in singles]
        config = self._config
        for name, until in overdue.items():
            for records in self._groups[name].decide(config.window_s, config.min_cells, until):
                if coincident := len(records) > 1:
                    coincidences.append((name, [record.peak for record in records]))
                decided += [record._replace(coincident=coincident) for record in records]
        return coincidences, decided

    def _fill_the_only_group(self) -> None:
        most = self._config.max_ungrouped
        if len(self._channels) <= most:
            self._group_of = dict.fromkeys(self._channels, _EVERY_CHANNEL)
        elif self._group_of:
            self._group_of.clear()
            self._groups[_EVERY_CHANNEL].settled_until.clear()
            log.warning(
                "With more than %d channels, coincidences need groups under [coincidence]", most
            )


def coincidence_publication(group: str, peaks: list[Peak]) -> Publication:
    """The message for peaks that are in order of onset."""
    message = CoincidenceMessage(
        id=f"{group}-{peaks[0].id}",
        group=group,
        timestamp=peaks[0].timestamp,
        multiplicity=len({peak.channel for peak in peaks}),
        channels=[peak.channel for peak in peaks],
        peak_ids=[peak.id for peak in peaks],
        timestamps=[peak.timestamp for peak in peaks],
        energies=[peak.energy for peak in peaks],
        units=[peak.unit for peak in peaks],
    )
    return Publication("coincidence", message.model_dump_json(), Delivery.EVENT)
