"""Refuses JSON that would cost far more to parse than its size suggests."""

import numpy as np

from streamer.errors import InputError

MAX_DEPTH = 32
MAX_PARTS = 100_000
"""Of keys, and of arrays and objects together."""

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}:'))
_BRACES_TO_BRACKETS = bytes.maketrans(b"{}", b"[]")


def check_structure(payload: bytes) -> None:
    """Raise `InputError` past a limit. Brackets within strings do not count."""
    unescaped = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = unescaped.translate(_BRACES_TO_BRACKETS, _NOT_STRUCTURE)
    if structure.count(b"[") <= MAX_DEPTH and len(structure) <= MAX_PARTS:
        return
    marks = np.frombuffer(structure, np.uint8)
    outside = ~np.logical_xor.accumulate(marks == ord('"'))
    opens, closes, keys = (outside & (marks == mark) for mark in b"[]:")
    steps = np.where(opens[opens | closes][: 2 * MAX_PARTS], 1, -1)
    if np.cumsum(steps).max(initial=0) > MAX_DEPTH:
        raise InputError(f"the JSON is nested more than {MAX_DEPTH} levels deep")
    if max(np.count_nonzero(opens), np.count_nonzero(keys)) > MAX_PARTS:
        raise InputError(f"the JSON has more than {MAX_PARTS} keys or arrays; split the message")
