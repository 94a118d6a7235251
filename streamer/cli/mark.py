"""`streamer mark`."""

import json
from typing import Annotated, Any

import typer

from streamer.cli.options import (
    ConfigOption,
    MonitorBrokerOption,
    MonitorPrefixOption,
    SinceOption,
    UntilOption,
)
from streamer.cli.remote import ask_monitor
from streamer.cli.terminal import printable
from streamer.errors import InputError
from streamer.times import local_text, parse_time


def mark(
    label: Annotated[str | None, typer.Argument(help="Such as 'source in'.")] = None,
    label_flag: Annotated[
        str | None, typer.Option("--label", metavar="TEXT", help="The same as LABEL.")
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    exclude: Annotated[
        bool | None,
        typer.Option("--exclude/--include", help="Leave it out of spectra, live time and alarms."),
    ] = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this channel. Default: all.")
    ] = None,
    end: Annotated[bool, typer.Option("--end", help="End the period with this label.")] = False,
    edit: Annotated[str | None, typer.Option(metavar="ID", help="Correct this mark.")] = None,
    remove: Annotated[str | None, typer.Option(metavar="ID", help="Remove this mark.")] = None,
    config: ConfigOption = None,
    mqtt: MonitorBrokerOption = None,
    prefix: MonitorPrefixOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Mark a period in a running monitor, from now on or afterwards. With no label, list them."""
    if end + (edit is not None) + (remove is not None) > 1:
        raise InputError("give only one of --end, --edit and --remove")
    fields = {
        "label": label if label_flag is None else label_flag,
        "since": None if since is None else parse_time(since, "--since"),
        "until": None if until is None else parse_time(until, "--until"),
        "exclude": exclude,
        "channel": channel,
        "mark_id": edit or remove,
    }
    action = "mark" if any(value is not None for value in fields.values()) else "marks"
    action = "end_mark" if end else "edit_mark" if edit else "unmark" if remove else action
    reply = ask_monitor({"action": action, **fields}, config, mqtt, prefix)
    for one in reply["marks"]:
        print(json.dumps(one) if as_json else printable(_mark_text(one)))
    if not as_json:
        print(printable(reply["message"]))


def _mark_text(mark: dict[str, Any]) -> str:
    until = "now" if mark["until"] is None else local_text(mark["until"])
    where = "all channels" if mark["channel"] is None else mark["channel"]
    notes = f"{where}{', excluded' * mark['exclude']}"
    return f"{mark['mark_id']}  {local_text(mark['since'])} to {until}  {mark['label']} ({notes})"
