"""The `json` format."""

import json
from collections.abc import Callable, Mapping
from itertools import accumulate, chain
from typing import Any

import msgspec
import numpy as np

from streamer.errors import InputError
from streamer.feed.formats.block import Block, SampleTable, are_names, checked_time, name_problem
from streamer.feed.formats.json_limits import check_structure
from streamer.fit.arrays import Floats

MAX_INDEX = 2**53
_SAMPLE_TYPES = {float, type(None)}


class _Message(msgspec.Struct):
    """A message with no fault in it, which can be decoded in one step."""

    samples: dict[str, list[float | None] | float | None]
    index: float | None = None
    time: float | None = None


_DECODER = msgspec.json.Decoder(_Message)


def decode_json(payload: bytes, takes: Callable[[str], object] | None = None) -> Block:
    """Read `{"index": ..., "time": ..., "samples": {name: [...]}}` or raise `InputError`."""
    check_structure(payload)
    try:
        message, has_numbers_only = _DECODER.decode(payload), True
    except (msgspec.DecodeError, ValueError):
        message, has_numbers_only = _decode_leniently(payload), False
    entries, problem = message.samples, None
    if takes is not None:
        entries = {name: entries[name] for name in filter(takes, entries)}
    if not (has_numbers_only and are_names(entries)):
        problems = {name: found for name in entries if (found := _problem(name, entries[name]))}
        entries = {name: own for name, own in entries.items() if name not in problems}
        problem = problems.popitem()[1] if problems else None
    return Block(_samples(entries), _index(message.index), checked_time(message.time), problem)


def _decode_leniently(payload: bytes) -> _Message:
    """Python's parser is slower, but takes NaN and UTF-16, and one bad channel spoils no other."""
    try:
        # With integers read as floats, one with hundreds of digits cannot overflow later.
        message = json.loads(payload, parse_int=float)
    except RecursionError:  # Only in UTF-16 or UTF-32, whose quotes can mislead the check.
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not JSON ({error}); it starts with {payload[:40]!r}") from None
    if not isinstance(message, dict) or not isinstance(message.get("samples"), dict):
        raise InputError('expected an object such as {"samples": {"A": [100.2, 99.8]}}')
    return _Message(message["samples"], message.get("index"), message.get("time"))


def _samples(entries: dict[str, Any]) -> Mapping[str, Floats]:
    """All channels are converted together: singly, that costs more than the parsing."""
    rows = [own if type(own) is list else [own] for own in entries.values()]
    array = np.array(list(chain.from_iterable(rows)), dtype=np.float64)
    array[np.isinf(array)] = np.nan
    lengths = list(map(len, rows))
    if len(array) and lengths.count(lengths[0]) == len(lengths):
        return SampleTable(tuple(entries), array.reshape(len(rows), -1))
    places = zip(entries, lengths, accumulate(lengths), strict=True)
    return {name: array[stop - length : stop] for name, length, stop in places if length}


def _problem(name: str, values: object) -> str | None:
    if _SAMPLE_TYPES.issuperset(map(type, values if isinstance(values, list) else [values])):
        return name_problem(name)
    return name_problem(name) or f"samples of channel {name!r} must be numbers or null"


def _index(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, float) and 0 <= value < MAX_INDEX and value.is_integer():
        return int(value)
    raise InputError(f'"index" must be a whole number from 0 to 2^53, not {value!r:.40}')
