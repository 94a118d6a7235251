"""What a reload would change. Nothing is changed here, so a bad file does no harm."""

from collections.abc import Callable
from typing import NamedTuple

from streamer.config import Config
from streamer.config.changes import differences, listing, reloadable
from streamer.errors import InputError
from streamer.monitor.channel_settings import ChannelSettings
from streamer.monitor.monitor import Monitor
from streamer.saved_state import SavedState

_CHANGES_NAMED = 8


class ReloadPlan(NamedTuple):
    """The settings to go on with, and what to tell whoever asked."""

    config: Config
    has_changes: bool
    leaving: list[str]
    """The channels that are no longer taken, or no longer of their kind."""
    message: str


def plan_reload(
    running: Config, read_config: Callable[[], Config] | None, monitor: Monitor
) -> ReloadPlan:
    """Read the file again, and all files that it names. Raises `InputError` for a bad one."""
    if read_config is None:
        raise InputError("this monitor was started without --config, so it has no file to read")
    try:
        config, waiting = reloadable(running, read_config())
        if config.feed.select and config.mqtt.name is None:
            raise InputError("feed.select needs mqtt.name, which takes a restart")
        ChannelSettings(config, SavedState({}))
    except InputError as error:
        raise InputError(f"nothing was changed: {error}") from None
    found = differences(monitor.listing, listing(config))
    changes = [one.text for one in found]
    takes, readers, slow = config.feed.takes, config.readers(), config.slow_channels
    leaving = [
        name
        for name in monitor.channels
        if not takes(name)
        or (name in readers and name not in config.wires)
        or (name in running.wires) != (name in config.wires)
    ]
    leaving += [name for name in monitor.slow.channels if not (takes(name) and name in slow)]

    message = "Nothing has changed; flags that the monitor was started with win over the file"
    if changes:
        message = f"Changed {'; '.join(changes[:_CHANGES_NAMED])}"
        if (more := len(changes) - _CHANGES_NAMED) > 0:
            message += f"; and {more} more"
    if waiting:
        message = message if changes else "Nothing was changed"
        message += f". Only a restart applies {', '.join(waiting)}"
    known = {None, *monitor.channels, *monitor.absent, *monitor.slow.channels}
    if unseen := sorted({str(one.channel) for one in found if one.channel not in known}):
        names = ", ".join(unseen[:_CHANGES_NAMED])
        message += f". The feed has not sent {names} yet; check the spelling"
    return ReloadPlan(config, bool(changes), leaving, message)
