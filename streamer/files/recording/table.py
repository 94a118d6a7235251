"""What a file format must provide."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats

MAX_COLUMNS = 10_000
MAX_LABELS = 10_000
_BLOCK_ROWS = 16_384
_BLOCK_VALUES = 2**19
_LISTED_NAMES = 20


class Rows(NamedTuple):
    """Successive rows of a table."""

    values: Floats
    """One row per sample, with NaN for an empty cell."""
    progress: float
    """The part of the file that is read with these, from 0 to 1."""


class Labels:
    """The distinct texts of a column. A block of rows holds each one's place in `texts`."""

    def __init__(self) -> None:
        self._places: dict[str, int] = {}

    @property
    def texts(self) -> list[str]:
        """Those read so far."""
        return list(self._places)

    def numbers(self, cells: Iterable[str]) -> Floats:
        """The place of each cell's text."""
        places = [self._places.setdefault(cell, len(self._places)) for cell in cells]
        if len(self._places) > MAX_LABELS:
            raise InputError(f"a column of names has over {MAX_LABELS} different ones")
        return np.array(places, dtype=np.float64)


class Table(ABC):
    """Columns of numbers, read in blocks. Whatever cannot be read raises `InputError`."""

    def __init__(self) -> None:
        self.names: list[str] = []
        """A distinct name for each column of numbers; its place from 0 if the file gives none."""
        self.named = True
        """Whether the file names its columns."""
        self.unusable: list[str] = []
        """The names of the columns that hold no numbers."""
        self.notes: list[str] = []
        """What was assumed or passed over, for the user to see."""
        self.time_units_s: dict[str, float] = {}
        """The columns that the file marks as time, by a date or a unit, with that unit."""
        self.rate_hz: float | None = None
        self.start_s: float | None = None
        """Rate and start, where the file states them."""
        self.rate_line: int | None = None
        """The line of text from which the rate was read."""
        self.being_written = False
        """Whether another program may change the file in place, and not only at its end."""

    @abstractmethod
    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns from the first row on, in blocks of limited size."""

    def read(self, columns: list[int]) -> Generator[Rows]:
        """The same in blocks of `block_rows` rows, so that the format does not set the cuts."""
        size = block_rows(len(columns))
        held, progress = np.empty((0, len(columns))), 0.0
        problem = None
        try:
            with closing(self.blocks(columns)) as blocks:
                for values, reached in blocks:
                    held = np.concatenate([held, values])
                    while len(held) > size:
                        progress += (reached - progress) * size / len(held)
                        yield Rows(held[:size], progress)
                        held = held[size:]
        except InputError as error:
            problem = error
        # The rows before a bad one are still analysed.
        if len(held):
            yield Rows(held, progress if problem else 1.0)
        if problem:
            raise problem

    def read_as_labels(self, name: str) -> Labels:
        """Have a column of text among `names`, and numbers for its texts in the blocks."""
        raise InputError(f"column {name!r} cannot be read as text in this format")

    def head(self, columns: list[int]) -> Floats:
        """The first block."""
        with closing(self.read(columns)) as blocks:
            if (rows := next(blocks, None)) is None:
                raise InputError("it holds no samples")
        return rows.values

    def note(self, text: str) -> None:
        """Tell the user, once."""
        if text not in self.notes:
            self.notes.append(text)

    def set_names(self, names: list[str]) -> None:
        """Name the columns of numbers."""
        if len(names) > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS} columns")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"two columns are named {twice[0]!r}; rename one")
        self.names = names


def block_rows(columns: int) -> int:
    """Rows to read at once, so that memory depends on neither length nor width."""
    return max(min(_BLOCK_ROWS, _BLOCK_VALUES // columns), 1)


def listed(names: Iterable[str]) -> str:
    """Names for a message."""
    return ", ".join(map(repr, list(names)[:_LISTED_NAMES]))
