"""Peaks as CSV, with the columns of the MQTT payload."""

import csv
import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from types import TracebackType
from typing import Self

from streamer.channel.results import Peak
from streamer.errors import InputError

COLUMNS = tuple(field.name for field in fields(Peak))
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class PeakCsv:
    """A file that is complete after every `write`, so that an interrupted run keeps its peaks."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = path.open("w", encoding="utf-8", errors="backslashreplace", newline="")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(COLUMNS)

    def write(self, peaks: Iterable[Peak]) -> None:
        """Append peaks. Numbers keep all their digits; an unknown one is an empty cell."""
        self._writer.writerows(
            [csv_cell(getattr(peak, name)) for name in COLUMNS] for peak in peaks
        )
        self._file.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._file.close()


def csv_cell(value: str | float | bool | None) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # Names come from outside, and a spreadsheet would run one that looks like a formula.
        return f"'{value}" if value.startswith(_FORMULA_STARTS) else value
    return repr(value) if value is not None and math.isfinite(value) else ""
