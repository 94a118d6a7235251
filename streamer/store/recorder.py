"""Gathers samples and results into commits, and holds them while the disk fails."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterable
from itertools import islice

from streamer.feed.formats import Block
from streamer.store.parts import Parts, PartsBuilder
from streamer.store.rows import Changes, Interruption, Place
from streamer.store.writer import StoreError, Writer
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_COMMIT_S = 0.25
_RETRY_S = 2.0
_PRUNE_S = 5.0
_PACK_S = 300.0
_PACK_SAMPLES = 200_000
_MAX_UNSTORED_SAMPLE_BYTES = 16 * 2**20
_MAX_UNSTORED_ROWS = 100_000
_LIMITED_ELSEWHERE = ("new_channels", "journal", "events")
_MOST_NEWS = 3  # In one alarm. The log has all.


class Recorder:
    """One commit holds all that happened since the last, so the store is always consistent."""

    def __init__(self, writer: Writer) -> None:
        self.unstored = Changes()
        """What the next commit writes. It only grows while the disk fails."""
        self.error: str | None = None
        """Why nothing is being stored."""
        self.expired_events = 0
        """Undelivered events that the store's limits have deleted."""
        self.is_store_new = False
        """Set when a lost store was replaced. Whoever then saves the channels anew clears it."""
        self._news: deque[str] = deque(maxlen=_MOST_NEWS)
        self._given_up: Counter[str] = Counter()
        self._writer = writer
        self._builder = PartsBuilder()
        self._committed_s = self._pruned_s = self._packed_s = time.monotonic()
        self._retry_at_s = 0.0
        # An earlier run may have left a journal.
        self._unpacked_samples = _PACK_SAMPLES
        self._log = ThrottledLog()

    @property
    def is_due(self) -> bool:
        """Whether it is time to commit."""
        return time.monotonic() - self._committed_s >= _COMMIT_S

    def add_derived(self, names: Iterable[str]) -> None:
        """Give channels an entry in the store though no message names them."""
        for name in names:
            if name not in self._writer.channels:
                self._enter(name)

    def take_news(self) -> str | None:
        """What happened, once, if a lost store has been replaced."""
        news = ". Then ".join(self._news)
        self._news.clear()
        return news or None

    def loss(self) -> str | None:
        """What a stop at this moment would leave unstored, in words."""
        if self.error is None or (self.unstored == Changes() and not self._given_up):
            return None
        lost = self._given_up + _counts(self.unstored)
        lost["undelivered MQTT messages"] = len(self.unstored.events)
        return _listed(lost) or "the latest state of the analysis and the alarms"

    def journal(self, block: Block, arrival_s: float) -> int:
        """Add a message to the next commit, and return its number."""
        ids, progress = self._writer.channels, self._writer.progress
        progress.received += 1
        channels = [ids.get(name) or self._enter(name) for name in block.samples]
        self._builder.add(progress.received, channels, block, arrival_s)
        return progress.received

    def note_start(self) -> Place:
        """Note in every channel that the monitor has started, so samples may have been missed."""
        self._writer.progress.received += 1
        start = Interruption(Place(self._writer.progress.received), "resume")
        self.unstored.interruptions += [(name, start) for name in self._writer.channels]
        return start.place

    def commit(self, last: bool = False) -> None:
        """Write the journalled messages and `unstored` in one transaction. Never raises."""
        now_s = time.monotonic()
        self._writer.progress.age_s += now_s - self._committed_s
        self._committed_s = now_s
        if parts := self._builder.build():
            self.unstored.journal.append(parts.encode())
            self._unpacked_samples += len(parts.values) + 1
        self._builder = PartsBuilder()
        if self.error is None or last or now_s >= self._retry_at_s:
            self._write(now_s)
        if self.error is not None:
            self._limit_unstored()

    def _enter(self, name: str) -> int:
        channel = self._writer.channels[name] = len(self._writer.channels) + 1
        self.unstored.new_channels.append(name)
        return channel

    def _write(self, now_s: float) -> None:
        try:
            if news := self._writer.replace_if_lost():
                log.warning("In %s, %s", self._writer.folder, news)
                self._news.append(news)
                self.is_store_new = True
            if self.unstored != Changes():
                self._writer.commit(self.unstored)
                self.unstored = Changes()
            self._pack_and_prune(now_s)
        except StoreError as error:
            if self.error is None:
                template = "Cannot store in %s (%s); monitoring and publishing go on"
                self._log.warning(template, self._writer.folder, error)
            self.error, self._retry_at_s = str(error), time.monotonic() + _RETRY_S
            self.expired_events += self._writer.make_room()
            return
        if self.error is not None:
            log.info("Storing again in %s", self._writer.folder)
        if self._given_up:
            log.warning("Lost while the store failed: %s", _listed(self._given_up))
            self._given_up.clear()
        self.error = None

    def _pack_and_prune(self, now_s: float) -> None:
        overdue = self._unpacked_samples and now_s - self._packed_s >= _PACK_S
        if packing := overdue or self._unpacked_samples >= _PACK_SAMPLES:
            self._writer.pack()
            self._unpacked_samples, self._packed_s = 0, now_s
        if packing or now_s - self._pruned_s >= _PRUNE_S:
            self.expired_events += self._writer.prune()
            self._pruned_s = now_s

    def _limit_unstored(self) -> None:
        """Give up the oldest rows. A replay treats the lost samples as a gap."""
        changes = self.unstored
        excess_bytes = sum(map(len, changes.journal)) - _MAX_UNSTORED_SAMPLE_BYTES
        while excess_bytes > 0:
            excess_bytes -= len(oldest := changes.journal.pop(0))
            self._given_up += _counts(Changes(journal=[oldest]))
        self._given_up += _counts(
            Changes(
                peaks=changes.peaks[:-_MAX_UNSTORED_ROWS],
                alarms=changes.alarms[:-_MAX_UNSTORED_ROWS],
            )
        )
        for name, rows in vars(changes).items():
            if isinstance(rows, list) and name not in _LIMITED_ELSEWHERE:
                del rows[:-_MAX_UNSTORED_ROWS]
        for key in list(islice(changes.spans, max(len(changes.spans) - _MAX_UNSTORED_ROWS, 0))):
            del changes.spans[key]


def _counts(changes: Changes) -> Counter[str]:
    samples = sum(len(Parts.decode(data).values) for data in changes.journal)
    return Counter(
        {"samples": samples, "peaks": len(changes.peaks), "alarm events": len(changes.alarms)}
    )


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
