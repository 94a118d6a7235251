"""Flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

AnalysisFlags = dict[str, Any]
"""The analysis flags that were given, by their keys in the config file."""

ReadingFlags = dict[str, Any]
"""The reading flags that were given, as keywords for `open_recording`."""
Command = Callable[..., None]

MonitorBrokerOption = Annotated[
    str | None,
    typer.Option(metavar="mqtt://HOST:PORT", help="The broker. Default: the embedded one."),
]
MonitorPrefixOption = Annotated[
    str | None, typer.Option(metavar="TOPIC", help="The monitor's. Default: streamer.")
]
ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="TOML settings. Flags win over the file."),
]
SinceOption = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="Unix seconds or an ISO date, in UTC unless it names a zone."
    ),
]
UntilOption = Annotated[str | None, typer.Option(metavar="TIME", help="Likewise.")]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="Use only this column. May be repeated."),
]


def _flag(kind: Any, metavar: str | None, text: str, panel: str = "Analysis") -> Any:
    # Defaults belong to the config model, so that a flag left out does not mask the file.
    option = typer.Option(metavar=metavar, help=text, rich_help_panel=panel)
    return Annotated[kind | None, option]


_ANALYSIS_FLAGS = {
    "method": _flag(Literal["matched", "wavelet"], None, "Fitting method. Default: matched."),
    "rate": _flag(float, "HZ", "Sample rate. Default: from the data, else 10."),
    "rise": _flag(float, "S", "Rise time constant of the pulse. Default: learned."),
    "decay": _flag(float, "S", "Decay time constant of the pulse. Default: learned."),
    "template": _flag(Path, "FILE", "Pulse shape saved by 'streamer template'."),
    "polarity": _flag(Literal["auto", "positive", "negative"], None, "Pulse sign. Default: auto."),
    "gain": _flag(float, "G", "Energy per unit of signal. Default: 1."),
    "unit": _flag(str, "NAME", "Name of the energy unit. Default: raw."),
    "threshold": _flag(float, "SIGMA", "Least significance, for matched. Default: 5."),
    "snr_cut": _flag(float, "RATIO", "Least S/N, for wavelet. Default: 5."),
}

_file_flag = functools.partial(_flag, panel="Reading files")
_READING_FLAGS = {
    "time_column": _file_flag(str, "NAME", "The column that holds time, or 'none'."),
    "time_unit": _file_flag(
        Literal["s", "ms", "us", "ns", "min", "h", "d"], None, "Unit of the time column."
    ),
    "tick_rate": _file_flag(float, "HZ", "For a time column that counts the ticks of a clock."),
    "time_zone": _file_flag(str, "NAME", "Zone of dates that name none. Default: UTC."),
    "date_order": _file_flag(Literal["dmy", "mdy"], None, "How to read 01/02/2026."),
    "delimiter": _file_flag(
        Literal["comma", "semicolon", "tab", "space", "bar"], None, "What separates columns."
    ),
    "decimal": _file_flag(Literal["point", "comma"], None, "The decimal mark."),
    "encoding": _file_flag(str, "NAME", "Text encoding, such as cp1252."),
    "header_line": _file_flag(int, "N", "The line with the column names, from 1; 0 for none."),
    "sheet": _file_flag(str, "NAME", "The sheet of a workbook."),
    "resample": Annotated[
        bool | None,
        typer.Option(
            "--resample",
            help="Bring uneven times to an even grid, at --rate or the file's mean rate.",
            rich_help_panel="Reading files",
        ),
    ],
}


def with_analysis_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command the named analysis flags, or all, in place of its parameter `analysis`.

    @with_analysis_flags()
    def run(analysis: AnalysisFlags, config: ConfigOption = None) -> None:
        settings = load_config(config, {"analysis": analysis})
    """
    chosen = {name: _ANALYSIS_FLAGS[name] for name in names or _ANALYSIS_FLAGS}
    return lambda command: _with_flags(command, "analysis", chosen)


def with_reading_flags(command: Command) -> Command:
    """Give a command the flags for reading recordings, in place of its parameter `reading`.

    @with_reading_flags
    def show(file: Path, reading: ReadingFlags, column: ColumnOption = None) -> None:
        recording = open_recording(file, column or [], **reading)
    """
    return _with_flags(command, "reading", _READING_FLAGS)


def _with_flags(command: Command, group: str, flags: dict[str, Any]) -> Command:
    @functools.wraps(command)
    def gather(**arguments: Any) -> None:
        values = {name: arguments.pop(name, None) for name in flags}
        given = {name: value for name, value in values.items() if value is not None}
        command(**{group: given}, **arguments)

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != group] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in flags.items()
    ]
    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather
