"""LabVIEW measurement files: a file header, then segments that may have their own."""

import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from streamer.errors import InputError
from streamer.files.recording import cells
from streamer.files.recording.dates import Dates
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.source import TextFile
from streamer.files.recording.table import Rows, Table, block_rows
from streamer.files.recording.timing import LEAST_RATE_ERROR

SIGNATURE = "LabVIEW Measurement"
_X = "X_Value"
_KEYS = {"Decimal_Separator", "X_Columns", "Date", "Time", "X0", "Delta_X", "X_Dimension"}
_COMPARED_ROWS = 100
# 0.000020 s looks exact, but stands for 51.2 kHz as often as for 50.
_COARSE_ROUNDING = 0.01


@dataclass
class _LvmSegment:
    """The headers in force, and how far their rows have come."""

    header: dict[str, list[str]]
    names: list[str]
    rows: int = 0
    shift_s: float = 0.0
    last_cells: list[str] = field(default_factory=list)

    def entry(self, key: str) -> str:
        """A header's value, which all channels must share."""
        first, *others = self.header.get(key) or [""]
        if key in ("X0", "Delta_X") and any(other != first for other in others):
            raise InputError(f"its channels differ in {key}; save each to a file of its own")
        return first


class LvmTable(Table):
    """Time, from the X column or from X0 and Delta_X, and a column per channel."""

    def __init__(self, source: TextFile, options: ReadOptions, rate_hz: float | None) -> None:
        super().__init__()
        self.notes = source.notes
        self._source, self._options, self._given_hz = source, options, rate_hz
        self._steps_s: dict[str, float] = {}
        with closing(self._data_lines()) as lines:
            if (first := next(lines, None)) is None:
                raise InputError("it holds no samples")
        self._heading = first[1].names
        self._places = [at for at, name in enumerate(self._heading) if name not in (_X, "Comment")]
        self.set_names([_X, *(self._heading[place] for place in self._places)])
        self.time_units_s = {_X: 1.0}

    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        with closing(self._rows()) as rows:
            while block := list(islice(rows, block_rows(len(self.names)))):
                yield Rows(np.array([values for values, _ in block])[:, columns], block[-1][1])

    def _rows(self) -> Generator[tuple[list[float], float]]:
        dates = Dates(self._options, [])
        previous_s, origin_s = -math.inf, None
        with closing(self._data_lines()) as lines:
            for number, segment, row, progress in lines:
                if segment.names != self._heading:
                    raise InputError(f"line {number}: this segment has other channels")
                try:
                    x_s, *values = self._numbers(segment, row)
                    if not segment.rows and segment.entry("Date"):
                        stamp = f"{segment.entry('Date')} {segment.entry('Time')}"
                        (started_s,) = dates.seconds([stamp])
                        origin_s = started_s - x_s if origin_s is None else origin_s
                        # Where X starts anew with each segment, only its date places it.
                        if x_s <= previous_s:
                            segment.shift_s = started_s - origin_s - x_s
                except ValueError as error:
                    raise InputError(f"line {number}: {error}") from None
                segment.rows += 1
                previous_s = x_s
                yield [x_s + segment.shift_s, *values], progress

    def _numbers(self, segment: _LvmSegment, row: list[str]) -> list[float]:
        row = row + [""] * (len(self._heading) - len(row))
        if segment.entry("X_Columns") == "No":
            x_s = _value(segment.entry("X0")) + segment.rows * self._step_s(
                segment.entry("Delta_X")
            )
        else:
            x_s = _value(row[0])
            for name, cell in zip(self._heading, row, strict=False):
                if name == _X and cell not in ("", row[0]):
                    raise ValueError("the channels differ in time; save each to a file of its own")
        return [x_s, *(_value(row[place]) for place in self._places)]

    def _step_s(self, delta_x: str) -> float:
        """LabVIEW writes six decimals, so 1024 Hz becomes 0.000977 s. A given rate mends that."""
        if delta_x not in self._steps_s:
            step_s, error_s = _value(delta_x), _rounding_error(delta_x)
            if self._given_hz and abs(1 / self._given_hz - step_s) <= error_s:
                step_s = 1 / self._given_hz
            elif _looks_rounded(step_s, error_s):
                self.note(
                    f"Delta_X is rounded to {delta_x}, so the rate may be anything from "
                    f"{1 / (step_s + error_s):.6g} to {1 / (step_s - error_s):.6g} Hz; "
                    "give the true one with --rate"
                )
            self._steps_s = {delta_x: step_s}
        return self._steps_s[delta_x]

    def _data_lines(self) -> Generator[tuple[int, _LvmSegment, list[str], float]]:
        header: dict[str, list[str]] = {}
        segment = None
        in_header, special = True, False
        for number, row, progress, unended in self._split_lines():
            key = row[0]
            if special or key == "***Start_Special***":
                special = key != "***End_Special***"
            elif key == _X:
                segment, in_header = (
                    _LvmSegment(dict(header), [name for name in row if name]),
                    False,
                )
                if (axis := segment.entry("X_Dimension")).lower() not in ("", "time"):
                    raise InputError(f"line {number}: its X axis is {axis!r}, not time")
            elif in_header or (key[:1].isalpha() and key != "NaN"):
                in_header = True
                if key in _KEYS:
                    header[key] = [cell for cell in row[1:] if cell]
                elif segment and cells.is_number(key):
                    raise InputError(f"line {number}: data follows text, with no line of names")
            elif segment is not None:
                needed = len(segment.names) - (segment.names[-1] == "Comment")
                if unended and (len(row) < needed or cells.looks_cut(row[-1], segment.last_cells)):
                    self.note(f"line {number}, the last, is incomplete and was left out")
                    return
                if len(segment.last_cells) < _COMPARED_ROWS:
                    segment.last_cells.append(row[-1])
                yield number, segment, row, progress

    def _split_lines(self) -> Iterator[tuple[int, list[str], float, bool]]:
        delimiter = "\t"
        with closing(self._source.lines()) as blocks:
            for lines in blocks:
                for number, text in enumerate(lines.texts, start=lines.first):
                    if text.startswith(("Separator,", SIGNATURE + ",")):
                        delimiter = ","
                    if text.strip(" \t,"):
                        yield number, text.split(delimiter), lines.progress, lines.unended


def _value(cell: str) -> float:
    try:
        # The format has no thousands separator, so a comma can only be the decimal mark.
        return float(cell.replace(",", "."))
    except ValueError:
        return float(cells.floats([cell], ".")[0])


def _rounding_error(cell: str) -> float:
    """Half a unit of the last digit."""
    match = re.fullmatch(r"\d*[.,](\d+)(?:[eE]([-+]?\d\d?))?", cell.strip())
    return 0.5 * 10.0 ** (int(match[2] or 0) - len(match[1])) if match else 0.0


def _looks_rounded(step_s: float, error_s: float) -> bool:
    """A step is taken to be exact if it ends in a zero or gives a whole rate."""
    if not LEAST_RATE_ERROR * step_s < error_s < step_s:
        return False
    whole_rate = math.isclose(1 / step_s, round(1 / step_s))
    exact = whole_rate or round(step_s / (2 * error_s)) % 10 == 0
    return not exact or (step_s < 1e-3 and error_s > _COARSE_ROUNDING * step_s)
