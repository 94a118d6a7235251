"""The whole file as one model, and what follows from several of its tables together."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from streamer.config.alarms import AlarmsConfig, CoincidenceConfig
from streamer.config.analysis import AnalysisConfig, ChannelConfig
from streamer.config.feed import FeedConfig
from streamer.config.http import HttpConfig
from streamer.config.mqtt import MqttConfig
from streamer.config.notify import NotifyConfig
from streamer.config.section import Section
from streamer.config.spectra import SpectraConfig
from streamer.config.store import StoreConfig
from streamer.config.wires import WIRE_DEFAULTS, WireConfig
from streamer.fit.settings import sources_of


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
            name: overlay(shared, own)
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

    def sources(self, channel: str) -> tuple[str, ...]:
        """The channels of a feed or a recording that a fitted channel is made of."""
        wire, own = self.wires.get(channel), self.channels.get(channel)
        return sources_of(channel, wire.inputs if wire else None, own.heater if own else None)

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


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table. None means "not given"."""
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
            merged[key] = overlay(below, value)
    return merged
