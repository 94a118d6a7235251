"""Turns the lines of delimited text into numbers, once their layout is known."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import cells, dialect
from streamer.files.recording.dates import Dates
from streamer.files.recording.dialect import Row
from streamer.files.recording.layout import Field
from streamer.files.recording.source import LineBlock
from streamer.fit.arrays import Floats

if TYPE_CHECKING:
    from streamer.files.recording.text_table import TextTable

MAX_FOOTER_LINES = 20
_COMPARED_ROWS = 100


class RowParser:
    """One pass over a file."""

    def __init__(self, table: "TextTable", fields: list[Field]) -> None:
        self._table, self._layout, self._fields = table, table.layout, fields
        self._dates = {one.name: Dates(table.options, one.examples) for one in fields if one.dated}
        self._least_width = max(one.places.stop for one in [*self._layout.fields, *fields])
        self._last_cells: list[str] = []
        self.footer: list[tuple[int, str]] = []
        """Lines of text, each with what is wrong with it if data follows."""

    def convert(self, lines: LineBlock) -> Iterator[Floats]:
        """A block's values: at once if all is well, and else line by line."""
        skipped = max(self._layout.first_line - lines.first, 0)
        texts = lines.texts[skipped:]
        rows = dialect.split_all(texts, self._layout.delimiter)
        if lines.unended and rows and self._is_cut(rows[0]):
            self._table.note(f"line {lines.first}, the last, is incomplete and was left out")
            return
        self._last_cells += [row[-1] for row in rows[-_COMPARED_ROWS:] if row]
        del self._last_cells[:-_COMPARED_ROWS]
        numbers = range(lines.first + skipped, lines.first + len(lines.texts))
        # Nearly every line starts with a digit, and then needs no closer look.
        kept = [
            at for at, text in enumerate(texts) if text[:1].isdigit() or self._is_data_line(text)
        ]
        if len(kept) < len(rows):
            rows = [rows[at] for at in kept]
        if rows and not self.footer:
            before = {name: dates.previous_s for name, dates in self._dates.items()}
            try:
                yield self._values(rows)
                return
            except (ValueError, InputError):
                for name, previous_s in before.items():
                    self._dates[name].previous_s = previous_s
        yield from self._one_by_one([numbers[at] for at in kept], rows, lines.unended)

    def _is_data_line(self, text: str) -> bool:
        if self._layout.width == 1 and text == '""':
            return True
        return bool(
            text.strip(' \t,;"|')
            and not dialect.is_comment(text, self._table.options)
            and text.strip() not in self._table.preamble
        )

    def _is_cut(self, row: Row) -> bool:
        return len(row) == self._least_width and cells.looks_cut(row[-1], self._last_cells)

    def _one_by_one(self, numbers: list[int], rows: list[Row], unended: bool) -> Iterator[Floats]:
        for number, row in zip(numbers, rows, strict=True):
            try:
                values = self._values([row])
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            except ValueError as error:
                problem = f"line {number}: {error}"
                if self._table.options.labelled_rows and len(row) >= self._least_width:
                    raise InputError(problem) from None
                if unended:
                    self._table.note(f"line {number}, the last, is incomplete and was left out")
                    return
                self.footer.append((number, problem))
                if (row and dialect.is_value(row[0])) or len(self.footer) > MAX_FOOTER_LINES:
                    raise InputError(self.footer[0][1]) from None
            else:
                if self.footer:
                    raise InputError(self.footer[0][1])
                yield values

    def _values(self, rows: list[Row]) -> Floats:
        width = self._layout.width
        for count in set(map(len, rows)):
            if count < self._least_width or (
                count > width and any(cell.strip() for row in rows for cell in row[width:])
            ):
                raise ValueError(f"it has {count} fields, but the others have {width}")
        return np.stack([self._column(field, rows) for field in self._fields], axis=1)

    def _column(self, field: Field, rows: list[Row]) -> Floats:
        start, stop = field.places.start, field.places.stop
        if labels := self._table.labels.get(field.name):
            return labels.numbers(row[start].strip() for row in rows)
        if field.dated:
            stamps = [" ".join(map(str.strip, row[start:stop])) for row in rows]
            return self._dates[field.name].seconds(stamps)
        mark = self._layout.decimal_mark
        try:
            return cells.floats([row[start] for row in rows], mark)
        except ValueError as error:
            raise ValueError(
                f"{error} with the decimal mark {mark!r}; correct it, empty the cell to mark a "
                "missing sample, or check --decimal, --header-line and --column"
            ) from None
