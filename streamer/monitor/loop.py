"""The one live loop: read, journal, process, commit, publish.

It runs on a thread of its own, so that the event loop never waits for a fit or for the disk.
"""

import gc
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain

import streamer
from streamer.alarms.alarm import AlarmEvent
from streamer.alarms.monitor_health import ServiceHealth
from streamer.alarms.notifications import Notifier
from streamer.config import Config
from streamer.errors import InputError
from streamer.feed.subscriber import Feed, Moment
from streamer.fit.kernel_compiler import compiled_share
from streamer.monitor.backlog import Backlog, Received
from streamer.monitor.channel import MonitoredChannel
from streamer.monitor.commands import Command, CommandResult, carry_out
from streamer.monitor.control import obey
from streamer.monitor.kernels import load_kernels
from streamer.monitor.opening import open_monitor
from streamer.monitor.reloading import plan_reload
from streamer.monitor.requests import WorkerRequests
from streamer.monitor.status import status_publication
from streamer.mqtt.messages import Reply, ServiceStatus
from streamer.mqtt.outbox import Outbox
from streamer.mqtt.topics import Publication
from streamer.store.outbox import StoredOutbox
from streamer.store.reader import Reader
from streamer.store.recorder import Recorder
from streamer.store.rows import Place
from streamer.store.writer import Writer
from streamer.throttled_log import ThrottledLog

log = logging.getLogger(__name__)

# Roughly the longest that one turn spends waiting for messages, decoding them or analysing them.
_SLICE_S = 0.1
# An idle loop waits for as long as from one commit to the next, since each wake-up costs CPU.
_IDLE_WAIT_S = 0.25
# It counts as idle once no HTTP request has come for this long.
_IDLE_AFTER_S = 10.0
# Channels that started together fall due together. Short slices of fits, with a rest between
# them, let samples and previews pass, and let the event loop publish.
_FITTING_S, _REST_S = 0.02, 0.01
# Further behind than this, fits go before messages, or they would all become overdue at once.
_BEHIND_S = 5.0
# A tick looks at every channel, so many channels get fewer ticks.
_TICK_S, _TICK_PER_CHANNEL_S, _LONGEST_TICK_S = 0.05, 0.001, 0.25
_HEALTH_S = 0.5
_STUCK_S = 30.0
_MAX_COMMANDS = 1000
# After so long without a read, as when suspended, ZeroMQ gets as long to hand over what waits.
_CATCH_UP_S = 2.0


class LiveLoop:
    """Owns the feed, the store and the monitor.

    Other threads may only set `stopping`, append to `commands`, ask through `views` and `actions`,
    and use `config`, `overview` and `is_alive`.
    """

    def __init__(
        self,
        config: Config,
        feed: Feed,
        writer: Writer,
        outbox: Outbox,
        notifier: Notifier,
        read_config: Callable[[], Config] | None = None,
    ) -> None:
        """`read_config` gives the settings anew, for `reload`."""
        self._feed, self._writer, self._read_config = feed, writer, read_config
        self._outbox, self._notifier = outbox, notifier
        self.backlog, self.recorder = Backlog(config.feed), Recorder(writer)
        self.stopping = threading.Event()
        self.commands: deque[bytes] = deque(maxlen=_MAX_COMMANDS)
        self.views, self.actions = WorkerRequests(), WorkerRequests()
        self.relearned: list[str] = []
        """The recovered channels whose checkpoint did not hold the whole fit."""
        self._stored_outbox = StoredOutbox(writer, outbox, config.mqtt.max_queued_peaks)
        self._earlier: dict[str, MonitoredChannel] = {}
        self._opened_by: str | None = None
        self._open(config, "a restart")
        self._received = self.recorder.note_start()
        """Of the last message that the monitor was given."""
        self._compiling = self._must_commit = False
        self._statuses: list[Publication] = []
        self._committed_alarms: list[AlarmEvent] = []
        self._read_s = self._read_until_s = self._caught_up_s = time.monotonic()
        self._tick_due_s = self._overview_due_s = self._status_due_s = self._health_due_s = 0.0
        self._losses_logged: dict[str, int] = {}
        self._log = ThrottledLog()
        self.overview = self.monitor.overview(self._status(online=True))
        self.recorder.commit()

    def turn(self, wait_s: float) -> None:
        """Once round the loop. The steps work in short slices, so the feed is never left long."""
        self.read(wait_s)
        self.journal()
        self.process()
        self.commit()
        self.publish()

    def read(self, wait_s: float) -> None:
        """Move what has arrived into the backlog, waiting up to `wait_s` if it is empty."""
        busy = bool(self.backlog.undecoded if self._compiling else self.backlog or self._to_recover)
        if self.backlog.is_gathering:
            busy, wait_s = False, min(wait_s, _REST_S)
        self.backlog.add(self._feed.read(0 if busy else wait_s))
        before_s, self._read_s = self._read_s, time.monotonic()
        if self._read_s - before_s > _CATCH_UP_S:
            self._read_until_s, self._caught_up_s = before_s, self._read_s + _CATCH_UP_S
        elif self._read_s >= self._caught_up_s:
            self._read_until_s = self._read_s

    def journal(self) -> None:
        """Decode the new messages, and add their samples to the next commit."""
        if not self.backlog.undecoded or (self.backlog.is_gathering and not self.stopping.is_set()):
            return
        for block, arrival in self.backlog.decode(_SLICE_S):
            number = self.recorder.journal(block, arrival.unix_s)
            self.backlog.queue(Received(number, block, arrival))

    def process(self) -> None:
        """Analyse for a while, and then do what is due by the clock or by command."""
        if not self._compiling and self.recover_channels():
            self._analyse()
            self._tick()
            self._obey()
        if (now := Moment.now()).monotonic_s >= self._health_due_s:
            self._note_health(now)
        self._update_status()

    def commit(self, now: bool = False, last: bool = False) -> None:
        """Store the samples and all that came of them in one transaction, four times a second."""
        if now or last or self._must_commit or self.recorder.is_due:
            results, unstored = self.monitor.take_results(), self.recorder.unstored
            unstored.extend(results.changes)
            self._stored_outbox.stage([*results.publications, *self._statuses], unstored)
            self.recorder.commit(last)
            if self.recorder.is_store_new:
                self.recorder.is_store_new = False
                self.monitor.save_channels()
            self._committed_alarms += results.alarm_events
            self._statuses, self._must_commit = [], False

    def publish(self, last: bool = False) -> None:
        """Send out the replies, and all whose commit has been tried: a full disk silences none."""
        self._stored_outbox.release(self.recorder.unstored.events, last)
        if self.monitor.replies:
            self._outbox.put(self.monitor.replies)
            self.monitor.replies = []
        self.actions.answer()
        self.views.answer()
        self._notifier.tell(self._committed_alarms)
        self._committed_alarms = []

    def run(self) -> None:
        """Turn until `stopping` is set, then through the backlog, and settle what is pending."""
        try:
            self._load_kernels()
            # What the start has loaded stays, and looking through it pauses every thread.
            gc.freeze()
            while not self.stopping.is_set():
                self.turn(self._wait_s)
            deadline_s, received = time.monotonic() + self.config.feed.shutdown_s, -1
            while time.monotonic() < deadline_s and (
                self.backlog or self._to_recover or received != self._feed.received
            ):
                received = self._feed.received
                self.turn(0)
        finally:
            gc.unfreeze()
            self._feed.close()
            self.close()

    def close(self) -> None:
        """Settle and store all that has come, and say that the monitor is offline."""
        self.journal()
        self.monitor.close(Moment.now())
        while self.monitor.has_checkpoints_due and self.recorder.error is None:
            self.commit(now=True)
        self._note_health(Moment.now())
        self._update_status(online=False)
        self.commit(last=True)
        self.publish(last=True)

    def is_alive(self) -> bool:
        """Whether the feed has been attended to lately."""
        return time.monotonic() - self._read_s < _STUCK_S

    def recover_channels(self) -> bool:
        """Bring back some of the channels of before a restart or a reload. True once all are."""
        if self._to_recover:
            self.recorder.commit()  # Replaces a store that was lost since the last commit.
            deadline_s = time.monotonic() + 2 * _SLICE_S
            with Reader(self._writer.folder) as store:
                while self._to_recover and time.monotonic() < deadline_s:
                    self._recover(self._to_recover.popleft(), store, self._received)
            if not self._to_recover:
                log.info(
                    "Channels resumed from %s: %d", self._writer.folder, len(self.monitor.channels)
                )
                if count := len(self.relearned):
                    log.info("%d of them learn their fit anew from the stored samples", count)
        if not self._to_recover and self._opened_by is not None:
            self.monitor.resume(Moment.now(), self._opened_by)
            self._opened_by, self._earlier = None, {}
        return not self._to_recover

    def command(self, payload: bytes) -> Reply:
        """Carry out a command, and reply to it."""
        while not self.recover_channels():  # It has come right behind a reload.
            pass

        def act(command: Command) -> CommandResult:
            if command.action == "reload":
                return self._reload(command.by)
            return obey(command, self.monitor, Moment.now())

        result, self._must_commit = carry_out(payload, act), True
        self.backlog.channels -= self.monitor.retired.names
        return self.monitor.reply(result, Moment.now())

    def receive(self, message: Received) -> None:
        """Give the monitor a message. An absent channel that is heard again is recovered first."""
        absent = self.monitor.absent
        absent = absent and absent.intersection(self.monitor.readers_of(message.block.samples))
        # A message from before a reload may have channels that are no longer taken.
        if names := set(filter(self.config.feed.takes, absent)):
            if self._commit_for_reading():
                self.backlog.channels |= names
                with Reader(self._writer.folder) as store:
                    for name in sorted(names):
                        self._recover(name, store, Place(message.number - 1))
            else:  # Their samples are in the journal, and are replayed with the rest.
                self._log.warning("Channel %s is back, and waits for the store to work", min(names))
        self.monitor.receive(message)
        self._received = Place(message.number)

    def _open(self, config: Config, by: str) -> None:
        """Begin with a new monitor, whose channels are then recovered from the store."""
        with Reader(self._writer.folder) as store:
            self.monitor, recent = open_monitor(config, store)
        self.config, self.backlog.config = config, config.feed
        self.backlog.channels = {one for name in recent for one in config.sources(name)}
        self.recorder.add_derived(chain.from_iterable(config.readers().values()))
        self._to_recover, self.relearned = deque(recent), []
        self._opened_by = by

    def _reload(self, by: str) -> CommandResult:
        """As a restart with no pause: the feed is read and journalled throughout."""
        plan, monitor = plan_reload(self.config, self._read_config, self.monitor), self.monitor
        if plan.has_changes:
            if not self._commit_for_reading():
                raise InputError("nothing was changed, since the store fails; mend that first")
            for name in plan.leaving:
                monitor.retire(name, by, Moment.now())
            monitor.save_channels()
            while monitor.has_checkpoints_due and self._commit_for_reading():
                self.read(0)
            if not self._commit_for_reading():
                raise InputError("the reload was given up, since the store fails; mend that first")
            self._open(plan.config, by)
            self._earlier = monitor.channels
            self.recover_channels()
        return CommandResult(plan.message)

    def _commit_for_reading(self) -> bool:
        """Whether a `Reader` now finds all that the monitor has made."""
        if self.recorder.error is None:
            self.commit(now=True)
            self.publish()
        return self.recorder.error is None

    def _recover(self, name: str, store: Reader, until: Place) -> None:
        earlier = self._earlier.pop(name, None)
        until = earlier.place if earlier else until
        if not self.monitor.recover(name, store, until, Moment.now(), earlier):
            self.relearned.append(name)

    def _load_kernels(self) -> None:
        """The feed is read and stored meanwhile, and its analysis waits."""
        self._compiling = True
        with ThreadPoolExecutor(1, "warm-up") as thread:
            loading = thread.submit(load_kernels)
            while not loading.done():
                self.turn(_SLICE_S)
        loading.result()
        self._compiling = False

    def _analyse(self) -> None:
        """Messages go first, then previews, then fits, unless the fits have fallen behind."""
        monitor, backlog = self.monitor, self.backlog
        deadline_s = time.monotonic() + _SLICE_S
        while (now := Moment.now()).monotonic_s < deadline_s:
            is_behind = now.monotonic_s - (backlog.oldest_s or math.inf) > _BEHIND_S
            if monitor.is_overdue or (monitor.has_work and is_behind):
                monitor.fit_next(now)
            elif message := backlog.pop():
                self.receive(message)
            else:
                break
        if (not backlog or backlog.is_gathering) and (previews := monitor.preview()):
            self._outbox.put(previews)  # They are not stored, so they need not wait for a commit.
        deadline_s = time.monotonic() + _FITTING_S
        while monitor.has_work and (now := Moment.now()).monotonic_s < deadline_s:
            monitor.fit_next(now)

    def _obey(self) -> None:
        """Carry out commands. Each is committed before its reply goes out."""
        for _ in range(len(self.commands)):
            self.command(self.commands.popleft())
        self.actions.run()
        if not self._to_recover:
            self.views.run()

    @property
    def _wait_s(self) -> float:
        """How long to wait for a message. Requests are answered only after that."""
        if self.monitor.has_work:
            return _REST_S
        since_request_s = time.monotonic() - max(self.views.asked_s, self.actions.asked_s)
        return _IDLE_WAIT_S if since_request_s > _IDLE_AFTER_S else _SLICE_S

    @property
    def _tick_s(self) -> float:
        return min(max(_TICK_PER_CHANNEL_S * len(self.monitor.channels), _TICK_S), _LONGEST_TICK_S)

    def _tick(self) -> None:
        if (now := Moment.now()).monotonic_s < self._tick_due_s:
            return
        self._tick_due_s = now.monotonic_s + self._tick_s
        self.monitor.tick(now, min(self.backlog.oldest_s or math.inf, self._read_until_s))

    def _note_health(self, now: Moment) -> None:
        self._health_due_s = now.monotonic_s + _HEALTH_S
        if news := self.recorder.take_news():
            self.monitor.alarms.note_lost_store(news, now.unix_s)
        oldest_s = None if self._compiling or self._to_recover else self.backlog.oldest_s
        health = ServiceHealth(
            backlog_s=now.monotonic_s - (oldest_s or now.monotonic_s),
            free_disk_bytes=self._writer.free_bytes(),
            store_error=news or self.recorder.error,
            feed_connected=self._feed.connected,
            broker_problem=self._outbox.problem,
            dropped_messages=self.backlog.dropped,
        )
        self.monitor.alarms.note_health(health, now.unix_s, now.monotonic_s)

    def _update_status(self, online: bool = True) -> None:
        if online and time.monotonic() < self._overview_due_s:
            return
        status, now_s = self._status(online), time.monotonic()
        self._overview_due_s = now_s + self._tick_s
        changed = _connections(status) != _connections(self.overview.service)
        is_reloading = online and self._earlier  # Its channels would seem gone for a moment.
        self.overview = (
            replace(self.overview, service=status)
            if is_reloading
            else self.monitor.overview(status)
        )
        if self._compiling:
            self.overview = replace(self.overview, compiled_share=compiled_share())
        if changed or not online or now_s >= self._status_due_s:
            self._status_due_s = now_s + self.config.mqtt.refresh_s
            self._statuses = [status_publication(status, self.config.mqtt.name)]
            self._log_losses(status)

    def _status(self, online: bool) -> ServiceStatus:
        feed, backlog = self._feed, self.backlog
        return ServiceStatus(
            timestamp=time.time(),
            online=online,
            version=streamer.__version__,
            feed_connected=feed.connected,
            feed_problem=self._feed_problem(),
            broker_connected=self._outbox.problem is None,
            channels=len(self.monitor.channels),
            peaks=self.monitor.peaks,
            messages=feed.received,
            malformed_messages=backlog.malformed + feed.refused,
            waiting_messages=len(backlog),
            dropped_messages=backlog.dropped + (0 if online else len(backlog.undecoded)),
            dropped_peaks=self._stored_outbox.dropped + self.recorder.expired_events,
            analysis_errors=self.monitor.analysis_errors,
        )

    def _feed_problem(self) -> str | None:
        """Why no samples come, if none have for a while."""
        feed, backlog, since_s = (
            self._feed,
            self.backlog,
            time.monotonic() - self.config.feed.stale_s,
        )
        if backlog.sampled_s > since_s or backlog.undecoded:
            return None
        if not feed.connected:
            return feed.problem
        if feed.heard_s > since_s and feed.received:
            return backlog.refusal or "Messages come, but have no channel that this monitor takes"
        return f"Connected to {feed.address}, but the DAQ sends nothing"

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


def _connections(status: ServiceStatus) -> tuple[bool, bool]:
    return status.feed_connected, status.broker_connected
