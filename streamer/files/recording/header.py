"""Finds the names of the columns in the lines above the data."""

import re
from collections import Counter
from itertools import accumulate

from streamer.files.recording import dialect, naming
from streamer.files.recording.dialect import Row

_SPACED_NAME = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')


def find_header_line(
    rows: dict[int, Row], comments: set[int], delimiter: str, kinds: list[str]
) -> int:
    """Which of the lines above the data names the columns, from 1, or 0 if none does."""
    width = len(kinds)

    def may_name(at: int) -> bool:
        row = rows[at]
        if len(row) < width or (any(row[width:]) and (delimiter == " " or at in comments)):
            return False
        if any(map(naming.is_time, row)):
            return True
        title = any(kinds[1:]) and not any(row[1:])
        prose = at in comments and (row[0].endswith(":") or (width == 1 and " " in row[0]))
        data = any(dialect.is_value(cell) and not cell.isdigit() for cell in row)
        return not (title or prose or data or row[0].isdigit())

    def merit(at: int) -> tuple[int, ...]:
        row = rows[at]
        words = sum(bool(cell) and not dialect.is_value(cell) for cell in row[:width])
        units = naming.is_unit_row(row)
        timed = words >= width - 1 and len(row) <= width + 1 and any(map(naming.is_time, row))
        return (
            timed,
            at not in comments,
            not any(row[width:]),
            not units,
            words,
            -at if units else at,
        )

    if candidates := [*filter(may_name, rows)]:
        return max(candidates, key=merit) + 1
    # Too few names are a fault to report, not a title to skip.
    last = max(rows.keys() - comments, default=None)
    return last + 1 if last is not None and delimiter != " " and 1 < len(rows[last]) < width else 0


def labels(text: str, delimiter: str, spans: list[range], filled_width: int) -> Row:
    """A line's cells as names. Rows of data are empty from `filled_width` on."""
    width = spans[-1].stop
    comment = dialect.COMMENT.match(text)
    # A # alone in its cell is the name of a column of row numbers.
    if comment and (delimiter == " " or not text.startswith("#" + delimiter)):
        text = text[comment.end() :]
    row = dialect.split(text, delimiter)
    if width > 1 and (delimiter == " " or len(row) == 1):
        choices = [re.split(r"\s{2,}|\t", text.strip()), re.split(r"\s*[,;]\s*", text.strip())]
        if delimiter == " " or comment:
            choices.insert(0, [quoted or bare for quoted, bare in _SPACED_NAME.findall(text)])
        row = next((one for one in choices if len(one) in (width, len(spans))), row)
    row = [cell.strip() for cell in row]
    # Many instruments end each row of data with a delimiter, but not the header.
    if filled_width <= len(row) < width:
        return row + [""] * (width - len(row))
    if len(row) == len(spans) < width:
        return [name for name, places in zip(row, spans, strict=True) for _ in places]
    # R leaves out the name of its column of row numbers.
    if len(row) == width - 1 and text.startswith('"') and any(map(naming.is_time, row)):
        return ["", *row]
    return row


def distinct_names(names: dict[int, str], neighbours: list[Row]) -> dict[int, str]:
    """Columns of one name are told apart by another row of the header, or else by a number."""
    uses = Counter(names.values())
    twins = [place for place, name in names.items() if uses[name] > 1]
    choices = []
    for row in neighbours if twins else ():
        if len(row) > twins[-1] and not naming.is_unit_row(row):
            # A title that spans several columns stands above the first.
            titles = list(accumulate(row, _or_left))
            choices.append({place: row[place] for place in twins})
            choices.append({place: f"{titles[place]} {names[place]}".strip() for place in twins})
    for choice in choices:
        if all(choice.values()) and len(set((names | choice).values())) == len(names):
            return names | choice
    seen: Counter[str] = Counter()
    numbered = {}
    for place in twins:
        seen[names[place]] += 1
        numbered[place] = f"{names[place]}_{seen[names[place]]}"
    return names | numbered


def _or_left(left: str, cell: str) -> str:
    return cell or left
