"""Plain data as the bytes of a response: JSON or CSV."""

import csv
import io
from collections.abc import Iterable
from typing import Any

from pydantic_core import to_json

from streamer.files.csv_cells import csv_cell


def json_bytes(body: object) -> bytes:
    """Strict JSON, with null for NaN and infinity."""
    return to_json(body, inf_nan_mode="null")


def csv_rows(rows: Iterable[Iterable[str | float | bool | None]]) -> bytes:
    """CSV rows, with the values written as in every other CSV file of the monitor."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def csv_columns(columns: dict[str, list[Any]]) -> bytes:
    """A CSV table from lists of equal length, with their names as its header."""
    return csv_rows([columns, *zip(*columns.values(), strict=True)])
