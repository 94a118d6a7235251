"""`streamer export`."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import ConfigOption
from streamer.cli.terminal import printable
from streamer.errors import InputError

_TIME_HELP = "Unix seconds or an ISO date, in UTC unless it names a zone."


def export(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The CSV file.")],
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The monitor's data folder. Default: that of --config."),
    ] = None,
    config: ConfigOption = None,
    samples: Annotated[bool, typer.Option("--samples", help="Raw samples, not peaks.")] = False,
    live_time: Annotated[
        bool, typer.Option("--live-time", help="Spans of live and dead time, not peaks.")
    ] = False,
    alarms: Annotated[bool, typer.Option("--alarms", help="The alarm history, not peaks.")] = False,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this channel. Repeat for more.")
    ] = None,
    since: Annotated[str | None, typer.Option(metavar="TIME", help=_TIME_HELP)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Likewise.")] = None,
) -> None:
    """Write stored peaks, samples, live time or alarms as CSV, even while the monitor runs."""
    from streamer.config import load_config
    from streamer.store import export as tables
    from streamer.store.folder import FILE_NAME, folder_of
    from streamer.store.reader import Reader

    if samples + live_time + alarms > 1:
        raise InputError("give only one of --samples, --live-time and --alarms")
    start, stop = _time("--since", since, -math.inf), _time("--until", until, math.inf)
    if start >= stop:
        raise InputError("--since should be before --until")
    folder = folder_of(load_config(config, {"store": {"directory": data_dir}}))
    if output.resolve().name.startswith(FILE_NAME):
        raise InputError(f"--output {output} would overwrite a store; choose another name")
    what, rows = {
        (False, False, False): ("peaks", tables.peak_rows),
        (True, False, False): ("rows of samples", tables.sample_rows),
        (False, True, False): ("spans", tables.span_rows),
        (False, False, True): ("alarm entries", tables.alarm_rows),
    }[samples, live_time, alarms]
    with Reader(folder) as reader:
        count = tables.write_csv(output, rows(tables.Selection(reader, channel or [], start, stop)))
    print(f"{count} {what} written to {printable(str(output))}")


def _time(flag: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    try:
        if math.isfinite(seconds := float(text)):
            return seconds
    except ValueError:
        pass
    try:
        date = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f"{flag}: should be Unix seconds or a date such as 2026-03-01T12:00, not {text!r}"
        ) from None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
