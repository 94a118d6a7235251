"""Delimited text, such as CSV."""

from collections.abc import Generator
from contextlib import closing

import numpy as np

from streamer.files.recording import dialect
from streamer.files.recording.layout import Field, detect_layout
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.row_check import refuse_other_than_rows
from streamer.files.recording.row_parser import RowParser
from streamer.files.recording.source import TextFile
from streamer.files.recording.table import Labels, Rows, Table
from streamer.files.recording.timing import SAME_RATE

_INSPECTED_LINES = 1000
_INSPECTED_CHARACTERS = 2**22


class TextTable(Table):
    """Rows of cells under any number of titles, comments, names and units."""

    def __init__(self, source: TextFile, options: ReadOptions) -> None:
        super().__init__()
        self.notes = source.notes
        self.source, self.options = source, options
        self.labels: dict[str, Labels] = {}
        head, unended = self._first_lines()
        self.layout = layout = detect_layout(head if len(head) > 2 else head + unended, options)
        refuse_other_than_rows(head, unended, layout, source.start, options)
        self.preamble = {text.strip() for text in head[: layout.first_line - 1]}
        self.named = any(field.name != str(field.places[0]) for field in layout.fields)
        self.named |= layout.header_line > 0
        self.unusable, self._fields = layout.unusable, list(layout.fields)
        self.set_names([field.name for field in self._fields])
        self.time_units_s = {one.name: one.time_unit_s for one in self._fields if one.time_unit_s}
        self.notes += layout.notes
        self._take_settings()
        understood = {layout.header_line, *(setting.line for setting in layout.settings)}
        for number, text in enumerate(head[: layout.first_line - 1], start=1):
            row = dialect.split(text, layout.delimiter)
            adjoins = number == layout.first_line - 1 and not dialect.COMMENT.match(text)
            spoilt = adjoins and any(dialect.is_value(cell) for cell in row)
            if number not in understood and (spoilt or (row and dialect.is_value(row[0]))):
                self.note(f"line {number} does not fit the rows below it and was left out")

    def read_as_labels(self, name: str) -> Labels:
        """See `Table`."""
        if name not in self.names:
            place = self.layout.header.index(name)
            self.names.append(name)
            self._fields.append(Field(name, range(place, place + 1), False, None, []))
        return self.labels.setdefault(name, Labels())

    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        reader = RowParser(self, [self._fields[column] for column in columns])
        with closing(self.source.lines()) as blocks:
            for lines in blocks:
                for values in reader.convert(lines):
                    yield Rows(values, lines.progress)
        if reader.footer:
            self.note(f"the text from line {reader.footer[0][0]} on was taken for a footer")

    def _first_lines(self) -> tuple[list[str], list[str]]:
        """The whole ones, and the last of a short file if it has no line end."""
        head: list[str] = []
        count = _INSPECTED_LINES + (self.options.header_line or 0)
        with closing(self.source.lines()) as blocks:
            for lines in blocks:
                if lines.unended:
                    return head, lines.texts
                head += lines.texts
                if len(head) >= count or sum(map(len, head)) > _INSPECTED_CHARACTERS:
                    break
        return head[:count], []

    def _take_settings(self) -> None:
        rates = {one.value: one.line for one in self.layout.settings if one.is_rate}
        if len(rates) > 1 and max(rates) > (1 + SAME_RATE) * min(rates):
            self.note(f"lines {' and '.join(map(str, rates.values()))} state different rates")
        elif rates:
            self.rate_hz, self.rate_line = next(iter(rates.items()))
            starts_s = (one.value for one in self.layout.settings if not one.is_rate)
            self.start_s = next(starts_s, None)
            # Rigol's start is that of row number 0, which need not be the first.
            counters = [at for at, name in enumerate(self.names) if name.upper() == "X"]
            if self.start_s is not None and counters:
                numbers = self.head(counters[:1])[:2, 0]
                if np.diff(numbers).tolist() == [1]:
                    self.start_s += float(numbers[0]) / self.rate_hz
