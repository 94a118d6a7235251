"""Arrays, in memory or on disk, as one table."""

import mmap
import struct
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import naming
from streamer.files.recording.table import MAX_COLUMNS, Rows, Table, block_rows, listed

_USABLE_KINDS = "iufMm"
_TIME_KINDS = "Mm"
_RATE_KEYS = {"rate", "ratehz", "fs", "samplerate", "sampleratehz", "samplingrate"}
_STEP_KEYS = {"dt", "wfincrement", "tinterval", "sampleinterval"}
_TINY = np.finfo(float).tiny

# The libraries have no exception of their own for a damaged file.
READ_ERRORS = (
    OSError,
    OverflowError,
    ValueError,
    KeyError,
    TypeError,
    RuntimeError,
    EOFError,
    struct.error,
)


@dataclass(frozen=True)
class Column:
    """A vector that is read only when asked."""

    name: str
    length: int
    dtype: np.dtype[Any]
    take: Callable[[slice], Any]
    rate_hz: float | None = None
    start_s: float | None = None
    unit: str = ""
    group: str = ""


class ColumnTable(Table):
    """The columns that share a length and a rate: those of `wanted`, or else the longest."""

    def __init__(
        self, columns: Iterable[Column], wanted: Sequence[str] = (), named: bool = True
    ) -> None:
        super().__init__()
        self.named = named
        self.mappings: list[mmap.mmap] = []
        """The memory maps of the columns. Their pages are released after each block."""
        columns = list(columns)
        usable = [one for one in columns if one.dtype.kind in _USABLE_KINDS]
        if not usable:
            held = f"{columns[0].dtype}, not real numbers" if columns else "no array of samples"
            raise InputError(f"it holds {held}")
        asked = [one for one in usable if one.name in wanted]
        lead = asked[0] if asked else max(usable, key=lambda one: one.length)
        self._columns = [one for one in usable if _sampling(one) == _sampling(lead)]
        if len({one.group for one in self._columns if naming.is_time(one.name)}) > 1:
            self._columns = [one for one in self._columns if one.group == lead.group]
        self.set_names([one.name for one in self._columns])
        if apart := [one.name for one in usable if one.name not in self.names]:
            if any(name in wanted for name in apart):
                raise InputError("the chosen columns differ in length or time; take them in turn")
            if not asked:
                self.note(f"{listed(apart)}: left out for another length or time; see --column")
            if lost := [name for name in apart if naming.is_time(name)]:
                self.unusable += [] if any(map(naming.is_time, self.names)) else lost
        self.unusable += [one.name for one in columns if one.dtype.kind not in _USABLE_KINDS]
        self.rate_hz, self.start_s = lead.rate_hz, lead.start_s
        for one in self._columns:
            if unit_s := 1.0 if one.dtype.kind in _TIME_KINDS else naming.unit_seconds(one.unit):
                self.time_units_s[one.name] = unit_s

    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        chosen = [self._columns[place] for place in columns]
        length, step = chosen[0].length, block_rows(len(chosen))
        for start in range(0, length, step):
            # The arrays of a file that is being written may be longer by now.
            rows = slice(start, min(start + step, length))
            try:
                parts = [as_numbers(one.take(rows)) for one in chosen]
                values = np.stack(parts, axis=1, dtype=np.float64)
            except READ_ERRORS as error:
                raise InputError(f"it is damaged from row {start} on ({error})") from None
            for mapping in self.mappings if hasattr(mmap, "MADV_DONTNEED") else ():
                mapping.madvise(mmap.MADV_DONTNEED)
            yield Rows(values, min((start + step) / length, 1.0))


class ArrayTable(ColumnTable):
    """A vector, a matrix whose longer axis is time, or a vector of records with named fields."""

    def __init__(self, array: Any) -> None:
        if not (columns := columns_of(array)):
            raise InputError(f"the array has shape {array.shape}; give one column per channel")
        super().__init__(columns, named=array.dtype.names is not None)
        if array.ndim == 2 and 1 < array.shape[0] < array.shape[1]:
            self.note(f"each of the array's {array.shape[0]} rows was taken for a channel")


def columns_of(array: Any, name: str = "", **facts: Any) -> list[Column]:
    """The vectors in an array or a data set. `facts` are further fields of each `Column`."""
    shape, dtype = list(array.shape or ()), array.dtype
    prefix = f"{name}/" if name else ""
    if len(shape) == 1 and dtype.names:
        return [
            Column(prefix + key, shape[0], dtype[key], partial(_take_field, array, key), **facts)
            for key in dtype.names
        ]
    if len(shape) == 1:
        return [Column(name or "0", shape[0], dtype, array.__getitem__, **facts)]
    if len(shape) != 2:
        return []
    if min(shape) > MAX_COLUMNS:
        raise InputError(f"the array has more than {MAX_COLUMNS} columns")
    take = _take_row if shape[1] > shape[0] else _take_column
    names = [name] if name and min(shape) == 1 else [f"{prefix}{at}" for at in range(min(shape))]
    return [
        Column(label, max(shape), dtype, partial(take, array, at), **facts)
        for at, label in enumerate(names)
    ]


def stated_rate_hz(facts: Mapping[str, Any]) -> float | None:
    """The rate among a file's attributes, such as `sample_rate` or `dt`."""
    for key in facts:
        plain = key.lower().replace("_", "").replace(" ", "")
        if plain in _RATE_KEYS | _STEP_KEYS:
            with suppress(TypeError, ValueError):
                if _TINY < (value := float(np.asarray(facts[key]).item())) < np.inf:
                    return value if plain in _RATE_KEYS else float(f"{1 / value:.12g}")
    return None


def mappings_of(arrays: Iterable[Any]) -> list[mmap.mmap]:
    """Those behind the arrays that are mapped from a file."""
    return [array.base for array in arrays if isinstance(array.base, mmap.mmap)]


def _sampling(column: Column) -> tuple[object, ...]:
    return column.length, column.rate_hz, column.start_s


def _take_field(array: Any, key: str, rows: slice) -> Any:
    return array[rows][key]


def _take_row(array: Any, place: int, rows: slice) -> Any:
    return array[place, rows]


def _take_column(array: Any, place: int, rows: slice) -> Any:
    return array[rows, place]


def as_numbers(values: Any) -> Any:
    """Dates and durations as seconds, and numbers as they are."""
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
