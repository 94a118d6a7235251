"""Takes each command to the part of the monitor that it is about."""

from streamer.errors import InputError
from streamer.feed.subscriber import Moment
from streamer.monitor.alarm_commands import obey_alarm_command
from streamer.monitor.commands import ALL, Command, CommandResult
from streamer.monitor.monitor import Monitor
from streamer.store.rows import SettingsChange
from streamer.times import utc_text

_OF_MARKS = ("mark", "end_mark", "edit_mark", "unmark", "marks")


def obey(command: Command, monitor: Monitor, now: Moment) -> CommandResult:
    """Carry out any command but `reload`, which takes the store and is the live loop's."""
    if command.action in _OF_MARKS:
        return _mark(command, monitor, now)
    if command.action in ("calibrate", "uncalibrate"):
        return _calibrate(command, monitor, now)
    if command.action == "retire":
        monitor.retire(command.channel, command.by, now)
        return CommandResult(f"Channel {command.channel} is retired; its stored data stays")
    return obey_alarm_command(command, monitor.alarms, now.unix_s)


def _mark(command: Command, monitor: Monitor, now: Moment) -> CommandResult:
    name = None if command.channel == ALL else command.channel
    if name is not None and not any(
        name in known for known in (monitor.channels, monitor.absent, monitor.slow.names)
    ):
        raise InputError(f"there is no channel {name!r}")
    before = {one: monitor.marks.excluded(one) for one in monitor.channels}
    result = monitor.marks.obey(command, monitor.feed_time(now, name))
    if command.action != "marks":
        monitor.follow_marks(before, now)
    is_now = command.action == "mark" and command.since is None and command.until is None
    if is_now and not (monitor.channels or monitor.slow.channels):
        note = ". No sample has come yet, so it is dated by this computer's clock"
        return result._replace(message=result.message + note)
    return result


def _calibrate(command: Command, monitor: Monitor, now: Moment) -> CommandResult:
    name = command.channel
    if name in monitor.slow.names:
        raise InputError(f"{name!r} is a slow channel; give its gain in the config file")
    if name not in monitor.channels:
        raise InputError(f"there is no channel {name!r}")
    text = monitor.settings.obey(command)
    at = monitor.feed_time(now, name)
    monitor.follow_calibration(name, at, now)
    if command.since is not None:
        at, text = command.since, f"{text}, since {utc_text(command.since)}"
    monitor.note_changes([SettingsChange(at, name, text, command.by, "gain")])
    relation = ". It holds until the config file gives this channel another gain or unit"
    return CommandResult(f"Channel {name}: {text}{relation * (command.gain is not None)}")
