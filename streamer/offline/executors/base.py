"""Runs jobs, in this process or in workers, and gives back what they yield in a fixed order."""

import pickle
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from streamer.errors import InputError

Stopped = Callable[[], bool]
"""Says whether the user has asked to stop."""
Progress = Callable[[float], object]
"""Is told how much is done, from 0 to 1."""
Job = Callable[[Stopped], Iterator[tuple[float, object]]]
"""Yields records, each with the job's progress. Once stopped, it settles what it has read."""

POLL_S = 0.1
_MESSAGE_BYTES = 2**20
# Limits the records that wait on disk behind one slow job.
_JOBS_AHEAD = 256


class Executor:
    """Runs each job in this process, while its records are being read."""

    workers = 1
    """How many jobs can run at once."""

    def start(self, jobs: Sequence[Job], stopped: Stopped = lambda: False) -> None:
        """Take all jobs. A job's number is its place among them."""
        self._jobs, self._stopped = jobs, stopped
        self._progress = [0.0] * len(jobs)

    def records(self, number: int, show: Progress = lambda done: None) -> Iterator[Any]:
        """What a job yields: nothing if the stop came before it began.

        `show` is told the progress of all jobs. A job that fails in a worker raises
        `InputError` if its input was at fault, and else `ChildProcessError`.
        """
        if not self._stopped():
            for progress, record in self._jobs[number](self._stopped):
                show((number + progress) / len(self._jobs))
                yield record


class JobUpdate(NamedTuple):
    """Pickled records from a worker. The last update of a job tells how it ended."""

    progress: float
    records: bytes
    last: bool = False
    error: Exception | None = None


def run_in_worker(job: Job, stopped: Stopped) -> Iterator[JobUpdate]:
    """Run a job, and gather its records into a few updates a second."""
    held, sent_s = bytearray(), time.monotonic()
    try:
        for progress, record in () if stopped() else job(stopped):
            held += pickle.dumps(record)
            if len(held) > _MESSAGE_BYTES or time.monotonic() - sent_s > POLL_S:
                yield JobUpdate(progress, bytes(held))
                held, sent_s = bytearray(), time.monotonic()
    except InputError as error:
        yield JobUpdate(1.0, b"", True, InputError(str(error)))
    except Exception as error:  # One job's fault must not cost the others.
        yield JobUpdate(1.0, b"", True, ChildProcessError(f"{type(error).__name__}: {error}"))
    else:
        yield JobUpdate(1.0, bytes(held), last=True)


class WorkerExecutor(Executor, ABC):
    """Runs jobs in other processes. Their records wait in `folder`, which bounds the memory."""

    def __init__(self, workers: int, folder: Path) -> None:
        self.workers, self._folder = workers, folder
        self._submitted = 0
        self._stopping = False
        self._ended: dict[int, Path | Exception] = {}
        """For each job that has ended, the file of its records or its error."""

    def records(self, number: int, show: Progress = lambda done: None) -> Iterator[Any]:
        """Wait for the job to end, and read its records."""
        ahead = min(number + 1 + max(_JOBS_AHEAD, 2 * self.workers), len(self._jobs))
        while number not in self._ended:
            if self._stopped() and not self._stopping:
                self._stopping = True
                self._request_stop()
            if self._stopping and number >= self._submitted:
                return
            while self._submitted < ahead and not self._stopping:
                self._submit(self._submitted)
                self._submitted += 1
            self._poll()
            show(sum(self._progress) / len(self._progress))
        if isinstance(outcome := self._ended[number], Exception):
            raise outcome
        with outcome.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)
        outcome.unlink()

    def _end(self, number: int, outcome: Path | Exception) -> None:
        self._ended.setdefault(number, outcome)
        self._progress[number] = 1.0

    @abstractmethod
    def _submit(self, number: int) -> None:
        """Queue a job."""

    @abstractmethod
    def _request_stop(self) -> None:
        """Make `stopped` true for every job."""

    @abstractmethod
    def _poll(self) -> None:
        """Note the progress and the jobs that have ended, waiting up to `POLL_S` for any."""
