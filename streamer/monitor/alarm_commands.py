"""What the commands about alarms do."""

import heapq
from collections.abc import Callable

from streamer.alarms.alarm import Alarm
from streamer.alarms.manager import AlarmManager
from streamer.errors import InputError
from streamer.monitor.commands import ALL, MOST_IN_REPLY, Command, CommandResult, counted


def obey_alarm_command(command: Command, alarms: AlarmManager, unix_s: float) -> CommandResult:
    """Look up or change the alarms that match."""
    alarms.start(unix_s)
    if command.action in ("list", "history"):
        return _look_up(command, alarms)
    return _change(command, alarms, unix_s)


def _matching_keys(command: Command, alarms: AlarmManager) -> list[tuple[str, str]]:
    channels = alarms.channels if command.channel == ALL else [command.channel]
    known = [(channel, name) for channel in channels for name in alarms.names(channel)]
    if not known:
        raise InputError(f"there is no channel {command.channel!r}")
    if keys := [key for key in known if command.name in (ALL, key[1])]:
        return keys
    names = ", ".join(sorted({name for _, name in known}))
    raise InputError(f"there is no alarm {command.name!r}; there are {names}")


def _matching(command: Command, alarms: AlarmManager) -> list[Alarm]:
    existing = alarms.table.alarms
    return [existing[key] for key in _matching_keys(command, alarms) if key in existing]


def _look_up(command: Command, alarms: AlarmManager) -> CommandResult:
    found = _matching(command, alarms)
    if command.action == "list":
        wanted = [alarm for alarm in found if alarm.state != "ok"]
        return _listing(wanted, "not ok", alarms)
    # Merged and not sorted, so that each alarm keeps its order if the feed's clock steps back.
    events = list(heapq.merge(*(alarm.history for alarm in found), key=lambda e: e.timestamp))
    message = counted(len(events), "event", "kept")
    newest = events[-MOST_IN_REPLY:]
    return CommandResult(message, events=newest)


def _change(command: Command, alarms: AlarmManager, unix_s: float) -> CommandResult:
    table = alarms.table
    if command.duration is not None:
        chosen = [table.ensure(*key, unix_s) for key in _matching_keys(command, alarms)]
        for alarm in chosen:
            table.shelve(alarm, command.duration, unix_s, command.by)
        return _listing(chosen, "shelved", alarms)
    actions: dict[str, tuple[Callable[[Alarm], object], Callable[..., None], str, str]] = {
        "ack": (lambda a: a.latched, table.acknowledge, "acknowledged", "unacknowledged"),
        "unshelve": (lambda a: a.state == "shelved", table.unshelve, "unshelved", "shelved"),
        "accept": (
            alarms.can_accept,
            alarms.accept,
            "accepted",
            "active rate, gain or level",
        ),
    }
    applies, act, done, needed = actions[command.action]
    if not (chosen := [alarm for alarm in _matching(command, alarms) if applies(alarm)]):
        raise InputError(f"no {needed} alarm matches {command.channel!r} and {command.name!r}")
    for alarm in chosen:
        act(alarm, unix_s, command.by)
    return _listing(chosen, done, alarms)


def _listing(chosen: list[Alarm], what: str, alarms: AlarmManager) -> CommandResult:
    urgent = sorted(chosen, key=lambda a: (-a.latched, -a.level, not alarms.is_own(a)))
    return CommandResult(counted(len(chosen), "alarm", what), alarms=urgent[:MOST_IN_REPLY])
