"""Sends notices through Apprise: mail, Slack, Telegram and so on."""

import logging
import threading
import time
from collections.abc import Callable

from streamer.alarms.notices import Notice, Pile
from streamer.config.credentials import read_secret
from streamer.config.notify import NotifyConfig
from streamer.errors import InputError

log = logging.getLogger(__name__)

URLS_VARIABLE = "STREAMER_NOTIFY_URLS"
MAX_URLS = 32

_RETRY_S = 30.0
_LAST_DELIVERY_S = 5.0
_APPRISE_TYPES = ("success", "warning", "failure")


class Notifier:
    """Does nothing if no URL is configured. A slow or dead receiver holds up only itself."""

    def __init__(self, config: NotifyConfig) -> None:
        senders = [_sender(url, number) for number, url in enumerate(_urls(config), 1)]
        self._receivers = [_Receiver(name, send, config) for name, send in senders]

    def tell(self, title: str, body: str, level: int) -> None:
        """Queue a notice of level 0 (ok), 1 (warning) or 2 (alarm). Any thread; never waits."""
        for receiver in self._receivers:
            receiver.add(Notice(title, body, level, time.time()))

    def close(self) -> None:
        """Send what was held back, waiting a few seconds at most."""
        deadline_s = time.monotonic() + _LAST_DELIVERY_S
        for receiver in self._receivers:
            receiver.finish()
        for receiver in self._receivers:
            receiver.thread.join(max(deadline_s - time.monotonic(), 0))


class _Receiver:
    """One URL, with its own thread, pile of notices and token bucket."""

    def __init__(self, name: str, send: Callable[[Notice], bool], config: NotifyConfig) -> None:
        self._name, self._send, self._config = name, send, config
        self._pile = Pile()
        self._changed = threading.Condition()
        self._finishing = False
        self.thread = threading.Thread(target=self._run, name="notify", daemon=True)
        self.thread.start()

    def add(self, notice: Notice) -> None:
        with self._changed:
            self._pile.add(notice)
            self._changed.notify()

    def finish(self) -> None:
        with self._changed:
            self._finishing = True
            self._changed.notify()

    def _run(self) -> None:
        burst, interval_s = self._config.max_burst, self._config.interval_s
        refilled_at_s = allowed_at_s = time.monotonic()
        failing = False
        while pile := self._next_pile(allowed_at_s):
            last_attempt = self._finishing
            if self._send(pile.digest()):
                if failing:
                    log.info("Notifications reach %s again", self._name)
                failing = False
                refilled_at_s = max(refilled_at_s, time.monotonic()) + interval_s
                allowed_at_s = refilled_at_s - (burst - 1) * interval_s
                continue
            if last_attempt:
                log.error("%d notices never reached %s", len(pile), self._name)
                return
            if not failing:
                log.warning("Could not notify %s: check it and the network; retrying", self._name)
            failing = True
            allowed_at_s = time.monotonic() + min(_RETRY_S, interval_s)
            with self._changed:
                pile.extend(self._pile)
                self._pile = pile

    def _next_pile(self, allowed_at_s: float) -> Pile:
        """All that waits, once it may be sent. Empty only at the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._finishing, allowed_at_s - time.monotonic())
            self._changed.wait_for(lambda: self._finishing or len(self._pile))
            pile, self._pile = self._pile, Pile()
            return pile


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
