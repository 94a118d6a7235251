"""Workers on this machine's cores.

The standard pools do not fit: when a worker dies, one hangs and the other fails every job.
"""

import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait

from streamer.channel.engine import warm_up
from streamer.offline.parallel import POLL_S, Failure, Job, Message, perform

_ATTEMPTS = 3
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.task: tuple[int, Job] | None = None
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # Inherited, so that a Ctrl-C cannot break into the worker's imports.
        before = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, before)
        far_end.close()

    def tell(self, order: tuple[int, Job] | None) -> None:
        """A job, or None to stop the present one. A dead worker is noticed on reading."""
        with suppress(OSError):
            self.pipe.send(order)

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(pipe: Connection) -> None:
    """Signals are left to the parent. If that is gone, so is the pipe."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    with suppress(EOFError, OSError):
        while (task := pipe.recv()) is not None:
            number, job = task
            perform(number, job, pipe.send, stopped=pipe.poll)


class LocalCrew:
    """Starts workers as jobs need them. The job of one that dies is run again."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._workers: list[_Worker] = []
        self._waiting: deque[tuple[int, Job]] = deque()
        self._deaths: Counter[int] = Counter()
        self._stopping = self._compiled = False

    def submit(self, number: int, job: Job) -> None:
        """Queue a job."""
        self._waiting.append((number, job))

    def stop(self) -> None:
        """Ask all jobs to settle what they have read, and end."""
        self._stopping = True
        for worker in self._workers:
            worker.tell(None)

    def news(self) -> list[Message | Failure]:
        """What has come since the last call."""
        if self._stopping and self._waiting:
            number, _ = self._waiting.popleft()
            return [Message(number, f"dropped-{number}", 1.0, b"", last=True)]
        self._hand_out()
        busy = [worker for worker in self._workers if worker.task is not None]
        ready = wait([worker.pipe for worker in busy], POLL_S)
        return [news for worker in busy if worker.pipe in ready for news in self._hear(worker)]

    def close(self) -> None:
        """End the workers, whatever they are doing."""
        for worker in self._workers:
            worker.end()

    def _hand_out(self) -> None:
        busy = sum(worker.task is not None for worker in self._workers)
        while len(self._workers) < min(self.width, busy + len(self._waiting)):
            self._workers.append(_Worker())
        if not self._compiled:
            # While the workers start. They then find the kernels on disk.
            warm_up()
            self._compiled = True
        for worker in self._workers:
            if worker.task is None and self._waiting:
                worker.task = self._waiting.popleft()
                worker.tell(worker.task)

    def _hear(self, worker: _Worker) -> list[Message | Failure]:
        try:
            news = worker.pipe.recv()
        except (EOFError, OSError):
            return self._bury(worker)
        if isinstance(news, Failure) or news.last:
            worker.task = None
        return [news]

    def _bury(self, worker: _Worker) -> list[Message | Failure]:
        assert worker.task is not None
        number, _ = worker.task
        worker.end()
        self._workers.remove(worker)
        self._deaths[number] += 1
        if self._deaths[number] < _ATTEMPTS:
            self._waiting.appendleft(worker.task)
            return []
        cause = f"its worker died {_ATTEMPTS} times, last with status {worker.process.exitcode}"
        return [Failure(number, f"{cause}; if memory ran out, try fewer --jobs")]


@contextmanager
def local_crew(width: int) -> Iterator[LocalCrew]:
    """Up to so many worker processes, none of which outlives the block."""
    crew = LocalCrew(width)
    try:
        yield crew
    finally:
        crew.close()
