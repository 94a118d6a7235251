"""The `json` format."""

import json
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.fit.arrays import Floats
from streamer.inputs.wire.block import Block, checked_time, name_problem
from streamer.inputs.wire.json_limits import check_structure

MAX_INDEX = 2**53
_SAMPLE_TYPES = {float, type(None)}


def decode_json(payload: bytes) -> Block:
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
    samples, problem = _channels(message["samples"])
    return Block(samples, _index(message.get("index")), checked_time(message.get("time")), problem)


def _channels(entries: dict[str, object]) -> tuple[dict[str, Floats], str | None]:
    # One array for the whole message: a numpy call per channel would cost more than the parsing.
    flat: list[float | None] = []
    places: dict[str, slice] = {}
    problem = None
    for name, entry in entries.items():
        values: list[Any] = entry if isinstance(entry, list) else [entry]
        if bad_name := name_problem(name):
            problem = bad_name
        elif not _SAMPLE_TYPES.issuperset(map(type, values)):
            problem = f"samples of channel {name!r} must be numbers or null"
        elif values:
            places[name] = slice(len(flat), len(flat) + len(values))
            flat += values
    array = np.array(flat, dtype=np.float64)
    array[np.isinf(array)] = np.nan
    return {name: array[place] for name, place in places.items()}, problem


def _index(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, float) and 0 <= value < MAX_INDEX and value.is_integer():
        return int(value)
    raise InputError(f'"index" must be a whole number from 0 to 2^53, not {value!r:.40}')
