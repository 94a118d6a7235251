"""The settings, from a TOML file and from flags, checked by one model."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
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
Count = Annotated[int, Field(gt=0, lt=2**31, strict=True)]

WireFormat = Literal["json", "text", "raw"]
SampleType = Literal[
    "float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"
]
ByteOrder = Literal["little", "big"]
LengthPrefix = Literal["none", "values", "bytes", "shape"]

USUAL_MQTT_PORT = 1883
_FLAG_NAMES = {("feed", "address"): "feed", ("mqtt", "broker"): "mqtt"}


class Section(BaseModel):
    """A table of the file. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class AnalysisConfig(Section):
    """How a channel is analysed. Each key is also a flag."""

    method: Method = "matched"
    rate: Positive | None = None
    """Samples per second; else from the times of the recording or the feed, else 10."""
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


class FeedConfig(Section):
    """Where samples come from, and the limits on what is accepted."""

    address: str | None = None
    format: WireFormat = "json"
    channels: tuple[str, ...] = ()
    """Names for the columns of `text` and `raw`. One called `time` holds the time."""
    sample_type: SampleType | None = None
    byte_order: ByteOrder = "little"
    length_prefix: LengthPrefix = "none"
    stale_s: Positive = 30.0
    """Wall seconds of silence after which a channel settles what is pending."""
    shutdown_s: Positive = 30.0
    """Wall seconds that a shutdown may spend on the backlog."""
    max_channels: Count = 4096
    max_message_bytes: Annotated[Count, Field(ge=1024)] = 16 * 2**20
    max_backlog_bytes: Count = 256 * 2**20

    @field_validator("address")
    @classmethod
    def _is_endpoint(cls, address: str | None) -> str | None:
        if address is None or address.startswith("ipc://"):
            return address
        parts = re.fullmatch(r"tcp://[^\s*/]+:([0-9]{1,5})", address)
        if not (parts and 0 < int(parts[1]) < 2**16):
            raise ValueError(f"should be the DAQ's address as tcp://HOST:PORT, not {address!r}")
        return address

    @field_validator("channels", mode="before")
    @classmethod
    def _split(cls, names: object) -> object:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("channels")
    @classmethod
    def _are_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        usable = all(name and name.isprintable() for name in names)
        if not usable or len(set(names)) < len(names) or names == ("time",):
            raise ValueError(f"should be different names, as in A,B, not {','.join(names)!r}")
        return names

    @model_validator(mode="after")
    def _fits_format(self) -> Self:
        if self.format == "raw" and self.sample_type is None:
            raise ValueError("the raw format needs --sample-type (sample_type), such as float32")
        laid_out = self.sample_type or (self.byte_order, self.length_prefix) != ("little", "none")
        if self.format != "raw" and laid_out:
            raise ValueError("a sample type, byte order or length prefix needs --format raw")
        if self.format == "json" and self.channels:
            raise ValueError("JSON names its own channels; --channels is for text and raw")
        if "time" in self.channels and self.sample_type not in (None, "float64"):
            raise ValueError("a time column needs --sample-type float64")
        return self


class BrokerAddress(NamedTuple):
    """Where an MQTT broker listens."""

    host: str
    port: int

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `mqtt://HOST[:PORT]`. An error never repeats the text, which may hold a password."""
        problem = ValueError("should be mqtt://HOST:PORT, with no user, password or path")
        try:
            parts = urlsplit(url)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            raise problem from None
        extras = "@" in parts.netloc or parts.path.strip("/") or parts.query or parts.fragment
        if parts.scheme != "mqtt" or not host or port == 0 or extras:
            raise problem
        return cls(host, port or USUAL_MQTT_PORT)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt://{host}:{self.port}"


class MqttConfig(Section):
    """Where results go."""

    broker: str | None = None
    """Without one, the embedded broker is started."""
    embedded_port: Annotated[int, Field(ge=0, lt=2**16, strict=True)] | None = None
    """0 takes any free port. Left out, the usual port is tried first."""
    prefix: str = "streamer"
    refresh_s: Annotated[Positive, Field(ge=0.1)] = 5.0
    """Wall seconds between two spectra or statuses of a channel."""
    max_queued_peaks: Count = 200_000

    @field_validator("broker")
    @classmethod
    def _is_url(cls, broker: str | None) -> str | None:
        return None if broker is None else str(BrokerAddress.parse(broker))

    @field_validator("prefix")
    @classmethod
    def _is_topic(cls, prefix: str) -> str:
        if len(prefix) > 256 or not re.fullmatch(r"[\w.-]+(/[\w.-]+)*/?", prefix):
            raise ValueError(
                "should be up to 256 letters, digits, '.', '_' or '-', in levels joined by '/', "
                f"not {prefix!r}"
            )
        return prefix.removesuffix("/")


def _rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("should be [lowest, highest], with the lowest energy first")
    return limits


_Energy = Annotated[float, Field(allow_inf_nan=False, strict=True)]
_EnergyRange = Annotated[tuple[_Energy, _Energy], AfterValidator(_rising)]
_SpanName = Annotated[str, Field(min_length=1, max_length=32)]


class SpectraConfig(Section):
    """The rolling energy spectra. Spans are in sample time."""

    span_s: Positive = 3600.0
    """Of the main spectrum, and of the rate and live fraction in a channel's status."""
    further_spans_s: dict[_SpanName, Positive] = {"10min": 600.0, "24h": 86400.0}
    bins: Annotated[Count, Field(le=16384)] = 200
    range: _EnergyRange | None = None
    """Left out, the range follows the energies seen."""
    ranges: dict[str, _EnergyRange] = {}
    """By channel, in place of `range`."""


class Config(Section):
    """The whole file. `[analysis]` is for all channels, and `[channels.NAME]` for what differs."""

    analysis: AnalysisConfig = AnalysisConfig()
    channels: dict[str, AnalysisConfig] = {}
    feed: FeedConfig = FeedConfig()
    mqtt: MqttConfig = MqttConfig()
    spectra: SpectraConfig = SpectraConfig()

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
        flag = _FLAG_NAMES.get((keys[0], keys[-1]), keys[-1].replace("_", "-"))
        return f"--{flag}: {fix}"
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
