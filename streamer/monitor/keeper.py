"""The monitor joined to the store: what it is given and what it makes survives a kill."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from itertools import islice

import numpy as np

from streamer.config import Config
from streamer.feed.formats import Block
from streamer.monitor.backlog import Received
from streamer.monitor.monitor import Moment, Monitor
from streamer.monitor.recovery import Recovered, Tallies, gap_edges, recover
from streamer.monitor.stored_outbox import StoredOutbox
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.topics import Publication
from streamer.saved_state import Saved
from streamer.store.past import Past
from streamer.store.recorder import Recorder
from streamer.store.rows import AlarmEntry, Changes
from streamer.store.writer import Writer

log = logging.getLogger(__name__)

_CHANNELS_AT_ONCE = 32
_RETIRED_AFTER_S = 7 * 86400.0
"""A channel that fell silent this long before the others is recovered only if it is heard again."""


@dataclass
class Inheritance:
    """What the last run left."""

    cells: list[Recovered] = field(default_factory=list)
    state: dict[str, str] = field(default_factory=dict)
    unanalysed: dict[int, Received] = field(default_factory=dict)
    last_arrivals_s: dict[str, float] = field(default_factory=dict)


class Keeper:
    """Call `read_past`, then `inherit`, and only then use `monitor`."""

    def __init__(self, config: Config, writer: Writer, outbox: Outbox) -> None:
        self.courier = StoredOutbox(writer, outbox, config.mqtt.max_queued_peaks)
        self.recorder = Recorder(writer, self.courier)
        self.monitor = Monitor(config, self.recorder.ledger)
        self._writer, self._outbox = writer, outbox
        self._max_channels = config.feed.max_channels
        self._earlier_channels = list(filter(config.feed.takes, writer.channels))
        self._earlier_messages, self._start = writer.progress.received, writer.progress.analysed
        self._inherited = False
        self._last_arrivals_s: dict[str, float] = {}
        self._opened: set[str] = set()
        self._tallies = Saved()

    def read_past(self) -> Inheritance:
        """The slow half of recovery. It changes nothing, so another thread may go on storing."""
        left, now_s = Inheritance(), time.monotonic()
        with Past(self._writer.folder) as past:
            left.state = past.state()
            arrivals_s = {name: past.last_arrival_s(name) or 0.0 for name in self._earlier_channels}
            left.last_arrivals_s = {name: at_s for name, at_s in arrivals_s.items() if at_s}
            retired_s = max(arrivals_s.values(), default=0.0) - _RETIRED_AFTER_S
            for name in arrivals_s:
                if arrivals_s[name] < retired_s or len(left.cells) >= self._max_channels:
                    continue
                if recovered := self._recover(past, name):
                    left.cells.append(recovered)
                for entry in past.entries(name, self._start.message + 1):
                    if (number := entry.place.message) > self._earlier_messages:
                        break
                    block = Block({}, entry.first_index, entry.time_s)
                    received = Received(number, block, Moment(entry.arrival_s, now_s))
                    left.unanalysed.setdefault(number, received).block.samples[name] = entry.samples
        return left

    def inherit(self, left: Inheritance, now: Moment) -> None:
        """Give the monitor its cells and alarms back."""
        self.monitor.restore(left.state)
        self._tallies.restore(
            {key: text for key, text in left.state.items() if key.startswith("tallies/")}
        )
        for recovered in left.cells:
            self._adopt(recovered, now)
        self._last_arrivals_s, self._inherited = left.last_arrivals_s, True
        if left.cells:
            log.info("Resumed %d channels from %s", len(left.cells), self._writer.folder)
        if afresh := sum(recovered.seam is not None for recovered in left.cells):
            log.info(
                "%d of them had no usable snapshot, and were learned anew from samples", afresh
            )

    def analyse(self, received: Received, pause: Callable[[], None] = lambda: None) -> None:
        """Give the monitor the next message. Overdue fits may make it slow, so `pause` between."""
        if not self._opened.issuperset(received.block.samples):
            for name in received.block.samples:
                if name not in self._opened:
                    self._open(name, received.arrival)
        if self._last_arrivals_s and received.number > self._earlier_messages:
            self._count_downtime(received)
        self.recorder.begin(received.number)
        block, channels = received.block, iter(received.block.samples.items())
        while some := dict(islice(channels, _CHANNELS_AT_ONCE)):
            pause()
            part = Block(some, block.index, block.time_s)
            self.monitor.receive(part, received.arrival, defer=True)

    def work(self, now: Moment) -> None:
        """Do one of the fits that `analyse` put off, if `monitor.has_work`."""
        # A place of its own tells its results from a snapshot taken just before.
        self.recorder.step()
        self.monitor.work(now)

    def publish(self, *own: Publication, commit: bool = False, last: bool = False) -> None:
        """The one place where results leave the core. Previews go at once, the rest if stored."""
        changes = self.recorder.changes
        hints = self.courier.accept([*self.monitor.collect(), *own], changes)
        if commit or last or self.recorder.due:
            if self._inherited:
                self._gather_state(changes)
            self.recorder.commit(last)
        if hints:
            self._outbox.put(hints)

    def close(self, now: Moment) -> None:
        """Settle what is pending, and leave snapshots so that the next start is quick."""
        if self._inherited:
            self.monitor.close(now)
        self.recorder.snapshots_due |= self.monitor.cells
        self.publish(commit=True)
        while self.recorder.snapshots_due and self.recorder.error is None:
            self.publish(commit=True)

    def _gather_state(self, changes: Changes) -> None:
        changes.alarms += [
            AlarmEntry(one.timestamp, one.channel, json.dumps(asdict(one)))
            for one in self.monitor.alarm_events()
        ]
        for name, cell in self.monitor.cells.items():
            if self._writer.channels[name] in changes.frontiers:
                tallies = Tallies(cell.peaks, cell.dead, cell.earlier, cell.counts)
                self._tallies.touch(f"tallies/{name}", tallies)
        changes.state |= self.monitor.saved() | self._tallies.changes()

    def _recover(self, past: Past, name: str) -> Recovered | None:
        if past.snapshot(name) is None and past.frontier(name) is None:
            return None
        return recover(past, self.monitor.new_cell(name), self._start)

    def _adopt(self, recovered: Recovered, now: Moment) -> None:
        self.recorder.open_ledger(self.monitor.new_cell(recovered.cell.name), recovered)
        if tallies := self._tallies.take(f"tallies/{recovered.cell.name}", Tallies):
            tallies.restore(recovered)
        self.monitor.adopt(recovered.cell, now)
        self._opened.add(recovered.cell.name)

    def _open(self, name: str, now: Moment) -> None:
        if name in self._earlier_channels:
            with Past(self._writer.folder) as past:
                if recovered := self._recover(past, name):
                    self._adopt(recovered, now)
                    return
        self.recorder.open_ledger(self.monitor.new_cell(name))
        self._opened.add(name)

    def _count_downtime(self, received: Received) -> None:
        """A feed with neither index nor time does not show what was missed, but the clock does."""
        block = received.block
        for name in self._last_arrivals_s.keys() & block.samples.keys():
            away_s = received.arrival.unix_s - self._last_arrivals_s.pop(name)
            cell = self.monitor.cells.get(name)
            if cell is None or block.index is not None or block.time_s is not None:
                continue
            missed = round(away_s * cell.channel.settings.rate_hz) - len(block.samples[name])
            if missed > 0:
                self.recorder.mark(self._writer.channels[name], "gap", missed)
                for index, arrival_s in gap_edges(cell, missed):
                    arrival = Moment(arrival_s, received.arrival.monotonic_s)
                    edge = Block({name: np.full(1, np.nan)}, index)
                    self.monitor.receive(edge, arrival, defer=True)
