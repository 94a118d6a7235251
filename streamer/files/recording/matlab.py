"""MATLAB files of the formats 5 to 7, after MathWorks' "MAT-File Format". Format 7.3 is HDF5.

SciPy's reader holds a whole file in memory, and crashes the interpreter on some damaged ones.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO, Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.array_table import (
    Column,
    ColumnTable,
    columns_of,
    mappings_of,
    stated_rate_hz,
)
from streamer.files.recording.source import CHUNK_BYTES, TextFile, check_expansion
from streamer.files.recording.table import MAX_COLUMNS

SIGNATURE = b"MATLAB 5.0"
_HEADER_BYTES, _TAG_BYTES = 128, 8
_MAX_DEPTH = 32
# The types of data elements.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_COMPRESSED = 15
# The classes of arrays, and two flags beside the class.
_STRUCTURE, _TEXT, _NUMERIC, _OBJECT = 2, 4, range(6, 16), 17
_COMPLEX_OR_LOGICAL = 0x800 | 0x200

Variables = dict[str, Any]
"""Arrays, the variables of a structure, or None for what holds no real numbers."""


def open_matlab(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every array by its name, and as `name/field` in a structure. A number may state the rate."""
    order = "<" if source.start[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    try:
        with source.open_unpacked() as file, tempfile.TemporaryFile() as unpacked:
            _unpack(file, unpacked, order)
            content = np.memmap(unpacked, np.uint8, "r")
        matrices = islice(_elements(np.asarray(content), order), MAX_COLUMNS + 1)
        variables = dict(_matrix(data, order, depth=0) for _, data in matrices)
    except InputError:
        raise
    except (ValueError, LookupError, struct.error, zlib.error) as error:
        raise InputError(f"not a whole MATLAB file ({error})") from None
    if len(variables) > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS} arrays")
    # MATLAB keeps the insides of its objects in an array with no name.
    variables.pop("", None)
    unusable: list[str] = []
    columns = list(_columns(variables, "", None, unusable))
    if unusable and not columns:
        raise InputError(f"{unusable[0]!r} is no array of real numbers; save plain arrays")
    table = ColumnTable(columns, wanted)
    table.mappings = mappings_of([content])
    table.unusable += unusable
    return table


def _columns(
    variables: Variables, group: str, rate_hz: float | None, unusable: list[str]
) -> Iterator[Column]:
    rate_hz = stated_rate_hz(variables) or rate_hz
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _columns(value, f"{group}{name}/", rate_hz, unusable)
        elif value is None or value.ndim > 2:
            unusable.append(group + name)
        elif value.size > 1:
            yield from columns_of(value, group + name, rate_hz=rate_hz, group=group)


def _unpack(file: IO[bytes], unpacked: IO[bytes], order: str) -> None:
    """Copy the variables, each of which may be compressed on its own."""
    file.seek(_HEADER_BYTES)
    while tag := file.read(_TAG_BYTES):
        kind, size = struct.unpack(order + "II", tag)
        inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        unpacked.write(b"" if inflater else tag)
        while size:
            if not (chunk := file.read(min(size, CHUNK_BYTES // 8))):
                raise ValueError("it is cut short")
            size -= len(chunk)
            unpacked.write(inflater.decompress(chunk) if inflater else chunk)
            check_expansion(file.tell(), unpacked.tell())
        unpacked.write(bytes(-unpacked.tell() % _TAG_BYTES))
    unpacked.flush()


def _elements(data: Any, order: str) -> Iterator[tuple[int, Any]]:
    """The type and the bytes of each."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        start, at = at + _TAG_BYTES, at + _TAG_BYTES + size + -size % _TAG_BYTES
        if kind >> 16:  # A small element has its size and its data in the tag.
            kind, size, start, at = kind & 0xFFFF, min(kind >> 16, 4), start - 4, start
        if start + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[start : start + size]


def _matrix(data: Any, order: str, depth: int) -> tuple[str, Any]:
    """A variable's name and value. Text and an empty field come as an empty array."""
    if not len(data):
        return "", np.empty(0)
    parts = _elements(data, order)
    (_, flag_bytes), (_, shape_bytes), (_, name) = islice(parts, 3)
    flags = int(flag_bytes.view(order + "u4")[0])
    if (kind := flags & 0xFF) == _OBJECT:  # It has its name where others have their shape.
        return _name(shape_bytes), None
    shape = shape_bytes.view(order + "i4").tolist()
    value: Any = np.empty(0) if kind == _TEXT else None
    if kind in _NUMERIC and not flags & _COMPLEX_OR_LOGICAL:
        ((stored_as, numbers),) = parts
        value = numbers.view(order + _NUMBERS[stored_as]).reshape(shape, order="F")
    elif kind == _STRUCTURE and set(shape) == {1} and depth < _MAX_DEPTH:
        (_, length), (_, names) = islice(parts, 2)
        names = names.reshape(-1, length.view(order + "i4")[0]) if len(names) else []
        values = (_matrix(field, order, depth + 1)[1] for _, field in parts)
        value = dict(zip(map(_name, names), values, strict=True))
    return _name(name), value


def _name(data: Any) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
