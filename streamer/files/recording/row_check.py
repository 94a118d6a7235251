"""Refuses a file whose lines are mostly not rows of numbers.

Binary samples can look like text, and the numbers in their header would then be read as the data.
"""

from streamer.errors import InputError
from streamer.files.recording import cells, dialect
from streamer.files.recording.layout import TextLayout
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.row_parser import MAX_FOOTER_LINES
from streamer.files.recording.timing import LEAST_ROWS_TO_RECOGNISE

_LINE_CHARACTERS = 80
_ZERO_SAMPLES = bytes(64)


def refuse_other_than_rows(
    head: list[str], unended: list[str], layout: TextLayout, start: bytes, options: ReadOptions
) -> None:
    """Refuse a file in whose first lines there is more beside the rows than a footer could be.

    `unended` has the last line if that lacks its end, and `start` the first bytes.
    """
    first = layout.first_line
    above = {text.strip() for text in head[: first - 1]}
    rows: list[str] = []
    others: dict[int, str] = {}
    for number, text in enumerate((head + unended)[first - 1 :], start=first):
        if text.strip(' \t,;"|') and not (
            text.strip() in above or dialect.is_comment(text, options)
        ):
            if _is_row(text, layout):
                rows.append(text)
            else:
                others[number] = text
    other_characters = sum(map(len, others.values()))
    longest = max(map(len, head), default=0)
    few = len(rows) < LEAST_ROWS_TO_RECOGNISE
    if (
        len(others) > max(len(rows), MAX_FOOTER_LINES)
        or other_characters > max(sum(map(len, rows)), MAX_FOOTER_LINES * _LINE_CHARACTERS)
        or len(others.get(len(head) + 1, "")) > 2 * longest + _LINE_CHARACTERS
        or (few and others and first > 2 * MAX_FOOTER_LINES)
        or (few and start.endswith(_ZERO_SAMPLES))
    ):
        raise InputError(
            f"line {min(others, default=len(head) + 1)} and most of what is near it are no rows of "
            "numbers; if that is binary data, export it as CSV, "
            "and else check --delimiter and --header-line"
        )


def _is_row(text: str, layout: TextLayout) -> bool:
    row, place = dialect.split(text, layout.delimiter), layout.fields[0].places[0]
    fits = (cells.is_missing(cell) or dialect.is_value(cell) for cell in row[place : place + 1])
    return any(fits)
