"""The `[wires.NAME]` tables."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from streamer.config.section import Positive, Section
from streamer.fit.wire.resonance import input_channels

ChannelName = Annotated[str, Field(min_length=1, max_length=128, strict=True)]
_Number = Annotated[float, Field(allow_inf_nan=False, strict=True)]

# Energy can only widen a resonance. A wire's noise grows as its cell warms, which takes the
# faintest lines down to the threshold. docs/figures.md compares this one with the usual one.
WIRE_DEFAULTS = {"unit": "Hz", "polarity": "positive", "threshold": 4.5}


class WireConfig(Section):
    """A vibrating wire, whose resonance width becomes the channel NAME."""

    x: ChannelName
    y: ChannelName
    drive: ChannelName | Positive
    frequency: ChannelName | Positive
    sweep: Path | None = None
    resonance_hz: Positive | None = None
    """This and the next four are what `streamer sweep` prints, in place of `sweep`."""
    width_hz: Positive | None = None
    amplitude: tuple[_Number, _Number] | None = None
    background: tuple[_Number, _Number] = (0.0, 0.0)
    y_sign: Literal[1, -1] = 1

    @property
    def inputs(self) -> tuple[str, ...]:
        """The channels that it reads."""
        return input_channels(self.x, self.y, self.drive, self.frequency)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        numbers = {"resonance_hz", "width_hz", "amplitude"}
        given = self.model_fields_set & {*numbers, "background", "y_sign"}
        if (self.sweep is None and not given >= numbers) or (self.sweep is not None and given):
            raise ValueError("give either sweep, or resonance_hz, width_hz and amplitude")
        if len(set(self.inputs)) < len(self.inputs):
            raise ValueError("x, y, drive and frequency should be different channels")
        return self
