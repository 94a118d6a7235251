"""MATLAB files of the formats 5 to 7. Those of format 7.3 are HDF5."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.array_table import Column, ColumnTable, columns_of, stated_rate_hz
from streamer.files.recording.source import TextFile, check_expansion

SIGNATURE = b"MATLAB 5.0"
MAX_BYTES = 2**30
"""Unpacked. The library cannot read an array in pieces."""
_HEADER_BYTES = 128
_MAX_DEPTH = 32
# Types of data element, and classes of array, in MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_TOO_LARGE = f"it is over {MAX_BYTES >> 30} GiB unpacked; save it with -v7.3"


def open_matlab(source: TextFile, wanted: Sequence[str]) -> ColumnTable:
    """Every array by its name, and as `name/field` in a structure. A number may state the rate."""
    from scipy.io import loadmat

    if source.path.stat().st_size > MAX_BYTES:
        raise InputError(_TOO_LARGE)
    try:
        with warnings.catch_warnings(action="ignore"):
            plain: Any = _unpacked(source.path.read_bytes())
            variables = loadmat(plain, simplify_cells=True)
    except InputError:
        raise
    # The library has no exception of its own for a damaged file.
    except Exception as error:
        raise InputError(f"not a whole MATLAB file ({error})") from None
    unusable: list[str] = []
    table = ColumnTable(list(_columns(variables, "", None, unusable)), wanted)
    table.unusable += unusable
    return table


def _columns(
    variables: Mapping[str, Any], group: str, rate_hz: float | None, unusable: list[str]
) -> Iterator[Column]:
    rate_hz = stated_rate_hz(variables) or rate_hz
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _columns(value, f"{group}{name}/", rate_hz, unusable)
        elif name.startswith("__") or np.isscalar(value):
            continue
        elif type(value) is not np.ndarray or value.ndim > 2:
            unusable.append(group + name)
        elif value.size > 1:
            yield from columns_of(value, group + name, rate_hz=rate_hz, group=group)


def _unpacked(content: bytes) -> io.BytesIO:
    """The same file without compression. The library sets no limit and checks no type."""
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    plain, at = io.BytesIO(), _HEADER_BYTES
    plain.write(content[:at])
    while at < len(content):
        kind, size = struct.unpack_from(order + "II", content, at)
        element = content[at : at + 8 + size]
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[8:], MAX_BYTES + 1 - plain.tell())
        if plain.write(element) and plain.tell() > MAX_BYTES:
            raise InputError(_TOO_LARGE)
        check_expansion(len(content), plain.tell())
        _check_elements(memoryview(element), order, depth=0)
        at += 8 + size
    plain.seek(0)
    return plain


def _check_elements(data: memoryview, order: str, depth: int) -> None:
    """An element of an unknown type would crash the interpreter."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # A small element has its size and its data in the tag.
            kind, size = kind & 0xFFFF, 0
        if at + 8 + size > len(data):
            raise ValueError("it is cut short")
        if kind == _MATRIX and depth < _MAX_DEPTH:
            _check_elements(data[at + 8 : at + 8 + size], order, depth + 1)
        elif kind not in _PLAIN_TYPES:
            raise ValueError(f"it has an element of the type {kind}")
        at += 8 + size + -size % 8
