"""Jobs done by other processes. What they yield waits on disk until its turn comes."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from streamer.errors import InputError

Job = Callable[[Callable[[], bool]], Iterator[tuple[float, object]]]
"""Takes a function that says whether to stop. Yields records, each with its progress up to 1."""

POLL_S = 0.1
_MESSAGE_BYTES = 2**20
_JOBS_AHEAD = 256


class Message(NamedTuple):
    """Pickled records. A job that is run again, after its worker died, has another `attempt`."""

    job: int
    attempt: str
    progress: float
    records: bytes
    last: bool


class Failure(NamedTuple):
    """A job that came to nothing."""

    job: int
    cause: str
    bad_input: bool = False


class Crew(Protocol):
    """Workers that `perform` jobs."""

    width: int
    """How many jobs can run at once."""

    def submit(self, number: int, job: Job) -> None:
        """Queue a job."""

    def news(self) -> list[Message | Failure]:
        """What has come since the last call. Waits for up to `POLL_S`."""

    def stop(self) -> None:
        """Ask all jobs to settle what they have read, and end."""


def perform(
    number: int, job: Job, send: Callable[[Message | Failure], object], stopped: Callable[[], bool]
) -> None:
    """Run a job in a worker."""
    attempt, held, sent_s = uuid.uuid4().hex, bytearray(), time.monotonic()
    try:
        for progress, record in () if stopped() else job(stopped):
            held += pickle.dumps(record)
            if len(held) > _MESSAGE_BYTES or time.monotonic() - sent_s > POLL_S:
                send(Message(number, attempt, progress, bytes(held), last=False))
                held, sent_s = bytearray(), time.monotonic()
    except InputError as error:
        send(Failure(number, str(error), bad_input=True))
    except Exception as error:  # One job's fault must not cost the others.
        send(Failure(number, f"{type(error).__name__}: {error}"))
    else:
        send(Message(number, attempt, 1.0, bytes(held), last=True))


class Spool:
    """Hands out jobs in order, and keeps their records in `folder`."""

    def __init__(self, crew: Crew, jobs: Sequence[Job], folder: Path) -> None:
        self.failures: dict[int, Failure] = {}
        self._crew, self._jobs, self._folder = crew, jobs, folder
        self._submitted = 0
        self._stopping = False
        self._progress = [0.0] * len(jobs)
        self._finished: dict[int, Path] = {}

    def wait(
        self, numbers: range, show: Callable[[float], None], stopped: Callable[[], bool]
    ) -> None:
        """Until these jobs have ended. `show` is given the progress of all jobs."""
        ahead = min(numbers.stop + max(_JOBS_AHEAD, 2 * self._crew.width), len(self._jobs))
        while True:
            if stopped() and not self._stopping:
                self._stopping = True
                self._crew.stop()
            while self._submitted < ahead and not self._stopping:
                self._crew.submit(self._submitted, self._jobs[self._submitted])
                self._submitted += 1
            if all(self._ended(number) or number >= self._submitted for number in numbers):
                return
            for news in self._crew.news():
                self._take(news)
            show(sum(self._progress) / len(self._progress))

    def records(self, number: int) -> Iterator[Any]:
        """Those of a job that has ended, once. None if it failed or never began."""
        if (path := self._finished.get(number)) is None:
            return
        with path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)
        path.unlink()

    def _ended(self, number: int) -> bool:
        return number in self._finished or number in self.failures

    def _take(self, news: Message | Failure) -> None:
        if self._ended(news.job):
            return
        if isinstance(news, Failure):
            self.failures[news.job], self._progress[news.job] = news, 1.0
            return
        path = self._folder / news.attempt
        with path.open("ab") as file:
            file.write(news.records)
        self._progress[news.job] = news.progress
        if news.last:
            self._finished[news.job] = path
