"""Parquet files."""

import weakref
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.files.extras import import_extra
from streamer.files.recording import dates
from streamer.files.recording.array_table import READ_ERRORS, as_numbers, stated_rate_hz
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.source import TextFile, check_expansion
from streamer.files.recording.table import Labels, Rows, Table, block_rows
from streamer.fit.arrays import Floats

SIGNATURE = b"PAR1"
_INSPECTED_ROWS = 100
_BUFFER_BYTES = 2**16


class ParquetTable(Table):
    """The columns of numbers and of times, which may be written as text."""

    def __init__(self, source: TextFile, options: ReadOptions) -> None:
        super().__init__()
        self._arrow, self._options = import_extra("pyarrow", "parquet"), options
        self._read_errors: tuple[type[Exception], ...] = (*READ_ERRORS, self._arrow.ArrowException)
        self._labels: dict[str, Labels] = {}
        self._date_examples: dict[str, list[str]] = {}
        library = import_extra("pyarrow.parquet", "parquet")
        try:
            # Without a buffer, the library reads a whole row group at once.
            self._file = library.ParquetFile(
                source.path, buffer_size=_BUFFER_BYTES, pre_buffer=False
            )
            weakref.finalize(self, self._file.close)
            schema, facts = self._file.schema_arrow, self._file.metadata
            groups = map(facts.row_group, range(facts.num_row_groups))
            unpacked_bytes = max(sum(one.total_byte_size for one in groups), facts.num_rows)
            check_expansion(source.path.stat().st_size, unpacked_bytes)
            self.set_names(schema.names)
            self.names = [field.name for field in schema if self._is_usable(field)]
        except InputError:
            raise
        except self._read_errors as error:
            raise InputError(f"not a whole Parquet file ({error})") from None
        self.unusable = [name for name in schema.names if name not in self.names]
        stated = (schema.metadata or {}).items()
        self.rate_hz = stated_rate_hz({key.decode("latin-1"): value for key, value in stated})

    def read_as_labels(self, name: str) -> Labels:
        """See `Table`."""
        if name not in self.names:
            self.names.append(name)
        return self._labels.setdefault(name, Labels())

    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        names, row = [self.names[place] for place in columns], 0
        converters = [self._converter(name) for name in names]
        try:
            for batch in self._batches(names, block_rows(len(names))):
                parts = [one(batch[name]) for name, one in zip(names, converters, strict=True)]
                row += len(batch)
                progress = row / max(self._file.metadata.num_rows, row, 1)
                yield Rows(np.stack(parts, axis=1, dtype=np.float64), progress)
        except InputError:
            raise
        except self._read_errors as error:
            raise InputError(f"it cannot be read from row {row} on ({error})") from None

    def _batches(self, names: list[str], rows: int) -> Any:
        return self._file.iter_batches(rows, columns=names, use_threads=False)

    def _is_usable(self, field: Any) -> bool:
        """Whether a column holds numbers or times."""
        types, kind = self._arrow.types, field.type
        if types.is_string(kind) or types.is_large_string(kind):
            first = next(self._batches([field.name], _INSPECTED_ROWS), None)
            examples = _texts(first[0]) if first else []
            if not examples or not dates.is_stamp(examples[0]):
                return False
            self._date_examples[field.name] = examples
        elif not (types.is_timestamp(kind) or types.is_duration(kind)):
            return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))
        self.time_units_s[field.name] = 1.0
        return True

    def _converter(self, name: str) -> Callable[[Any], Floats]:
        if name in self._labels:
            return lambda column: self._labels[name].numbers(_texts(column))
        if name in self._date_examples:
            clock = dates.Dates(self._options, self._date_examples[name])
            return lambda column: clock.seconds(_texts(column))
        return self._numbers

    def _numbers(self, column: Any) -> Floats:
        zone = self._options.time_zone
        if zone and self._arrow.types.is_timestamp(column.type) and column.type.tz is None:
            column = import_extra("pyarrow.compute", "parquet").assume_timezone(column, zone)
        return np.asarray(as_numbers(column.to_numpy(zero_copy_only=False)), np.float64)


def _texts(column: Any) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]
