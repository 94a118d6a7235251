"""Commands for a running monitor, which go through its broker."""

from pathlib import Path
from typing import Any

from streamer.cli.terminal import user_name


def ask_monitor(
    command: dict[str, Any], config: Path | None, broker: str | None, prefix: str | None
) -> dict[str, Any]:
    """Send the fields that are not None, and return the reply. A refusal raises `InputError`."""
    from streamer.config import load_config
    from streamer.mqtt.remote import ask

    settings = load_config(config, {"mqtt": {"broker": broker, "prefix": prefix}})
    given = {name: value for name, value in command.items() if value is not None}
    return ask(settings.mqtt, given | {"by": user_name()})
