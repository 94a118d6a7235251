"""`streamer run`."""

from typing import Annotated, Literal

import typer

from streamer.cli.options import AnalysisFlags, ConfigOption, with_analysis_flags


@with_analysis_flags()
def run(
    analysis: AnalysisFlags,
    config: ConfigOption = None,
    feed: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="The DAQ's ZeroMQ publisher.")
    ] = None,
    wire_format: Annotated[
        Literal["json"] | None,
        typer.Option("--format", help="Format of the feed's messages. Default: json."),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(
            metavar="mqtt://HOST:PORT", help="The broker. Default: an embedded one on loopback."
        ),
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="Start of every topic. Default: streamer.")
    ] = None,
) -> None:
    """Monitor a live feed, and publish peaks, spectra and status on MQTT."""
    from streamer.config import load_config

    flags = {
        "analysis": analysis,
        "feed": {"address": feed, "format": wire_format},
        "mqtt": {"broker": mqtt, "prefix": prefix},
    }
    settings = load_config(config, flags)

    from streamer.service.foreground import run_in_foreground

    run_in_foreground(settings, "streamer")
