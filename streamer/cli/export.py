"""`streamer export`."""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import ConfigOption
from streamer.cli.output_paths import check_suffix, say_written, summary_stream
from streamer.errors import InputError

_TIME_HELP = "Unix seconds or an ISO date, in UTC unless it names a zone."


def export(
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A CSV or Parquet file; - is standard output."
        ),
    ],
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
    """Write stored peaks, samples, live time or alarms as a table, even while the monitor runs."""
    from streamer.alarms.alarm import AlarmEvent
    from streamer.channel.results import Peak
    from streamer.config import load_config
    from streamer.files.table_writer import SUFFIXES, write_table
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
    check_suffix(output, SUFFIXES)
    what, rows, record = {
        (False, False, False): ("peaks", tables.peak_rows, Peak),
        (True, False, False): ("rows of samples", tables.sample_rows, None),
        (False, True, False): ("spans", tables.span_rows, None),
        (False, False, True): ("alarm entries", tables.alarm_rows, AlarmEvent),
    }[samples, live_time, alarms]
    with Reader(folder) as reader:
        chosen = tables.Selection(reader, channel or [], start, stop)
        count = write_table(output, rows(chosen), record)
    say_written(f"{count} {what}", output, summary_stream(output))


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
