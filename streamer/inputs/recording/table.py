"""What a file format must provide."""

from collections.abc import Generator
from typing import NamedTuple, Protocol

from streamer.fit.arrays import Floats

MAX_COLUMNS = 10_000
_BLOCK_ROWS = 16_384
_BLOCK_VALUES = 2**19


class Rows(NamedTuple):
    """Successive rows of a table."""

    values: Floats
    """One row per sample, with NaN for an empty cell."""
    progress: float
    """The part of the file that is read with these, from 0 to 1."""


class Table(Protocol):
    """Columns of numbers, read in blocks. Whatever cannot be read raises `InputError`."""

    names: list[str]
    """A distinct name for each column of numbers; its place from 0 if the file gives none."""
    named: bool
    """Whether the file names its columns."""
    unusable: list[str]
    """The names of the columns that hold no numbers."""
    notes: list[str]
    """What else was passed over, for the user to see."""

    def read(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns from the first row on, in blocks of 1 to `block_rows` rows."""
        ...


def block_rows(columns: int) -> int:
    """Rows to read at once, so that memory depends on neither length nor width."""
    return min(_BLOCK_ROWS, _BLOCK_VALUES // columns)
