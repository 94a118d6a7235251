"""Delimited text, such as CSV."""

import csv
import math
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.inputs.recording.table import MAX_COLUMNS, Rows, block_rows

MAX_LINE_CHARACTERS = 2**20
_SURVEYED_LINES = 100
_DELIMITERS = ";\t, "
# A cell such as #N/A or #DIV/0! is a spreadsheet's error, not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}

Line = tuple[int, str]
"""A line's number from 1, and its text."""


class TextTable:
    """UTF-8 text with an optional header. Empty lines and lines that start with # are skipped."""

    def __init__(self, path: Path) -> None:
        self.notes: list[str] = []
        self._path = path
        self._read_bytes = 0
        with closing(self._lines()) as lines:
            head = list(islice(lines, _SURVEYED_LINES))
        if not head:
            raise InputError("the file holds no data")
        # A header may hold spaces and commas in its names, so a data line decides.
        _, sample = head[min(1, len(head) - 1)]
        self._delimiter = next((mark for mark in _DELIMITERS if mark in sample.strip(" \r\n")), ",")
        first, *others = self._split(head)
        self._width = len(first)
        if self._width > MAX_COLUMNS:
            raise InputError(f"the file has more than {MAX_COLUMNS} columns")
        self._places = [place for place in range(self._width) if _holds_numbers(others, place)]
        # A delimiter at the end of each line is no column.
        if self._width - 1 in self._places and not any(row[-1] for row in (first, *others)):
            self._places.pop()
        if not self._places:
            raise InputError(
                f"no column holds numbers; line {head[-1][0]} reads {head[-1][1].strip()[:60]!r}. "
                "Save the data as CSV with decimal points and at most one header line"
            )
        self.named = any(_number(first[place]) is None for place in self._places)
        labels = [cell.strip() if self.named else "" for cell in first]
        self.names = [labels[place] or str(place) for place in self._places]
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"two columns are named {twice[0]!r}; rename one")
        passed_over = (label for place, label in enumerate(labels) if place not in self._places)
        self.unusable = [label for label in passed_over if label]

    def read(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        places = [self._places[column] for column in columns]
        size_bytes = max(self._path.stat().st_size, 1)
        with closing(self._lines()) as lines:
            data = islice(lines, int(self.named), None)
            while block := list(islice(data, block_rows(self._width))):
                yield from self._convert(block, places, min(self._read_bytes / size_bytes, 1.0))

    def _lines(self) -> Generator[Line]:
        self._read_bytes = 0
        with self._path.open(encoding="utf-8-sig", newline="") as file:
            try:
                texts = iter(partial(file.readline, MAX_LINE_CHARACTERS), "")
                for number, text in enumerate(texts, start=1):
                    self._read_bytes += len(text)
                    if "\0" in text:
                        raise UnicodeError
                    if len(text) == MAX_LINE_CHARACTERS:
                        raise InputError(f"line {number} is over {len(text)} characters long")
                    if text.strip() and not (text[0] == "#" and _COMMENT.match(text)):
                        yield number, text
            except UnicodeError:
                raise InputError("not UTF-8 text; save it as CSV in UTF-8, or as .npy") from None

    def _split(self, lines: list[Line]) -> list[list[str]]:
        texts = (text.strip(" \r\n") for _, text in lines)
        reader = csv.reader(texts, delimiter=self._delimiter, skipinitialspace=True)
        try:
            rows = list(reader)
        except csv.Error as error:
            raise InputError(f"near line {lines[reader.line_num - 1][0]}: {error}") from None
        if len(rows) != len(lines):
            number = next(number for number, text in lines if text.count('"') % 2)
            raise InputError(f"line {number} opens a quotation mark and does not close it")
        return rows

    def _convert(self, lines: list[Line], places: list[int], progress: float) -> Iterator[Rows]:
        rows = self._split(lines)
        if set(map(len, rows)) == {self._width}:
            try:
                yield Rows(_as_floats(rows, places), progress)
                return
            except ValueError:
                pass
        values: list[list[float]] = []
        problem = None
        for (number, text), row in zip(lines, rows, strict=True):
            try:
                if self._width == 1 or any(row):
                    values.append(self._convert_row(number, row, places))
            except InputError as error:
                if text.endswith(("\n", "\r")):
                    problem = error
                    break
                self.notes.append(f"line {number}, the last, is incomplete and was left out")
        # The rows before a bad one are still analysed.
        if values:
            yield Rows(np.array(values), progress)
        if problem:
            raise problem

    def _convert_row(self, number: int, row: list[str], places: list[int]) -> list[float]:
        if len(row) <= self._places[-1] or any(row[self._width :]):
            raise InputError(
                f"line {number} has {len(row)} fields, but the first has {self._width}"
            )
        values = []
        for place in places:
            if (value := _number(row[place])) is None:
                raise InputError(
                    f"line {number}: {row[place][:40]!r} is not a number; "
                    "correct it, or empty the cell to mark a missing sample"
                )
            values.append(value)
        return values


def _as_floats(rows: list[list[str]], places: list[int]) -> Floats:
    cells = chain.from_iterable([row[place] for row in rows] for place in places)
    return np.fromiter(map(float, cells), np.float64).reshape(len(places), len(rows)).T


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return math.nan if cell.strip().lower() in _MISSING else None


def _holds_numbers(rows: list[list[str]], place: int) -> bool:
    """Whether numbers outweigh text in a column. One that starts empty may fill later."""
    numbers = [_number(row[place]) for row in rows if place < len(row) and row[place].strip()]
    return 2 * numbers.count(None) <= len(numbers)
