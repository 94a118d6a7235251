"""What is wrong with the link to the broker just now, and how long to wait before trying again."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from streamer.config import BrokerAddress
from streamer.mqtt.client import NO_ANSWER
from streamer.mqtt.outbox import Outbox

log = logging.getLogger(__name__)

# These values are chosen by judgement. None is measured.
_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 2.0  # Short, so that a restart of the broker is over before the alarm is due.
_LONGEST_RECONNECT_S = 30.0  # Long, since each connection sends every retained topic again.
_STABLE_S = 10.0  # A connection that has lasted this long ends a run of disconnects.
_REPEATED_DISCONNECTS = 3
_OVERDUE_S = 5.0
_MOST_WARNINGS = 100


class LinkHealth:
    """Keeps `Outbox.problem` true, and logs its changes. For the event loop only."""

    def __init__(
        self, outbox: Outbox, broker: BrokerAddress, prefix: str, unproven: Callable[[], str | None]
    ) -> None:
        self._outbox, self._broker, self._prefix = outbox, broker, prefix
        self._unproven = unproven
        self._outage: str | None = "it has not answered yet"
        self._overdue: set[object] = set()
        self._connected_s = 0.0
        self._disconnects = 0
        self._last_loss = ""
        self._retry_s = self._reconnect_s = _FIRST_RETRY_S
        self._warnings: set[str] = set()
        outbox.problem = self._sentence(self._outage)

    def connected(self) -> None:
        """The login was accepted, which proves nothing yet."""
        self._connected_s, self._retry_s = time.monotonic(), _FIRST_RETRY_S

    def answered(self) -> None:
        """The broker has answered a whole batch."""
        self._outage = None
        self.update()

    def failed(self, cause: str) -> float:
        """An attempt to connect failed. Returns the seconds to wait."""
        self._note_outage(cause)
        wait_s, self._retry_s = self._retry_s, min(2 * self._retry_s, _LONGEST_RETRY_S)
        return wait_s

    def lost(self, cause: str) -> float:
        """A connection ended. Returns the seconds to wait."""
        self._note_if_stable()
        self._disconnects += 1
        self._last_loss = cause
        self._note_outage(self._repeated_loss() or cause)
        wait_s = self._reconnect_s
        self._reconnect_s = min(2 * wait_s, _LONGEST_RECONNECT_S)
        return wait_s

    @contextlib.contextmanager
    def awaiting_answer(self) -> Iterator[None]:
        """A block that takes too long counts as a problem, well before its timeout."""
        request = object()

        def note_overdue() -> None:
            self._overdue.add(request)
            self.update()

        timer = asyncio.get_running_loop().call_later(_OVERDUE_S, note_overdue)
        try:
            yield
        finally:
            timer.cancel()
        self._overdue.discard(request)
        self._note_if_stable()
        self.update()

    def update(self) -> None:
        """Work out the problem anew."""
        overdue = NO_ANSWER if self._overdue else None
        cause = self._outage or overdue or self._unproven() or self._repeated_loss()
        problem = self._sentence(cause) if cause else None
        if problem == self._outbox.problem:
            return
        self._outbox.problem = problem
        if problem:
            self.warn_once(problem)
        else:
            log.info("Publishing to %s under %s/", self._broker, self._prefix)
            self._warnings.clear()

    def warn_once(self, text: str) -> None:
        """Log each kind of trouble once, until delivery is next proven."""
        if text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.add(text)
            log.warning("%s", text)

    def _note_outage(self, cause: str) -> None:
        self._outage = cause
        self._overdue.clear()
        self.update()

    def _note_if_stable(self) -> None:
        if time.monotonic() - self._connected_s >= _STABLE_S:
            self._disconnects, self._reconnect_s = 0, _FIRST_RETRY_S

    def _repeated_loss(self) -> str | None:
        """Some messages may pass between disconnects, while the one that causes them never does."""
        if self._disconnects < _REPEATED_DISCONNECTS:
            return None
        return f"again and again, {self._last_loss}: check its ACL and its limit on message size"

    def _sentence(self, cause: str) -> str:
        return f"No proven delivery to the broker {self._broker}: {cause}"
