"""`streamer run`."""

from functools import partial
from pathlib import Path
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
    feed_format: Annotated[
        Literal["json", "text", "raw"] | None,
        typer.Option("--format", help="Format of the feed's messages. Default: json."),
    ] = None,
    channels: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="Names of the columns of text or raw. Default: the topic."
        ),
    ] = None,
    sample_type: Annotated[
        str | None,
        typer.Option(metavar="TYPE", help="For raw: float32, float64, int16, uint16, int32, ..."),
    ] = None,
    byte_order: Annotated[
        Literal["little", "big"] | None, typer.Option(help="For raw. Default: little.")
    ] = None,
    length_prefix: Annotated[
        Literal["none", "values", "bytes", "shape"] | None,
        typer.Option(help="For raw: what the 32-bit size before the array counts. Default: none."),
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
    select: Annotated[
        str | None,
        typer.Option(metavar="A*,B?", help="Take only the channels that match. Needs --name."),
    ] = None,
    ignore: Annotated[
        str | None, typer.Option(metavar="A*,B?", help="Leave out the channels that match.")
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            "--name",
            metavar="NAME",
            help="This monitor's, where several share a broker and prefix.",
        ),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT|off",
            help="Where the page is served. Default: 127.0.0.1:8765, or a free port.",
        ),
    ] = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where all is stored. Default: in the user's state folder."
        ),
    ] = None,
) -> None:
    """Monitor a live feed, with a web page, and publish peaks, spectra and status on MQTT."""
    from streamer.config import load_config

    flags = {
        "analysis": analysis,
        "feed": {
            "address": feed,
            "format": feed_format,
            "channels": channels,
            "select": select,
            "ignore": ignore,
            "sample_type": sample_type,
            "byte_order": byte_order,
            "length_prefix": length_prefix,
        },
        "mqtt": {"broker": mqtt, "prefix": prefix, "name": name},
        "http": {"address": http},
        "store": {"directory": data_dir},
    }
    settings = load_config(config, flags)

    from streamer.service.foreground import run_in_foreground

    read_config = partial(load_config, config, flags) if config else None
    run_in_foreground(settings, "streamer", read_config=read_config)
