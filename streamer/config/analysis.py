"""The `[analysis]` table."""

import unicodedata
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from streamer.config.section import Positive, Section
from streamer.config.wires import ChannelName
from streamer.fit.settings import AnalysisSettings, MethodName, Polarity
from streamer.times import parse_time


def _printable(text: str) -> str:
    if any(unicodedata.category(char).startswith("C") for char in text):
        raise ValueError("should be printable text")
    return text


ChannelKind = Literal["pulses", "slow"]
Unit = Annotated[str, Field(min_length=1, max_length=32), AfterValidator(_printable)]
Label = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_printable)]
FeedTime = Annotated[float, Field(gt=-1e11, lt=1e11, strict=True)]
MOST_CALIBRATIONS = 100

_KEYS_OF_SLOW_CHANNELS = ("kind", "label", "unit", "gain", "rate")


def _unix_seconds(time: object) -> object:
    """TOML has dates of its own."""
    return parse_time(time, "since") if isinstance(time, date) else time


class AnalysisConfig(Section):
    """How a channel is analysed. Each key is also a flag."""

    method: MethodName = "matched"
    rate: Positive | None = None
    """Samples per second; else from the times of the recording or the feed, else 10."""
    rise: Positive | None = None
    decay: Positive | None = None
    template: Path | None = None
    polarity: Polarity = "auto"
    gain: Positive = 1.0
    unit: Unit = "raw"
    threshold: Positive = 5.0
    snr_cut: Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)] = 5.0

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.rise is None) != (self.decay is None):
            raise ValueError("give both rise and decay, or neither to have the shape learned")
        if self.template is not None and self.rise is not None:
            raise ValueError("give either a template or rise and decay, not both")
        return self


class LaterGain(Section):
    """A calibration that starts at a time, as after a switch of the readout's range."""

    since: Annotated[FeedTime, BeforeValidator(_unix_seconds)]
    gain: Positive


class ChannelConfig(AnalysisConfig):
    """A table `[channels.NAME]`, which has some keys that make no sense for all channels."""

    kind: ChannelKind = "pulses"
    label: Label | None = None
    calibrations: Annotated[list[LaterGain], Field(max_length=MOST_CALIBRATIONS)] = Field(
        default=[]
    )
    heater: ChannelName | None = None
    heater_energy: Positive | None = None
    gain_line: Positive | None = None
    gain_line_window: Annotated[Positive, Field(le=1)] = AnalysisSettings.gain_line_window

    @model_validator(mode="after")
    def _has_one_reference(self) -> Self:
        if self.heater_energy is not None and self.heater is None:
            raise ValueError("heater_energy needs heater, the channel that marks its pulses")
        if self.gain_line is not None and self.heater is not None:
            raise ValueError("give either heater or gain_line to hold the gain, not both")
        if self.gain_line is None and "gain_line_window" in self.model_fields_set:
            raise ValueError("gain_line_window needs gain_line, the energy of the line")
        if self.calibrations and (self.heater or self.gain_line):
            raise ValueError("a heater or a line follows a change of gain; leave calibrations out")
        if len({one.since for one in self.calibrations}) < len(self.calibrations):
            raise ValueError("two calibrations start at the same time; keep one")
        return self

    @model_validator(mode="after")
    def _is_not_fitted_if_slow(self) -> Self:
        if self.kind == "slow" and self.model_fields_set - {*_KEYS_OF_SLOW_CHANNELS}:
            keys = ", ".join(_KEYS_OF_SLOW_CHANNELS)
            raise ValueError(f"a slow channel is not fitted, so it takes only {keys}")
        return self
