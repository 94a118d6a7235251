"""`streamer retire`."""

from typing import Annotated

import typer

from streamer.cli.options import ConfigOption, MonitorBrokerOption, MonitorPrefixOption
from streamer.cli.terminal import printable, user_name


def retire(
    channel: Annotated[str, typer.Argument(help="Its name, as the feed spelt it.")],
    config: ConfigOption = None,
    mqtt: MonitorBrokerOption = None,
    prefix: MonitorPrefixOption = None,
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
