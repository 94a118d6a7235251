"""`streamer retire`."""

from typing import Annotated

import typer

from streamer.cli.options import ConfigOption, MonitorBrokerOption, MonitorPrefixOption
from streamer.cli.remote import ask_monitor
from streamer.cli.terminal import printable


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
    reply = ask_monitor({"action": "retire", "channel": channel}, config, mqtt, prefix)
    print(printable(reply["message"]))
