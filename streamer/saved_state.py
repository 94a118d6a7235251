"""State that outlasts a restart, as versioned JSON text by key."""

import functools
import json
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from pydantic import TypeAdapter

from streamer.throttled_log import ThrottledLog

VERSION = 1
State = TypeVar("State")


class SavedState:
    """Holds what an earlier run left until it is asked for, and notes what has changed since."""

    def __init__(self, earlier: Mapping[str, str]) -> None:
        self._earlier = dict(earlier)
        self._changed: dict[str, object] = {}
        self._log = ThrottledLog()

    def take(self, key: str, kind: type[State]) -> State | None:
        """The earlier state, once. One that cannot be read is logged and starts afresh."""
        if (text := self._earlier.pop(key, None)) is None:
            return None
        try:
            stored = json.loads(text)
            if stored["version"] == VERSION:
                return cast(State, _adapter(cast(Any, kind)).validate_python(stored["state"]))
        except (ValueError, KeyError, TypeError):
            pass
        self._log.warning("The saved state %r is damaged or of another version, and is reset", key)
        return None

    def touch(self, key: str, state: object) -> None:
        """Note that a plain value has changed. It is written as it is when `changes` is called."""
        self._changed[key] = state

    def changes(self) -> dict[str, str]:
        """The texts of all that was touched since the last call."""
        changed, self._changed = self._changed, {}
        return {key: _text(state) for key, state in changed.items()}


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _text(state: object) -> str:
    # The standard encoder keeps infinities, which pydantic's would turn into null.
    plain = _adapter(cast(Any, type(state))).dump_python(state)
    return json.dumps({"version": VERSION, "state": plain}, separators=(",", ":"))
