"""How well the template in use describes a channel's large pulses."""

from dataclasses import dataclass

from streamer.fit.arrays import Floats

# Chosen on simulated data and real recordings: a real sensor's pulses differ from their learned
# template by a few tenths of a percent, and a time constant that is 15 % off gives 3 %.
_MAX_MISMATCH, _MIN_PULSES = 0.03, 4


@dataclass(frozen=True, eq=False)
class ShapeCheck:
    """The mean of the recent large pulses beside the template, both scaled to unit height."""

    times_s: Floats
    """From the template's onset."""
    mean_pulse: Floats
    template: Floats
    pulse_count: int
    mismatch: float
    """The rms by which most large pulses miss the template beyond the noise, over their own."""

    @property
    def is_mismatch(self) -> bool:
        """Whether large pulses keep fitting badly."""
        return self.pulse_count >= _MIN_PULSES and self.mismatch > _MAX_MISMATCH
