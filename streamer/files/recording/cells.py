"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "nan", "-", "--", "\u2013", "\u2014"}
_MISSING |= {"\\n", "1.#qnan", "-1.#ind", "-nan(ind)"}
_SPACERS = "' \u00a0\u202f\u2009\u2019"
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACERS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)[dD](?=[+-]\d+$)")
_HUNDRED_OR_MORE = re.compile(r"\s*[+-]?0*[1-9]\d{2,}\s*")
_LEAST_CELLS_TO_COMPARE = 10


def is_missing(cell: str) -> bool:
    """Whether a cell marks a missing sample."""
    return cell.strip().lower() in _MISSING


def number(cell: str, mark: str) -> float | None:
    """A cell's value with the decimal mark `mark`: NaN if it is missing, None if it is text."""
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell.lower() in _MISSING:
        return math.nan
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if "_" in cell or (mark == "," and "." in cell):
        return None
    try:
        return float(_FORTRAN_EXPONENT.sub("e", cell.replace(mark, ".")))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a value with either decimal mark."""
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def floats(cells: Sequence[str], mark: str) -> Floats:
    """A column's values, quickly where they are plain. Text raises `ValueError`."""
    text = "\n".join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        plain = cells if mark == "." else text.replace(",", ".").split("\n")
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
    values = [number(cell, mark) for cell in cells]
    if None in values:
        raise ValueError(f"{cells[values.index(None)][:40]!r} is not a number")
    return np.array(values, dtype=np.float64)


def find_decimal_mark(columns: list[list[str]], delimiter: str) -> str:
    """The mark that the cells prove. 1,234 and 1.234 alone prove nothing."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for column in columns:
        either = None
        for cell in column:
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                votes["," if point is None else "."] += 1
            elif point != comma and not is_missing(cell) and ("," in cell or "." in cell):
                either = cell.strip()
        # Among whole numbers, as in 998 and 1.002, the mark may well group thousands.
        if either and (
            any(map(_HUNDRED_OR_MORE.fullmatch, column)) or ("," in either and delimiter != ";")
        ):
            doubtful = either
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful:
        raise InputError(
            f"{doubtful!r} may have a decimal mark or a thousands separator; "
            "give --decimal point or --decimal comma"
        )
    return "," if any("," in cell for column in columns for cell in column) else "."


def looks_cut(cell: str, earlier: Sequence[str]) -> bool:
    """Whether a file's very last cell lacks what all the cells above it have."""
    cell, *others = (one.strip().lstrip("+-").lower() for one in (cell, *earlier))
    others = [one for one in others if not is_missing(one)]
    if len(others) < _LEAST_CELLS_TO_COMPARE:
        return False
    if all("e" in one for one in others):
        return len(cell.partition("e")[2]) < min(len(one.partition("e")[2]) for one in others)
    return len(cell) < min(map(len, others))
