"""What the user has said about one channel's analysis."""

import math
from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from streamer.fit.arrays import Floats
from streamer.fit.template.shape import PulseShape
from streamer.fit.wire.resonance import Wire

MethodName = Literal["matched", "wavelet"]
Polarity = Literal["auto", "positive", "negative"]


@dataclass(frozen=True)
class EnergyScale:
    """A channel's calibration: energy per unit of height, at each time on the feed's clock."""

    unit: str = "raw"
    gain: float = 1.0
    later_gains: tuple[tuple[float, float], ...] = ()
    """Pairs of a time and the gain that holds from then on, in order."""

    def piece_at(self, timestamp: float) -> tuple[float, float, float]:
        """The gain that holds at a time, with the times from and until which it does."""
        pieces = [(-math.inf, self.gain), *self.later_gains, (math.inf, math.nan)]
        at = bisect(self.later_gains, (timestamp, math.inf))
        return pieces[at][1], pieces[at][0], pieces[at + 1][0]

    def gain_at(self, timestamp: float) -> float:
        """The gain alone."""
        return self.piece_at(timestamp)[0] if self.later_gains else self.gain

    def gains_at(self, timestamps: Floats) -> Floats:
        """The same for many times."""
        if not self.later_gains:
            return np.full(len(timestamps), self.gain)
        starts, gains = zip(*self.later_gains, strict=True)
        return np.array([self.gain, *gains])[np.searchsorted(starts, timestamps, "right")]


@dataclass(frozen=True)
class AnalysisSettings:
    """The analysis options of one channel, with any template file already read."""

    rate_hz: float = 10.0
    method: MethodName = "matched"
    shape: PulseShape | None = None
    polarity: Polarity = "auto"
    gain: float = 1.0
    unit: str = "raw"
    threshold: float = 5.0
    snr_cut: float = 5.0
    wire: Wire | None = None
    heater: str | None = None
    """The channel that marks heater pulses."""
    heater_energy: float | None = None
    gain_line: float | None = None
    """The energy of a line that holds the gain, in place of a heater."""
    gain_line_window: float = 0.15
    later_gains: tuple[tuple[float, float], ...] = ()
    """As in `EnergyScale`. A channel with a heater or a line has none."""

    @cached_property
    def scale(self) -> EnergyScale:
        """The calibration as it was given."""
        return EnergyScale(self.unit, self.gain, self.later_gains)

    def sources(self, channel: str) -> tuple[str, ...]:
        """The channels of the feed that a channel with these settings is made of."""
        return sources_of(channel, self.wire.inputs if self.wire else None, self.heater)


def sources_of(
    channel: str, wire_inputs: tuple[str, ...] | None, heater: str | None
) -> tuple[str, ...]:
    """A channel itself, or its wire's inputs, and then its heater's marker."""
    signal = wire_inputs or (channel,)
    return signal if heater is None else (*signal, heater)
