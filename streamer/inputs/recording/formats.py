"""Picks the reader for a file by its first bytes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.inputs.recording.array_table import open_npy
from streamer.inputs.recording.recording import Recording, blaming
from streamer.inputs.recording.table import Table
from streamer.inputs.recording.text_table import TextTable

_READERS_BY_SIGNATURE: dict[bytes, Callable[[Path], Table]] = {
    b"\x93NUMPY": open_npy,
    b"": TextTable,
}


def open_recording(
    path: Path, columns: Sequence[str] = (), rate_hz: float | None = None, **options: Any
) -> Recording:
    """Survey a file. Its samples are read later, piece by piece."""
    with blaming(path):
        if path.exists() and not path.is_file():
            raise InputError("not a regular file")
        with path.open("rb") as file:
            start = file.read(max(map(len, _READERS_BY_SIGNATURE)))
        reader = next(one for mark, one in _READERS_BY_SIGNATURE.items() if start.startswith(mark))
        return Recording(reader(path), path, columns, rate_hz)
