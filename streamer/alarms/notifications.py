"""Announces alarm events in the log, and through Apprise: mail, Slack, Telegram and so on."""

import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from streamer.alarms.alarm import OK, AlarmEvent
from streamer.alarms.notices import Notice, NoticeBatcher
from streamer.alarms.targets import URLS_VARIABLE, Target, configured_targets
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Moment

log = logging.getLogger(__name__)

_RETRY_S = 30.0  # Wall seconds between attempts to reach a receiver that fails. A choice.
_LAST_DELIVERY_S = 5.0  # Wall seconds that a stop waits for the receivers. A choice.


class Notifier:
    """Tells the log and each configured target. A slow or dead one holds up only itself."""

    def __init__(
        self, config: NotifyConfig, guidance: Callable[[str], str], name: str | None = None
    ) -> None:
        """Notices give the monitor's `name`, if it has one, and the name of its machine."""
        self.page_url: str | None = None
        """Where the page is served. Notices link to it, unless the settings have a link."""
        self._config = config
        self._monitor = f"{name} on {socket.gethostname()}" if name else socket.gethostname()
        self._for_log = NoticeBatcher(guidance)
        self._receivers = [
            _Receiver(target, self._signed, config, NoticeBatcher(guidance))
            for target in configured_targets(config)
        ]

    def tell(self, events: Iterable[AlarmEvent]) -> None:
        """Queue the events that people should hear of, and log the notices that are due.

        Call it often, from one thread, even with no events. It never waits for a receiver.
        """
        now = Moment.now()
        self._log_notices(now.monotonic_s)
        for event in events:
            if event.notify:
                self._for_log.add(event, now)
                for receiver in self._receivers:
                    receiver.add(event)

    def close(self) -> None:
        """Log and send what was held back, waiting a few seconds at most."""
        self._log_notices(math.inf)
        deadline_s = time.monotonic() + _LAST_DELIVERY_S
        for receiver in self._receivers:
            receiver.finish()
        for receiver in self._receivers:
            receiver.thread.join(max(deadline_s - time.monotonic(), 0))

    def send_test(self) -> dict[str, bool]:
        """Send one notice to each target now, and tell by its name whether it got through."""
        if not self._receivers:
            raise InputError(f"there is no URL to notify: set notify.urls_file or {URLS_VARIABLE}")
        text = "Alarms of this monitor will reach you here. Nothing is wrong."
        notice = self._signed(Notice("Test of notifications", text, OK, time.time()))
        targets = [receiver.target for receiver in self._receivers]
        with ThreadPoolExecutor(len(targets)) as pool:
            return dict(pool.map(lambda target: (target.name, target.send(notice)), targets))

    def _signed(self, notice: Notice) -> Notice:
        """The name goes in the title, since some services cut the body short."""
        link = self._config.page_url or self.page_url
        return notice._replace(
            title=f"{notice.title} [{self._monitor}]",
            body=f"{notice.body}\n{link}" if link else notice.body,
        )

    def _log_notices(self, now_s: float) -> None:
        for notice in self._for_log.notices(now_s):
            line = f"{notice.title}: {notice.body}".replace("\n", " ")
            log.log(logging.WARNING if notice.level else logging.INFO, "%s", line)
        self._for_log.discard(now_s)


class _Receiver:
    """One target, with its own thread and batcher. A token bucket limits its rate of messages."""

    def __init__(
        self,
        target: Target,
        sign: Callable[[Notice], Notice],
        config: NotifyConfig,
        batcher: NoticeBatcher,
    ) -> None:
        self.target, self._sign, self._config, self._batcher = target, sign, config, batcher
        self._changed = threading.Condition()
        self._finishing = False
        self.thread = threading.Thread(target=self._run, name="notify", daemon=True)
        self.thread.start()

    def add(self, event: AlarmEvent) -> None:
        with self._changed:
            # The time is read under the lock, so that no event joins a group that is being sent.
            self._batcher.add(event, Moment.now())
            self._changed.notify()

    def finish(self) -> None:
        with self._changed:
            self._finishing = True
            self._changed.notify()

    def _run(self) -> None:
        burst, interval_s = self._config.max_burst, self._config.interval_s
        refilled_at_s = allowed_at_s = time.monotonic()
        name, failures = self.target.name, 0
        while due := self._wait_for_digest(allowed_at_s):
            digest, made_s = due
            sent = self.target.send(self._sign(digest))
            failures, earlier = 0 if sent else failures + 1, failures
            if sent and earlier:
                log.info("Notifications reach %s again", name)
            # Targets that cannot be told apart get one more try: some may have the notice already.
            if gives_up := self.target.is_several and failures > 1:
                template = "A notice may not have reached all targets of %s: give each its own URL"
                log.error(template, name)
                failures = 0
            if sent or gives_up:
                with self._changed:
                    self._batcher.discard(made_s)
                refilled_at_s = max(refilled_at_s, time.monotonic()) + interval_s
                allowed_at_s = refilled_at_s - (burst - 1) * interval_s
            elif made_s == math.inf:
                log.error("%d notices never reached %s", len(self._batcher), name)
                return
            else:
                if not earlier:
                    log.warning("Could not notify %s: check it and the network; retrying", name)
                wait_s = interval_s if self.target.is_several else min(_RETRY_S, interval_s)
                allowed_at_s = time.monotonic() + wait_s

    def _wait_for_digest(self, allowed_at_s: float) -> tuple[Notice, float] | None:
        """The next message, once it is due and allowed, and the time up to which it reports.

        After `finish`, that time is infinite, and None is returned once nothing is left.
        """
        with self._changed:
            while not self._finishing:
                now_s, send_at_s = time.monotonic(), max(allowed_at_s, self._batcher.due_s)
                if now_s > send_at_s:
                    return self._batcher.digest(now_s), now_s
                self._changed.wait(send_at_s - now_s if send_at_s < math.inf else None)
            is_empty = self._batcher.due_s == math.inf
            return None if is_empty else (self._batcher.digest(math.inf), math.inf)
