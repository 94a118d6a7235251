"""Small jobs that the event loop asks of the live loop, which alone may touch the monitor."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from streamer.errors import BusyError

T = TypeVar("T")

_MAX_WAITING = 128
_PATIENCE_S = 10.0
_BUDGET_S = 0.002
"""A turn of the live loop starts no further request after this long."""


class WorkerRequests:
    """A bounded queue. A request that has waited too long is never run."""

    def __init__(self) -> None:
        self.asked_s = -math.inf
        """When the last one came, on the monotonic clock."""
        self._waiting: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._done: list[tuple[Future[Any], Any]] = []

    async def ask(self, request: Callable[[], T]) -> T:
        """On the event loop: have the request run, and wait for its result."""
        if len(self._waiting) >= _MAX_WAITING:
            raise BusyError("too many requests are waiting")
        self.asked_s = time.monotonic()
        answer: Future[T] = Future()
        self._waiting.append((request, answer))
        try:
            return await asyncio.wait_for(asyncio.wrap_future(answer), _PATIENCE_S)
        except TimeoutError:
            raise BusyError("the monitor is starting or busy") from None

    def run(self) -> None:
        """In the live loop: run some requests."""
        deadline_s = time.monotonic() + _BUDGET_S
        while self._waiting and time.monotonic() < deadline_s:
            request, answer = self._waiting.popleft()
            if answer.set_running_or_notify_cancel():
                try:
                    self._done.append((answer, request()))
                except Exception as error:
                    answer.set_exception(error)

    def answer(self) -> None:
        """In the live loop: hand back the results, once their effects have been committed."""
        for answer, result in self._done:
            answer.set_result(result)
        self._done.clear()
