""".npy and .npz files, mapped into memory. Pickled objects are never loaded."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.array_table import (
    ArrayTable,
    ColumnTable,
    columns_of,
    mappings_of,
    stated_rate_hz,
)
from streamer.files.recording.source import TextFile, check_expansion
from streamer.files.recording.table import MAX_COLUMNS

NPY_SIGNATURE = b"\x93NUMPY"


def open_npy(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """One array. A compressed one is unpacked to a temporary file."""
    with source.open_unpacked() as file:
        array = _mapped(file, 0)
    if array is None:
        raise InputError("it holds pickled objects, which are never loaded; save plain numbers")
    table = ArrayTable(array)
    table.mappings = mappings_of([array])
    return table


def open_npz(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Named arrays, unpacked to a temporary file. A single number may state the rate."""
    try:
        arrays = _unpack(source.path)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"not a whole .npz file ({error})") from None
    plain = {name: array for name, array in arrays.items() if array is not None}
    rate_hz = stated_rate_hz(plain)
    vectors = {name: array for name, array in plain.items() if array.size > 1}
    columns = [
        column
        for name, array in vectors.items()
        for column in columns_of(array, name, rate_hz=rate_hz)
    ]
    table = ColumnTable(columns, wanted)
    table.mappings = mappings_of(vectors.values())
    table.unusable += [name for name, array in arrays.items() if array is None or array.ndim > 2]
    return table


def _unpack(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryFile() as unpacked:
        members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "it is a zip archive, or a workbook but not .xlsx; unpack it, or save it as CSV"
            )
        if len(members) > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS} arrays")
        check_expansion(path.stat().st_size, sum(one.file_size for one in members))
        arrays = {}
        for member in members:
            start = unpacked.seek(0, 2)
            with archive.open(member) as packed:
                shutil.copyfileobj(packed, unpacked)
            arrays[member.filename.removesuffix(".npy")] = _mapped(unpacked, start)
        return arrays


def _mapped(file: IO[bytes], start: int) -> Any:
    """The array that starts there and ends with the file, or None if it holds objects."""
    size = file.seek(0, 2)
    file.seek(start)
    npy = np.lib.format
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
        if dtype.hasobject:
            return None
        if file.tell() == size and 0 in shape:
            return np.empty(shape, dtype)
        if file.tell() + np.prod(shape, dtype=float) * dtype.itemsize > size:
            raise ValueError("it is cut short")
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if by_column else "C")
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(f"not a whole .npy file of numbers ({error})") from None
