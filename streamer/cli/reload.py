"""`streamer reload`."""

from streamer.cli.options import ConfigOption, MonitorBrokerOption, MonitorPrefixOption
from streamer.cli.remote import ask_monitor
from streamer.cli.terminal import printable


def reload(
    config: ConfigOption = None,
    mqtt: MonitorBrokerOption = None,
    prefix: MonitorPrefixOption = None,
) -> None:
    """Have a running monitor read its config file again. No sample is lost.

    The monitor reads the file that it was started with. --config only says where its broker is.
    """
    print(printable(ask_monitor({"action": "reload"}, config, mqtt, prefix)["message"]))
