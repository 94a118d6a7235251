"""Finds the header, the first row of data and the kind of each column in a file's first lines."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from streamer.errors import InputError
from streamer.files.csv_cells import cell_text
from streamer.files.recording import cells, dates, dialect, naming
from streamer.files.recording.dialect import Row
from streamer.files.recording.header import distinct_names, find_header_line, labels
from streamer.files.recording.options import ReadOptions
from streamer.files.recording.settings import Setting, is_setting, settings_in, settings_in_header
from streamer.files.recording.side_header import find_side_header
from streamer.files.recording.table import MAX_COLUMNS, listed

_INSPECTED_CELLS = 6000
# So few lines of so many values are a table with a line for each channel.
_TRANSPOSED_ROWS, _TRANSPOSED_COLUMNS = 16, 100
_REMARKS = re.compile(r"(comment|remark|note|status|event|flag|label)s?|", re.IGNORECASE)


@dataclass(frozen=True)
class Field:
    """A column of numbers, or of times, which may spread over date, time and AM or PM."""

    name: str
    places: range
    dated: bool
    time_unit_s: float | None
    examples: list[str]


@dataclass(frozen=True)
class TextLayout:
    """What a text file looks like."""

    delimiter: str
    decimal_mark: str
    first_line: int
    """The number of the first line of data, from 1."""
    width: int
    header_line: int
    """0 if no line names the columns."""
    header: Row
    fields: list[Field]
    unusable: list[str]
    settings: list[Setting]
    notes: list[str]


def detect_layout(lines: list[str], options: ReadOptions) -> TextLayout:
    """The layout of a file that starts with these lines."""
    filled = {
        at: text
        for at, text in enumerate(lines)
        if text.strip(' \t,;"') and not dialect.is_comment(text, options)
        if at >= (options.header_line or 0)
    }
    if not filled:
        raise InputError("it holds no peaks" if options.labelled_rows else "the file holds no data")
    delimiter = dialect.find_delimiter(list(filled.values()), options)
    rows = {at: dialect.split(text, delimiter) for at, text in filled.items()}
    sample = _sample(list(rows.values()))
    if not sample:
        if len(rows) == 1:
            raise InputError("it holds no samples")
        raise InputError(
            f"no column holds numbers; line {max(rows) + 1} reads {lines[max(rows)][:60]!r}. "
            "Check --delimiter and --encoding"
        )
    width = len(sample[0])
    if len(rows) <= _TRANSPOSED_ROWS and width >= _TRANSPOSED_COLUMNS:
        raise InputError(f"it has {len(rows)} lines of {width} values; save one sample per line")
    side = find_side_header(rows, width)
    if side.places:
        sample = list(map(side.blanked, sample))
    columns = [list(column) for column in zip(*sample, strict=True)]
    kinds = [_kind(column) for column in columns]
    start = next((at for at, row in rows.items() if _is_data(row, kinds)), max(rows))
    if options.header_line:
        start = next((at for at, row in rows.items() if any(map(dialect.is_value, row))), start)
    spans = _spans(kinds)
    filled_width = max((place + 1 for place, kind in enumerate(kinds) if kind), default=width)
    above = {
        at: labels(text, delimiter, spans, filled_width) for at, text in enumerate(lines[:start])
    }
    above = {
        at: row
        for at, row in above.items()
        if any(row) and not row[0].startswith("sep=")
        if at + 1 == options.header_line or not is_setting(row)
    }
    units = [row for row in above.values() if len(row) >= width and naming.is_unit_row(row)]
    header_line = options.header_line
    if header_line is None:
        comments = {at for at in above if dialect.COMMENT.match(lines[at])}
        header_line = find_header_line(above, comments, delimiter, kinds)
    header = list(map(cell_text, above.get(header_line - 1, [])))
    if header_line and len(header) < width:
        raise InputError(
            f"line {header_line} has {len(header)} names, but the data has {width} fields. If "
            "commas both part the columns and mark decimals, save it with semicolons; "
            "if that line is no header, give another --header-line, or 0 for none"
        )
    if not header and delimiter == "," and not options.delimiter:
        _refuse_split_decimals(sample)

    in_header = settings_in_header(header, header_line, rows)
    settings = [*side.settings, *in_header.values()]
    for at, text in enumerate(lines[:start]):
        settings += settings_in(
            at + 1, [text] if delimiter == " " else dialect.split(text, delimiter)
        )

    fields, unusable = [], []
    for places in spans:
        if places[0] in side.places or places[0] in in_header:
            continue
        kind = "stamp" if len(places) > 1 else kinds[places[0]]
        name = header[places[0]] if header else side.names.get(places[0], "")
        # A column that starts empty may fill later.
        if kind in ("number", "stamp") or (kind == "" and not _REMARKS.fullmatch(name)):
            if len(places) > 1 and header and naming.is_time(header[places[1]]):
                name = header[places[1]]
            stated = (naming.unit_seconds(row[places[0]]) for row in units)
            unit_s = next(filter(None, stated), None) if kind in ("number", "") else 1.0
            dated = kind == "stamp"
            fields.append(Field(name or str(places[0]), places, dated, unit_s, columns[places[0]]))
        elif name or kind:
            unusable.append(name or str(places[0]))
    if not fields:
        raise InputError(f"no column holds numbers; line {start + 1} reads {lines[start][:60]!r}")
    numbers = [column for column, kind in zip(columns, kinds, strict=True) if kind == "number"]
    mark = options.decimal_mark or cells.find_decimal_mark(numbers, delimiter)
    others = [row for at, row in reversed(above.items()) if at != header_line - 1]
    fields, notes = _with_distinct_names(fields, others)
    width = max(width, len(header))
    return TextLayout(
        delimiter, mark, start + 1, width, header_line, header, fields, unusable, settings, notes
    )


def _with_distinct_names(
    fields: list[Field], neighbours: list[Row]
) -> tuple[list[Field], list[str]]:
    """Fields with distinct names, and notes on those. Time may be written beside each channel."""
    clocks: dict[str, Field] = {}
    for one in fields:
        is_clock = one.name != "T" and naming.is_time(one.name)
        if is_clock and clocks.setdefault(one.name, one).examples != one.examples:
            raise InputError(
                f"two columns are named {one.name!r}, and their times differ; "
                "save each channel to a file of its own"
            )
    fields = [one for one in fields if clocks.get(one.name, one) is one]
    names = distinct_names({one.places[0]: one.name for one in fields}, neighbours)
    new = [names[one.places[0]] for one in fields if names[one.places[0]] != one.name]
    notes = [f"columns that share a name were called {listed(new)}"] if new else []
    return [replace(one, name=names[one.places[0]]) for one in fields], notes


def _sample(rows: list[Row]) -> list[Row]:
    """Rows of data of the usual width, from all over the head."""
    if (widest := max(map(len, rows))) > MAX_COLUMNS:
        raise InputError(f"it has more than {MAX_COLUMNS} columns; save one sample per line")
    rows = [row for row in rows if any(map(dialect.is_value, row))]
    if not rows:
        return []
    ((width, _),) = Counter(map(len, rows)).most_common(1)
    rows = [row for row in rows if len(row) == width]
    return rows[:: -(len(rows) * min(widest, 300) // _INSPECTED_CELLS + 1)]


def _cell_kind(cell: str) -> str:
    if cells.is_missing(cell):
        return ""
    if cells.is_number(cell):
        return "number"
    if dates.is_stamp(cell):
        return "stamp"
    if dates.is_day(cell):
        return "day"
    return "noon" if cell.strip().upper() in ("AM", "PM") else "text"


def _kind(column: list[str]) -> str:
    kinds = Counter(filter(None, map(_cell_kind, column)))
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="")


def _is_data(row: Row, kinds: list[str]) -> bool:
    wanted = [place for place, kind in enumerate(kinds) if kind in ("number", "stamp", "day")]
    if not wanted or len(row) <= wanted[-1]:
        return False
    # The header that pandas gives to an array.
    if len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]:
        return False
    found = [(_cell_kind(row[place]), kinds[place]) for place in wanted]
    return all(one in (kind, "") for one, kind in found) and (
        len(kinds) == 1 or any(one for one, _ in found)
    )


def _spans(kinds: list[str]) -> list[range]:
    spans: list[range] = []
    for place, kind in enumerate(kinds):
        if place and (kinds[place - 1], kind) in (("day", "stamp"), ("stamp", "noon")):
            spans[-1] = range(spans[-1].start, place + 1)
        else:
            spans.append(range(place, place + 1))
    return spans


def _refuse_split_decimals(sample: list[Row]) -> None:
    """Whole numbers that look like the two halves of decimal ones."""
    if len(sample[0]) % 2 or any("." in cell for row in sample for cell in row):
        return
    padded = any(re.fullmatch(r"0\d+", cell) for row in sample for cell in row[1::2])
    repeats = sum(one[0] == other[0] for one, other in pairwise(sample))
    if padded or (len(sample[0]) > 2 and 2 * repeats > len(sample)):
        raise InputError(
            f"in {','.join(sample[0])[:40]!r} commas seem both to part columns and to mark "
            "decimals; save it with semicolons, or give --delimiter comma if they only part"
        )
