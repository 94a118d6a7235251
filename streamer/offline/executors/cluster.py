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
from pathlib import Path
from typing import Any

from streamer.channel.warm_up import warm_up
from streamer.errors import InputError
from streamer.offline.executors.base import POLL_S, JobUpdate, WorkerExecutor, run_in_worker

CONNECT_S = 10.0
NO_WORKER_S = 300.0
_QUEUED_MESSAGES = 16
_COMPILE_S = 60.0
# A job whose results nobody has taken for so long gives its worker back.
_ABANDONED_S = 600.0
_NUMERICS = ("bolometer-streamer", "numpy", "scipy", "numba")
# Pickles pass through the scheduler too, but it computes nothing.
_ON_SCHEDULER = ("python", "distributed", "bolometer-streamer")


class DaskExecutor(WorkerExecutor):
    """Dask itself runs the job of a dead worker again."""

    def __init__(self, client: Any, address: str, folder: Path) -> None:
        self._client, self._address = client, address
        self._name = f"streamer-{uuid.uuid4().hex}"
        self._futures: dict[int, Any] = {}
        self._waiting: list[int] = []
        self._check_versions()
        workers = client.nthreads()
        super().__init__(max(sum(workers.values()), 1), folder)
        self._had_worker_s = time.monotonic()
        self._queue = _dask().Queue(self._name, client, maxsize=_QUEUED_MESSAGES)
        # One worker of each machine compiles, and the others then find the kernels on its disk.
        by_host = {worker.rpartition(":")[0]: worker for worker in workers}
        self._compiling = {
            worker: client.submit(warm_up, workers=[worker], pure=False)
            for worker in by_host.values()
        }
        self._compiled_by_s = time.monotonic() + _COMPILE_S

    def close(self) -> None:
        """Leave no job running on a cluster that others use."""
        if self._client.status == "running":
            with suppress(OSError):
                if self._futures:
                    self._request_stop()
                self._queue.get(batch=True)
                self._queue.close()

    def _submit(self, number: int) -> None:
        self._waiting.append(number)

    def _request_stop(self) -> None:
        self._compiling.clear()
        _dask().Event(self._name, self._client).set()

    def _poll(self) -> None:
        try:
            if self._client.status != "running":
                raise ConnectionError
            messages = [pickle.loads(message) for message in self._queue.get(batch=True)]
            workers = self._client.nthreads()
            self._submit_waiting(workers)
        except OSError:
            raise ConnectionError(f"lost the Dask scheduler at {self._address}") from None
        if workers:
            self._had_worker_s = time.monotonic()
        elif time.monotonic() - self._had_worker_s > NO_WORKER_S:
            raise ConnectionError(f"{self._address} has had no worker for {NO_WORKER_S:g} s")
        for message in messages:
            self._store(*message)
        for number, future in list(self._futures.items()):
            if future.done():
                del self._futures[number]
                if future.status != "finished":
                    cause = "cancelled" if future.cancelled() else future.exception()
                    self._end(number, ChildProcessError(f"the cluster gave it up: {cause}"))
        if not messages:
            time.sleep(POLL_S)

    def _store(self, number: int, attempt: str, update: JobUpdate) -> None:
        """Each attempt has its own file, since a worker that was given up may still be sending."""
        if number in self._ended:
            return
        path = self._folder / f"{attempt}.records"
        with path.open("ab") as file:
            file.write(update.records)
        self._progress[number] = update.progress
        if update.last:
            self._end(number, update.error or path)

    def _submit_waiting(self, workers: Mapping[str, int]) -> None:
        """Jobs must not depend on the compiling tasks: those wait for ever if their worker dies."""
        if time.monotonic() < self._compiled_by_s and any(
            worker in workers and not task.done() for worker, task in self._compiling.items()
        ):
            return
        self._compiling.clear()
        for number in self._waiting:
            order = self._name, _versions(), number, pickle.dumps(self._jobs[number])
            key = f"{self._name}-{number}"
            self._futures[number] = self._client.submit(_work, *order, key=key, priority=-number)
        self._waiting.clear()

    def _check_versions(self) -> None:
        found = self._client.get_versions(packages=_NUMERICS)
        ours = found["client"]["packages"]
        _compare("the scheduler", found["scheduler"]["packages"], ours, _ON_SCHEDULER)
        for worker, theirs in found["workers"].items():
            _compare(f"worker {worker}", theirs["packages"], ours, (*_ON_SCHEDULER, *_NUMERICS))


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

        attempt = uuid.uuid4().hex
        for update in run_in_worker(pickle.loads(job), stopped):
            queue.put(pickle.dumps((number, attempt, update)), timeout=_ABANDONED_S)


def _dask() -> Any:
    try:
        return import_module("distributed")
    except ImportError:
        raise InputError(
            "--scheduler needs the extra 'dask'; install it with: pip install 'dask[distributed]'"
        ) from None


@contextmanager
def connect(address: str, folder: Path) -> Iterator[DaskExecutor]:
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
    with closing(client), closing(DaskExecutor(client, address, folder)) as executor:
        yield executor
