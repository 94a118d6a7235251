"""What a real readout does to the signal: the description."""

import math
from dataclasses import dataclass

from daq_sim.errors import ScenarioError, require_positive

MAX_FILTER_ORDER = 32
MIN_RINGING_EVERY_S = 1.0


@dataclass(frozen=True, kw_only=True)
class Readout:
    """Changes to the signal of one cell, or of all. Several readouts of one cell add up."""

    filter_order: int = 0
    """Signal and noise pass this many one-pole low-passes, as in a lock-in amplifier."""
    filter_s: float = 0.3
    """The time constant of each."""
    output_noise_rms_kev: float = 0.0
    """White noise that is added after the filters."""
    tails: tuple[tuple[float, float], ...] = ()
    """For each `(share, time_constant_s)`, the pulses gain that share of themselves, low-passed."""
    high_pass_hz: float | None = None
    """The corner of a one-pole high-pass."""
    compression_kev: float | None = None
    """The signal, baseline included, becomes `limit * tanh(signal / limit)` with this limit."""
    ringing_every_s: float | None = None
    """One damped sine begins at a random time in each span of this length."""
    cell: str | None = None

    def __post_init__(self) -> None:
        if self.filter_order not in range(MAX_FILTER_ORDER + 1):
            raise ScenarioError(
                f"the filter order must be a whole number from 0 to {MAX_FILTER_ORDER}, "
                f"not {self.filter_order:g}"
            )
        require_positive("the filter's time constant", self.filter_s)
        if not 0 <= self.output_noise_rms_kev < math.inf:
            raise ScenarioError(
                f"the output noise must be zero or more, not {self.output_noise_rms_kev:g}"
            )
        for share, time_constant_s in self.tails:
            if not math.isfinite(share):
                raise ScenarioError(f"a tail needs a finite share, not {share:g}")
            require_positive("a tail's time constant", time_constant_s)
        if self.high_pass_hz is not None:
            require_positive("the corner of the high-pass", self.high_pass_hz)
        if self.compression_kev is not None:
            require_positive("the limit of the compression", self.compression_kev)
        every_s = self.ringing_every_s
        if every_s is not None and not MIN_RINGING_EVERY_S <= every_s < math.inf:
            raise ScenarioError(
                f"ringing needs a spacing of {MIN_RINGING_EVERY_S:g} s or more, not {every_s:g}"
            )
