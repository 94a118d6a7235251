"""Rows as a Parquet file."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self, get_args, get_type_hints

from streamer.errors import InputError
from streamer.files.csv_cells import Cell
from streamer.files.extras import import_extra
from streamer.files.output import cannot_write

# Some tens of megabytes while they wait as Python objects.
_ROW_GROUP_CELLS = 2**20
_ARROW_TYPES = {str: "string", bool: "bool", int: "int64"}


class ParquetWriter:
    """The file can be read once it is closed. An unknown number is null, and text is as it came."""

    def __init__(self, path: Path, header: Sequence[str], record: type | None) -> None:
        self._arrow = import_extra("pyarrow", "parquet")
        self._library = import_extra("pyarrow.parquet", "parquet")
        if len(set(header)) < len(header):
            raise InputError("Parquet cannot hold two columns of one name; write CSV instead")
        self._header = header
        self._stated = get_type_hints(record) if record else {}
        self._rows: list[Sequence[Cell]] = []
        self._writer: Any = None
        try:
            self._file = path.open("wb")
        except OSError as error:
            raise cannot_write(path, error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        with self._file:
            if self._rows or self._writer is None:
                self._write_row_group()
            self._writer.close()

    def write(self, rows: Iterable[Sequence[Cell]]) -> None:
        """Append rows."""
        self._rows += rows
        if len(self._rows) * len(self._header) >= _ROW_GROUP_CELLS:
            self._write_row_group()

    def _write_row_group(self) -> None:
        rows, self._rows = self._rows, []
        columns = [[row[place] for row in rows] for place in range(len(self._header))]
        if self._writer is None:
            types = map(self._type, self._header, columns)
            schema = self._arrow.schema(zip(map(_encodable, self._header), types, strict=True))
            self._writer = self._library.ParquetWriter(self._file, schema)
        arrays = list(map(self._array, columns, self._writer.schema.types))
        self._writer.write_table(self._arrow.table(arrays, schema=self._writer.schema))

    def _type(self, name: str, cells: list[Cell]) -> str:
        first = next((cell for cell in cells if cell is not None), None)
        if isinstance(first, str | bool) and name not in self._stated:
            return _ARROW_TYPES[type(first)]
        stated: Any = self._stated.get(name)
        stated = str if stated == str | None else stated
        is_choice = all(isinstance(one, str) for one in get_args(stated) or [None])
        return "string" if is_choice else _ARROW_TYPES.get(stated, "float64")

    def _array(self, cells: list[Cell], kind: Any) -> Any:
        if self._arrow.types.is_string(kind):
            cells = [None if cell is None else _encodable(str(cell)) for cell in cells]
        else:
            cells = [None if cell == "" else cell for cell in cells]
        return self._arrow.array(cells, kind, from_pandas=True)


def _encodable(text: str) -> str:
    """A name that comes from a file's name may hold bytes that are not UTF-8."""
    return text.encode(errors="backslashreplace").decode()
