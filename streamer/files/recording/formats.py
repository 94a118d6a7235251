"""Picks the reader for a file by its first bytes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.files.recording import hdf5, lvm, matlab, naming, parquet, sig, wav, workbook
from streamer.files.recording.numpy_files import NPY_SIGNATURE, open_npy, open_npz
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.recording import RecordingReader, file_named_in_errors
from streamer.files.recording.source import TextFile
from streamer.files.recording.table import Table
from streamer.files.recording.tdms import open_tdms
from streamer.files.recording.text_table import TextTable

_ArrayReader = Callable[[TextFile, Sequence[str]], Table]
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_WORKBOOK_SIGNATURE = b"\xd0\xcf\x11\xe0"
_READERS_BY_SIGNATURE: dict[bytes, _ArrayReader] = {
    NPY_SIGNATURE: open_npy,
    _ZIP_SIGNATURE: open_npz,
    hdf5.SIGNATURE: hdf5.open_hdf5,
    b"MATLAB 7.3": hdf5.open_hdf5,
    matlab.SIGNATURE: matlab.open_matlab,
    b"TDSm": open_tdms,
    sig.SIGNATURE: sig.open_sig,
    **dict.fromkeys(wav.SIGNATURES, wav.WavTable),
}


def open_recording(
    path: Path, columns: Sequence[str] = (), rate_hz: float | None = None, **reading: Any
) -> RecordingReader:
    """Find a file's format and columns. Its samples are read later.

    `reading` takes the fields of `ReadOptions`.
    """
    options = ReadOptions(**reading)
    with file_named_in_errors(path):
        table = open_table(path, options, columns, rate_hz)
        if naming.are_of_peaks(table.names + table.unusable):
            raise InputError("it holds peaks, not samples; only `streamer calibrate` reads those")
        return RecordingReader(table, path, columns, rate_hz, options)


def open_table(
    path: Path, options: ReadOptions, columns: Sequence[str] = (), rate_hz: float | None = None
) -> Table:
    """A file's rows, whether or not they have times."""
    source = _open_source(path, options)
    reader = _array_reader(source)
    return reader(source, columns) if reader else _open_rows(source, options, rate_hz)


def open_peaks(path: Path, **reading: Any) -> Table | None:
    """The table in a file that has the columns of a peak, and None for any other file."""
    options = ReadOptions(**reading)
    with file_named_in_errors(path):
        source = _open_source(path, options)
        if _array_reader(source):
            return None
        if not source.start.startswith(parquet.SIGNATURE):
            lines = enumerate(_first_lines(source), start=1)
            named = (number for number, text in lines if naming.are_of_peaks(naming.words(text)))
            if (header_line := next(named, None)) is None:
                return None
            options = replace(options, header_line=header_line, labelled_rows=True)
        table = _open_rows(source, options)
        return table if naming.are_of_peaks(table.names + table.unusable) else None


def _open_source(path: Path, options: ReadOptions) -> TextFile:
    if path.exists() and not path.is_file():
        raise InputError("not a regular file")
    source = TextFile(path, options.encoding)
    if source.start.startswith(_OLD_WORKBOOK_SIGNATURE):
        raise InputError("it is an .xls workbook, or has a password; save it as .xlsx or CSV")
    if source.start.startswith(_ZIP_SIGNATURE) and workbook.is_workbook(path):
        return workbook.SheetText(path, options.sheet)
    return source


def _array_reader(source: TextFile) -> _ArrayReader | None:
    for signature, reader in _READERS_BY_SIGNATURE.items():
        if source.start.startswith(signature):
            return reader
    return hdf5.open_hdf5 if hdf5.has_user_block(source.path) else None


def _open_rows(source: TextFile, options: ReadOptions, rate_hz: float | None = None) -> Table:
    """The formats that may hold text and dates beside their numbers."""
    if isinstance(source, workbook.SheetText):
        return TextTable(
            source, replace(options, delimiter="tab", decimal=options.decimal or "point")
        )
    if source.start.startswith(parquet.SIGNATURE) and b"\0" in source.start:
        return parquet.ParquetTable(source, options)
    if any(text.startswith(lvm.SIGNATURE) for text in _first_lines(source)[:1]):
        return lvm.LvmTable(source, options, rate_hz)
    return TextTable(source, options)


def _first_lines(source: TextFile) -> list[str]:
    with closing(source.lines()) as blocks:
        first = next(blocks, None)
    return first.texts if first else []
