"""Workers of an existing Dask cluster. Records come back through a queue on its scheduler."""

import logging
import pickle
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from importlib import import_module, metadata
from typing import Any

from streamer.channel.engine import warm_up
from streamer.errors import InputError
from streamer.offline.parallel import POLL_S, Failure, Job, Message, perform

CONNECT_S = 10.0
NO_WORKER_S = 300.0
_QUEUED_MESSAGES = 16
_COMPILE_S = 60.0
# A job whose results nobody has taken for so long gives its worker back.
_ABANDONED_S = 600.0
_NUMERICS = ("bolometer-streamer", "numpy", "scipy", "numba")
# Pickles pass through the scheduler too, but it computes nothing.
_CARRIERS = ("python", "distributed", "bolometer-streamer")


class DaskCrew:
    """Dask itself runs the job of a dead worker again."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._name = f"streamer-{uuid.uuid4().hex}"
        self._futures: dict[int, Any] = {}
        self._waiting: dict[int, Job] = {}
        self._check_versions()
        workers = client.nthreads()
        self.width: int = max(sum(workers.values()), 1)
        self._staffed_s = time.monotonic()
        self._queue = _dask().Queue(self._name, client, maxsize=_QUEUED_MESSAGES)
        # One worker of each machine compiles, and the others then find the kernels on its disk.
        by_host = {worker.rpartition(":")[0]: worker for worker in workers}
        self._compiling = {
            worker: client.submit(warm_up, workers=[worker], pure=False)
            for worker in by_host.values()
        }
        self._compiled_by_s = time.monotonic() + _COMPILE_S

    def submit(self, number: int, job: Job) -> None:
        """Queue a job."""
        self._waiting[number] = job

    def stop(self) -> None:
        """Ask all jobs to settle what they have read, and end."""
        self._compiling.clear()
        _dask().Event(self._name, self._client).set()

    def news(self) -> list[Message | Failure]:
        """What has come since the last call."""
        try:
            if self._client.status != "running":
                raise ConnectionError
            news = [pickle.loads(message) for message in self._queue.get(batch=True)]
            workers = self._client.nthreads()
            self._hand_out(workers)
        except OSError:
            raise ConnectionError(f"lost the Dask scheduler at {self._address}") from None
        if workers:
            self._staffed_s = time.monotonic()
        elif time.monotonic() - self._staffed_s > NO_WORKER_S:
            raise ConnectionError(f"{self._address} has had no worker for {NO_WORKER_S:g} s")
        for number, future in list(self._futures.items()):
            if future.done():
                del self._futures[number]
                if future.status != "finished":
                    cause = "cancelled" if future.cancelled() else future.exception()
                    news.append(Failure(number, f"the cluster gave it up: {cause}"))
        if not news:
            time.sleep(POLL_S)
        return news

    def close(self) -> None:
        """Leave no job running on a cluster that others use."""
        if self._client.status == "running":
            with suppress(OSError):
                if self._futures:
                    self.stop()
                self._queue.get(batch=True)
                self._queue.close()

    def _hand_out(self, workers: Mapping[str, int]) -> None:
        """Jobs must not depend on the compiling tasks: those wait for ever if their worker dies."""
        if time.monotonic() < self._compiled_by_s and any(
            worker in workers and not task.done() for worker, task in self._compiling.items()
        ):
            return
        self._compiling.clear()
        for number, job in self._waiting.items():
            order, key = (
                (self._name, _versions(), number, pickle.dumps(job)),
                f"{self._name}-{number}",
            )
            self._futures[number] = self._client.submit(_work, *order, key=key, priority=-number)
        self._waiting.clear()

    def _check_versions(self) -> None:
        found = self._client.get_versions(packages=_NUMERICS)
        ours = found["client"]["packages"]
        _compare("the scheduler", found["scheduler"]["packages"], ours, _CARRIERS)
        for worker, theirs in found["workers"].items():
            _compare(f"worker {worker}", theirs["packages"], ours, (*_CARRIERS, *_NUMERICS))


def _compare(
    who: str, theirs: Mapping[str, str | None], ours: Mapping[str, str], names: tuple[str, ...]
) -> None:
    for name in names:
        there, here = theirs.get(name), ours[name]
        if name == "python":
            there, here = (".".join(str(one).split(".")[:2]) for one in (there, here))
        if there != here:
            has = f"{name} {there}" if there else f"no {name}"
            raise InputError(
                f"{who} has {has}, and this machine has {name} {here}; "
                "install the same versions on the whole cluster"
            )


@cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _NUMERICS}


def _work(name: str, versions: dict[str, str], number: int, job: bytes) -> None:
    """Runs on a worker, which may have joined after the versions were checked."""
    dask = _dask()
    client = dask.get_client()
    _compare(f"worker {dask.get_worker().address}", _versions(), versions, _NUMERICS)
    with closing(dask.Queue(name, client, maxsize=_QUEUED_MESSAGES)) as queue:
        stop, asked_s, stopping = dask.Event(name, client), -POLL_S, False

        def stopped() -> bool:
            nonlocal asked_s, stopping
            if not stopping and time.monotonic() - asked_s >= POLL_S:
                asked_s, stopping = time.monotonic(), stop.is_set()
            return stopping

        def send(news: Message | Failure) -> None:
            queue.put(pickle.dumps(news), timeout=_ABANDONED_S)

        perform(number, pickle.loads(job), send, stopped)


def _dask() -> Any:
    try:
        return import_module("distributed")
    except ImportError:
        raise InputError(
            "--scheduler needs the extra 'dask'; install it with: pip install 'dask[distributed]'"
        ) from None


@contextmanager
def dask_crew(address: str) -> Iterator[DaskCrew]:
    """Connect to a scheduler, and refuse a cluster with other versions."""
    dask = _dask()
    # What goes wrong is told once, in our words.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", category=dask.versions.VersionMismatchWarning)
    try:
        client = dask.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); "
            "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
        ) from None
    with closing(client), closing(DaskCrew(client, address)) as crew:
        yield crew
