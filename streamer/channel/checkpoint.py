"""A channel's whole state as bytes, so that a restarted monitor goes on as if it had never stopped.

A snapshot mirrors the engine's private fields, so only the very same code may read it. It is a
cache: whoever keeps one must be able to start afresh from the samples. Unlike a pickle, it can
name nothing but this package's own classes, and loading it calls none of their code.
"""

import hashlib
import json
import math
import struct
import sys
import zlib
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np

from streamer.channel.processor import Channel

_VERSION = 1
_HEADER = struct.Struct("<I16sII")  # Version, code, checksum, and the length of the JSON part.
_PACKAGES = ("streamer.fit", "streamer.channel")


class StaleSnapshotError(Exception):
    """The snapshot is damaged, or was written by other code."""


def dump(channel: Channel) -> bytes:
    """The state of the channel."""
    arrays = bytearray()
    tree = json.dumps(_encode(channel, arrays), separators=(",", ":")).encode()
    checksum = zlib.crc32(arrays, zlib.crc32(tree))
    return b"".join([_HEADER.pack(_VERSION, _code_digest(), checksum, len(tree)), tree, arrays])


def load(data: bytes) -> Channel:
    """The channel that `dump` was given."""
    if len(data) < _HEADER.size:
        raise StaleSnapshotError("the snapshot is cut short")
    version, code, checksum, tree_length = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    if (version, code) != (_VERSION, _code_digest()):
        raise StaleSnapshotError("the snapshot was written by another version of the engine")
    if zlib.crc32(body) != checksum:
        raise StaleSnapshotError("the snapshot is damaged")
    channel: Channel = _decode(json.loads(bytes(body[:tree_length])), body[tree_length:])
    return channel


@cache
def _code_digest() -> bytes:
    sources = (text for package in _PACKAGES for text in _sources(resources.files(package)))
    return hashlib.sha256(b"".join(sorted(sources))).digest()[:16]


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in folder.iterdir():
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


def _encode(value: Any, arrays: bytearray) -> Any:
    """Plain values stay as they are; anything else becomes a list that starts with its kind."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        offset = len(arrays)
        arrays += value.tobytes()
        return ["array", np.lib.format.dtype_to_descr(value.dtype), value.shape, offset]
    kind = type(value)
    if kind in (list, tuple):
        return [kind.__name__, [_encode(item, arrays) for item in value]]
    if kind is dict:
        return ["dict", [_encode(item, arrays) for item in value.items()]]
    if not kind.__module__.startswith(_PACKAGES):
        raise TypeError(f"a snapshot cannot hold a {kind.__module__}.{kind.__name__}")
    names = getattr(kind, "_fields", None) or getattr(kind, "__slots__", None) or vars(value)
    fields = {
        name: _encode(getattr(value, name), arrays)
        for name in names
        if not isinstance(getattr(kind, name, None), cached_property)
    }
    return ["object", kind.__module__, kind.__name__, fields]


def _decode(node: Any, arrays: memoryview) -> Any:
    match node:
        case ["array", description, shape, offset]:
            fields = description if isinstance(description, str) else list(map(tuple, description))
            values = np.frombuffer(arrays, np.dtype(fields), math.prod(shape), offset)
            return values.reshape(shape).copy()
        case ["list" | "tuple" | "dict" as container, items]:
            decoded = [_decode(item, arrays) for item in items]
            return {"list": list, "tuple": tuple, "dict": dict}[container](decoded)
        case ["object", module, name, fields]:
            kind = getattr(sys.modules.get(module), name, None)
            if not (isinstance(kind, type) and kind.__module__.startswith(_PACKAGES)):
                raise StaleSnapshotError(f"the snapshot names an unknown class, {name}")
            state = {key: _decode(item, arrays) for key, item in fields.items()}
            if issubclass(kind, tuple):
                return tuple.__new__(kind, state.values())
            restored = object.__new__(kind)
            for key, item in state.items():
                object.__setattr__(restored, key, item)
            return restored
    return node
