"""The alarm history of a data folder, read without a monitor."""

import json
from pathlib import Path
from typing import Any

from streamer.config.alarm_guidance import MONITOR
from streamer.store.reader import Reader


def read_alarm_history(folder: Path, channel: str, name: str) -> list[dict[str, Any]]:
    """The events of one channel and alarm, by time. Either may be `*` for all."""
    with Reader(folder) as reader:
        if channel != "*" and not channel.startswith(MONITOR):
            reader.choose([channel])
        events = (json.loads(row.entry) for row in reader.alarms())
        return [e for e in events if channel in ("*", e["channel"]) and name in ("*", e["name"])]
