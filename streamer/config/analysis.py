"""The `[analysis]` table."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    Field,
    model_validator,
)

from streamer.config.section import Positive, Section
from streamer.config.wires import ChannelName
from streamer.fit.settings import AnalysisSettings, MethodName, Polarity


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


class ChannelConfig(AnalysisConfig):
    """A table `[channels.NAME]`, which has some keys that make no sense for all channels."""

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
        return self
