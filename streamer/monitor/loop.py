"""The thread that reads the feed and runs the monitor, so that the event loop never waits."""

import gc
import logging
import math
import threading
import time
from collections import deque
from concurrent import futures

import streamer
from streamer.alarms.monitor_health import ServiceHealth
from streamer.alarms.notifications import Notifier
from streamer.config import Config
from streamer.feed.subscriber import Feed
from streamer.monitor.backlog import Intake
from streamer.monitor.keeper import Inheritance, Keeper
from streamer.monitor.kernels import load_kernels
from streamer.monitor.monitor import Moment
from streamer.monitor.requests import WorkerRequests
from streamer.monitor.status import about_service
from streamer.mqtt.messages import ServiceStatus
from streamer.mqtt.outbox import Outbox
from streamer.service.terminal import Overview
from streamer.store.writer import Writer
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

_USUAL_LOAD_S = 3.0
_TURN_S = 0.1
"""Roughly the longest that one turn spends waiting for messages, or analysing them."""
_BEHIND_S = 1.0
_FITTING_S = 0.02
_REST_S = 0.01
"""Between two slices of fits, so that the event loop gets to publish."""
_LONGEST_UNREAD_S = 0.3
_LONG_BLOCK_SAMPLES = 10_000
_HEALTH_S = 0.5
_STUCK_S = 30.0
_MAX_COMMANDS = 1000


class Worker:
    """Owns feed, store and monitor.

    Other threads may only set `stopping`, append to `commands`, ask for `looks` and `actions`,
    and use `overview` and `alive`.
    """

    def __init__(
        self, config: Config, feed: Feed, writer: Writer, outbox: Outbox, notifier: Notifier
    ) -> None:
        self.stopping = threading.Event()
        self.commands: deque[bytes] = deque(maxlen=_MAX_COMMANDS)
        self.looks, self.actions = WorkerRequests(), WorkerRequests()
        self._config, self._feed, self._writer, self._notifier = config, feed, writer, notifier
        self._keeper = Keeper(config, writer, outbox)
        self._monitor = self._keeper.monitor
        self._intake = Intake(config.feed, feed, self._keeper.recorder)
        self._log = ThrottledLog()
        self._losses_logged: dict[str, int] = {}
        self._tick_due_s = self._status_due_s = self._health_due_s = 0.0
        self._read_s = time.monotonic()
        self.overview = Overview(self._status(online=True), ())

    def alive(self) -> bool:
        """Whether the feed has been attended to lately."""
        return time.monotonic() - self._read_s < _STUCK_S

    def run(self) -> None:
        """Work until `stopping` is set, then through the backlog, and settle what is pending."""
        try:
            self._start()
            # What the start has loaded stays, and looking through it pauses every thread.
            gc.freeze()
            while not self.stopping.is_set():
                self._turn(wait_s=_REST_S if self._monitor.has_work else _TURN_S)
            deadline_s = time.monotonic() + self._config.feed.shutdown_s
            while self._turn(wait_s=0) and time.monotonic() < deadline_s:
                pass
        finally:
            gc.unfreeze()
            self._feed.close()
            self._intake.drain(_LONGEST_UNREAD_S)
            self._keeper.close(Moment.now())
            self._report(online=False)
            self._keeper.publish(last=True)
            self._notify()

    def note_deliveries(self) -> None:
        """After `run`: strike what the broker has taken since from the stored outbox."""
        self._keeper.publish(last=True)

    def _start(self) -> None:
        """Keep reading, storing and reporting while the kernels load and the cells recover."""
        announce_at_s = time.monotonic() + _USUAL_LOAD_S
        with futures.ThreadPoolExecutor(1, "warm-up") as thread:
            compiling, recovering = (
                thread.submit(load_kernels),
                thread.submit(self._keeper.read_past),
            )
            while not recovering.done():
                self._read(0)
                self._report(online=True)
                self._keeper.publish()
                if time.monotonic() > announce_at_s and not compiling.done():
                    announce_at_s = math.inf
                    log.info("Compiling the fit, once after each installation; the data is kept")
                futures.wait([recovering], _TURN_S)
        compiling.result()
        self._take_over(recovering.result())

    def _take_over(self, left: Inheritance) -> None:
        self._keeper.inherit(left, Moment.now())
        self._intake.channels.update(self._monitor.cells)
        self._intake.put_back(left.unanalysed[key] for key in sorted(left.unanalysed, reverse=True))

    def _turn(self, wait_s: float) -> bool:
        """Read, analyse for a while, and publish. False if there was no message."""
        read_until_s = time.monotonic()
        self._read(wait_s)
        busy = self._intake.waiting > 0
        self._analyse_a_while()
        if busy and self._intake.waiting:
            read_until_s = min(read_until_s, self._intake.analysed_until_s)
        else:
            self._monitor.preview()
        self._fit_a_while()
        now = Moment.now()
        commanded = bool(self.commands)
        for _ in range(len(self.commands)):
            self._monitor.command(self.commands.popleft(), now)
        if now.monotonic_s >= self._tick_due_s:
            self._tick_due_s = now.monotonic_s + _TURN_S / 2
            self._note_health(now, read_until_s)
            self._monitor.tick(now, read_until_s)
            self._report(online=True)
        # A command is stored before its reply goes out.
        self._keeper.publish(commit=commanded)
        self.actions.run(self._monitor, lambda: self._keeper.publish(commit=True))
        self.looks.run(self._monitor)
        self._notify()
        return busy

    def _analyse_a_while(self) -> None:
        """Samples go first, except in a backlog: there all fits would become overdue at once."""
        deadline_s = time.monotonic() + _TURN_S
        while self._intake.waiting and (now := Moment.now()).monotonic_s < deadline_s:
            if self._monitor.has_work and self._intake.waited_s(now) > _BEHIND_S:
                self._keeper.work(now)
            elif received := self._intake.pop():
                if max(map(len, received.block.samples.values())) > _LONG_BLOCK_SAMPLES:
                    self._keeper.recorder.commit_samples()
                self._keeper.analyse(received, self._keep_reading)
            else:
                return

    def _fit_a_while(self) -> None:
        """Cells that start together fall due together. Slices let samples and previews pass."""
        if self._monitor.has_work:
            self._keeper.publish()
        deadline_s = time.monotonic() + _FITTING_S
        while self._monitor.has_work and (now := Moment.now()).monotonic_s < deadline_s:
            self._keeper.work(now)

    def _read(self, wait_s: float) -> None:
        self._intake.read(wait_s)
        self._read_s = time.monotonic()

    def _keep_reading(self) -> None:
        """Even one slow message must not keep later ones from the disk."""
        if time.monotonic() - self._read_s > _LONGEST_UNREAD_S:
            self._read(0)
            self._keeper.recorder.commit_samples()

    def _note_health(self, now: Moment, read_until_s: float) -> None:
        if now.monotonic_s >= self._health_due_s:
            self._health_due_s = now.monotonic_s + _HEALTH_S
            health = ServiceHealth(
                backlog_s=now.monotonic_s - read_until_s if self._intake.waiting else 0.0,
                free_disk_bytes=self._writer.free_bytes(),
                store_error=self._keeper.recorder.error,
                feed_connected=self._feed.connected,
                dropped_messages=self._feed.dropped + self._intake.dropped,
            )
            self._monitor.note_health(health, now)

    def _notify(self) -> None:
        for notice in self._monitor.notices():
            self._notifier.tell(notice.title, notice.body, notice.level)

    def _report(self, online: bool) -> None:
        status, now_s = self._status(online), time.monotonic()
        changed = status.feed_connected != self.overview.service.feed_connected
        self.overview = Overview(status, self._monitor.views(), self._monitor.alarms())
        if changed or not online or now_s >= self._status_due_s:
            self._status_due_s = now_s + self._config.mqtt.refresh_s
            self._keeper.publish(about_service(status, self._config.mqtt.name))
            self._log_losses(status)

    def _status(self, online: bool) -> ServiceStatus:
        feed = self._feed
        return ServiceStatus(
            timestamp=time.time(),
            online=online,
            version=streamer.__version__,
            feed_connected=feed.connected,
            channels=len(self._monitor.cells),
            peaks=self._monitor.peaks,
            messages=feed.received,
            malformed_messages=self._intake.malformed + feed.refused,
            waiting_messages=self._intake.waiting,
            dropped_messages=feed.dropped + self._intake.dropped + (0 if online else feed.waiting),
            dropped_peaks=self._keeper.courier.dropped,
            analysis_errors=self._monitor.analysis_errors,
        )

    def _log_losses(self, status: ServiceStatus) -> None:
        totals = {
            "The feed was cut off %d times: a message was larger than feed.max_message_bytes, "
            "or the other end is not a ZeroMQ publisher": self._feed.refused,
            "The analysis is behind the feed; %d messages were dropped": status.dropped_messages,
            "The outbox is full; %d peaks or alarms were not delivered": status.dropped_peaks,
        }
        for template, total in totals.items():
            if total and total != self._losses_logged.get(template):
                self._losses_logged[template] = total
                self._log.warning(template, total)
