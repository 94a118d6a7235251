"""NumPy arrays, in memory or in .npy files."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.errors import InputError
from streamer.inputs.recording.table import MAX_COLUMNS, Rows, block_rows

_REAL_KINDS = "iuf"


class ArrayTable:
    """A vector, a matrix whose longer axis is time, or a vector of records with named fields."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.notes: list[str] = []
        self.unusable: list[str] = []
        self.named = array.dtype.names is not None
        if array.dtype.names is not None and array.ndim == 1:
            fields = {name: array[name] for name in array.dtype.names}
            self.names = [name for name, column in fields.items() if _is_signal(column)]
            self._columns = [fields[name] for name in self.names]
            self.unusable = [name for name in fields if name not in self.names]
        elif array.dtype.kind not in _REAL_KINDS:
            raise InputError(f"the array holds {array.dtype}, not real numbers")
        elif array.ndim not in (1, 2):
            raise InputError(f"the array has shape {array.shape}; give one column per channel")
        elif min(array.shape) > MAX_COLUMNS and array.ndim == 2:
            raise InputError(f"the array has more than {MAX_COLUMNS} columns")
        else:
            lying = array.ndim == 1 or array.shape[1] > array.shape[0]
            self._columns = list(np.atleast_2d(array) if lying else array.T)
            self.names = [str(place) for place in range(len(self._columns))]

    def read(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        chosen = [self._columns[place] for place in columns]
        length, step = len(chosen[0]), block_rows(len(chosen))
        for start in range(0, length, step):
            values = np.stack([one[start : start + step] for one in chosen], 1, dtype=np.float64)
            yield Rows(values, min((start + step) / length, 1.0))


def open_npy(path: Path) -> ArrayTable:
    """Map a .npy file into memory. Pickled objects are never loaded."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        raise InputError(f"not a whole .npy file of numbers ({error})") from None
    return ArrayTable(array)


def _is_signal(column: NDArray[Any]) -> bool:
    return column.ndim == 1 and column.dtype.kind in _REAL_KINDS
