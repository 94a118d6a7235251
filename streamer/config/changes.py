"""What differs between two settings, and which of it a running monitor can take on."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from streamer.config.model import Config

# The tables that are tied to sockets and files, with those of their keys that are not.
_FIXED_TABLES = {
    "feed": ("select", "ignore", "stale_s"),
    "mqtt": (),
    "http": ("lines",),
    "notify": (),
    "store": (),
}
_BY_CHANNEL = (("channels",), ("wires",), ("alarms", "channels"), ("spectra", "ranges"))
_LONGEST_VALUE = 80  # Characters.

Listing = dict[str, str]
"""Each setting that was given, by its keys as a JSON list, with its value as text."""


class Difference(NamedTuple):
    """One setting that has changed."""

    channel: str | None
    key: str
    text: str


def reloadable(running: Config, new: Config) -> tuple[Config, list[str]]:
    """The new settings as far as they need no restart, and the keys that do need one."""
    tables, waiting = {}, []
    for table, free_keys in _FIXED_TABLES.items():
        old, own = getattr(running, table), getattr(new, table)
        fixed = [key for key in type(old).model_fields if key not in free_keys]
        waiting += [f"{table}.{key}" for key in fixed if getattr(old, key) != getattr(own, key)]
        tables[table] = old.model_copy(update={key: getattr(own, key) for key in free_keys})
    return new.model_copy(update=tables), waiting


def listing(config: Config) -> Listing:
    """The settings that a reload applies. A file that they name counts with its contents."""
    given = config.model_dump(exclude_unset=True, exclude=set(_FIXED_TABLES))
    for table, keys in _FIXED_TABLES.items():
        given[table] = getattr(config, table).model_dump(include=set(keys), exclude_defaults=True)
    return {json.dumps(keys): _text(value) for keys, value in _leaves(given, ())}


def differences(before: Listing, after: Listing) -> list[Difference]:
    """A channel that only follows a change under `[analysis]` is not listed besides."""
    found = []
    for path in dict.fromkeys([*after, *before]):
        keys, values = tuple(json.loads(path)), (before.get(path), after.get(path))
        shared = json.dumps(["analysis", keys[-1]])
        if keys[0] == "channels":
            inherited = before.get(shared), after.get(shared)
            values = values[0] or inherited[0], values[1] or inherited[1]
            if values == inherited:
                continue
        if values[0] != values[1]:
            table = next((one for one in _BY_CHANNEL if keys[: len(one)] == one), None)
            old, new = (value or "the default" for value in values)
            channel, key = keys[len(table)] if table else None, ".".join(keys)
            found.append(Difference(channel, key, f"{key} from {old} to {new}"))
    return found


def _leaves(
    table: Mapping[str, Any], keys: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, (*keys, key))
        else:
            yield (*keys, key), value


def _text(value: object) -> str:
    if isinstance(value, Path):
        with suppress(OSError):
            return f"{value.name} ({_digest(value.read_bytes())})"
    text = json.dumps(to_jsonable_python(value, inf_nan_mode="constants"), ensure_ascii=False)
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[:_LONGEST_VALUE]}... ({_digest(text.encode(errors='replace'))})"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]
