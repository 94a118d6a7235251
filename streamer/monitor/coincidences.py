"""Sorts cells into groups, bounds the wait for slow cells, and publishes the coincidences."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from streamer.channel.results import Peak
from streamer.config import Config
from streamer.monitor.coincidence import Group, Hit
from streamer.mqtt.messages import CoincidenceMessage
from streamer.mqtt.topics import Delivery, Publication
from streamer.saved_state import Saved

log = logging.getLogger(__name__)

_EVERY_CELL = "all"


@dataclass
class _Vetoed:
    """A cell's recent peaks that were part of a coincidence, as (timestamp, energy)."""

    peaks: list[tuple[float, float]] = field(default_factory=list)


class Coincidences:
    """Works only on groups that have peaks waiting and have had news."""

    def __init__(self, config: Config, saved: Saved) -> None:
        self._config = config.coincidence
        self._saved = saved
        self._veto_s = max(config.spectra.without_coincidences_s.values(), default=0.0)
        groups = self._config.groups
        self._group_of = {cell: name for name, cells in groups.items() for cell in cells}
        self._groups: dict[str, Group] = {}
        self._vetoed: dict[str, _Vetoed] = {}
        self._cells = 0
        self._stirred: set[str] = set()
        self._deadlines: deque[tuple[float, str, float]] = deque()

    def adopt(self, channel: str, settled_until: float | None, now_s: float) -> None:
        """Wait for this cell from now on."""
        self._cells += 1
        if not self._config.groups:
            self._join_the_only_group(channel)
        if (name := self._group_of.get(channel)) is None:
            return
        if name not in self._groups:
            waiting = self._saved.take(f"coincidence/{name}", Group) or Group()
            self._groups[name] = Group(waiting.waiting)
            self._set_deadline(name, waiting.waiting, now_s)
        self.expect(channel, settled_until)
        self._vetoed[channel] = self._saved.take(f"vetoed/{channel}", _Vetoed) or _Vetoed()

    def settle(self, channel: str, peaks: list[Peak], until: float, now_s: float) -> None:
        """Take all of a cell's peaks up to a time on the feed's clock."""
        if (name := self._group_of.get(channel)) is None:
            return
        group = self._groups[name]
        hits = [Hit(peak.timestamp, channel, peak.id, peak.energy, peak.unit) for peak in peaks]
        group.add(channel, hits, until)
        if group.waiting:
            self._stirred.add(name)
        if hits:
            self._set_deadline(name, hits, now_s)
            self._saved.touch(f"coincidence/{name}", group)

    def excuse(self, channel: str) -> None:
        """Do not wait for a cell that is silent."""
        if (name := self._group_of.get(channel)) is not None:
            self._groups[name].settled_until.pop(channel, None)
            self._stirred.add(name)

    def expect(self, channel: str, settled_until: float | None) -> None:
        """Wait again for a cell that was excused."""
        if (name := self._group_of.get(channel)) is not None:
            self._groups[name].settled_until[channel] = settled_until

    def decide(self, now_s: float) -> list[Publication]:
        """The coincidences that are complete, or have waited for as long as they may."""
        overdue = dict.fromkeys(sorted(self._stirred), -math.inf)
        self._stirred.clear()
        while self._deadlines and self._deadlines[0][0] <= now_s:
            _, name, timestamp = self._deadlines.popleft()
            overdue[name] = max(overdue.get(name, timestamp), timestamp)
        made = []
        for name, until in overdue.items():
            group = self._groups[name]
            waited = len(group.waiting)
            for hits in group.decide(self._config.window_s, self._config.min_cells, until):
                self._veto(hits)
                made.append(_publication(name, hits))
            if len(group.waiting) != waited:
                self._saved.touch(f"coincidence/{name}", group)
        return made

    def left_out(self, channel: str) -> list[float]:
        """The energies of a cell's recent peaks that were in a coincidence, or may yet be."""
        if not self._veto_s or (name := self._group_of.get(channel)) is None:
            return []
        undecided = [hit.energy for hit in self._groups[name].waiting if hit.channel == channel]
        return undecided + [energy for _, energy in self._vetoed[channel].peaks]

    def _join_the_only_group(self, channel: str) -> None:
        most = self._config.max_ungrouped
        if self._cells <= most:
            self._group_of[channel] = _EVERY_CELL
        elif self._group_of:
            self._group_of.clear()
            self._groups[_EVERY_CELL].settled_until.clear()
            log.warning(
                "With more than %d channels, coincidences need groups under [coincidence]", most
            )

    def _set_deadline(self, name: str, hits: list[Hit], now_s: float) -> None:
        if hits:
            newest = max(hits).timestamp
            self._deadlines.append((now_s + self._config.wait_s, name, newest))

    def _veto(self, hits: list[Hit]) -> None:
        for hit in hits:
            if self._veto_s and (vetoed := self._vetoed.get(hit.channel)):
                recent = [each for each in vetoed.peaks if each[0] >= hit.timestamp - self._veto_s]
                vetoed.peaks = [*recent, (hit.timestamp, hit.energy)]
                self._saved.touch(f"vetoed/{hit.channel}", vetoed)


def _publication(group: str, hits: list[Hit]) -> Publication:
    message = CoincidenceMessage(
        id=f"{group}-{hits[0].id}",
        group=group,
        timestamp=hits[0].timestamp,
        multiplicity=len({hit.channel for hit in hits}),
        channels=[hit.channel for hit in hits],
        peak_ids=[hit.id for hit in hits],
        timestamps=[hit.timestamp for hit in hits],
        energies=[hit.energy for hit in hits],
        units=[hit.unit for hit in hits],
    )
    return Publication("coincidence", message.model_dump_json(), Delivery.EVENT)
