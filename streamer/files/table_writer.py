"""Tables out: CSV, or the format that the file's suffix names."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from streamer.files.csv_cells import Cell, csv_cell
from streamer.files.output import cannot_write, open_text
from streamer.files.parquet_writer import ParquetWriter

Row = Sequence[Cell]
WriteRows = Callable[[Iterable[Row]], None]

PARQUET_SUFFIXES = (".parquet", ".pq")
SUFFIXES = (".csv", ".tsv", *PARQUET_SUFFIXES)
_ROWS_AT_ONCE = 256


@contextmanager
def open_table(
    path: Path, header: Sequence[str], record: type | None = None
) -> Iterator[WriteRows]:
    """Gives the function that appends rows. Text is complete after each call of it.

    `record` is a class whose fields tell Parquet the types of the columns of their names.
    """
    suffix = path.suffix.lower()
    if suffix in PARQUET_SUFFIXES:
        with ParquetWriter(path, header, record) as parquet:
            yield parquet.write
        return
    with open_text(path) as file:
        writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")

        def write(rows: Iterable[Row]) -> None:
            writer.writerows(map(csv_cell, row) for row in rows)
            file.flush()

        write([header])
        yield write


def write_table(path: Path, rows: Iterator[Row], record: type | None = None) -> int:
    """Write a header and what follows it. Returns how many rows followed."""
    header, count = list(map(str, next(rows))), 0
    try:
        with open_table(path, header, record) as write:
            while block := list(islice(rows, _ROWS_AT_ONCE)):
                write(block)
                count += len(block)
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        raise
    except OSError as error:
        raise cannot_write(path, error) from None
    return count
