"""Small jobs that the event loop asks of the thread that owns the monitor."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from streamer.monitor.monitor import Monitor
from streamer.web.source import BusyError

T = TypeVar("T")

_MAX_WAITING = 128
_PATIENCE_S = 10.0
_BUDGET_S = 0.002
"""A turn starts no further errand after this long."""


class WorkerRequests:
    """A bounded queue. An errand that has waited too long is never run."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable[[Monitor], Any], Future[Any]]] = deque()

    async def ask(self, errand: Callable[[Monitor], T]) -> T:
        """On the event loop."""
        if len(self._waiting) >= _MAX_WAITING:
            raise BusyError("too many requests are waiting")
        answer: Future[T] = Future()
        self._waiting.append((errand, answer))
        try:
            return await asyncio.wait_for(asyncio.wrap_future(answer), _PATIENCE_S)
        except TimeoutError:
            raise BusyError("the monitor is starting or busy") from None

    def run(self, monitor: Monitor, before_answer: Callable[[], None] = lambda: None) -> None:
        """On the monitor's thread."""
        deadline_s = time.monotonic() + _BUDGET_S
        while self._waiting and time.monotonic() < deadline_s:
            errand, answer = self._waiting.popleft()
            if answer.set_running_or_notify_cancel():
                try:
                    result = errand(monitor)
                    before_answer()
                    answer.set_result(result)
                except Exception as error:
                    answer.set_exception(error)
