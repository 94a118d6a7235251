"""The synchronous core: blocks and times go in, publications come out."""

import heapq
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from streamer.alarms.alarm import AlarmEvent
from streamer.alarms.commands import obey
from streamer.alarms.digest import Notice
from streamer.alarms.manager import Alarms
from streamer.alarms.monitor_health import ServiceHealth
from streamer.channel.peak_records import History
from streamer.channel.processor import Channel
from streamer.channel.results import Peak
from streamer.config import Config
from streamer.feed.formats import Block
from streamer.files.template import analysis_settings
from streamer.monitor import status as reports
from streamer.monitor.announcer import CHANNELS_ANNOUNCED, Announcer
from streamer.monitor.cell import Cell, Witness
from streamer.monitor.coincidences import Coincidences
from streamer.mqtt.messages import AlarmMessage, ChannelState, PeakMessage, Reply
from streamer.mqtt.topics import Delivery, Publication, own_topic
from streamer.saved_state import Saved
from streamer.service.terminal import CellView
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_SUSPICIOUS_CLOCK_JUMPS = 3
_MOST_UNREAD_NOTICES = 1000


@dataclass(frozen=True, slots=True)
class Moment:
    """One instant on both wall clocks. Intervals use the one that never steps."""

    unix_s: float
    monotonic_s: float

    @staticmethod
    def now() -> "Moment":
        """The present."""
        return Moment(time.time(), time.monotonic())


class Monitor:
    """Discovers channels and keeps a cell for each. A cell that raises stops no other."""

    def __init__(
        self, config: Config, witness: Callable[[str], Witness] = lambda name: Witness()
    ) -> None:
        self._witness = witness
        self.cells: dict[str, Cell] = {}
        self.peaks = 0
        self.analysis_errors = 0
        self._config = config
        # Read now, so that a bad template stops the start and not a channel hours later.
        self._shared_settings = analysis_settings(config.analysis)
        self._own_settings = {name: analysis_settings(own) for name, own in config.channels.items()}
        self._views: dict[str, CellView] = {}
        self._unpreviewed: dict[str, Cell] = {}
        self._unfitted: dict[str, Cell] = {}
        self._spectra = reports.Spectra(config.spectra)
        self._refreshes: list[tuple[float, str]] = []
        self._clock_jumps: dict[str, int] = {}
        self._made: list[Publication] = []
        self._announcer = Announcer()
        self._log = ThrottledLog()
        self._saved = Saved()
        self._alarms = Alarms(config, self._saved)
        self._coincidences = Coincidences(config, self._saved)
        self._notices: deque[Notice] = deque(maxlen=_MOST_UNREAD_NOTICES)
        self._saved_counters = [0, 0]

    @property
    def has_work(self) -> bool:
        """Whether any cell waits for a fit."""
        return bool(self._unfitted)

    def receive(self, block: Block, arrival: Moment, defer: bool = False) -> bool:
        """Analyse a block. False if some of it was left out for the limit on channels.

        With `defer`, fits wait for `work`.
        """
        whole = True
        for name, samples in block.samples.items():
            cell = self.cells.get(name) or self._discover(name, arrival)
            if cell is None:
                whole = False
                continue
            cell.heard_s = arrival.monotonic_s
            if cell.condition == "stale":
                cell.condition = None
                self._coincidences.expect(name, cell.settled_until)
            self._unpreviewed[name] = cell
            try:
                if peaks := cell.receive(samples, block.index, block.time_s, arrival.unix_s):
                    self._publish_peaks(cell, peaks, arrival)
            except Exception:
                self._fail(cell)
            if cell.unchecked:
                self._check(cell, arrival)
            if cell.has_work:
                self._unfitted[name] = cell
        while self._unfitted and not defer:
            self.work(arrival)
        return whole

    def work(self, now: Moment) -> None:
        """Do one fit, in the cell that has waited longest."""
        cell = self._unfitted.pop(next(iter(self._unfitted)))
        try:
            self._publish_peaks(cell, cell.work(), now)
        except Exception:
            self._fail(cell)
        if cell.unchecked:
            self._check(cell, now)
        if cell.has_work:
            self._unfitted[cell.name] = cell

    def preview(self) -> None:
        """Look for new pulses in the channels that have had samples since the last call."""
        for cell in self._unpreviewed.values():
            try:
                for peak in cell.channel.previews():
                    cell.previews.append(peak)
                    message = reports.peak_message(peak)
                    self._made.append(reports.about(cell, "preview", message, Delivery.HINT))
            except Exception:
                self._note_error(cell)
        self._unpreviewed.clear()

    def tick(self, now: Moment, read_until_s: float) -> None:
        """Settle silent channels and refresh those that are due.

        All that arrived before `read_until_s` has been received, so a backlog is not silence.
        """
        stale_s, refresh_s = self._config.feed.stale_s, self._config.mqtt.refresh_s
        silenced = []
        for cell in self.cells.values():
            if read_until_s - cell.heard_s >= stale_s and cell.condition != "stale":
                self._flush(cell, "stale", now)
                silenced.append(cell)
                self._alarms.fall_silent(cell.name, now.unix_s, now.monotonic_s)
        self._made += self._coincidences.decide(now.monotonic_s)
        for cell in silenced:
            self._refresh(cell, now)
        while self._refreshes and self._refreshes[0][0] <= now.monotonic_s:
            due_s, name = self._refreshes[0]
            periods = (now.monotonic_s - due_s) // refresh_s + 1
            heapq.heapreplace(self._refreshes, (due_s + periods * refresh_s, name))
            if self.cells[name].condition != "stale":
                self._refresh(self.cells[name], now)
                self._alarms.look_for_life(self.cells[name], now.unix_s, now.monotonic_s)
        self._alarms.look_at_feed(now.unix_s)
        self._alarms.board.expire(now.unix_s)
        self._made += self._alarms.changes()
        self._notices += self._alarms.digest.due(now.monotonic_s)

    def close(self, now: Moment) -> None:
        """Settle what is pending in every channel."""
        for cell in self.cells.values():
            self._flush(cell, "stopped", now)
        self._made += self._coincidences.decide(now.monotonic_s) + self._alarms.changes()
        self._notices += self._alarms.digest.due(now.monotonic_s, final=True)
        for cell in self.cells.values():
            self._refresh(cell, now)

    def command(self, payload: bytes, now: Moment) -> Reply:
        """Carry out a message of the command topic, and reply to it."""
        self._alarms.start(now.unix_s)
        reply = obey(payload, self._alarms, now.unix_s)
        # Among several monitors, most commands are meant for another.
        if not reply.ok and self._config.mqtt.name is None:
            self._log.warning("Refused a command: %r", reply.message)
        self._made += self._alarms.changes()
        topic = own_topic("command/reply", self._config.mqtt.name)
        self._made.append(Publication(topic, reply.model_dump_json(), Delivery.HINT))
        return reply

    def note_health(self, health: ServiceHealth, now: Moment) -> None:
        """Take the service's own readings. Call it at least every few seconds."""
        self._alarms.note_health(health, now.unix_s, now.monotonic_s)

    def restore(self, saved: Mapping[str, str]) -> None:
        """Go on from all that `saved` has returned. Call it before anything else."""
        self._saved.restore(saved)
        self.peaks, self.analysis_errors = self._saved.take("counters", tuple[int, int]) or (0, 0)

    def saved(self) -> dict[str, str]:
        """The state that has changed since the last call, as JSON text by key."""
        self._made += self._alarms.changes()
        if (counters := [self.peaks, self.analysis_errors]) != self._saved_counters:
            self._saved_counters = counters
            self._saved.touch("counters", counters)
        return self._saved.changes()

    def alarm_events(self) -> list[AlarmEvent]:
        """The entries of the alarm history made since the last call."""
        self._made += self._alarms.changes()
        events = list(self._alarms.events)
        self._alarms.events.clear()
        return events

    def notices(self) -> list[Notice]:
        """What people should be told since the last call: one notice for many like events."""
        notices = list(self._notices)
        self._notices.clear()
        return notices

    def alarms(self) -> tuple[AlarmMessage, ...]:
        """The alarms that are active, latched or shelved, the most urgent first."""
        return self._alarms.not_ok()

    def collect(self) -> list[Publication]:
        """Hand over what has been made since the last call."""
        made, self._made = self._made + self._alarms.changes(), []
        return made

    def view(self, name: str) -> CellView | None:
        """The latest news of one cell."""
        return self._views.get(name)

    def views(self) -> tuple[CellView, ...]:
        """The latest news of each cell that has any, in the order of their discovery."""
        return tuple(self._views[name] for name in self.cells if name in self._views)

    def new_cell(self, name: str) -> Cell:
        """A cell with the channel's settings and no past. The monitor is left unchanged."""
        channel = Channel(name, self._own_settings.get(name, self._shared_settings))
        history = History(keep_s=self._config.spectra.longest_span_s)
        given = self._config.analysis_for(name).rate is not None
        return Cell(channel, history, 0.0, "given" if given else "measuring")

    def adopt(self, cell: Cell, now: Moment) -> None:
        """Watch a cell from now on: a new one, or one that was recovered from the store."""
        # Golden-ratio phases spread any number of cells evenly over the period.
        phase_s = len(self.cells) * _GOLDEN_RATIO % 1 * self._config.mqtt.refresh_s
        heapq.heappush(self._refreshes, (now.monotonic_s + phase_s, cell.name))
        cell.heard_s, cell.witness = now.monotonic_s, self._witness(cell.name)
        self._clock_jumps[cell.name] = cell.channel.clock_jumps
        self.cells[cell.name] = cell
        if cell.has_work:
            self._unfitted[cell.name] = cell
        self._alarms.adopt(cell.name, now.unix_s, now.monotonic_s)
        self._coincidences.adopt(cell.name, cell.settled_until, now.monotonic_s)

    def _discover(self, name: str, arrival: Moment) -> Cell | None:
        if len(self.cells) >= self._config.feed.max_channels:
            return None
        if len(self.cells) < CHANNELS_ANNOUNCED:
            log.info("Found channel %s", name)
        self.adopt(self.new_cell(name), arrival)
        return self.cells[name]

    def _publish_peaks(self, cell: Cell, peaks: list[Peak], now: Moment) -> None:
        messages = [reports.peak_message(peak) for peak in peaks]
        self._made += [reports.about(cell, "peak", each, Delivery.EVENT) for each in messages]
        self.peaks += len(messages)
        if messages:
            self._update_view(cell, now, messages[-1])

    def _check(self, cell: Cell, now: Moment) -> None:
        chunks, cell.unchecked = cell.unchecked, []
        peaks = [peak for stretch in chunks for peak in stretch.peaks]
        try:
            until = chunks[-1].stop_timestamp
            self._coincidences.settle(cell.name, peaks, until, now.monotonic_s)
            self._alarms.settle(cell, chunks)
        except Exception:
            self._note_error(cell)

    def _flush(self, cell: Cell, condition: ChannelState, now: Moment) -> None:
        try:
            self._publish_peaks(cell, cell.flush(), now)
        except Exception:
            self._fail(cell)
        if cell.unchecked:
            self._check(cell, now)
        cell.condition = condition
        self._coincidences.excuse(cell.name)

    def _refresh(self, cell: Cell, now: Moment) -> None:
        try:
            status = self._update_view(cell, now).status
            coincident = self._coincidences.left_out(cell.name)
            self._made += self._spectra.of(cell, coincident)
            self._made.append(reports.about(cell, "status", status, Delivery.STATE))
        except Exception:
            self._note_error(cell)
        self._check_rate(cell)

    def _update_view(self, cell: Cell, now: Moment, peak: PeakMessage | None = None) -> CellView:
        if peak is None and cell.name in self._views:
            peak = self._views[cell.name].last_peak
        rates = self._alarms.checks[cell.name].state.bands[""].detector
        status = reports.channel_status(cell, self._config.spectra.span_s, now.unix_s, rates)
        self._announcer.follow(status)
        self._views[cell.name] = CellView(status, peak)
        return self._views[cell.name]

    def _check_rate(self, cell: Cell) -> None:
        jumps = cell.channel.clock_jumps
        # The count starts again when the channel's analysis does.
        self._clock_jumps[cell.name] = min(self._clock_jumps.get(cell.name, 0), jumps)
        if jumps >= self._clock_jumps[cell.name] + _SUSPICIOUS_CLOCK_JUMPS:
            self._clock_jumps[cell.name] = jumps
            cell.measure_rate()
            self._log.warning(
                "The times of channel %s keep departing from %g Hz; %s",
                cell.name,
                cell.channel.settings.rate_hz,
                "check --rate" if cell.rate_source == "given" else "measuring the rate again",
            )

    def _fail(self, cell: Cell) -> None:
        self._note_error(cell)
        cell.start_over()

    def _note_error(self, cell: Cell) -> None:
        self.analysis_errors += 1
        self._log.warning("The analysis of channel %s failed", cell.name, traceback=True)
