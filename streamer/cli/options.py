"""Flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

AnalysisFlags = dict[str, Any]
"""The analysis flags that were given, by their keys in the config file."""

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="TOML settings. Flags win over the file."),
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="Use only this column. May be repeated."),
]


def _flag(kind: Any, metavar: str | None, text: str) -> Any:
    # Defaults belong to the config model, so that a flag left out does not mask the file.
    option = typer.Option(metavar=metavar, help=text, rich_help_panel="Analysis")
    return Annotated[kind | None, option]


_ANALYSIS_FLAGS = {
    "method": _flag(Literal["matched", "wavelet"], None, "Fitting method. Default: matched."),
    "rate": _flag(float, "HZ", "Sample rate. Default: from a time column, else 10."),
    "rise": _flag(float, "S", "Rise time constant of the pulse. Default: learned."),
    "decay": _flag(float, "S", "Decay time constant of the pulse. Default: learned."),
    "template": _flag(Path, "FILE", "Pulse shape saved by 'streamer template'."),
    "polarity": _flag(Literal["auto", "positive", "negative"], None, "Pulse sign. Default: auto."),
    "gain": _flag(float, "G", "Energy per unit of signal. Default: 1."),
    "unit": _flag(str, "NAME", "Name of the energy unit. Default: raw."),
    "threshold": _flag(float, "SIGMA", "Least significance, for matched. Default: 5."),
    "snr_cut": _flag(float, "RATIO", "Least S/N, for wavelet. Default: 5."),
}


def with_analysis_flags(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the named analysis flags, or all, in place of its parameter `analysis`.

    @with_analysis_flags()
    def run(analysis: AnalysisFlags, config: ConfigOption = None) -> None:
        settings = load_config(config, {"analysis": analysis})
    """
    chosen = names or tuple(_ANALYSIS_FLAGS)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def gather(**arguments: Any) -> None:
            flags = {name: arguments.pop(name, None) for name in chosen}
            given = {name: value for name, value in flags.items() if value is not None}
            command(analysis=given, **arguments)

        own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [parameter for parameter in own if parameter.name != "analysis"] + [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_ANALYSIS_FLAGS[name]
            )
            for name in chosen
        ]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gather

    return decorate
