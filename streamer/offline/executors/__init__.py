"""Where jobs run: in this process, in a pool on this machine, or on a Dask cluster."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer.offline.executors.base import Executor, Job, Progress, Stopped
from streamer.offline.executors.cluster import connect
from streamer.offline.executors.pool import PoolExecutor

__all__ = ["Executor", "Job", "Progress", "Stopped", "open_executor"]


@contextmanager
def open_executor(workers: int, scheduler: str | None = None) -> Iterator[Executor]:
    """The executor that `--jobs` or `--scheduler` asks for. No job outlives the block."""
    if scheduler is None and workers <= 1:
        yield Executor()
        return
    with TemporaryDirectory(prefix="streamer-") as name:
        folder = Path(name)
        with (
            connect(scheduler, folder) if scheduler else closing(PoolExecutor(workers, folder))
        ) as executor:
            yield executor
