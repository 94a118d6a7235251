"""Picks the reader for a file by its first bytes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.files.recording import lvm
from streamer.files.recording.extras import open_hdf5, open_tdms
from streamer.files.recording.numpy_files import NPY_SIGNATURE, open_npy, open_npz
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.recording import RecordingReader, blaming
from streamer.files.recording.source import TextFile
from streamer.files.recording.table import Table
from streamer.files.recording.text_table import TextTable

_READERS_BY_SIGNATURE: dict[bytes, Callable[[TextFile, Sequence[str]], Table]] = {
    NPY_SIGNATURE: open_npy,
    b"PK\x03\x04": open_npz,
    b"\x89HDF\r\n\x1a\n": open_hdf5,
    b"MATLAB 7.3": open_hdf5,
    b"TDSm": open_tdms,
}


def open_recording(
    path: Path, columns: Sequence[str] = (), rate_hz: float | None = None, **reading: Any
) -> RecordingReader:
    """Find a file's format and columns. Its samples are read later.

    `reading` takes the fields of `ReadOptions`.
    """
    options = ReadOptions(**reading)
    with blaming(path):
        if path.exists() and not path.is_file():
            raise InputError("not a regular file")
        table = _open_table(TextFile(path, options.encoding), columns, options)
        return RecordingReader(table, path, columns, rate_hz, options)


def _open_table(source: TextFile, columns: Sequence[str], options: ReadOptions) -> Table:
    for signature, reader in _READERS_BY_SIGNATURE.items():
        if source.start.startswith(signature):
            return reader(source, columns)
    with closing(source.lines()) as blocks:
        first = next(blocks, None)
    if first and first.texts[0].startswith(lvm.SIGNATURE):
        return lvm.LvmTable(source, options)
    return TextTable(source, options)
