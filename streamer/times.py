"""Times as people give them and read them."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime

from streamer.errors import InputError

_UTC_TEXT = re.compile(r"(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d) UTC")


def parse_time(time: str | float | date, what: str) -> float:
    """Unix seconds from a number or a date, which is in UTC unless it names a zone."""
    with suppress(ValueError, TypeError):
        if not isinstance(time, date) and math.isfinite(seconds := float(time)):
            return seconds
    try:
        moment = time if isinstance(time, datetime) else datetime.fromisoformat(str(time))
    except ValueError:
        raise InputError(
            f"{what}: should be Unix seconds or a date such as 2026-03-01T12:00, not {time!r}"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def utc_text(timestamp: float) -> str:
    """A time for a message. The feed's clock may give one that is no date."""
    try:
        return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, ValueError, OSError):
        return f"{timestamp:g} s"


def local_text(timestamp: float) -> str:
    """The same in this machine's time zone."""
    try:
        return datetime.fromtimestamp(timestamp).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z")
    except (OverflowError, ValueError, OSError):
        return f"{timestamp:g} s"


def with_local_times(message: str) -> str:
    """A message with each `utc_text` in it made local, for display beside local times."""
    try:
        return _UTC_TEXT.sub(lambda found: local_text(parse_time(found[1], "time")), message)
    except InputError:  # Outside text that only looks like a date.
        return message
