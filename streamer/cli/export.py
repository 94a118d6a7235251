"""`streamer export`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from streamer.cli.options import ConfigOption, SinceOption, UntilOption
from streamer.cli.output_paths import check_suffix, say_written, summary_stream
from streamer.errors import InputError
from streamer.times import parse_time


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
    trends: Annotated[
        bool, typer.Option("--trends", help="Baseline, noise, rate and more by the minute.")
    ] = False,
    marks: Annotated[bool, typer.Option("--marks", help="The marked periods.")] = False,
    changes: Annotated[bool, typer.Option("--changes", help="The changes of settings.")] = False,
    recalibrated: Annotated[
        bool,
        typer.Option("--recalibrated", help="Peaks at the present calibration, not as published."),
    ] = False,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this channel. Repeat for more.")
    ] = None,
    since: SinceOption = None,
    until: UntilOption = None,
    label: Annotated[
        str, typer.Option(metavar="TEXT", help="Only the periods that have this label.")
    ] = "",
) -> None:
    """Write stored peaks, samples, trends or other records as a table, even while monitoring."""
    from streamer.alarms.alarm import AlarmEvent
    from streamer.channel.marks import MarkedPeriod
    from streamer.channel.results import Peak
    from streamer.config import load_config
    from streamer.files.table_writer import SUFFIXES, write_table
    from streamer.store import export as tables
    from streamer.store.export_samples import sample_rows
    from streamer.store.folder import FILE_NAME, folder_of
    from streamer.store.reader import Reader
    from streamer.store.rows import SettingsChange
    from streamer.store.time_range import TimeRange

    others = {
        "--samples": (samples, "rows of samples", sample_rows, None),
        "--live-time": (live_time, "spans", tables.span_rows, None),
        "--alarms": (alarms, "alarm entries", tables.alarm_rows, AlarmEvent),
        "--trends": (trends, "rows of trends", tables.trend_rows, None),
        "--marks": (marks, "marked periods", tables.mark_rows, MarkedPeriod),
        "--changes": (changes, "changes of settings", tables.change_rows, SettingsChange),
    }
    asked = [one for one in others.values() if one[0]]
    if len(asked) > 1:
        raise InputError(f"give only one of {', '.join(others)}")
    if recalibrated and asked:
        raise InputError("--recalibrated is for peaks; trends always follow the calibration")
    if label and (samples or alarms or changes):
        raise InputError("--label is for peaks, live time, trends and marks; give --since here")
    start = -math.inf if since is None else parse_time(since, "--since")
    stop = math.inf if until is None else parse_time(until, "--until")
    if start >= stop:
        raise InputError("--since should be before --until")
    folder = folder_of(load_config(config, {"store": {"directory": data_dir}}))
    if output.resolve().name.startswith(FILE_NAME):
        raise InputError(f"--output {output} would overwrite a store; choose another name")
    check_suffix(output, SUFFIXES)
    _, what, rows, record = asked[0] if asked else (True, "peaks", tables.peak_rows, Peak)
    with Reader(folder) as reader:
        wanted = TimeRange(start, stop, label=label)
        chosen = tables.Selection(reader, channel or [], wanted, recalibrated)
        count = write_table(output, rows(chosen), record)
    say_written(f"{count} {what}", output, summary_stream(output))
