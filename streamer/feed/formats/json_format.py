"""The `json` format."""

import json
from collections.abc import Callable
from itertools import accumulate, chain
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.feed.formats.block import Block, are_names, checked_time, name_problem
from streamer.feed.formats.json_limits import check_structure
from streamer.fit.arrays import Floats

MAX_INDEX = 2**53
_SAMPLE_TYPES = {float, type(None)}


def decode_json(payload: bytes, takes: Callable[[str], object] | None = None) -> Block:
    """Read `{"index": ..., "time": ..., "samples": {name: [...]}}` or raise `InputError`."""
    check_structure(payload)
    try:
        # With integers read as floats, one with hundreds of digits cannot overflow later.
        message = json.loads(payload, parse_int=float)
    except RecursionError:  # Only in UTF-16 or UTF-32, whose quotes can mislead the check.
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not JSON ({error}); it starts with {payload[:40]!r}") from None
    if not isinstance(message, dict) or not isinstance(message.get("samples"), dict):
        raise InputError('expected an object such as {"samples": {"A": [100.2, 99.8]}}')
    entries = message["samples"]
    if takes is not None:
        entries = {name: entries[name] for name in filter(takes, entries)}
    samples, problem = _channels(entries)
    return Block(samples, _index(message.get("index")), checked_time(message.get("time")), problem)


def _channels(entries: dict[str, Any]) -> tuple[dict[str, Floats], str | None]:
    # All channels are checked and converted together: singly, that costs more than the parsing.
    rows = {name: own if type(own) is list else [own] for name, own in entries.items()}
    flat, problem = list(chain.from_iterable(rows.values())), None
    if not (are_names(rows) and _SAMPLE_TYPES.issuperset(map(type, flat))):
        problems = {name: found for name in rows if (found := _problem(name, rows[name]))}
        rows = {name: row for name, row in rows.items() if name not in problems}
        flat, problem = list(chain.from_iterable(rows.values())), problems.popitem()[1]
    array = np.array(flat, dtype=np.float64)
    array[np.isinf(array)] = np.nan
    lengths = list(map(len, rows.values()))
    if flat and min(lengths) == max(lengths):
        return dict(zip(rows, array.reshape(len(rows), -1), strict=True)), problem
    places = zip(rows, lengths, accumulate(lengths), strict=True)
    return {name: array[stop - length : stop] for name, length, stop in places if length}, problem


def _problem(name: str, values: list[Any]) -> str | None:
    if _SAMPLE_TYPES.issuperset(map(type, values)):
        return name_problem(name)
    return name_problem(name) or f"samples of channel {name!r} must be numbers or null"


def _index(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, float) and 0 <= value < MAX_INDEX and value.is_integer():
        return int(value)
    raise InputError(f'"index" must be a whole number from 0 to 2^53, not {value!r:.40}')
