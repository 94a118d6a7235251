"""Where the work for browsers is done: off the event loop, shared, and within a budget."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streamer.errors import BusyError

T = TypeVar("T")

MAX_WAITING = 32
_CORE_SHARE = 0.1
_BURST_S = 1.0


class BudgetedExecutor:
    """One thread that uses a tenth of a core over time, however many requests come."""

    def __init__(self, name: str, share: float = _CORE_SHARE, burst_s: float = _BURST_S) -> None:
        self._thread = ThreadPoolExecutor(1, name)
        self._share, self._burst_s = share, burst_s
        self._credit_s, self._credited_s = burst_s, time.monotonic()
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._results: dict[Hashable, asyncio.Future[bytes]] = {}

    async def run(self, job: Callable[[], T]) -> T:
        """Do a job when its turn has come and the budget allows."""
        if self._waiting >= MAX_WAITING:
            raise BusyError("too many requests are waiting")
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(-self._top_up() / self._share, 0))
                return await asyncio.wrap_future(self._thread.submit(self._charged, job))
        finally:
            self._waiting -= 1

    async def shared(
        self, key: Hashable, keep_s: float, make: Callable[[], Awaitable[bytes]]
    ) -> bytes:
        """Share one result among requests for `key` while it is made, and for `keep_s` after."""
        if key not in self._results:
            if len(self._results) >= 4 * MAX_WAITING:
                raise BusyError("too many requests are waiting")

            def expire(result: asyncio.Future[bytes]) -> None:
                failed = result.cancelled() or result.exception()
                result.get_loop().call_later(0 if failed else keep_s, self._results.pop, key)

            self._results[key] = asyncio.ensure_future(make())
            self._results[key].add_done_callback(expire)
        return await asyncio.shield(self._results[key])

    def close(self) -> None:
        """Cancel the jobs that are waiting."""
        for result in self._results.values():
            result.cancel()
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _top_up(self) -> float:
        before_s, self._credited_s = self._credited_s, time.monotonic()
        earned_s = (self._credited_s - before_s) * self._share
        self._credit_s = min(self._credit_s + earned_s, self._burst_s)
        return self._credit_s

    def _charged(self, job: Callable[[], T]) -> T:
        start_s = time.thread_time()
        try:
            return job()
        finally:
            self._credit_s -= time.thread_time() - start_s
