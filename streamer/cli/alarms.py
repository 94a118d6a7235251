"""`streamer alarms`."""

import contextlib
import json
import re
from collections import deque
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from streamer.cli.options import ConfigOption, MonitorBrokerOption, MonitorPrefixOption
from streamer.cli.remote import ask_monitor
from streamer.cli.terminal import printable
from streamer.errors import InputError
from streamer.times import local_text, with_local_times

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_LEVEL_WORDS = ("ok", "warning", "alarm")
_ALL = "*"


def alarms(
    action: Annotated[
        Literal["list", "history", "ack", "shelve", "unshelve", "accept", "test"],
        typer.Argument(
            help="accept takes the new rate, noise, gain or baseline as normal. "
            "test sends a notice to each URL."
        ),
    ] = "list",
    channel: Annotated[
        str | None, typer.Argument(help="A channel, @monitor, or '*' for all.")
    ] = None,
    name: Annotated[
        str | None, typer.Argument(help="An alarm, such as rate_high, or '*' for all.")
    ] = None,
    duration: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="For shelve: 90s, 30m, 2h or 1d.")
    ] = None,
    config: ConfigOption = None,
    mqtt: MonitorBrokerOption = None,
    prefix: MonitorPrefixOption = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For history: read all of it from this store."),
    ] = None,
    last: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For history: only the newest.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """List alarms and their history, acknowledge, shelve or accept them, and test notices."""
    if action == "test":
        if channel or duration or data_dir or last or mqtt or prefix:
            raise InputError("test sends the notice itself, and takes only --config and --json")
        _send_test_notice(config, as_json)
        return
    if action not in ("list", "history") and name is None:
        raise InputError(f"say which alarm, as in: streamer alarms {action} B rate_high")
    if (action == "shelve") != (duration is not None):
        raise InputError("--for: shelve needs it, as in --for 2h, and no other action takes it")
    if action != "history" and (data_dir or last):
        raise InputError("--data-dir and --last are for history; the other actions use --mqtt")
    channel, name = channel or _ALL, name or _ALL
    if data_dir:
        from streamer.config.section import expand_home
        from streamer.offline.alarm_history import read_alarm_history

        events = read_alarm_history(expand_home(data_dir), channel, name)
        reply: dict[str, Any] = {"alarms": [], "events": events}
    else:
        command: dict[str, Any] = {"action": action, "channel": channel, "name": name}
        if duration is not None:
            command["duration"] = _seconds(duration)
        reply = ask_monitor(command, config, mqtt, prefix)
    for alarm in reply["alarms"]:
        print(json.dumps(alarm) if as_json else _alarm_text(alarm))
    for event in deque(reply["events"], maxlen=last):
        print(json.dumps(event) if as_json else _event_text(event))
    if not as_json:
        print(printable(reply.get("message") or f"Events in the store: {len(reply['events'])}"))


def _send_test_notice(path: Path | None, as_json: bool) -> None:
    from streamer.alarms.notifications import Notifier
    from streamer.config import load_config

    config = load_config(path, {})
    notifier = Notifier(config.notify, config.alarms.guidance_for, config.mqtt.name)
    notifier.page_url = _usual_page_url(config.http.address)
    with contextlib.closing(notifier):
        outcomes = notifier.send_test()
    for target, sent in outcomes.items():
        text = "sent" if sent else "failed; check the URL, its password or token, and the network"
        print(json.dumps({"target": target, "sent": sent}) if as_json else f"{target}: {text}")
    if not all(outcomes.values()):
        raise typer.Exit(1)


def _usual_page_url(address: str | None) -> str | None:
    """The link that a monitor with this setting gives, unless it has to pick a free port."""
    from streamer.config.http import DEFAULT_HTTP_PORT, OFF, HttpAddress

    if address == OFF:
        return None
    host, port = HttpAddress.parse(address or f"127.0.0.1:{DEFAULT_HTTP_PORT}")
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{HttpAddress(host, port)}/" if port else None


def _seconds(duration: str) -> float:
    found = re.fullmatch(r"(\d*\.?\d+) ?([a-z]*)", duration)
    if not found or found[2] not in _SECONDS:
        raise InputError(f"--for: should be a time such as 90s, 30m, 2h or 1d, not {duration!r}")
    return float(found[1]) * _SECONDS[found[2]]


def _alarm_text(alarm: dict[str, Any]) -> str:
    head = f"{alarm['channel']} {alarm['name']}: {alarm['state']}"
    if alarm["shelved_until"] is not None:
        head += f" until {local_text(alarm['shelved_until'])}"
    if alarm["level"]:
        head += f", {_LEVEL_WORDS[alarm['level']]} raised at {local_text(alarm['raised_at'])}"
    details = [alarm["message"], alarm["guidance"]] if alarm["level"] or alarm["active"] else []
    # An older monitor does not send the worst.
    if details and not alarm["message"].startswith(worst := alarm.get("worst", "").rstrip(".")):
        details.insert(1, f"At its worst: {worst}")
    return "\n    ".join(map(printable, [head, *map(with_local_times, details)]))


def _event_text(event: dict[str, Any]) -> str:
    by = f" by {event['by']}" if event["by"] else ""
    what = f"{event['channel']} {event['name']} {event['action']}{by}"
    message = with_local_times(event["message"])
    return printable(f"{local_text(event['timestamp'])}  {what}: {message}".removesuffix(": "))
