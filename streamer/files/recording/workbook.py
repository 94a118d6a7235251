"""A sheet of an .xlsx workbook as lines of text, so that it is read as its CSV would be."""

import re
import tempfile
import warnings
import weakref
import zipfile
from collections.abc import Generator, Iterator
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.files.extras import import_extra
from streamer.files.recording.source import CHUNK_BYTES, TextFile, check_expansion
from streamer.files.recording.table import listed

_INSPECTED_ROWS = 1000
_MAX_ROWS = 2**20
# A sheet with one formatted row states all 16,384 columns.
_MAX_STATED_WIDTH = 256
_BREAKS = re.compile(r'[\t\r\n"]')


def is_workbook(path: Path) -> bool:
    """Whether a zip archive is a workbook, and no .npz file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, RuntimeError):
        return False


class SheetText(TextFile):
    """The named sheet, or that with the most numbers at its top, with tabs between its cells."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        openpyxl = import_extra("openpyxl", "xlsx")
        with zipfile.ZipFile(path) as archive:
            check_expansion(path.stat().st_size, sum(one.file_size for one in archive.infolist()))
        self._text = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._text.close)
        # The library warns of styles that it does not know.
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            try:
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                sheets = {one.title: one for one in book.worksheets}
                if sheet is not None and sheet not in sheets:
                    raise InputError(f"it has no sheet {sheet!r}; --sheet takes {listed(sheets)}")
                chosen = sheet or max(sheets, key=lambda title: _count_numbers(sheets[title]))
                for lines in _lines(sheets[chosen]):
                    self._text.write(lines.encode())
                    check_expansion(path.stat().st_size, self._text.tell())
            except InputError:
                raise
            # Each of the layers of zip, XML and cells has exceptions of its own.
            except Exception as error:
                raise InputError(f"not a whole .xlsx file ({error})") from None
        super().__init__(path, "utf-8")
        if sheet is None and len(sheets) > 1:
            self.notes.append(f"sheet {chosen!r} was read; --sheet takes {listed(sheets)}")

    def chunks(self) -> Generator[tuple[bytes, float]]:
        """See `TextFile`."""
        size_bytes = self._text.seek(0, 2)
        for start in range(0, size_bytes, CHUNK_BYTES):
            self._text.seek(start)
            yield self._text.read(CHUNK_BYTES), min((start + CHUNK_BYTES) / size_bytes, 1.0)


def _lines(sheet: Any) -> Iterator[str]:
    """A line for each row, so that an error gives the row's number."""
    empty, after_number = 0, False
    for row in _rows(sheet, _MAX_ROWS):
        line = "\t".join(map(_cell_text, row))
        # In a lone column, an empty row between two others is a missing sample.
        if not line.strip():
            empty += 1
            continue
        filler = '""\n' if len(row) == 1 and after_number else "\n"
        yield f"{filler * empty}{line}\n"
        empty, after_number = 0, isinstance(row[0], int | float)


def _rows(sheet: Any, count: int) -> Iterator[list[Any]]:
    """Rows that are no narrower than the sheet says, or than any above them."""
    # Some programs state a wrong size, beyond which the library would not read.
    width = min(sheet.max_column or 0, _MAX_STATED_WIDTH)
    sheet.reset_dimensions()
    for row in islice(sheet.iter_rows(values_only=True), count):
        cells = list(row)
        while cells and cells[-1] is None:
            cells.pop()
        width = max(width, len(cells))
        yield cells and cells + [None] * (width - len(cells))


def _count_numbers(sheet: Any) -> int:
    rows = _rows(sheet, _INSPECTED_ROWS)
    return sum(isinstance(cell, int | float) for row in rows for cell in row)


def _cell_text(value: object) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else _BREAKS.sub(" ", str(value))
