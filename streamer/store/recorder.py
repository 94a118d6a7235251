"""Gathers samples and results into commits, and rides out a disk that refuses them."""

import logging
import time
from contextlib import suppress
from itertools import islice

from streamer.feed.formats import Block
from streamer.monitor.cell import Cell
from streamer.monitor.ledger import Ledger, fingerprint
from streamer.monitor.recovery import Recovered
from streamer.monitor.stored_outbox import StoredOutbox
from streamer.store.parts import PartsBuilder
from streamer.store.rows import Changes, Mark, MarkKind, Place, Snapshot
from streamer.store.writer import StoreError, Writer
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_COMMIT_S = 0.25
_RETRY_S = 2.0
_SNAPSHOTS_S = 0.05
"""The time that one commit may spend on snapshots."""
_PRUNE_S = 5.0
_PACK_S = 300.0
_PACK_SAMPLES = 200_000
_MAX_UNSTORED_SAMPLE_BYTES = 16 * 2**20
_MAX_UNSTORED_ROWS = 100_000


class Recorder:
    """One commit holds all that happened since the last, so the store is always consistent."""

    def __init__(self, writer: Writer, courier: StoredOutbox) -> None:
        self.changes = Changes()
        self.snapshots_due: dict[str, Cell] = {}
        self.error: str | None = None
        """Why nothing is being stored."""
        self._writer, self._courier = writer, courier
        self._ledgers: dict[str, Ledger] = {}
        self._builder = PartsBuilder()
        self._committed_s = self._pruned_s = self._packed_s = time.monotonic()
        self._committed_place, self._retry_at_s = self.place, 0.0
        # An earlier run may have left a journal.
        self._unpacked_samples = _PACK_SAMPLES
        self._log = ThrottledLog()

    @property
    def place(self) -> Place:
        """How far the analysis has come."""
        return self._writer.progress.analysed

    @property
    def due(self) -> bool:
        """Whether it is time to commit."""
        return time.monotonic() - self._committed_s >= _COMMIT_S

    def journal(self, block: Block, arrival_s: float) -> int:
        """Note a message that has come, and return its number."""
        ids, progress = self._writer.channels, self._writer.progress
        progress.received += 1
        samples = {ids.get(name) or self._enter(name): own for name, own in block.samples.items()}
        self._builder.add(progress.received, samples, block.index, block.time_s, arrival_s)
        return progress.received

    def begin(self, message: int) -> None:
        """The analysis takes up a message."""
        self._writer.progress.analysed = Place(message)

    def step(self) -> None:
        """The analysis moves on between two messages."""
        self._writer.progress.analysed = Place(self.place.message, self.place.mark + 1)

    def mark(self, channel: int, kind: MarkKind, samples: int = 0) -> None:
        """Note a step that recovery has to repeat."""
        self.step()
        self.changes.marks.append((channel, Mark(self.place, kind, samples)))

    def ledger(self, name: str) -> Ledger:
        """The witness of a channel that `open_ledger` was called for."""
        return self._ledgers[name]

    def open_ledger(self, new: Cell, recovered: Recovered | None = None) -> None:
        """Begin to record a channel: a `new` one, or one recovered under the same settings."""
        channel, settings = self._writer.channels[new.name], fingerprint(new)
        ledger = Ledger(self, channel, settings, recovered.frontier if recovered else None)
        self._ledgers[new.name] = ledger
        if recovered is None:
            self.changes.snapshots[channel] = Snapshot(
                self.place, settings, new.rate_source, 0.0, None
            )
        else:
            ledger.seam = recovered.seam

    def commit(self, last: bool = False) -> None:
        """Store what has happened, and only then let it be published. Never raises."""
        now_s = time.monotonic()
        self._writer.progress.age_s += now_s - self._committed_s
        self._committed_s = now_s
        self._seal_journal()
        self._courier.collect_receipts(self.changes)
        if self.error is None or last or now_s >= self._retry_at_s:
            self._write(now_s)
        if self.error is not None:
            self._limit_unstored()
        self._courier.release(self.changes.events, last)

    def commit_samples(self) -> None:
        """Store only the messages that have come. Safe in the middle of analysing another."""
        self._seal_journal()
        if self.error is None and self.changes.journal:
            samples = Changes(self.changes.channels, self.changes.journal)
            # The next full commit meets the same trouble, and reports it.
            with suppress(StoreError):
                self._writer.commit(samples, self._committed_place)
                self.changes.channels, self.changes.journal = {}, []

    def _seal_journal(self) -> None:
        if parts := self._builder.build():
            self.changes.journal.append(parts.encode())
            self._unpacked_samples += len(parts.values) + 1
        self._builder = PartsBuilder()

    def _enter(self, name: str) -> int:
        channel = self._writer.channels[name] = len(self._writer.channels) + 1
        self.changes.channels[channel] = name
        return channel

    def _write(self, now_s: float) -> None:
        self._take_snapshots()
        try:
            if self.changes != Changes() or self.place != self._committed_place:
                self._writer.commit(self.changes, self.place)
                self.changes, self._committed_place = Changes(), self.place
            self._keep_house(now_s)
        except StoreError as error:
            if self.error is None:
                template = "Cannot store in %s (%s); monitoring and publishing go on"
                self._log.warning(template, self._writer.folder, error)
            self.error, self._retry_at_s = str(error), time.monotonic() + _RETRY_S
            self._writer.make_room()
            return
        if self.error is not None:
            log.info("Storing again in %s", self._writer.folder)
        self.error = None

    def _take_snapshots(self) -> None:
        deadline_s = time.monotonic() + _SNAPSHOTS_S
        while self.snapshots_due and self.error is None and time.monotonic() < deadline_s:
            name = next(iter(self.snapshots_due))
            try:
                self._ledgers[name].take_snapshot(self.snapshots_due.pop(name))
            except Exception:
                self._log.warning("No snapshot of channel %s", name, traceback=True)

    def _keep_house(self, now_s: float) -> None:
        overdue = self._unpacked_samples and now_s - self._packed_s >= _PACK_S
        if packing := overdue or self._unpacked_samples >= _PACK_SAMPLES:
            self._writer.pack()
            self._unpacked_samples, self._packed_s = 0, now_s
        if packing or now_s - self._pruned_s >= _PRUNE_S:
            self._courier.dropped += self._writer.prune()
            self._pruned_s = now_s

    def _limit_unstored(self) -> None:
        """Give up the oldest. Recovery notices samples that are missing, and starts afresh."""
        changes = self.changes
        excess_bytes = sum(map(len, changes.journal)) - _MAX_UNSTORED_SAMPLE_BYTES
        while excess_bytes > 0:
            excess_bytes -= len(changes.journal.pop(0))
        for rows in (changes.marks, changes.peaks, changes.alarms):
            del rows[:-_MAX_UNSTORED_ROWS]
        for key in list(islice(changes.spans, max(len(changes.spans) - _MAX_UNSTORED_ROWS, 0))):
            del changes.spans[key]
