"""What the user has said about one channel's analysis."""

from dataclasses import dataclass
from typing import Literal

from streamer.fit.template.shape import PulseShape
from streamer.fit.wire.resonance import Wire

MethodName = Literal["matched", "wavelet"]
Polarity = Literal["auto", "positive", "negative"]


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

    def sources(self, channel: str) -> tuple[str, ...]:
        """The channels of the feed that a channel with these settings is made of."""
        signal = self.wire.inputs if self.wire else (channel,)
        return signal if self.heater is None else (*signal, self.heater)
