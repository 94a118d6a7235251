"""The whole file, with flags laid over it, and errors that name the key and the fix."""

import difflib
import io
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from streamer.config.alarms import AlarmsConfig, CoincidenceConfig
from streamer.config.analysis import AnalysisConfig, ChannelConfig
from streamer.config.feed import FeedConfig
from streamer.config.http import HttpConfig
from streamer.config.mqtt import MqttConfig
from streamer.config.notify import NotifyConfig
from streamer.config.section import Section, expand_home
from streamer.config.spectra import SpectraConfig
from streamer.config.store import StoreConfig
from streamer.config.wires import WIRE_DEFAULTS, WireConfig
from streamer.errors import InputError
from streamer.text_encoding import decode_text

MAX_CONFIG_BYTES = 16 * 2**20
_FLAG_NAMES = {
    ("feed", "address"): "feed",
    ("mqtt", "broker"): "mqtt",
    ("http", "address"): "http",
    ("store", "directory"): "data-dir",
}


class Config(Section):
    """The whole file. `[analysis]` is for all channels, and `[channels.NAME]` for what differs."""

    analysis: AnalysisConfig = AnalysisConfig()
    channels: dict[str, ChannelConfig] = Field(default_factory=dict)
    wires: dict[str, WireConfig] = Field(default_factory=dict)
    feed: FeedConfig = FeedConfig()
    mqtt: MqttConfig = MqttConfig()
    http: HttpConfig = HttpConfig()
    spectra: SpectraConfig = SpectraConfig()
    alarms: AlarmsConfig = AlarmsConfig()
    coincidence: CoincidenceConfig = CoincidenceConfig()
    notify: NotifyConfig = NotifyConfig()
    store: StoreConfig = StoreConfig()

    @field_validator("channels", mode="before")
    @classmethod
    def _inherit(cls, channels: object, info: ValidationInfo) -> object:
        if not isinstance(channels, dict):
            return channels
        shared = info.data.get("analysis", AnalysisConfig()).model_dump(exclude_unset=True)
        # A thermometer must not get the cells' gain and unit.
        return {
            name: _overlay(shared, own)
            if isinstance(own, dict) and own.get("kind") != "slow"
            else own
            for name, own in channels.items()
        }

    @model_validator(mode="after")
    def _selection_needs_a_name(self) -> Self:
        if self.feed.select and self.mqtt.name is None:
            raise ValueError(
                "a monitor that selects channels needs --name (mqtt.name), "
                "so that its status and alarms do not overwrite those of the others"
            )
        return self

    def analysis_for(self, channel: str, is_wire: bool = False) -> AnalysisConfig:
        """The settings of one channel. `is_wire` is for a wire that has no table here."""
        own = self.channels.get(channel, self.analysis)
        if not (is_wire or channel in self.wires):
            return own
        unset = WIRE_DEFAULTS.keys() - own.model_fields_set
        return own.model_copy(update={key: WIRE_DEFAULTS[key] for key in unset})

    def label(self, channel: str) -> str:
        """What people call a channel. Empty if it has only its name."""
        return (channel in self.channels and self.channels[channel].label) or ""

    @property
    def slow_channels(self) -> list[str]:
        """Those that are stored and held against limits, and not fitted."""
        return [name for name, own in self.channels.items() if own.kind == "slow"]

    @property
    def input_files(self) -> list[Path]:
        """The templates and sweeps that it names."""
        templates = [own.template for own in (self.analysis, *self.channels.values())]
        return [path for path in (*templates, *(one.sweep for one in self.wires.values())) if path]

    def sources(self, channel: str) -> list[str]:
        """The channels of a feed or a recording that a fitted channel is made of."""
        wire, own = self.wires.get(channel), self.channels.get(channel)
        return [
            *(wire.inputs if wire else [channel]),
            *([own.heater] if own and own.heater else []),
        ]

    def readers(self) -> dict[str, list[str]]:
        """For each channel that is not simply fitted itself, the fitted ones that read it."""
        readers: dict[str, list[str]] = {name: [] for name in (*self.wires, *self.slow_channels)}
        for name in self.channels | self.wires:
            for source in self.sources(name):
                if source != name:
                    readers.setdefault(source, []).append(name)
        return readers

    def fitted(self, present: Iterable[str]) -> list[str]:
        """The channels to fit, of a feed or a recording that has these."""
        readers = self.readers()
        found = (
            one
            for name in present
            for one in readers.get(name, [name])
            if one == name or (one in self.wires and name in self.wires[one].inputs)
        )
        return list(dict.fromkeys(found))

    @model_validator(mode="after")
    def _inputs_are_of_the_feed(self) -> Self:
        for name in self.channels | self.wires:
            sources = self.sources(name)
            if made := [one for one in sources if one in self.wires]:
                raise ValueError(f"{made[0]!r} is a wire, so it cannot be an input of {name!r}")
            if len(set(sources)) < len(sources):
                raise ValueError(f"the heater of {name!r} should be a channel of its own")
        if both := self.wires.keys() & self.slow_channels:
            raise ValueError(f"{min(both)!r} is a wire, so it cannot be a slow channel")
        for name, own in self.alarms.channels.items():
            if own.limits and name not in self.slow_channels:
                raise ValueError(
                    f'limits are for a slow channel: give [channels.{name}] kind = "slow", '
                    "or use baseline_range"
                )
        return self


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
        with path.open("rb") as file:
            encoded = file.read(MAX_CONFIG_BYTES + 1)
        if len(encoded) > MAX_CONFIG_BYTES:
            raise InputError(f"{path} is over {MAX_CONFIG_BYTES >> 20} MiB, too large for a config")
        content = tomllib.loads(io.StringIO(decode_text(encoded), newline=None).read())
    except OSError as error:
        raise InputError(f"cannot read the config file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not valid TOML: line {line} is neither UTF-8 nor UTF-16; save it as UTF-8"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    _resolve_paths(content, path.parent)
    return content


def _resolve_paths(content: dict[str, Any], folder: Path) -> None:
    """Paths in the file count from its folder. The model reports values of a wrong type."""

    def tables_in(name: str) -> list[object]:
        return list(group.values()) if isinstance(group := content.get(name), dict) else []

    for key, tables in (
        ("template", [content.get("analysis"), *tables_in("channels")]),
        ("sweep", tables_in("wires")),
        ("directory", [content.get("store")]),
    ):
        for table in tables:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = folder / expand_home(table[key])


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
    else:
        fix = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"
    flagged: Any = flags
    for key in keys:
        flagged = flagged.get(key) if isinstance(flagged, Mapping) else None
    if flagged is not None and not isinstance(flagged, Mapping):
        flag = _FLAG_NAMES.get((keys[0], keys[-1]), keys[-1].replace("_", "-"))
        return f"--{flag}: {fix}"
    return f"{path}: {'.'.join(keys)}: {fix}" if path and keys else fix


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
