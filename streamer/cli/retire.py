"""`streamer retire`."""

from typing import Annotated

import typer

from streamer.cli.options import ConfigOption
from streamer.cli.terminal import printable, user_name


def retire(
    channel: Annotated[str, typer.Argument(help="Its name, as the feed spelt it.")],
    config: ConfigOption = None,
    mqtt: Annotated[
        str | None,
        typer.Option(metavar="mqtt://HOST:PORT", help="The broker. Default: the embedded one."),
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="The monitor's. Default: streamer.")
    ] = None,
) -> None:
    """Take a renamed or removed channel out of a running monitor.

    Its alarms end and its retained topics are cleared. Its stored data stays, and it comes back if
    it is heard again.
    """
    from streamer.config import load_config
    from streamer.mqtt.remote import ask

    settings = load_config(config, {"mqtt": {"broker": mqtt, "prefix": prefix}})
    reply = ask(settings.mqtt, {"action": "retire", "channel": channel, "by": user_name()})
    print(printable(reply["message"]))
