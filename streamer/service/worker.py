"""The thread that reads the feed and runs the monitor, so that the event loop never waits."""

import logging
import math
import threading
import time
from concurrent import futures

import streamer
from streamer.config import Config
from streamer.errors import InputError
from streamer.inputs.feed import Arrival, Feed
from streamer.inputs.wire import decode
from streamer.outputs.messages import ServiceStatus
from streamer.outputs.outbox import Outbox
from streamer.outputs.terminal import Overview
from streamer.service.monitor import Moment, Monitor
from streamer.service.reports import about_service
from streamer.service.throttle import ThrottledLog
from streamer.stream.engine import warm_up

log = logging.getLogger(__name__)

_USUAL_LOAD_S = 3.0
_TURN_S = 0.1
"""Roughly the longest that one turn spends waiting for messages, or analysing them."""


class Worker:
    """Owns feed and monitor. Other threads may only set `stopping` and read `overview`."""

    def __init__(self, config: Config, feed: Feed, outbox: Outbox) -> None:
        self.stopping = threading.Event()
        self._config = config
        self._feed = feed
        self._outbox = outbox
        self._monitor = Monitor(config)
        self._log = ThrottledLog()
        self._malformed = 0
        self._losses_logged: dict[str, int] = {}
        self._tick_due_s = self._status_due_s = 0.0
        self.overview = Overview(self._status(online=True), ())

    def run(self) -> None:
        """Work until `stopping` is set, then through the backlog, and settle what is pending."""
        try:
            self._load_fit()
            while not self.stopping.is_set():
                self._turn(wait_s=_TURN_S)
            deadline_s = time.monotonic() + self._config.feed.shutdown_s
            while self._turn(wait_s=0) and time.monotonic() < deadline_s:
                pass
        finally:
            self._feed.close()
            self._monitor.close(_now())
            self._commit()
            self._report(online=False)

    def _load_fit(self) -> None:
        """Keep reading and reporting while the kernels load, or compile on the first start."""
        announce_at_s = time.monotonic() + _USUAL_LOAD_S
        with futures.ThreadPoolExecutor(1, "warm-up") as thread:
            loading = thread.submit(warm_up)
            while not loading.done():
                self._feed.read(0)
                self._report(online=True)
                if time.monotonic() > announce_at_s:
                    announce_at_s = math.inf
                    log.info("Compiling the fit, once after each installation; the data is kept")
                futures.wait([loading], _TURN_S)
        loading.result()

    def _turn(self, wait_s: float) -> bool:
        """Read, analyse for a while, and publish. False if there was no message."""
        read_until_s = time.monotonic()
        self._feed.read(wait_s)
        busy = self._feed.waiting > 0
        deadline_s = time.monotonic() + _TURN_S
        while self._feed.waiting:
            arrival = self._feed.pop()
            self._analyse(arrival)
            if self._feed.waiting and time.monotonic() > deadline_s:
                read_until_s = min(read_until_s, arrival.monotonic_s)
                break
        if not self._feed.waiting:
            self._monitor.preview()
        now = _now()
        if ticking := now.monotonic_s >= self._tick_due_s:
            self._tick_due_s = now.monotonic_s + _TURN_S / 2
            self._monitor.tick(now, read_until_s)
        self._commit()
        if ticking:
            self._report(online=True)
        return busy

    def _analyse(self, arrival: Arrival) -> None:
        try:
            blocks = decode(arrival.payload, arrival.topic, self._config.feed)
        except InputError as error:
            self._malformed += 1
            self._log.warning("Skipped a malformed message: %s", error)
            return
        problem = None
        for block in blocks:
            problem = block.problem or problem
            if not self._monitor.receive(block, Moment(arrival.unix_s, arrival.monotonic_s)):
                problem = f"more than {self._config.feed.max_channels} channels (feed.max_channels)"
        if problem:
            self._malformed += 1
            self._log.warning("Skipped part of a malformed message: %s", problem)

    def _commit(self) -> None:
        """The one place where results leave the core. Cells and publications agree here."""
        if publications := self._monitor.collect():
            self._outbox.put(publications)

    def _report(self, online: bool) -> None:
        status, now_s = self._status(online), time.monotonic()
        changed = status.feed_connected != self.overview.service.feed_connected
        self.overview = Overview(status, self._monitor.views())
        if changed or not online or now_s >= self._status_due_s:
            self._status_due_s = now_s + self._config.mqtt.refresh_s
            self._outbox.put([about_service(status)])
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
            malformed_messages=self._malformed + feed.refused,
            waiting_messages=feed.waiting if online else 0,
            dropped_messages=feed.dropped + (0 if online else feed.waiting),
            dropped_peaks=self._outbox.dropped,
            analysis_errors=self._monitor.analysis_errors,
        )

    def _log_losses(self, status: ServiceStatus) -> None:
        totals = {
            "The feed was cut off %d times: a message was larger than feed.max_message_bytes, "
            "or the other end is not a ZeroMQ publisher": self._feed.refused,
            "The analysis is behind the feed; %d messages were dropped": status.dropped_messages,
            "The outbox is full (mqtt.max_queued_peaks); %d peaks were lost": status.dropped_peaks,
        }
        for template, total in totals.items():
            if total and total != self._losses_logged.get(template):
                self._losses_logged[template] = total
                self._log.warning(template, total)


def _now() -> Moment:
    return Moment(time.time(), time.monotonic())
