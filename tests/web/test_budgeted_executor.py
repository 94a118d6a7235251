import asyncio
import contextlib
import time

from streamer.errors import BusyError
from streamer.web.budgeted_executor import MAX_WAITING, BudgetedExecutor


def spin():
    until_s = time.thread_time() + 0.02
    while time.thread_time() < until_s:
        pass


async def test_work_past_the_budget_has_to_wait():
    start_s = time.monotonic()
    with contextlib.closing(BudgetedExecutor("test", share=0.1, burst_s=0.0)) as executor:
        await asyncio.gather(*(executor.run(spin) for _ in range(4)))
    assert time.monotonic() - start_s >= 0.5


async def test_requests_past_the_queue_are_refused():
    with contextlib.closing(BudgetedExecutor("test")) as executor:
        jobs = (executor.run(lambda: None) for _ in range(MAX_WAITING + 3))
        results = await asyncio.gather(*jobs, return_exceptions=True)
    assert sum(isinstance(result, BusyError) for result in results) == 3


async def test_all_who_ask_the_same_share_one_answer():
    made = []

    async def make():
        made.append(1)
        return b"answer"

    with contextlib.closing(BudgetedExecutor("test")) as executor:
        results = await asyncio.gather(*(executor.shared("key", 60, make) for _ in range(200)))
    assert (set(results), made) == ({b"answer"}, [1])
