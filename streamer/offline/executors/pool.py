"""Workers on this machine's cores.

The pool is Pebble's. When a worker dies it fails that worker's job alone, where the standard
pools hang or fail every job.
"""

import multiprocessing
import os
import signal
import threading
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from pathlib import Path

import pebble

from streamer.channel.warm_up import warm_up
from streamer.offline.executors.base import POLL_S, Job, WorkerExecutor, run_in_worker

_ATTEMPTS = 3
_STOP_FILE = "stop"

# Our workers ignore SIGTERM, so the pool need not wait before it kills them.
pebble.CONSTS.term_timeout = 0


class PoolExecutor(WorkerExecutor):
    """Workers write their records and progress to the folder. A dead worker's job is run again."""

    def __init__(self, workers: int, folder: Path) -> None:
        super().__init__(workers, folder)
        self._pool: pebble.ProcessPool | None = None
        self._futures: dict[int, Future[Exception | None]] = {}
        self._deaths: Counter[int] = Counter()

    def close(self) -> None:
        """End the workers, whatever they are doing."""
        if self._pool is not None:
            self._pool.stop()  # type: ignore[no-untyped-call]
            self._pool.join()

    def _submit(self, number: int) -> None:
        if self._pool is None or not self._pool.active:
            self.close()
            self._pool = self._start_pool()
            # Compile while the workers start. They then find the kernels on disk.
            warm_up()
        try:
            future = self._pool.schedule(_work, (self._jobs[number], self._path(number)))
        except RuntimeError:  # The pool broke just now. The next poll sees to that.
            future = pebble.ProcessFuture()
            future.set_exception(BrokenExecutor())
        self._futures[number] = future

    def _start_pool(self) -> pebble.ProcessPool:
        count, context = min(self.workers, len(self._jobs)), multiprocessing.get_context("spawn")
        pool = pebble.ProcessPool(count, initializer=_prepare_worker, context=context)
        # Workers inherit this, so that a Ctrl-C cannot break into their imports.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            _ = pool.active  # Asking starts the workers.
        finally:
            signal.signal(signal.SIGINT, handler)
        return pool

    def _request_stop(self) -> None:
        (self._folder / _STOP_FILE).touch()

    def _poll(self) -> None:
        wait(self._futures.values(), POLL_S, FIRST_COMPLETED)
        # The whole pool breaks if a worker dies while no job is running, as when they start.
        broken = self._pool is not None and not self._pool.active
        for number, future in list(self._futures.items()):
            if future.done() or broken:
                del self._futures[number]
                self._collect(number, future)
            else:
                with suppress(OSError, ValueError):
                    progress = self._path(number).with_suffix(".progress").read_text()
                    self._progress[number] = float(progress)

    def _collect(self, number: int, future: Future[Exception | None]) -> None:
        error = future.exception() if future.done() else BrokenExecutor()
        if error is None:
            self._end(number, future.result() or self._path(number))
        elif not isinstance(error, pebble.ProcessExpired | BrokenExecutor):
            self._end(number, ChildProcessError(f"{type(error).__name__}: {error}"))
        elif self._deaths[number] + 1 < _ATTEMPTS:
            self._deaths[number] += 1
            self._submit(number)
        else:
            cause = f"its worker died {_ATTEMPTS} times"
            if isinstance(error, pebble.ProcessExpired):
                cause += f", last with status {error.exitcode}"
            self._end(number, ChildProcessError(f"{cause}; if memory ran out, try fewer --jobs"))

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.records"


def _prepare_worker() -> None:
    """Leave stop signals to the command, and end with it even if it is killed."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


def _work(job: Job, path: Path) -> Exception | None:
    """Runs in a worker, and returns the job's error if it has one."""
    for count, update in enumerate(run_in_worker(job, path.with_name(_STOP_FILE).exists)):
        # The first update replaces what a dead worker left.
        with path.open("ab" if count else "wb") as file:
            file.write(update.records)
        path.with_suffix(".progress").write_text(str(update.progress))
    return update.error
