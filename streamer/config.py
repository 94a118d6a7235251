"""The settings, from a TOML file and from flags, checked by one model."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from streamer.errors import InputError
from streamer.stream.records import Method, Polarity

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]


class Section(BaseModel):
    """A table of the file. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class AnalysisConfig(Section):
    """How a channel is analysed. Each key is also a flag."""

    method: Method = "matched"
    rate: Positive | None = None
    """Samples per second; else from a recording's time column, else 10."""
    rise: Positive | None = None
    decay: Positive | None = None
    template: Path | None = None
    polarity: Polarity = "auto"
    gain: Positive = 1.0
    unit: Annotated[str, Field(min_length=1, max_length=32, pattern=r"^\P{C}*$")] = "raw"
    threshold: Positive = 5.0
    snr_cut: Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)] = 5.0

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.rise is None) != (self.decay is None):
            raise ValueError("give both rise and decay, or neither to have the shape learned")
        if self.template is not None and self.rise is not None:
            raise ValueError("give either a template or rise and decay, not both")
        return self


class Config(Section):
    """The whole file: `[analysis]` for all channels, and `[channels.NAME]` for what differs."""

    analysis: AnalysisConfig = AnalysisConfig()
    channels: dict[str, AnalysisConfig] = {}

    @field_validator("channels", mode="before")
    @classmethod
    def _inherit(cls, channels: object, info: ValidationInfo) -> object:
        if not isinstance(channels, dict):
            return channels
        shared = info.data.get("analysis", AnalysisConfig()).model_dump(exclude_unset=True)
        return {
            name: _overlay(shared, own) if isinstance(own, dict) else own
            for name, own in channels.items()
        }

    def analysis_for(self, channel: str) -> AnalysisConfig:
        """The settings of one channel."""
        return self.channels.get(channel, self.analysis)


def load_config(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read the file, if any, and lay `overrides` over it.

    `overrides` is nested like the file, as in `{"analysis": {"gain": 2.0}}`, and None in it means
    "not given". A channel's own table still wins over `[analysis]`, wherever that came from.
    """
    flags = overrides or {}
    try:
        return Config.model_validate(_overlay(_read(path) if path else {}, flags))
    except ValidationError as error:
        problems = [_explain(problem, path, flags) for problem in error.errors()]
        raise InputError("\n".join(problems)) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the config file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    channels = content.get("channels")
    own_tables = channels.values() if isinstance(channels, dict) else ()
    for table in (content.get("analysis"), *own_tables):
        if isinstance(table, dict) and isinstance(table.get("template"), str):
            table["template"] = path.parent / Path(table["template"]).expanduser()
    return content


def _overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: value for key, value in changes.items() if value is not None}
    merged = dict(base)
    # The two ways to give a shape replace each other.
    if "template" in given:
        merged.pop("rise", None)
        merged.pop("decay", None)
    if "rise" in given or "decay" in given:
        merged.pop("template", None)
    for key, value in given.items():
        below = merged.get(key, {})
        if not isinstance(value, Mapping):
            merged[key] = value
        elif isinstance(below, Mapping):
            merged[key] = _overlay(below, value)
    return merged


def _explain(problem: ErrorDetails, path: Path | None, flags: Mapping[str, Any]) -> str:
    keys = [str(key) for key in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        fix = f"unknown key; {_suggest(keys)}"
    elif problem["type"] == "value_error":
        fix = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] in ("model_type", "dict_type"):
        fix = f"should be a table, written [{'.'.join(keys)}]"
    elif problem["type"] == "string_pattern_mismatch" and keys[-1] == "unit":
        fix = "should be printable text"
    else:
        fix = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"
    flagged: Any = flags
    for key in keys:
        flagged = flagged.get(key) if isinstance(flagged, Mapping) else None
    if flagged is not None and not isinstance(flagged, Mapping):
        return f"--{keys[-1].replace('_', '-')}: {fix}"
    return f"{path}: {'.'.join(keys)}: {fix}" if path else fix


def _suggest(keys: list[str]) -> str:
    """What to write in place of the unknown last key."""
    section: type[Section] = Config
    for key in keys[:-1]:
        if key in section.model_fields:
            annotation = section.model_fields[key].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, Section):
                    section = kind
    if section is Config and keys[-1] in AnalysisConfig.model_fields:
        return "put it under [analysis]"
    if close := difflib.get_close_matches(keys[-1], section.model_fields, n=1):
        return f"did you mean {close[0]}?"
    return f"the keys here are {', '.join(section.model_fields)}"
