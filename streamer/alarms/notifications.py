"""Announces alarm events in the log, and through Apprise: mail, Slack, Telegram and so on."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable

from streamer.alarms.alarm import AlarmEvent
from streamer.alarms.notices import Notice, NoticeBatcher
from streamer.config.credentials import read_secret
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError
from streamer.feed.subscriber import Moment

log = logging.getLogger(__name__)

URLS_VARIABLE = "STREAMER_NOTIFY_URLS"
MAX_URLS = 32  # Each takes a thread. A bound on input, not a tuned value.

_RETRY_S = 30.0  # Wall seconds between attempts to reach a receiver that fails. A choice.
_LAST_DELIVERY_S = 5.0  # Wall seconds that a stop waits for the receivers. A choice.
_APPRISE_TYPES = ("success", "warning", "failure")


class Notifier:
    """Tells the log and each configured URL. A slow or dead receiver holds up only itself."""

    def __init__(self, config: NotifyConfig, guidance: Callable[[str], str]) -> None:
        senders = [_sender(url, number) for number, url in enumerate(_urls(config), 1)]
        self._for_log = NoticeBatcher(guidance)
        self._receivers = [
            _Receiver(name, send, config, NoticeBatcher(guidance)) for name, send in senders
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

    def _log_notices(self, now_s: float) -> None:
        for notice in self._for_log.notices(now_s):
            line = f"{notice.title}: {notice.body}".replace("\n", " ")
            log.log(logging.WARNING if notice.level else logging.INFO, "%s", line)
        self._for_log.discard(now_s)


class _Receiver:
    """One URL, with its own thread and batcher. A token bucket limits its rate of messages."""

    def __init__(
        self,
        name: str,
        send: Callable[[Notice], bool],
        config: NotifyConfig,
        batcher: NoticeBatcher,
    ) -> None:
        self._name, self._send, self._config, self._batcher = name, send, config, batcher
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
        failing = False
        while due := self._wait_for_digest(allowed_at_s):
            digest, made_s = due
            if self._send(digest):
                with self._changed:
                    self._batcher.discard(made_s)
                if failing:
                    log.info("Notifications reach %s again", self._name)
                failing = False
                refilled_at_s = max(refilled_at_s, time.monotonic()) + interval_s
                allowed_at_s = refilled_at_s - (burst - 1) * interval_s
            elif made_s == math.inf:
                log.error("%d notices never reached %s", len(self._batcher), self._name)
                return
            else:
                if not failing:
                    template = "Could not notify %s: check it and the network; retrying"
                    log.warning(template, self._name)
                failing = True
                allowed_at_s = time.monotonic() + min(_RETRY_S, interval_s)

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


def _urls(config: NotifyConfig) -> list[str]:
    secret = read_secret(config.urls_file, "notify.urls_file", URLS_VARIABLE)
    lines = secret.get_secret_value().splitlines() if secret else []
    urls = [url for line in lines if not line.lstrip().startswith("#") for url in line.split()]
    if len(urls) > MAX_URLS:
        raise InputError(f"more than {MAX_URLS} URLs in notify.urls_file or {URLS_VARIABLE}")
    return urls


def _sender(url: str, number: int) -> tuple[str, Callable[[Notice], bool]]:
    """A name that is safe to log, and a function that tells whether a notice got through."""
    # These libraries log URLs, and the tokens in them.
    for library in ("apprise", "urllib3", "requests", "requests_oauthlib", "oauthlib"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        import apprise
    except ImportError:
        raise InputError(
            "notifications need the extra 'notify'; install it with: pip install apprise"
        ) from None

    service = apprise.Apprise.instantiate(url)
    if service is None:
        raise InputError(
            f"URL {number} in notify.urls_file or {URLS_VARIABLE} is not one that Apprise knows: "
            "compare it with the Apprise manual"
        )
    if service.overflow_mode == apprise.OverflowMode.UPSTREAM:
        # A service that refuses a long message would refuse each retry too.
        service.overflow_mode = apprise.OverflowMode.TRUNCATE
    services = apprise.Apprise(service)

    def send(notice: Notice) -> bool:
        try:
            sent = services.notify(
                title=notice.title,
                body=notice.body or notice.title,
                notify_type=apprise.NotifyType(_APPRISE_TYPES[notice.level]),
                body_format=apprise.NotifyFormat.TEXT,
            )
        except Exception:  # Whatever a plug-in raises may quote the URL.
            return False
        return bool(sent)

    return f"URL {number} ({service.service_name})", send
