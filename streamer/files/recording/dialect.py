"""How the lines of a text file divide into cells."""

import csv
import re
from collections.abc import Sequence

from streamer.errors import InputError
from streamer.files.recording import cells, dates
from streamer.files.recording.options import ReadOptions

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
# A cell such as #N/A or #DIV/0! is a spreadsheet's error, not a comment.
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?])#*|%+|//|!)')
_SPACED_COMMENT = re.compile(r'\s*"?(?:#+|%+|//|!)(?:\s|$)')
_DECLARATION = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_REMARK = re.compile(r"\s+# [^\"]*$")
_NAME_WITH_UNIT = re.compile(r", | [(\[]")
_LEADING_ZERO = re.compile(r"[,\s]0\d|^-0,")
_SAMPLED_LINES = 40
_SAMPLED_CHARACTERS = 2000

Row = list[str]


def is_comment(text: str, options: ReadOptions) -> bool:
    """Whether a line is a comment."""
    return bool((_SPACED_COMMENT if options.labelled_rows else COMMENT).match(text))


def split_all(texts: Sequence[str], delimiter: str) -> list[list[str]]:
    """The cells of each line. A quotation never runs on to the next line."""
    whole = "".join(texts)
    if '"' in whole or "# " in whole:
        return [split(text, delimiter) for text in texts]
    mark = None if delimiter == " " else delimiter
    return [text.split(mark) for text in texts]


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line. One with an open quotation keeps the mark, and so is no number."""
    text = _REMARK.sub("", text) if "# " in text else text
    if '"' in text and not text.count('"') % 2:
        try:
            return next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return text.split(None if delimiter == " " else delimiter)


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time."""
    return cells.is_number(cell) or dates.is_stamp(cell) or dates.is_day(cell)


def find_delimiter(texts: list[str], options: ReadOptions) -> str:
    """The delimiter that leaves the most digits in cells that can be read."""
    if options.delimiter:
        return DELIMITERS[options.delimiter]
    if declared := _DECLARATION.fullmatch(texts[0]):
        return declared[1]
    later = texts[len(texts) // 2 :]
    sample = [text[:_SAMPLED_CHARACTERS] for text in later[:: len(later) // _SAMPLED_LINES + 1]]

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = split_all(sample, delimiter)
        values = "".join(cell for row in rows for cell in row if is_value(cell))
        return sum(map(str.isdigit, values)), 2 * sum(len(row) > 1 for row in rows) > len(rows)

    delimiter = max(DELIMITERS.values(), key=merit)
    return "\t" if delimiter in ", " and _is_one_column(texts, delimiter, options) else delimiter


def _is_one_column(texts: list[str], delimiter: str, options: ReadOptions) -> bool:
    """Whether lines such as 2,677 or 1 250.5 hold one number each, and not two."""
    texts = [text.strip() for text in texts]
    start = next(
        (at for at, one in enumerate(texts) if any(map(is_value, split(one, delimiter)))), 0
    )
    data = texts[start:]
    data = [text for text in data[:-1] or data if any(map(str.isdigit, text))]
    header = texts[start - 1] if start else None
    parted = [text for text in data if len(split(text, delimiter)) > 1]
    marks = options.decimal_mark or ".,"
    if not parted or not all(
        any(cells.number(one, mark) is not None for mark in marks) for one in data
    ):
        return False
    if header is not None and len(split(header, delimiter)) == 1:
        return True
    # A name such as "U, V" or "Signal (V)" may be a single one with its unit.
    if header is not None and not _NAME_WITH_UNIT.search(header) and options.decimal != "comma":
        return False
    if options.decimal or any(map(_LEADING_ZERO.search, data)):
        return True
    raise InputError(
        f"lines such as {parted[0][:40]!r} may hold one number or two; "
        "give --decimal comma or --decimal point for one, or the --delimiter for two"
    )
