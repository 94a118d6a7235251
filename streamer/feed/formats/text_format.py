"""The `text` format: numbers, or lines of `name time value`."""

import math
import re
from collections.abc import Callable

import numpy as np

from streamer.errors import InputError
from streamer.feed.formats.block import (
    MAX_TIMED_ROWS,
    Block,
    checked_time,
    from_interleaved,
    infinite_to_missing,
    name_problem,
)

MAX_SEPARATORS = 1_000_000

# Two commas in a row enclose an empty field, which is a missing sample.
_SEPARATOR = re.compile(r" ?[,;] ?| ")
_ANY_SEPARATOR = re.compile(r"[\s,;]")
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_MISSING = ("", "null", "none")
_RECENT_UNIX_TIMES_S = (1.5e9, 4e9)
_FAR_BELOW_UNIX_TIME = 1e7


def decode_text(
    payload: bytes, topic: bytes, columns: tuple[str, ...], takes: Callable[[str], object] = bool
) -> list[Block]:
    """Read a message in either form; its first field decides which."""
    try:
        text = payload.decode("utf-8-sig").rstrip("\0")
    except UnicodeDecodeError:
        raise InputError(f"not text; it starts with {payload[:40]!r}") from None
    if _ANY_SEPARATOR.subn("", text, count=MAX_SEPARATORS + 1)[1] > MAX_SEPARATORS:
        raise InputError(f"more than {MAX_SEPARATORS} separators in one message; split it")
    lines = [line for raw in text.splitlines() if (line := " ".join(raw.split()))]
    if not lines:
        return []
    if lines[0].startswith(("{", "[")):
        raise InputError(f"expected numbers or 'name time value', not {lines[0][:40]!r}")
    if _number(_fields(lines[0])[0]) is None:
        return _named_lines(lines, takes)
    return from_interleaved(np.array(_numbers(lines, len(columns))), topic, columns)


def _fields(line: str) -> list[str]:
    return _SEPARATOR.split(line[:-1].rstrip() if line.endswith((",", ";")) else line)


def _number(field: str) -> float | None:
    try:
        # Python alone reads 1_2 as a number.
        return None if "_" in field else float(field)
    except ValueError:
        return math.nan if field.lower() in _MISSING else None


def _refuse_decimal_commas(line: str, width: int) -> None:
    words = re.split("[ ;]", line) if "," in line else []
    is_pair = len(words) == 1 and width == 2
    if not is_pair and any(map(_DECIMAL_COMMAS.fullmatch, words)):
        raise InputError(
            f"{line[:40]!r} may hold decimal commas; send decimal points, "
            "or separate whole numbers by spaces"
        )


def _numbers(lines: list[str], width: int) -> list[float]:
    values: list[float] = []
    for line in lines:
        _refuse_decimal_commas(line, width)
        fields = _fields(line)
        for field in fields:
            if (value := _number(field)) is None:
                raise InputError(f"{field[:40]!r} is not a number")
            values.append(value)
        if len(lines) > 1 and len(fields) != (width or 1):
            raise InputError(
                f"a line has {len(fields)} numbers, not {width or 1}; "
                "name the columns with --channels, as in A,B"
            )
    if not width and len(lines) == 1 and len(values) in (2, 3):
        earliest_s, latest_s = _RECENT_UNIX_TIMES_S
        if earliest_s < max(values[:2]) < latest_s and abs(values[-1]) < _FAR_BELOW_UNIX_TIME:
            raise InputError(
                f"{lines[0][:40]!r} seems to hold a time; name the columns, as in "
                "--channels time,A, or send 'name time value' with a name that is not a number"
            )
    return values


def _named_lines(lines: list[str], takes: Callable[[str], object]) -> list[Block]:
    if len(lines) > MAX_TIMED_ROWS:
        raise InputError(f"more than {MAX_TIMED_ROWS} named lines in one message")
    blocks, problem = [], None
    for line in lines:
        if (name := _fields(line)[0]) and not takes(name):
            continue
        try:
            blocks.append(_named_line(line))
        except InputError as error:
            problem = problem or str(error)
    if problem and not blocks:
        raise InputError(problem)
    return [*blocks, Block({}, problem=problem)] if problem else blocks


def _named_line(line: str) -> Block:
    _refuse_decimal_commas(line, width=1)
    name, *fields = _fields(line)
    numbers = [_number(field) for field in fields]
    if len(numbers) not in (1, 2) or None in numbers:
        raise InputError(f"expected numbers or 'name time value', not {line[:40]!r}")
    if problem := name_problem(name):
        raise InputError(problem)
    time_s = checked_time(numbers[0]) if len(numbers) == 2 else None
    return Block({name: infinite_to_missing(np.array(numbers[-1:]))}, time_s=time_s)
